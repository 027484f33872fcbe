"""The order of a list's jobs."""

import numpy as np

from casp_keras.core.arrays import Bools, Ints
from casp_keras.core.costs import Costs
from casp_keras.forecast.outlook import Outlook
from casp_keras.logs.sessions import Sessions
from casp_keras.solvers.order import check_length, search_order


def best_order(sessions: Sessions, outlook: Outlook, costs: Costs, pinned: Bools) -> Ints:
    """The row to put in each row's place, so that every session is in its best order."""
    check_length(int(sessions.lengths.max()))
    orders = sessions.map(lambda rows: rows[search_order(outlook.placements(rows, costs), pinned[rows])])
    return sessions.unpad(orders).astype(np.intp)
