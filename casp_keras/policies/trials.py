"""A policy fitted on some sessions of a log, and tried on others."""

from dataclasses import replace
from typing import NamedTuple

from sklearn.base import clone

from casp_keras.core.arrays import Bools, Floats
from casp_keras.core.errors import withholding_warnings
from casp_keras.core.recursion import Outcome
from casp_keras.logs.log import Log, names_in
from casp_keras.policies.base import Policy


class Trial(NamedTuple):
    """A fitted policy, and on sessions that it has not seen, each job's allowance, the starts and their outcome."""

    policy: Policy
    allowances: Floats
    starts: Floats
    outcome: Outcome


def fit_and_simulate(policy: Policy, log: Log, training: Bools, test: Bools) -> Trial:
    """Fit a copy of `policy` on some sessions, and try it on others."""
    return simulate(clone(policy)._fit_log(_with_own_columns(policy, log).part(training)), log, test)


def simulate(fitted: Policy, log: Log, test: Bools) -> Trial:
    """Try a fitted policy on some sessions."""
    future = log.part(test)
    # These rows are the user's own log. To be told that they differ from the log would be a riddle.
    with withholding_warnings():
        allowances = fitted._checked_allowances(future.table, future.sessions)
    starts = fitted._start_times(future, allowances)
    return Trial(fitted, allowances, starts, future.replay(starts, fitted.costs))


def _with_own_columns(policy: Policy, log: Log) -> Log:
    """The log, with the features, categories and text of a policy that names its own."""
    text = log.text if policy.text is None else names_in(log.table, policy.text)
    features = (
        names_in(log.table, [*log.features, *text]) if policy.features is None else policy._feature_names(log, None)
    )
    categories = log.categories if policy.categories is None else names_in(log.table, policy.categories)
    return replace(log, features=features, categories=categories, text=[name for name in text if name in features])
