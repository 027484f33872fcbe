"""A policy fitted on some sessions of a log, and tried on others."""

from typing import NamedTuple

from sklearn.base import clone

from casp_keras.core.arrays import Bools, Floats
from casp_keras.core.errors import withholding_warnings
from casp_keras.core.recursion import Outcome
from casp_keras.logs.log import Log
from casp_keras.policies.base import Policy


class Trial(NamedTuple):
    """A fitted policy, a `log` of sessions that it has not seen, and its allowances and start times for them."""

    policy: Policy
    log: Log
    allowances: Floats
    starts: Floats

    @classmethod
    def of(cls, fitted: Policy, log: Log) -> "Trial":
        # These rows are the user's own log. To be told that they differ from the log would be a riddle.
        with withholding_warnings():
            return cls(fitted, log, *fitted.book_log(log))

    def replay(self) -> Outcome:
        return self.log.replay(self.starts, self.policy.costs)


def fit_and_try(policy: Policy, log: Log, test: Bools) -> Trial:
    """Fit a copy of `policy` without the `test` sessions, and book those."""
    return Trial.of(clone(policy).fit_log(policy.with_own_columns(log).part(~test)), log.part(test))
