"""Waits and double bookings, compared between groups of jobs.

Booking tighter around likely no-shows can move waiting onto the groups that miss most often (Samorani et al.,
"Overbooked and Overlooked").
"""

import operator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.costs import Costs
from casp_keras.core.promise import Promise
from casp_keras.evaluation.sampling_error import Estimate
from casp_keras.files.cells.spellings import merged_labels
from casp_keras.logs.log import Log
from casp_keras.policies.validation import ENOUGH_SESSIONS

_ENOUGH_JOBS = 30
# The chance of finding a gap among groups that are all alike.
_CHANCE = 0.025
_POOLED = "(smaller groups)"
_EMPTY = "(empty)"


class Schedule(NamedTuple):
    """(sessions, jobs) start times and waits."""

    starts: Floats
    waits: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Groups:
    """The held-out jobs by a `column` of the log. Arrays are (sessions, jobs), and `codes` are places in `names`.

    Attributes:
        schedules: The first policy's schedule at the costs ("priced") and with a promise ("promised"); the "baseline".
    """

    column: str
    names: list[str]
    codes: Ints
    real: Bools
    served: Bools
    servers: int
    promise: Promise
    schedules: dict[str, Schedule]

    @classmethod
    def of(cls, cells: pd.Series, whole: Log, log: Log, promise: Promise, starts: dict[str, Floats]) -> "Groups":
        """Group the held-out jobs of `log` by their `cells`, the largest group first.

        Only groups that are small in the `whole` log are pooled. A reader looks for each large one, even if too
        little of it was held out for an interval.
        """
        codes, labels = pd.factorize(merged_labels(cells).to_numpy())
        typed = cells.iloc[np.unique(codes, return_index=True)[1]]
        padded = log.sessions.pad(codes, -1)
        served = log.sessions.pad(log.served, False)
        came = whole.sessions.pad(whole.served, False)
        jobs = pd.DataFrame({"session": np.nonzero(came)[0], "code": whole.sessions.pad(codes, -1)[came]})
        pairs = jobs.groupby("code")["session"]
        is_large = (pairs.size() >= _ENOUGH_JOBS) & (pairs.nunique() >= ENOUGH_SESSIONS)
        sizes = pd.Series(padded[served]).value_counts().sort_index()
        kept = sizes[is_large[sizes.index]].sort_values(ascending=False, kind="stable").index.to_numpy()
        places = np.full(len(labels), len(kept))
        places[kept] = np.arange(len(kept))
        names = [str(typed.iloc[code]).strip() if labels[code] else _EMPTY for code in kept]
        return cls(
            column=str(cells.name),
            names=names + [_POOLED] * bool((places[padded[served]] == len(kept)).any()),
            codes=np.where(log.sessions.real, places[padded], -1),
            real=log.sessions.real,
            served=served,
            servers=log.run.servers,
            promise=promise,
            schedules={name: Schedule(times, log.replay(times, Costs()).waiting) for name, times in starts.items()},
        )

    @cached_property
    def table(self) -> pd.DataFrame:
        """For each schedule and group: the `jobs` that came, the share that did not, and means with 95% intervals."""
        rows = {}
        for name, (starts, waits) in self.schedules.items():
            for group, title in enumerate(self.names):
                own = self.codes == group
                row = {"jobs": (own & self.served).sum(), "no_shows": self.no_shows(group)[0]}
                figures: dict[str, np.ndarray] = {"mean_wait": waits, "double_booked": self._double_booked(starts)}
                for figure, values in figures.items():
                    estimate = Estimate.of(values, own & self.served)
                    interval = estimate.interval() if _is_enough(own & self.served) else (np.nan, np.nan)
                    low, high = np.clip(interval, 0, 1 if values.dtype == bool else None)
                    row |= {figure: estimate.mean, f"{figure}_low": low, f"{figure}_high": high}
                rows[name, title] = row
        return pd.DataFrame(rows.values(), pd.MultiIndex.from_tuples(rows, names=["schedule", "group"]))

    @cached_property
    def judged(self) -> list[int]:
        """The groups with enough jobs, both of their own and of others to be compared with."""
        return [group for group in range(len(self.names)) if all(map(_is_enough, self._sides(group, self.served)))]

    def waits(self, schedule: str, group: int) -> tuple[Estimate, Estimate]:
        """Return the group's mean wait, and that of all other jobs."""
        own, others = (Estimate.of(self.schedules[schedule].waits, side) for side in self._sides(group, self.served))
        return own, others

    def no_shows(self, group: int) -> tuple[float, float]:
        own, others = (Estimate.of(~self.served, side).mean for side in self._sides(group, self.real))
        return own, others

    def waiting_longer(self, schedule: str) -> list[int]:
        """Return the groups that wait longer than all others together, beyond chance. All tests share one risk."""
        gaps = {group: operator.sub(*self.waits(schedule, group)) for group in self.judged}
        return [group for group, gap in gaps.items() if gap.interval(2 * _CHANCE / len(gaps))[0] > 0]

    def _sides(self, group: int, jobs: Bools) -> tuple[Bools, Bools]:
        return jobs & (self.codes == group), jobs & (self.codes != group)

    def _double_booked(self, starts: Floats) -> Bools:
        """Mark the double-booked jobs: those in a run of more jobs than servers, all due within a minute."""
        is_double = np.full(starts.shape, False)
        jobs = starts.shape[1] - self.servers
        if jobs > 0:
            is_crowded = (starts[:, self.servers :] - starts[:, :jobs] < 1) & self.real[:, self.servers :]
            for shift in range(self.servers + 1):
                is_double[:, shift : shift + jobs] |= is_crowded
        return is_double


def _is_enough(jobs: Bools) -> bool:
    return bool(jobs.sum() >= _ENOUGH_JOBS and jobs.any(axis=1).sum() >= ENOUGH_SESSIONS)


def with_interval(row: pd.Series, figure: str) -> tuple[str, str]:
    """Format one figure of a row of `Groups.table`, and its interval."""
    spelt = ("{:,.1f}" if figure == "mean_wait" else "{:.0%}").format
    low = row[f"{figure}_low"]
    high = row[f"{figure}_high"]
    return spelt(row[figure]), "(too few)" if np.isnan(low) else f"({spelt(low)} to {spelt(high)})"
