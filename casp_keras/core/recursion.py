"""What sessions cost, and start times from allowances."""

from dataclasses import dataclass

import numpy as np

from casp_keras.core.arrays import Floats


@dataclass(frozen=True, eq=False, repr=False)
class Outcome:
    """The result of `simulate` for k sessions of n jobs. Padding has zeros.

    Attributes:
        cost: (k,) cost of each session.
        waiting: (k, n) time that each job waits past its start time; 0 for a no-show.
        idle: (k, n) time that the server stands idle just before each job.
        overtime: (k,) time past the session length; 0 if there is none.
        finish: (k,) when the last job ends, or if that is later, when the last no-show was due.
    """

    cost: Floats
    waiting: Floats
    idle: Floats
    overtime: Floats
    finish: Floats

    def means(self) -> dict[str, float]:
        """Return the cost, waiting, idle time and overtime of the average session."""
        return {
            name: float(getattr(self, name).sum()) / len(self.cost) for name in ("cost", "waiting", "idle", "overtime")
        }

    def __repr__(self) -> str:
        means = ", ".join(f"{name} {value:.4g}" for name, value in self.means().items())
        return f"Outcome(sessions: {len(self.cost)}; per session: {means})"


def to_start_times(allowances: Floats) -> Floats:
    """Return the start times of n jobs from their n allowances, along the last axis."""
    starts = np.zeros_like(allowances)
    np.cumsum(allowances[..., :-1], axis=-1, out=starts[..., 1:])
    return starts
