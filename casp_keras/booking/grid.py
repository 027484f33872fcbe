"""Any policy's allowances, rounded to a slot grid."""

from typing import Any

import numpy as np

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.costs import Costs
from casp_keras.core.layout import lay_out, per_server
from casp_keras.forecast.outlook import Outlook
from casp_keras.logs.sessions import Sessions
from casp_keras.solvers.deadline import Deadline
from casp_keras.solvers.grid import round_optimally
from casp_keras.solvers.scenarios import ScaledScenarios
from casp_keras.solvers.shared_queue import SharedQueue

# Rounding time grows as scenarios times jobs squared, so a very long session gets fewer scenarios.
_ROUNDING_WORK = 50_000_000
_FEWEST_SCENARIOS = 32


def is_on_grid(allowances: Floats, slot: float) -> Bools:
    return np.isclose(allowances / slot, np.round(allowances / slot), rtol=0, atol=1e-6)


def to_grid(allowances: Floats, sessions: Sessions, outlook: Outlook, costs: Costs) -> Floats:
    """Move each start time to the better of its two grid points, and return the (sessions, jobs) allowances."""
    slot: Any = outlook.rules.slot

    def rounded(rows: Ints) -> Floats:
        drawn = outlook.draw(rows)
        durations = drawn.durations
        some = slice(max(_ROUNDING_WORK // len(rows) ** 2, _FEWEST_SCENARIOS))
        rules = drawn.rules.map(lambda values: np.broadcast_to(values, durations.shape)[some])
        if rules.servers > 1:
            starts = lay_out(allowances[None, rows], servers=rules.servers)[0]
            starts = SharedQueue.of(durations[some], costs, rules).on_grid(starts, slot, Deadline(None))
            return per_server(np.r_[np.diff(starts), allowances[rows[-1]]], allowances[rows], rules.servers, slot)
        scenarios = ScaledScenarios.of(durations[some], costs, rules=rules)
        slots = round_optimally(scenarios, allowances[rows[:-1]] / scenarios.unit, slot / scenarios.unit)
        return np.r_[slots * slot, allowances[rows[-1]]]

    return sessions.map(rounded)
