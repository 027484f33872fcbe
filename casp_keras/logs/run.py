"""How sessions ran beyond their durations: job by job for a log, and in summary for a model to keep."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.breaks import Breaks
from casp_keras.core.queue import Conditions, Habits
from casp_keras.core.rules import Rules
from casp_keras.logs.sessions import Sessions

_LEVELS = (np.arange(200) + 0.5) / 200


@dataclass(frozen=True, eq=False, kw_only=True)
class Run:
    """What a replay needs of a log. Each array has a value for every row, and None means as planned.

    Attributes:
        opening: The clock time of the first appointment in the row's session, in minutes.
        late_opening, lateness, turnovers: As in `Conditions`.
        holes: Time after the row's slot that stood empty in the diary, as a cancellation leaves it.
        cancelled: How many bookings the row's hole held. With none, that time was closed.
    """

    servers: int = 1
    breaks: tuple[str, ...] = ()
    habits: Habits = field(default=Habits())
    opening: Floats | None = None
    late_opening: Floats | None = None
    lateness: Floats | None = None
    turnovers: Floats | None = None
    holes: Floats | None = None
    cancelled: Ints | None = None

    def at(self, rows: Ints) -> "Run":
        arrays: dict[str, Any] = {name: one[rows] for name, one in vars(self).items() if isinstance(one, np.ndarray)}
        return replace(self, **arrays)

    @property
    def daily_breaks(self) -> Breaks:
        """The breaks, for times that count from midnight."""
        return Breaks.of(self.breaks, 0.0)

    def breaks_of(self, sessions: Sessions) -> Breaks:
        return Breaks.of(self.breaks, None if self.opening is None else self.opening[sessions.rows[:, 0]])

    def conditions(self, sessions: Sessions) -> Conditions:
        return Conditions(
            servers=self.servers,
            breaks=self.breaks_of(sessions),
            habits=self.habits,
            lateness=None if self.lateness is None else sessions.pad(self.lateness, 0),
            turnovers=None if self.turnovers is None else sessions.pad(self.turnovers, 0),
            late_opening=None if self.late_opening is None else self.late_opening[sessions.rows[:, 0]],
        )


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

    @classmethod
    def of(cls, run: Run, sessions: Sessions, served: Bools, rules: Rules) -> "Routine":
        def quantiles(values: Floats | None, rows: Ints, unit: float = 1.0) -> list[float] | None:
            if values is None or not len(rows):
                return None
            return (np.quantile(values[rows], _LEVELS) / unit).round(3).tolist()

        came = sessions.jobs[served[sessions.jobs]]
        return cls(
            habits=run.habits,
            late_opening=quantiles(run.late_opening, sessions.rows[:, 0]),
            lateness=quantiles(run.lateness, came),
            turnovers=quantiles(run.turnovers, came, rules.turnover) if rules.turnover else None,
        )

    def draw(self, scenarios: int, jobs: int, rules: Rules, breaks: Breaks, seed: int) -> Conditions:
        """Draw scenarios of how one session runs."""
        rng = np.random.default_rng([seed, 4])
        shape = (scenarios, jobs)
        return Conditions(
            servers=rules.servers,
            breaks=breaks,
            habits=self.habits,
            late_opening=None if self.late_opening is None else rng.choice(self.late_opening, scenarios),
            lateness=None if self.lateness is None else rng.choice(self.lateness, shape),
            turnovers=None if self.turnovers is None else rules.turnover * rng.choice(self.turnovers, shape),
        )

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Routine":
        return replace(cls(**config), habits=Habits(**config["habits"]))
