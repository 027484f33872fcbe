"""How sessions run beyond their durations, in summary for a model to keep."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.queue import Conditions, Habits
from casp_keras.core.terms import Terms
from casp_keras.logs.log import Log
from casp_keras.logs.walk_in_rate import WalkInRate

_LEVELS = (np.arange(200) + 0.5) / 200


@dataclass(frozen=True, kw_only=True)
class Routine:
    """What to expect of future sessions: a log's habits, and quantiles of what did not go as planned.

    Attributes:
        turnovers: As multiples of the turnover in the rules.
    """

    habits: Habits = field(default=Habits())
    late_opening: list[float] | None = None
    lateness: list[float] | None = None
    turnovers: list[float] | None = None
    walk_ins: WalkInRate | None = None

    @classmethod
    def of(cls, log: Log) -> "Routine":
        def quantiles(values: Floats | None, rows: Ints, unit: float = 1.0) -> list[float] | None:
            if values is None or not len(rows):
                return None
            return (np.quantile(values[rows], _LEVELS) / unit).round(3).tolist()

        run = log.run
        came = log.sessions.jobs[log.served[log.sessions.jobs]]
        return cls(
            habits=run.habits,
            late_opening=quantiles(run.late_opening, log.sessions.rows[:, 0]),
            lateness=quantiles(run.lateness, came),
            turnovers=quantiles(run.turnovers, came, log.rules.turnover) if log.rules.turnover else None,
            walk_ins=_walk_in_rate(log),
        )

    def draw(
        self, scenarios: int, jobs: int, terms: Terms, seed: int, paces: Floats | None = None, busyness: float = 1.0
    ) -> Conditions:
        """Draw scenarios of how one session runs. `WalkInRate.draw` explains the last two arguments."""
        rng = np.random.default_rng([seed, 4])
        shape = (scenarios, jobs)
        conditions = Conditions(
            servers=terms.rules.servers,
            breaks=terms.breaks,
            habits=self.habits,
            late_opening=None if self.late_opening is None else rng.choice(self.late_opening, scenarios),
            lateness=None if self.lateness is None else rng.choice(self.lateness, shape),
            turnovers=None if self.turnovers is None else terms.rules.turnover * rng.choice(self.turnovers, shape),
        )
        if self.walk_ins is None:
            return conditions
        span = terms.costs.session_length if terms.closes else jobs * self.walk_ins.open_per_job
        return replace(conditions, walk_ins=self.walk_ins.draw(scenarios, span or 0.0, paces, busyness, seed))

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Routine":
        walk_ins = config.get("walk_ins")
        return replace(cls(**config), habits=Habits(**config["habits"]), walk_ins=walk_ins and WalkInRate(**walk_ins))


def _walk_in_rate(log: Log) -> WalkInRate | None:
    sessions = log.sessions
    conditions = log.run.conditions(sessions)
    if log.run.walk_ins is None or conditions.walk_ins is None:
        return None
    last_booked = sessions.pad(np.asarray(log.timeline.booked) - np.asarray(log.run.opening), 0).max(axis=1)
    came = sessions.pad(log.served, False).sum(axis=1)
    return WalkInRate.of(
        conditions.walk_ins,
        log.run.walk_ins.names.at(log.run.walk_ins.places(sessions)),
        lengths=np.full(len(sessions), np.nan) if conditions.lengths is None else conditions.lengths,
        ends=last_booked + log.mean_duration,
        jobs=sessions.lengths.astype(np.float64),
        paces=sessions.pad(log.durations, 0).sum(axis=1) / np.where(came > 0, came, np.nan),
    )
