"""Generated diaries with the traits of real ones, and what other times would truly save in them."""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import pandas as pd

import casp_keras as casp
from casp_keras.core.errors import withholding_warnings
from casp_keras.core.queue import QUEUES, Habits
from tests.support.many_floors import act_out

LEAST_FLAGS = {
    "start": "start",
    "end": "end",
    "session": "date",
    "booked": "appt",
    "features": ["kind"],
    "skip_bad_rows": True,
}


@dataclass(frozen=True)
class Diary:
    """Times are minutes. `lunch` is (from, until) after the opening, and `pace` scales the best slot length.

    Attributes:
        waves: All servers are booked at the same times, even if staggering them is better.
        new_takes: How many times as long as a return a new visit takes, and is booked for.
        dome: Slots in mid-session are longer than those at its ends by this share.
        first_cancels: The session's first job may be cancelled too.
        deleted: Cancelled bookings leave no row.
    """

    seed: int = 0
    sessions: int = 60
    jobs: int = 12
    mean: float = 20.0
    spread: float = 0.3
    opens: int = 8 * 60
    pace: float = 1.0
    servers: int = 1
    waves: bool = False
    lunch: tuple | None = None
    turnover: float = 0.0
    lateness: float = 0.0
    late_opening: float = 0.0
    no_shows: float = 0.0
    cancelled: float = 0.0
    refilled: float = 0.0
    first_cancels: bool = False
    deleted: bool = False
    new_takes: float = 1.0
    dome: float = 0.0
    habits: Habits = Habits()  # noqa: RUF009 - it is frozen
    repeated: float = 0.0
    newest_first: bool = False
    spelling: str = "%H:%M:%S"

    @classmethod
    def clean(cls, seed):
        rng = np.random.default_rng([seed, 0])
        mean = rng.uniform(10, 45)
        return cls(
            seed=seed,
            sessions=int(rng.integers(60, 121)),
            jobs=int(np.clip(rng.uniform(200, 420) / mean, 6, 20)),
            mean=mean,
            spread=rng.uniform(0.15, 0.6),
            opens=int(rng.choice([7 * 60, 8 * 60, 8 * 60 + 30, 9 * 60, 13 * 60, 21 * 60])),
            spelling=str(rng.choice(["%H:%M", "%H:%M:%S", "%Y-%m-%d %H:%M", "%d/%m/%Y %H:%M:%S"])),
        )

    @classmethod
    def mixed(cls, seed):
        """Each trait by the toss of a coin, and at least one."""
        plain, rng = cls.clean(seed), np.random.default_rng([seed, 1])
        noon, servers = 15 * round(plain.jobs * plain.mean / 30), int(rng.integers(2, 5))
        traits = [
            (0.45, {"lunch": (noon, noon + int(rng.choice([30, 45, 60, 90])))}),
            (0.4, {"turnover": plain.mean * rng.uniform(0.1, 0.5)}),
            (0.4, {"lateness": plain.mean * rng.uniform(0.2, 0.8)}),
            (0.3, {"late_opening": rng.uniform(3, 15)}),
            (0.4, {"no_shows": rng.uniform(0.05, 0.2)}),
            (0.35, {"cancelled": rng.uniform(0.05, 0.2), "refilled": rng.choice([0, 0.5, 1])}),
            (0.25, {"servers": servers, "jobs": plain.jobs * servers}),
            (0.1, {"repeated": 0.2}),
            (0.15, {"newest_first": True}),
        ]
        chosen = [changes for chance, changes in traits if rng.random() < chance] or [traits[seed % 7][1]]
        habits = Habits(
            queue=str(rng.choice(list(QUEUES))), starts_early=rng.random() < 0.5, stops_for_breaks=rng.random() < 0.5
        )
        return replace(plain, habits=habits, **{name: value for changes in chosen for name, value in changes.items()})

    @classmethod
    def busy(cls, seed):
        """Return a mixed diary that always has a break, turnover and cancellations, and is kept in one of many ways."""
        mixed = cls.mixed(seed)
        rng = np.random.default_rng([seed, 4])
        noon = 15 * round(mixed.jobs / mixed.servers * mixed.mean / 30)
        return replace(
            mixed,
            lunch=(noon, noon + int(rng.choice([30, 45, 60, 90]))),
            turnover=mixed.mean * rng.uniform(0.1, 0.5),
            cancelled=rng.uniform(0.05, 0.25),
            refilled=rng.choice([0, 0, 0.5]),
            first_cancels=rng.random() < 0.5,
            deleted=rng.random() < 0.5,
            waves=rng.random() < 0.5,
            new_takes=rng.choice([1, 1, 1.5, 2]) if mixed.servers == 1 else 1.0,
            dome=rng.choice([0, 0, 0.2]),
        )

    def badly_booked(self):
        return replace(self, pace=0.7 if self.seed % 2 else 1.4)

    def log(self):
        rng = np.random.default_rng([self.seed, 2])
        draws = self._draw(self.sessions, rng)
        starts = self._booked(draws)
        began, _ = self._act_out(starts, draws)
        began[draws["no_show"]] = np.nan
        days = pd.bdate_range("2025-04-07", periods=self.sessions)
        slots = pd.DataFrame({"date": days.repeat(self.jobs), "appt": starts.ravel()})
        times = {"arrived": starts + draws["lateness"] + 0 * began, "start": began, "end": began + draws["durations"]}
        jobs = slots.assign(**{name: values.ravel() for name, values in times.items()})
        jobs["status"] = np.where(draws["no_show"].ravel(), "did not attend", "attended")
        cancelled = slots.assign(status="cancelled")[draws["cancelled"].ravel() & (not self.deleted)]
        rows = pd.concat([jobs[draws["on"].ravel()], cancelled])
        if self.new_takes != 1:
            rows["kind"] = _kinds(draws["is_new"]).ravel()[rows.index]
        return self._exported(rows.sort_values(["date", "appt"], kind="stable", ignore_index=True), rng)

    def fresh_sessions(self, policy):
        """Return the draws of 4,000 other sessions, and the times that a fitted policy gives their whole lists."""
        lists = 1 if self.new_takes == 1 else 40
        rng = np.random.default_rng([self.seed, 5])
        is_new = rng.random((lists, self.jobs)) < 0.5
        jobs = pd.DataFrame({"date": np.arange(lists).repeat(self.jobs), "kind": _kinds(is_new).ravel()})
        booked = policy.schedule(jobs, opens=f"{self.opens // 60}:{self.opens % 60:02d}")
        starts = booked["start_offset"].to_numpy().reshape(lists, self.jobs)
        repeats = 4000 // lists
        return self._draw(4000, rng, is_new.repeat(repeats, axis=0)), starts.repeat(repeats, axis=0)

    def true_saving(self, draws, starts):
        """Return the share of the diary's own cost that these times save, if jobs cancel after they are booked."""
        return 1 - self._cost(starts, draws) / self._cost(self._booked(draws), draws)

    def with_saving(self, share, draws, starts):
        """Return the diary booked so much too tightly, or too loosely, that these times save that share."""
        near = self
        far = replace(self, pace=0.5 if self.seed % 2 else 2.0)
        for _ in range(8):
            middle = replace(self, pace=(near.pace + far.pace) / 2)
            if middle.true_saving(draws, starts) < share:
                near = middle
            else:
                far = middle
        return far

    def _exported(self, log, rng):
        for name in ("appt", "arrived", "start", "end"):
            stamps = log["date"] + pd.to_timedelta(self.opens + log[name], "min")
            log[name] = stamps.dt.round("s" if "%S" in self.spelling else "min").dt.strftime(self.spelling)
        kinds = log.get("kind", rng.choice(["new", "return"], len(log)))
        log = log.assign(date=log["date"].dt.strftime("%Y-%m-%d"), kind=kinds)
        log.insert(0, "visit", [f"V{row:05d}" for row in log.index])
        unused = ["arrived"] * (not self.lateness) + ["status"] * (not self.no_shows and not self.cancelled)
        log = log.drop(columns=unused).loc[log.index.repeat(1 + (rng.random(len(log)) < self.repeated))]
        return log[:: -1 if self.newest_first else 1].reset_index(drop=True)

    def _draw(self, sessions, rng, is_new=None):
        shape = (sessions, self.jobs)
        cancelled = (rng.random(shape) < self.cancelled) & ((np.arange(self.jobs) > 0) | self.first_cancels)
        draws = {
            "durations": self.mean * rng.lognormal(-(self.spread**2) / 2, self.spread, shape),
            "no_show": rng.random(shape) < self.no_shows,
            "lateness": self.lateness * rng.normal(-0.3, 1, shape),
            "turnovers": self.turnover * rng.gamma(9, 1 / 9, shape),
            "late_opening": self.late_opening * rng.gamma(2, 0.5, sessions),
            "cancelled": cancelled,
            "on": ~cancelled | (rng.random(shape) < self.refilled),
        }
        if is_new is None:
            is_new = np.full(shape, False) if self.new_takes == 1 else rng.random(shape) < 0.5
        sizes = np.where(is_new, self.new_takes, 1) * 2 / (1 + self.new_takes)
        return draws | {"is_new": is_new, "sizes": sizes, "durations": sizes * draws["durations"]}

    def _act_out(self, starts, draws):
        return act_out(starts, draws, self.servers, self.lunch, self.habits)

    def _cost(self, starts, draws):
        return self._act_out(starts, draws)[1].mean()

    def _booked(self, draws):
        slot, together = _best_slots(replace(self, pace=1.0))
        return self._starts(self.pace * slot, together, draws)

    def _starts(self, slot, together, draws):
        """Return whole minutes, `together` at a time. A slot that is mostly in the lunch break comes after it."""
        shape = 1 + self.dome * (np.sin(np.linspace(0, np.pi, self.jobs)) - 2 / np.pi)
        slots = slot * shape * (1 + (draws["sizes"] - 1) * self.mean / (self.mean + self.turnover))
        starts = np.zeros(slots.shape)
        now = np.zeros(len(slots))
        for job in range(0, self.jobs, together):
            if self.lunch:
                now[(self.lunch[0] - slots[:, job] / 2 < now) & (now < self.lunch[1])] = self.lunch[1]
            starts[:, job : job + together] = now.round()[:, None]
            now += slots[:, job] * together / self.servers
        return starts


