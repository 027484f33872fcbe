"""What a rota, a list or a diary says of each session's hours. `Terms.during` adds that to the user's flags."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.breaks import MINUTES_PER_DAY, Window

CLOSED = "The session is closed."
NOT_IN_ROTA = "The rota has no such session."
# A closing time before the opening is on the next day, if the session then lasts no longer than this.
LONGEST_NIGHT = 12 * 60


@dataclass(frozen=True, kw_only=True)
class Shift:
    """One session's own hours, in minutes after midnight. None leaves a value to the flags or the model.

    Attributes:
        closed: Why the session takes nobody, or nothing if it is open.
    """

    opening: float | None = None
    closing: float | None = None
    breaks: tuple[Window, ...] = ()
    servers: int | None = None
    closed: str = ""

    def overruled(self, other: "Shift") -> "Shift":
        """Return this shift with the values that `other` has. The breaks and closures of both hold."""
        return Shift(
            opening=self.opening if other.opening is None else other.opening,
            closing=self.closing if other.closing is None else other.closing,
            breaks=(*self.breaks, *other.breaks),
            servers=other.servers or self.servers,
            closed=self.closed or other.closed,
        )


@dataclass(frozen=True, eq=False)
class Shifts:
    """The shifts of many sessions or rows: the distinct `kinds`, and the place of each one's own among them."""

    kinds: Sequence[Shift]
    labels: Ints

    @classmethod
    def none(cls, count: int) -> "Shifts":
        return cls([Shift()], np.zeros(count, np.intp))

    def of(self, place: int) -> Shift:
        return self.kinds[self.labels[place]]

    def at(self, index: Any) -> "Shifts":
        return Shifts(self.kinds, self.labels[index])

    def overruled(self, others: "Shifts") -> "Shifts":
        pairs, labels = np.unique(self.labels * len(others.kinds) + others.labels, return_inverse=True)
        own, other = np.divmod(pairs, len(others.kinds))
        return Shifts([self.kinds[a].overruled(others.kinds[b]) for a, b in zip(own, other, strict=True)], labels)

    def values(self, name: str) -> Floats:
        """Return each one's "opening", "closing" or "servers", with NaN for None."""
        return np.array([getattr(kind, name) for kind in self.kinds], np.float64)[self.labels]

    def lengths(self, openings: Floats) -> Floats:
        """Return the minutes from these openings to each closing time, or NaN where either is not known."""
        return minutes_open(openings, self.values("closing"))


def minutes_open(opening: Any, closing: Any) -> Any:
    """Return the minutes from an opening to a closing time, which are 0 if the closing comes first.

    >>> minutes_open(np.array([480, 1320, 810]), np.array([720, 360, 660])).tolist()
    [240, 480, 0]
    """
    length = closing - opening
    is_overnight = length + MINUTES_PER_DAY <= LONGEST_NIGHT
    return np.maximum(length + MINUTES_PER_DAY * is_overnight, 0)
