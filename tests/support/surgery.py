"""A practice of five doctors, simulated patient by patient. It uses nothing of the package."""

import datetime as dt
from dataclasses import dataclass

import numpy as np
import pandas as pd

WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday")
# Each doctor's weekdays, part of the day, opening, closing and any break, in minutes.
HOURS = {
    "Adams": [((0, 1, 2, 3, 4), "AM", 480, 720, (600, 615)), ((0, 3), "PM", 840, 1050, None)],
    "Baker": [((0, 1, 3), "AM", 510, 750, None), ((1,), "PM", 810, 990, None)],
    "Chen": [((0, 2, 4), "PM", 780, 1080, (930, 950)), ((3,), "AM", 540, 720, None)],
    "Diaz": [((1, 2, 3, 4), "AM", 450, 690, (570, 585))],
    "Evans": [((0, 2), "AM", 480, 720, (630, 660)), ((1, 3, 4), "PM", 900, 1140, None)],
}
PACE = {"Adams": 1.0, "Baker": 0.8, "Chen": 1.25, "Diaz": 0.9, "Evans": 1.1}
# Each kind of visit's share, median minutes, spread and chance of a no-show.
VISITS = {
    "new": (0.2, 19, 0.3, 0.05),
    "review": (0.5, 11, 0.35, 0.1),
    "results": (0.2, 6, 0.3, 0.15),
    "minor op": (0.1, 26, 0.2, 0.03),
}
MINUTES_PER_PATIENT = 17
FIRST_DAY = dt.date(2026, 1, 5)


def clock(minutes):
    return "" if minutes is None else f"{round(minutes) // 60:02d}:{round(minutes) % 60:02d}"


def minutes_of(text):
    return 60 * int(text[:2]) + int(text[3:5])


@dataclass
class Session:
    date: dt.date
    doctor: str
    part: str
    opens: int
    closes: int
    pause: tuple | None

    @property
    def size(self):
        paused = self.pause[1] - self.pause[0] if self.pause else 0
        return round((self.closes - self.opens - paused) / (MINUTES_PER_PATIENT * PACE[self.doctor]))

    def equal_slots(self, length, count):
        times, time = [], self.opens
        for _ in range(count):
            if self.pause and self.pause[0] - 0.75 * length < time < self.pause[1]:
                time = self.pause[1]
            times.append(round(time))
            time += length
        return times


