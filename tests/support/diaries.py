"""Generated diaries of like jobs, acted out event by event, with the traits of real ones."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

import casp_keras as casp
from casp_keras.core.breaks import Breaks
from casp_keras.core.errors import withholding_warnings
from casp_keras.core.replay import QUEUES, Conditions, Habits, replay
from tests.support.floor import Floor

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

    With `waves`, all servers are booked at the same times, even if staggering them is better.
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

    def badly_booked(self):
        return replace(self, pace=0.7 if self.seed % 2 else 1.4)

    def log(self):
        slot, together = self._best_slots()
        rng, starts = np.random.default_rng([self.seed, 2]), self._starts(self.pace * slot, together)
        draws, days = self._draw(self.sessions, rng), pd.bdate_range("2025-04-07", periods=self.sessions)
        rows = []
        for day, date in enumerate(days):
            on, missed = draws["on"][day], draws["no_show"][day]
            floor = Floor(
                starts[on],
                *(draws[name][day][on] for name in ("durations", "no_show", "lateness", "turnovers")),
                draws["late_opening"][day],
                self.servers,
                [self.lunch] if self.lunch else [],
                **vars(self.habits),
            ).run()
            began, times = np.where(missed[on], np.nan, floor.began), {"date": date, "appt": starts[on]}
            times |= {"arrived": floor.arrivals + 0 * began, "start": began, "end": began + floor.durations}
            rows.append(pd.DataFrame(times | {"status": np.where(missed[on], "did not attend", "attended")}))
            rows.append(pd.DataFrame({"date": date, "appt": starts[draws["cancelled"][day]], "status": "cancelled"}))
        return self._exported(pd.concat(rows).sort_values(["date", "appt"], kind="stable", ignore_index=True), rng)

    def _exported(self, log, rng):
        for name in ("appt", "arrived", "start", "end"):
            stamps = log["date"] + pd.to_timedelta(self.opens + log[name], "min")
            log[name] = stamps.dt.round("s" if "%S" in self.spelling else "min").dt.strftime(self.spelling)
        log = log.assign(date=log["date"].dt.strftime("%Y-%m-%d"), kind=rng.choice(["new", "return"], len(log)))
        log.insert(0, "visit", [f"V{row:05d}" for row in log.index])
        unused = ["arrived"] * (not self.lateness) + ["status"] * (not self.no_shows and not self.cancelled)
        log = log.drop(columns=unused).loc[log.index.repeat(1 + (rng.random(len(log)) < self.repeated))]
        return log[:: -1 if self.newest_first else 1].reset_index(drop=True)

    def _draw(self, sessions, rng):
        shape = (sessions, self.jobs)
        cancelled = (rng.random(shape) < self.cancelled) & (np.arange(self.jobs) > 0)
        return {
            "durations": self.mean * rng.lognormal(-(self.spread**2) / 2, self.spread, shape),
            "no_show": rng.random(shape) < self.no_shows,
            "lateness": self.lateness * rng.normal(-0.3, 1, shape),
            "turnovers": self.turnover * rng.gamma(9, 1 / 9, shape),
            "late_opening": self.late_opening * rng.gamma(2, 0.5, sessions),
            "cancelled": cancelled,
            "on": ~cancelled | (rng.random(shape) < self.refilled),
        }

    def _starts(self, slot, together):
        """Whole minutes, `together` at a time. A slot that is mostly in the lunch break comes after it."""
        starts, now = [], 0.0
        for _ in range(0, self.jobs, together):
            if self.lunch and self.lunch[0] - slot / 2 < now < self.lunch[1]:
                now = self.lunch[1]
            starts += [round(now)] * together
            now += slot * together / self.servers
        return np.array(starts[: self.jobs], dtype=float)

    def _best_slots(self):
        """The length, staggered over the servers or not, that costs least on a thousand other sessions."""
        draws = self._draw(1000, np.random.default_rng([self.seed, 3]))
        windows = ["-".join(f"{time // 60}:{time % 60:02d}" for time in self.lunch)] if self.lunch else []
        upsets = {name: draws[name] for name in ("lateness", "turnovers", "late_opening")}
        conditions = Conditions(servers=self.servers, breaks=Breaks.of(windows, 0.0), habits=self.habits, **upsets)
        durations, rules = np.where(draws["on"], draws["durations"], -1), casp.Rules(no_show=draws["no_show"])
        lengths = (self.mean + self.turnover) * np.arange(0.7, 1.6, 0.03)
        at_once = {self.servers} if self.waves else {1, self.servers}
        return min(
            ((length, together) for length in lengths for together in at_once),
            key=lambda slots: replay(self._starts(*slots), durations, casp.Costs(), rules, conditions).cost.mean(),
        )


def read(log, **settings):
    """The checked log, with all its times named. The settings are those of a policy, or of its rules."""
    rules = casp.Rules(**{name: settings.pop(name) for name in vars(casp.Rules()) if name in settings})
    columns = {"booked": "appt", "start": "start", "end": "end", "arrived": "arrived" if "arrived" in log else None}
    return casp.SAA(session="date", features=[], rules=rules, **columns, **settings).read_log(log)


def saving(log, method, *, checked):
    """What `compare` claims with the flags that `check_log` and the verdict suggest, or with the fewest."""
    if not checked:
        with withholding_warnings():  # The user pays them no heed.
            return casp.compare(log, policies=[method], **LEAST_FLAGS).saving
    check = casp.check_log(log)
    compare = partial(casp.compare, log, check.durations, policies=[method], **{"features": []} | check.settings)
    result = compare()
    return (compare(folds=5) if "--folds 5" in result.verdict[0] else result).saving
