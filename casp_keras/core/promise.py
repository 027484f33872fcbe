"""A promise about each job's wait, in place of a price for it."""

import math
from dataclasses import dataclass

import numpy as np

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.errors import CaspError, check_number


@dataclass(frozen=True)
class Promise:
    """A promise that a job that comes waits at most `wait`: with a chance of `share`, or on average if that is None."""

    wait: float
    share: float | None = None

    @classmethod
    def of(cls, wait: float | None, share: float | None) -> "Promise | None":
        """Check a user's `target_wait` and `target_share`, and return their promise, or None if neither is given."""
        if wait is None:
            if share is not None:
                raise CaspError("A share needs the wait that it is to stay within. Give --target-wait (target_wait).")
            return None
        if share is None:
            return cls(check_number("A mean wait to aim at", wait, positive=True))
        if check_number("The target share", share, positive=True) >= 1:
            raise CaspError(f"The target share must be below 1, such as 0.9 for nine in ten, but is {share:g}.")
        return cls(check_number("The target wait", wait), float(share))

    def earliest(self, free: Floats) -> Floats:
        """Return the earliest start time that keeps the promise.

        `free` is when the server is free, with scenarios along the last axis.

        >>> Promise(2, 0.75).earliest(np.array([10.0, 30, 20, 40])), Promise(5).earliest(np.array([10.0, 30, 20, 40]))
        (np.float64(28.0), np.float64(25.0))
        """
        ranked = np.sort(free, axis=-1).astype(np.float64)
        count = free.shape[-1]
        if self.share is not None:
            return ranked[..., math.ceil(self.share * count) - 1] - self.wait
        # If the latest k scenarios have to wait, this time gives that mean. The true k gives the latest time.
        return ((ranked[..., ::-1].cumsum(axis=-1) - count * self.wait) / np.arange(1, count + 1)).max(axis=-1)

    def excess(self, waits: Floats) -> float:
        """Return by how much one job's waits over the scenarios exceed the target, in their mean or their quantile."""
        return float(waits.mean() if self.share is None else np.quantile(waits, self.share)) - self.wait

    def scores(self, waits: Floats) -> Floats:
        """Score each wait for `is_kept`: 1 within the target and 0 beyond it, or without a share, the wait itself."""
        return waits if self.share is None else np.where(waits <= self.wait + 1e-6, 1.0, 0.0)

    def is_kept(self, mean_score: float) -> bool:
        return mean_score <= self.wait if self.share is None else mean_score >= self.share

    def __str__(self) -> str:
        minutes = f"{self.wait:g} minute{'' if self.wait == 1 else 's'}"
        if self.share is None:
            return f"the mean wait is at most {minutes}"
        return f"{100 * self.share:g}% are seen within {minutes}"


def could_wait(served: Bools, servers: int | Ints) -> Bools:
    """Mark the (sessions, jobs) that a promise covers: those that are `served`, except each server's first."""
    return served & (np.arange(served.shape[-1]) >= np.expand_dims(servers, -1))