@dataclass
class Surgery:
    """`turn` is when a walk-in is seen: "in turn" by its arrival, "last" when no booked patient waits, or "first"."""

    turn: str = "in turn"
    walk_in_share: float = 0.1
    duty_doctor: str | None = None
    early_rush: bool = False
    fixed_count: bool = False

    def rota(self):
        rows = [
            (WEEKDAYS[day], "", doctor, part, clock(opens), clock(closes), "-".join(map(clock, pause or ())), "")
            for doctor, shifts in HOURS.items()
            for days, part, opens, closes, pause in shifts
            for day in days
        ]
        return pd.DataFrame(rows, columns=["weekday", "date", "doctor", "part", "opens", "closes", "breaks", "status"])

    def sessions(self, first_week, weeks):
        dates = [FIRST_DAY + dt.timedelta(day) for day in range(7 * first_week, 7 * (first_week + weeks))]
        return [
            Session(date, doctor, *hours)
            for date in dates
            for doctor, shifts in HOURS.items()
            for days, *hours in shifts
            if date.weekday() in days
        ]

    def visits(self, session, rng):
        return list(rng.choice(list(VISITS), session.size, p=[one[0] for one in VISITS.values()]))

    def walk_ins(self, session, rng):
        mean = 0.9 * session.size * self.walk_in_share / (1 - self.walk_in_share)
        if self.duty_doctor:
            mean *= 3 if session.doctor == self.duty_doctor else 0.25
        count = int(mean + rng.random()) if self.fixed_count else rng.poisson(mean)
        shares = rng.beta(1, 3, count) if self.early_rush else rng.random(count)
        return np.round(session.opens + shares * (session.closes - 20 - session.opens))

    def run(self, session, visits, times, rng):
        """Return a record for each patient, and the doctor's idle time."""
        patients = []
        for visit, time in zip(visits, times, strict=True):
            _, median, spread, absent = VISITS[visit]
            minutes = max(round(median * PACE[session.doctor] * rng.lognormal(0, spread)), 1)
            arrived = time + round(rng.normal(-5, 6))
            patients.append({"visit": visit, "time": time, "arrived": arrived, "minutes": minutes, "rank": time})
            patients[-1]["comes"] = rng.random() > absent
        for arrived in self.walk_ins(session, rng):
            rank = {"in turn": arrived + 0.5, "last": arrived + 2000, "first": arrived - 2000}[self.turn]
            minutes = max(round(12 * PACE[session.doctor] * rng.lognormal(0, 0.4)), 1)
            patients.append(
                {"visit": "urgent", "time": None, "arrived": arrived, "minutes": minutes, "rank": rank, "comes": True}
            )
        coming = [one for one in patients if one["comes"]]
        for one in coming:
            one["due"] = max(one["arrived"], one["time"] or 0)
        now, idle = session.opens, 0
        pause = range(*session.pause) if session.pause else ()
        while coming:
            if now in pause:
                now = session.pause[1]
            if ready := [one for one in coming if one["due"] <= now]:
                seen = min(ready, key=lambda one: one["rank"])
                coming = [one for one in coming if one is not seen]
                seen["began"] = now
                now += seen["minutes"]
            else:
                now, idle = now + 1, idle + 1
        return patients, idle

    def export(self, weeks, rng):
        """Return the booking system's export of weeks that were booked in equal slots."""
        rows = []
        for session in self.sessions(0, weeks):
            visits = self.visits(session, rng)
            times = session.equal_slots(5 * round(0.95 * MINUTES_PER_PATIENT * PACE[session.doctor] / 5), len(visits))
            for one in sorted(self.run(session, visits, times, rng)[0], key=lambda one: one["time"] or one["arrived"]):
                seen = (one["arrived"], one["began"], one["began"] + one["minutes"]) if one["comes"] else [None] * 3
                status = "attended" if one["comes"] else "DNA"
                names = str(session.date), session.doctor, session.part, one["visit"]
                rows.append((*names, clock(one["time"]), *map(clock, seen), status))
        return pd.DataFrame(
            rows, columns=["date", "doctor", "part", "visit", "appt", "arrived", "start", "end", "status"]
        )

    def list_for(self, sessions, rng):
        rows = [(str(one.date), one.doctor, one.part, visit) for one in sessions for visit in self.visits(one, rng)]
        return pd.DataFrame(rows, columns=["date", "doctor", "part", "visit"])

    def play(self, sessions, booked, times_of, repeats, seed):
        """Run each session of a `booked` list many times, with the times that `times_of(session, rows)` gives."""
        rng = np.random.default_rng(seed)
        waits, places, costs, walk_in_waits = [], [], [], []
        for session, (_, rows) in zip(sessions, booked.groupby(["date", "doctor", "part"], sort=False), strict=True):
            times = times_of(session, rows)
            for _ in range(repeats):
                patients, idle = self.run(session, rows["visit"].tolist(), times, rng)
                seen = [(place, one) for place, one in enumerate(patients) if one["comes"]]
                own = [(place, one["began"] - one["due"]) for place, one in seen if one["time"] is not None]
                places += [place for place, _ in own]
                waits += [wait for _, wait in own]
                costs.append(idle + sum(wait for _, wait in own))
                walk_in_waits.append(sum(one["began"] - one["due"] for _, one in seen if one["time"] is None))
        return Played(np.array(waits), np.array(places), np.mean(costs) + np.mean(walk_in_waits), np.mean(costs))

    def as_booked(self, session, rows):
        return list(map(minutes_of, rows["appointment"]))

    def equal_slots(self, sessions, booked, repeats, seed):
        """Play equal slots of each length, scaled to each doctor's pace."""

        def slots(length):
            return lambda session, rows: session.equal_slots(length * PACE[session.doctor], len(rows))

        return [self.play(sessions, booked, slots(length), repeats, seed) for length in range(14, 21)]


@dataclass
class Played:
    """Booked patients' waits and places, and a session's minutes of idling and waiting, with walk-ins' and without."""

    waits: np.ndarray
    places: np.ndarray
    cost: float
    cost_of_booked: float
