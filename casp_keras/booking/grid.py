"""What a forecast adds to any policy's schedule: an order, times on the grid, and what to expect."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.costs import Costs
from casp_keras.core.replay import Conditions, Replayed, replay
from casp_keras.core.rules import Workload
from casp_keras.files.cells.times import format_clock
from casp_keras.forecast.fitted import Outlook
from casp_keras.logs.sessions import Sessions
from casp_keras.solvers.grid import round_optimally
from casp_keras.solvers.order import check_length, search_order
from casp_keras.solvers.scenarios import Scenarios

# Rounding takes a time of scenarios times jobs squared, so a very long session gets fewer scenarios.
_ROUNDING_WORK, _FEWEST_SCENARIOS = 50_000_000, 32


def best_order(sessions: Sessions, outlook: Outlook, costs: Costs, pinned: Bools) -> Ints:
    """The row to put in each row's place, so that every session is in its best order."""
    check_length(int(sessions.lengths.max()))
    orders = sessions.map(lambda rows: rows[search_order(outlook.placements(rows, costs), pinned[rows])])
    return sessions.unpad(orders).astype(np.intp)


def is_on_grid(allowances: Floats, slot: float) -> Bools:
    return np.isclose(allowances / slot, np.round(allowances / slot), rtol=0, atol=1e-6)


def to_grid(allowances: Floats, sessions: Sessions, outlook: Outlook, costs: Costs, slot: float) -> Floats:
    """(sessions, jobs) allowances from each row's, with each start time at the better of its two grid points."""

    def rounded(rows: Ints) -> Floats:
        durations, rules = outlook.draw(rows)
        some = slice(max(_ROUNDING_WORK // len(rows) ** 2, _FEWEST_SCENARIOS))
        rules = rules if rules.no_show is None else replace(rules, no_show=rules.no_show[some])
        scenarios = Scenarios.of(durations[some], costs, rules=rules)
        slots = round_optimally(scenarios, allowances[rows[:-1]] / scenarios.unit, slot / scenarios.unit)
        return np.r_[slots * slot, allowances[rows[-1]]]

    return sessions.map(rounded)


@dataclass(frozen=True, eq=False)
class Expectations:
    """One value per job. The start and the waits are those of a job that comes, and the rest is its session's."""

    start: Floats
    wait: Floats
    p90_wait: Floats
    finish: Floats
    overtime_chance: Floats

    @classmethod
    def of(cls, outcome: Replayed, served: Bools) -> "Expectations":
        """From the scenarios of one session, in which these jobs are `served`."""
        counts, jobs = served.sum(axis=0), served.shape[1]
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
            np.full(jobs, (outcome.overtime > 0).mean()),
        )

    @classmethod
    def of_list(
        cls, starts: Floats, sessions: Sessions, outlook: Outlook, conditions: Callable[[int], Conditions], costs: Costs
    ) -> "Expectations":
        """For each row's start time. `conditions` gives those of a session of so many jobs."""
        values = np.empty((len(fields(cls)), len(starts)))
        for rows in sessions.each():
            durations, rules = outlook.draw(rows)
            outcome = replay(starts[rows], durations, costs, rules, conditions(len(rows)))
            values[:, rows] = list(vars(cls.of(outcome, Workload.of(durations, costs, rules).served)).values())
        return cls(*values)

    def columns(self, costs: Costs, opening: float | None) -> dict[str, Any]:
        columns: dict[str, Any] = {"expected_wait": self.wait, "p90_wait": self.p90_wait}
        columns |= offset_and_clock("expected_finish", self.finish, opening)
        return columns if costs.session_length is None else columns | {"overtime_chance": self.overtime_chance}


def offset_and_clock(name: str, offsets: Floats, opening: float | None) -> dict[str, Any]:
    """A time as minutes after the opening, and if that is known, as on the clock."""
    return {f"{name}_offset": offsets} | ({} if opening is None else {name: format_clock(opening + offsets)})
