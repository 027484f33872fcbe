"""What to expect of a booked list: its waits, its finish and its overtime."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from casp_keras.core.arrays import Bools, Floats
from casp_keras.core.costs import Costs
from casp_keras.core.queue import Conditions
from casp_keras.core.replay import Replayed, replay
from casp_keras.core.rules import Workload
from casp_keras.files.cells.times import format_clock
from casp_keras.forecast.outlook import Outlook
from casp_keras.logs.sessions import Sessions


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
            np.full(jobs, (outcome.overtime > 0).mean()),
        )

    @classmethod
    def of_list(
        cls, starts: Floats, sessions: Sessions, outlook: Outlook, conditions: Callable[[int], Conditions], costs: Costs
    ) -> "Expectations":
        """For each row's start time. `conditions` gives those of a session of so many jobs."""
        values = {field.name: np.empty(len(starts)) for field in fields(cls)}
        for rows in sessions.each():
            durations, rules = outlook.draw(rows)
            outcome = replay(starts[rows], durations, costs, rules, conditions(len(rows)))
            session = cls.of(outcome, Workload.of(durations, costs, rules).served)
            for name, column in values.items():
                column[rows] = getattr(session, name)
        return cls(**values)

    def columns(self, costs: Costs, opening: float | None) -> dict[str, Any]:
        columns: dict[str, Any] = {"expected_wait": self.wait, "p90_wait": self.p90_wait}
        columns |= offset_and_clock("expected_finish", self.finish, opening)
        return columns if costs.session_length is None else columns | {"overtime_chance": self.overtime_chance}


def offset_and_clock(name: str, offsets: Floats, opening: float | None) -> dict[str, Any]:
    """A time as minutes after the opening, and if that is known, as on the clock."""
    return {f"{name}_offset": offsets} | ({} if opening is None else {name: format_clock(opening + offsets)})
