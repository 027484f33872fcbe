"""Whether a model fitted on newer sessions would be cheaper than the one in use."""

import numpy as np
import pandas as pd

from casp_keras.evaluation.monitoring.measure import Measure
from casp_keras.logs.log import Log
from casp_keras.policies.base import Policy
from casp_keras.policies.validation import Trial, fit_and_try

SESSIONS_TO_REFIT = 60
_SAVING_THAT_MATTERS = 0.05


def against_new_fit(policy: Policy, log: Log) -> Measure:
    """Fit a copy on the first two thirds of the sessions, and price the others under both."""
    later = np.arange(len(log.sessions)) >= 2 * len(log.sessions) // 3
    new = fit_and_try(policy, log, later).replay().cost
    old = Trial.of(policy, log.part(later)).replay().cost
    return Measure(
        topic="refit",
        name="Cost of a session, against a new fit",
        unit="cost",
        sums=pd.DataFrame({"jobs": 1.0, "observed": old, "expected": new, "gap": old - new, "variance": 0.0}),
        learned_from=np.inf,  # These two fits are compared as they are, errors and all.
        matters=_SAVING_THAT_MATTERS * float(old.mean()),
    )
