"""Orders of a list, each judged by the forecast for that very order."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from casp_keras.booking.booker import Booker
from casp_keras.core.arrays import Bools, Ints
from casp_keras.core.errors import withholding_warnings
from casp_keras.core.terms import Terms
from casp_keras.forecast.outlook import Outlook
from casp_keras.logs.sessions import Sessions
from casp_keras.solvers.order import check_length, search_order


@dataclass(frozen=True, eq=False)
class Anywhere:
    """An `outlook` of some jobs in every position of lists of some sizes. `rows[size]` is (jobs, positions)."""

    outlook: Outlook
    rows: dict[int, Ints]

    @classmethod
    def of(cls, booker: Booker, jobs: pd.DataFrame, sizes: Sequence[int]) -> "Anywhere":
        """Forecast each rotation of the jobs, cut to each size. A place may matter more to some jobs."""
        count = len(jobs)
        each = np.arange(count)[:, None]
        rotations = np.concatenate([((each + np.arange(size)) % count).ravel() for size in sizes])
        with withholding_warnings():  # They are given for the list itself.
            outlook = booker.outlook(jobs.iloc[rotations], Sessions.from_lengths(np.repeat(sizes, count)))
        firsts = count * np.cumsum([0, *sizes[:-1]])
        pairs = zip(sizes, firsts, strict=True)
        return cls(outlook, {n: first + (each - np.arange(n)) % count * n + np.arange(n) for n, first in pairs})

    def at(self, size: int, position: int) -> Ints:
        """Return each job's row for this place in a list of any size, by the nearest size that is known."""
        known = min(self.rows, key=lambda own: abs(own - size))
        return self.rows[known][:, -1 if position == size - 1 else min(position, max(known - 2, 0))]


def reordered(booker: Booker, table: pd.DataFrame, sessions: Sessions, each: Sequence[Terms], stays: Bools) -> Sessions:
    """Return the sessions in their cheapest orders. The rows that `stays` marks keep their places."""
    check_length(int(sessions.lengths.max()))
    found = sessions.rows.copy()
    for session, (rows, terms) in enumerate(zip(sessions.each(), each, strict=True)):
        anywhere = Anywhere.of(booker, table.iloc[rows], [len(rows)])
        outlook = anywhere.outlook.with_servers(terms.rules.servers)
        placements = outlook.placements(anywhere.rows[len(rows)], terms.to_plan.costs)
        found[session, : len(rows)] = rows[search_order(placements, stays[rows])]
    return cheaper_of(booker, table, sessions, Sessions(found), each)


def cheaper_of(
    booker: Booker, table: pd.DataFrame, given: Sessions, found: Sessions, each: Sequence[Terms]
) -> Sessions:
    """Return each list in the order that costs less once it is booked. A search knows neither breaks nor lateness."""
    differ = np.flatnonzero(np.any(given.rows != found.rows, axis=1))
    costs = np.zeros((2, len(given)))
    for own, lists in zip(costs, (given, found), strict=True) if len(differ) else ():
        with withholding_warnings():
            starts, _ = booker.times(table, lists, each)
            outlook = booker.outlook(table, lists)
        for number, rows in zip(differ.tolist(), lists[differ].each(), strict=True):
            terms = each[number]
            own[number] = outlook.draw(rows, terms).replay(starts[rows], terms.costs).cost.mean()
    return Sessions(np.where((costs[1] < costs[0])[:, None], found.rows, given.rows))
