"""Slots of one length for every job: the honest thing to beat."""

import numpy as np
from scipy.optimize import minimize_scalar

from casp_keras.core.costs import Costs
from casp_keras.data.log import Log


def best_slot_length(log: Log, costs: Costs) -> float:
    """The slot length with the least cost on the log's sessions. The cost is convex in it."""

    def cost(length: float) -> float:
        return float(log.outcome(np.full(len(log.table), length), costs).cost.mean())

    durations = log.durations[log.sessions.jobs]
    tolerance = {"xatol": 1e-5 * max(np.median(durations), 1e-3)}
    return float(minimize_scalar(cost, bounds=(0, durations.max()), method="bounded", options=tolerance).x)
