"""The comparison of a policy with the best equal slots, on sessions held out from its training."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from sklearn.base import clone

from casp_keras.core.arrays import Bools, Floats
from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError, check_number, withholding_warnings
from casp_keras.core.recursion import Outcome
from casp_keras.forecast.fitted import MIN_SESSIONS_TO_SPLIT
from casp_keras.forecast.visits import PLACE_IN_TIME
from casp_keras.logs.log import Log
from casp_keras.logs.sessions import Sessions
from casp_keras.policies.base import Policy
from casp_keras.policies.rivals.booked import BookedTimes
from casp_keras.policies.rivals.rules_of_thumb import best_slots
from casp_keras.policies.whole_lists import book_whole_lists

VALIDATION_FRACTION = 0.15
# With fewer held-out sessions, a saving or its interval is not to be trusted.
ENOUGH_SESSIONS = 10
_MAX_VALIDATION_JOBS = 20_000


class Trial(NamedTuple):
    """A fitted policy, a `log` of sessions that it has not seen, and its allowances and start times for them."""

    policy: Policy
    log: Log
    allowances: Floats
    starts: Floats

    @classmethod
    def of(cls, fitted: Policy, log: Log) -> "Trial":
        # These rows come from the user's own log, so a warning that they differ from it would confuse.
        with withholding_warnings():
            if isinstance(fitted, BookedTimes):
                return cls(fitted, log, *fitted.booker().book_log(log))
            return cls(fitted, log, *book_whole_lists(log, fitted.booker().book_log))

    def replay(self) -> Outcome:
        return self.log.replay(self.starts, self.policy.costs)


def fit_and_try(policy: Policy, log: Log, test: Bools) -> Trial:
    """Fit a copy of `policy` without the `test` sessions, and book those. Any history is kept up to date."""
    history = policy.history_of(log)
    if history is not None and history.columns.date is None:
        log = replace(log, table=log.table.assign(**{PLACE_IN_TIME: history.columns.read_log(log).days}))
    fitted = clone(policy).fit_log(policy.reader().with_own_columns(log).part(~test))
    unseen = log.part(test)
    if history is not None:  # Each job's forecast still uses only what was known `lead` days before it.
        with withholding_warnings():
            fitted.take_in(unseen)
    return Trial.of(fitted, unseen)


@dataclass(frozen=True)
class Validation:
    """The held-out sessions' outcomes under a policy, and under the training sessions' best equal slots."""

    learned: Outcome
    equal_slots: Outcome
    slot_length: float

    @classmethod
    def of(cls, learned: Outcome, log: Log, held: Bools, costs: Costs) -> "Validation":
        slots = best_slots(replace(log, sessions=log.sessions[~held]), costs)
        allowances = slots.allowances(log.sessions.positions - 1, log.run.servers)
        return cls(learned, replace(log, sessions=log.sessions[held]).outcome(allowances, costs), slots.length)


def hold_out(sessions: Sessions, fraction: float, seed: int) -> Bools:
    """Mark the sessions to validate on: none, if there are too few."""
    if check_number("validation_fraction", fraction) > 0.5:
        raise CaspError(f"validation_fraction must be at most 0.5, but is {fraction:g}.")
    held = np.zeros(len(sessions), dtype=bool)
    # A session of one job has no cost to validate on.
    candidates = np.random.default_rng([seed, 1]).permutation(np.flatnonzero(sessions.lengths > 1))
    if len(candidates) >= MIN_SESSIONS_TO_SPLIT:
        share = min(fraction, _MAX_VALIDATION_JOBS / len(sessions.jobs))
        held[candidates[: int(np.ceil(share * len(candidates)))]] = True
    return held


def validate(policy: Policy, log: Log) -> Validation | None:
    """Fit a copy of the policy without the sessions that `Scheduler` would hold out, and score it on them."""
    held = hold_out(log.sessions, VALIDATION_FRACTION, policy.seed)
    if not held.any():
        return None
    return Validation.of(fit_and_try(policy, log, held).replay(), log, held, policy.costs)
