"""Sessions as they were booked, with the bookings that were then cancelled."""

from dataclasses import dataclass

import numpy as np

from casp_keras.core.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class BookedLists:
    """Each session's bookings, including cancelled ones, as (sessions, bookings) arrays.

    Attributes:
        rows: Each booking's row of the log, or -1 for padding. A cancelled booking repeats the row before it.
        stood: False for a cancelled booking, and for padding.
        closed: The minutes after each booking that no cancellation explains, and that stay empty as they are.
    """

    rows: Ints
    stood: Bools
    closed: Floats | None

    @classmethod
    def of(cls, rows: Ints, holes: Floats | None, cancelled: Ints | None) -> "BookedLists":
        """Put cancelled bookings back among (sessions, jobs) `rows`. `holes` and `cancelled` have a value per row.

        >>> BookedLists.of(np.array([[0, 1], [2, -1]]), np.array([20.0, 0, 0]), np.array([1, 0, 0])).rows.tolist()
        [[0, 0, 1], [2, -1, -1]]
        """
        if holes is None or cancelled is None:
            return cls(rows, rows >= 0, None)
        copies = (cancelled[rows] + 1) * (rows >= 0)
        lengths = copies.sum(axis=1)
        real = np.arange(lengths.max()) < lengths[:, None]
        booked = np.full(real.shape, -1)
        booked[real] = rows.repeat(copies.ravel())
        stood = real & (np.diff(booked, axis=1, prepend=-1) != 0)
        return cls(booked, stood, np.where(real & (cancelled[booked] == 0), holes[booked], 0.0))

    def of_those_that_stood(self, values: Floats) -> Floats:
        """Drop the cancelled bookings from (sessions, bookings) values, leaving (sessions, jobs)."""
        places = np.argsort(~self.stood, axis=1, kind="stable")[:, : self.stood.sum(axis=1).max()]
        return np.take_along_axis(values, places, axis=1)
