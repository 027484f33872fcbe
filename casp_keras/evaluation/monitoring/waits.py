"""Newer sessions' waits, beside what the forecast expects of the same times, and beside a promise."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from casp_keras.core.arrays import Bools, Floats
from casp_keras.core.promise import Promise, could_wait
from casp_keras.evaluation.monitoring.measure import Measure, by_session
from casp_keras.forecast.outlook import Outlook
from casp_keras.logs.log import Log
from casp_keras.policies.base import Policy

# The least changes that matter: of a mean wait, relative to itself and to a duration, and of a promised share.
_OF_WAIT = 0.25
_OF_DURATION = 0.05
_OF_SHARE = 0.03


def are_on_record(log: Log) -> bool:
    return log.timeline.booked is not None and log.timeline.start is not None


@dataclass(frozen=True, eq=False)
class Waits:
    """For each row, its start time and its wait: on record if the log has them, or else booked and replayed."""

    policy: Policy
    log: Log
    outlook: Outlook
    starts: Floats
    waits: Floats

    @classmethod
    def of(cls, policy: Policy, log: Log, promise: Promise | None = None) -> "Waits":
        outlook = policy.booker().outlook(log.table, log.sessions)
        times = log.timeline
        if are_on_record(log):
            waits = np.maximum(np.asarray(times.start) - np.asarray(times.due), 0)
            return cls(policy, log, outlook, np.asarray(times.booked) - np.asarray(log.run.opening), waits)
        _, starts = policy.booker(policy.terms(promise)).book_log(log)
        waits = log.replay(starts, policy.costs).waiting
        return cls(policy, log, outlook, log.sessions.unpad(starts), log.sessions.unpad(waits))

    def against_forecast(self, learned_from: int) -> Measure:
        known = self.log.served & np.isfinite(self.waits)
        expected, variance = self._forecast(lambda waits: waits, known)
        return Measure(
            topic="waits",
            name="Mean wait",
            unit="minutes",
            sums=by_session(self.log.sessions, known, self.waits, expected, variance),
            learned_from=learned_from,
            matters=max(_OF_WAIT * expected.mean(), _OF_DURATION * float(self.outlook.at_levels(np.r_[0.5]).mean())),
        )

    def against_promise(self, promise: Promise, learned_from: int) -> Measure:
        sessions = self.log.sessions
        known = sessions.pad(self.log.served & np.isfinite(self.waits), False)
        counted = sessions.unpad(could_wait(known, self.log.run.servers_of(sessions)))
        _, variance = self._forecast(promise.scores, counted)
        scores = promise.scores(self.waits)
        is_mean = promise.share is None
        target = np.full(len(scores), promise.wait if promise.share is None else promise.share)
        shortfall = scores - target if is_mean else target - scores
        return Measure(
            topic="promise",
            name="Mean wait, against the promise" if is_mean else f"Seen within {promise.wait:g} min, as promised",
            unit="minutes" if is_mean else "share",
            sums=by_session(sessions, counted, scores, target, variance, shortfall),
            learned_from=learned_from,
            matters=_OF_WAIT * promise.wait if is_mean else _OF_SHARE,
            detail=str(promise),
        )

    def _forecast(self, score: Callable[[Floats], Floats], counted: Bools) -> tuple[Floats, Floats]:
        """Return each row's expected score if it comes, and its share of the variance of its session's total."""
        sessions = self.log.sessions
        each = self.log.run.terms_of(sessions, self.policy.terms())
        expected = np.zeros(len(counted))
        variance = np.zeros(len(counted))
        for rows, terms in zip(sessions.each(), each, strict=True):
            scenarios = self.outlook.draw(rows, terms)
            scores = score(scenarios.replay(self.starts[rows], self.policy.costs).waiting)
            served = scenarios.served
            expected[rows] = (scores * served).sum(axis=0) / np.maximum(served.sum(axis=0), 1)
            totals = ((scores - expected[rows]) * served).sum(axis=1)
            variance[rows] = totals.var() / max(counted[rows].sum(), 1)
        return expected, variance
