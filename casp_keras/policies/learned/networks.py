"""What a `Scheduler` asks of its model, for a table's encoded rows."""

from typing import Any

import numpy as np

from casp_keras.core.arrays import Floats
from casp_keras.core.costs import Costs
from casp_keras.core.quantiles import LEVELS, SHARES
from casp_keras.forecast.encoding import Encoded
from casp_keras.forecast.fitted import Outlook
from casp_keras.logs.sessions import Sessions
from casp_keras.policies.learned.planned_sessions import plan_sessions

# TensorFlow keeps the memory of its largest call.
_JOBS_PER_CALL = 25_000


def as_model_expects(model: Any, encoded: Encoded, outlook: Outlook) -> Outlook:
    """The regressions' outlook, with what tuning has added to it."""
    if not model.has_planner:
        return outlook
    predicted = map(model.predict_jobs, np.split(encoded, range(_JOBS_PER_CALL, len(encoded), _JOBS_PER_CALL)))
    quantiles, chances = (np.concatenate(parts, dtype=float) for parts in zip(*predicted, strict=True))
    return outlook.corrected(quantiles, chances)


def planned(model: Any, sessions: Sessions, outlook: Outlook, costs: Costs) -> Floats:
    """(sessions, jobs) allowances, by the model's planner. It takes overlong lists too, where SAA needs minutes."""
    from casp_keras.nn.planner.checks import MOST_JOBS

    quantiles = outlook.at_levels(np.array(LEVELS))
    return plan_sessions(model.planner, quantiles, quantiles @ SHARES, sessions, outlook, costs, MOST_JOBS)[0]
