"""A policy fitted on some sessions of a log, and tried on others."""

from dataclasses import replace
from typing import NamedTuple

from sklearn.base import clone

from casp_keras.core.arrays import Bools, Floats
from casp_keras.core.errors import withholding_warnings
from casp_keras.core.simulation import Outcome
from casp_keras.data.cells import get_column
from casp_keras.logs.log import Log, as_names
from casp_keras.policies.base import Policy


class Trial(NamedTuple):
    """A fitted policy, and on sessions that it has not seen, each job's allowance, the starts and their outcome."""

    policy: Policy
    allowances: Floats
    starts: Floats
    outcome: Outcome


def fit_and_simulate(policy: Policy, log: Log, training: Bools, test: Bools) -> Trial:
    """Fit a copy of `policy` on some sessions, and try it on others."""
    if policy.features is not None:
        log = replace(log, features=policy._feature_names(log, None))
    if policy.categories is not None:
        log = replace(log, categories=[get_column(log.table, name).name for name in as_names(policy.categories)])
    past, future = log.part(training), log.part(test)
    fitted = clone(policy)._fit_log(past)
    # These rows are the user's own log. To be told that they differ from the log would be a riddle.
    with withholding_warnings():
        allowances = fitted._checked_allowances(future.table, future.sessions)
    starts = fitted._start_times(future, allowances)
    return Trial(fitted, allowances, starts, future.replay(starts, policy.costs))