@cache
def _best_slots(diary):
    """Return the length, and how many are booked together, that cost least on a thousand other sessions."""
    draws = diary._draw(1000, np.random.default_rng([diary.seed, 3]))
    lengths = (diary.mean + diary.turnover) * np.arange(0.7, 1.6, 0.03)
    at_once = {diary.servers} if diary.waves else {1, diary.servers}
    return min(
        ((length, together) for length in lengths for together in at_once),
        key=lambda slots: diary._cost(diary._starts(*slots, draws), draws),
    )


def _kinds(is_new):
    return np.where(is_new, "new", "return")


def read(log, **settings):
    """The checked log, with all its times named. The settings are those of a policy, or of its rules."""
    rules = casp.Rules(**{name: settings.pop(name) for name in vars(casp.Rules()) if name in settings})
    columns = {"booked": "appt", "start": "start", "end": "end", "arrived": "arrived" if "arrived" in log else None}
    return casp.SAA(session="date", features=[], rules=rules, **columns, **settings).read_log(log)


def checked(diary):
    """Return the diary's log, its durations and the settings that `check_log` proposes, with its true features."""
    log = diary.log()
    check = casp.check_log(log)
    return log, check.durations, check.settings | {"features": [] if diary.new_takes == 1 else ["kind"]}


def claimed_saving(log, durations, settings, method):
    """Return what `compare` claims by default, or with the folds that its verdict asks for."""
    compare = partial(casp.compare, log, durations, policies=[method], **settings)
    with withholding_warnings():  # The user pays them no heed.
        result = compare()
        return (compare(folds=5) if "--folds 5" in result.verdict[0] else result).saving
