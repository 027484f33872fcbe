"""What to expect of a booked list: its waits, its finish and its overtime."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from casp_keras.booking.rooms.constraints import Constraints
from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.costs import Costs
from casp_keras.core.scenarios import Scenarios
from casp_keras.core.terms import Terms
from casp_keras.files.cells.times import format_clock
from casp_keras.forecast.draws import SCENARIOS
from casp_keras.forecast.outlook import Outlook
from casp_keras.logs.sessions import Sessions

CLASH = "clash_chance"


@dataclass(frozen=True, eq=False)
class Expectations:
    """Forecast figures, one per job. The start and waits assume that the job comes; the rest are its session's."""

    start: Floats
    wait: Floats
    p90_wait: Floats
    finish: Floats
    p90_finish: Floats
    overtime: Floats
    overtime_chance: Floats

    @classmethod
    def of(cls, scenarios: Scenarios, starts: Floats, costs: Costs) -> "Expectations":
        """Replay one session. Without a session length, its overtime and the chance of it are NaN."""
        outcome = scenarios.replay(starts, costs)
        served = scenarios.served
        counts = served.sum(axis=0)
        jobs = served.shape[1]
        ranked = np.sort(np.where(served, outcome.waiting, np.nan), axis=0)
        start, wait = (
            (times * served).sum(axis=0) / np.where(counts > 0, counts, np.nan)
            for times in (outcome.began, outcome.waiting)
        )
        return cls(
            start,
            wait,
            ranked[(0.9 * counts).astype(np.intp), np.arange(jobs)],
            np.full(jobs, outcome.finish.mean()),
            np.full(jobs, np.quantile(outcome.finish, 0.9)),
            np.full(jobs, np.nan if costs.session_length is None else outcome.overtime.mean()),
            np.full(jobs, np.nan if costs.session_length is None else (outcome.overtime > 0).mean()),
        )

    @classmethod
    def of_lists(cls, starts: Floats, lists: Sessions, outlook: Outlook, each: Sequence[Terms]) -> "Expectations":
        """Replay each list at its rows' start times."""
        values = {field.name: np.empty(len(starts)) for field in fields(cls)}
        for rows, terms in zip(lists.each(), each, strict=True):
            session = cls.of(draw_list(outlook, rows, terms, starts[rows[0]]), starts[rows], terms.costs)
            for name, column in values.items():
                column[rows] = getattr(session, name)
        return cls(**values)

    def columns(self, opening: Floats | float | None) -> dict[str, Any]:
        columns: dict[str, Any] = {"expected_wait": self.wait, "p90_wait": self.p90_wait}
        columns |= offset_and_clock("expected_finish", self.finish, opening)
        columns |= offset_and_clock("p90_finish", self.p90_finish, opening)
        if np.isnan(self.overtime_chance).all():
            return columns
        return columns | {"expected_overtime": self.overtime, "overtime_chance": self.overtime_chance}


def draw_list(outlook: Outlook, rows: Ints, terms: Terms, first: float) -> Scenarios:
    """Draw scenarios of a list whose first appointment is so many minutes after the opening, and nobody's before."""
    drawn = outlook.draw(rows, terms)
    if not first:
        return drawn
    late = drawn.conditions.late_opening
    late = first + (np.zeros(SCENARIOS) if late is None else late)
    return replace(drawn, conditions=replace(drawn.conditions, late_opening=late))


def clash_chances(
    starts: Floats, lists: Sessions, days: Ints, outlook: Outlook, each: Sequence[Terms], constraints: Constraints
) -> Floats:
    """Return each row's chance of running at the same time as another job of its day with one of its needs."""
    rng = np.random.default_rng([outlook.seed, 12])
    chances = np.zeros(len(starts))
    for day in np.unique(days):
        times = []
        for number, rows in zip(np.flatnonzero(days == day).tolist(), lists[days == day].each(), strict=True):
            terms = each[number]
            drawn = draw_list(outlook, rows, terms, starts[rows[0]])
            began = np.where(drawn.served, drawn.replay(starts[rows], terms.costs).began, np.nan)
            # Shuffled, since all lists have the same draws and the rooms would otherwise run late together.
            times.append(rng.permutation((terms.opening or 0.0) + np.stack([began, began + drawn.durations]), axis=1))
        rows = lists[days == day].jobs
        chances[rows] = constraints.overlapping(rows, *np.concatenate(times, axis=2)).mean(axis=0)
    return chances


def expected_totals(
    starts: Floats, sessions: Sessions, lists: Sessions, outlook: Outlook, each: Sequence[Terms]
) -> dict[str, float]:
    """Return a job's `mean_wait`, and a session's `cost`, `waiting`, `idle`, `overtime` and `finish`.

    Each of the `sessions` has one of the `lists`, or one for each room. It finishes when its last list does.
    """
    rng = np.random.default_rng([outlook.seed, 8])
    labels = sessions.labels
    finishes = np.zeros((len(sessions), SCENARIOS))
    totals = []
    for rows, terms in zip(lists.each(), each, strict=True):
        scenarios = draw_list(outlook, rows, terms, starts[rows[0]])
        outcome = scenarios.replay(starts[rows], terms.costs)
        totals.append(outcome.means() | {"served": scenarios.served.sum() / SCENARIOS})
        # Shuffled, since all lists have the same draws and the rooms would otherwise run late together.
        session = labels[rows[0]]
        finishes[session] = np.maximum(finishes[session], rng.permutation(outcome.finish))
    means = (pd.DataFrame(totals).sum() / len(sessions)).to_dict()
    mean_wait = means["waiting"] / (means.pop("served") or 1)
    return {"mean_wait": mean_wait, **means, "finish": float(finishes.mean())}


def offset_and_clock(name: str, offsets: Floats, opening: Floats | float | None) -> dict[str, Any]:
    """Return a time's columns: minutes after the opening, and the clock time if the opening is known."""
    return {f"{name}_offset": offsets} | ({} if opening is None else {name: format_clock(opening + offsets)})
