"""The ways in which a clinic may book with one model: whole lists, one caller at a time, or a template."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from casp_keras.booking.past import book_as_callers, book_by_kind
from casp_keras.booking.promises import shortest_slots
from casp_keras.core.arrays import Floats
from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError, check_choice, withholding_warnings
from casp_keras.core.layout import Slots, allowances_behind
from casp_keras.core.promise import Promise, could_wait
from casp_keras.files.cells.columns import get_column
from casp_keras.logs.log import Log
from casp_keras.policies.base import Policy
from casp_keras.policies.learned.scheduler import Scheduler
from casp_keras.policies.methods import WAYS
from casp_keras.policies.validation import Trial
from casp_keras.policies.whole_lists import book_whole_lists


@dataclass(frozen=True)
class Ways:
    """The ways of booking to score. `rows` has each one's name in the table; the verdict is about the first."""

    rows: dict[str, str]
    template: Hashable | None

    @classmethod
    def of(
        cls, name: str, policy: Policy, log: Log, booking: str, template: Hashable | None, *, with_callers: bool
    ) -> "Ways":
        """Check and choose the ways of booking for the first policy of a comparison."""
        check_choice("booking", booking, tuple(WAYS))
        if booking == "template" and template is None:
            raise CaspError("A template's slots differ by a feature, such as the visit. Give --template (template).")
        if (
            template is not None
            and get_column(log.table, template).name not in policy.reader().with_own_columns(log).features
        ):
            raise CaspError(f"A template's slots differ by a feature, but {template!r} is none. Add it to them.")
        ways = [booking, "list", *["callers"] * with_callers, *["template"] * (template is not None)]
        if len(set(ways)) > 1 and not isinstance(policy, Scheduler):
            raise CaspError(f"Only a learned model books callers or templates, not {name!r}. Put ieo first.")
        return cls({way: name if way == "list" else f"{name}-{way}" for way in ways}, template)

    @property
    def chosen(self) -> str:
        return next(iter(self.rows))

    def booked(self, trial: Trial, way: str, promise: Promise | None = None) -> Trial:
        """Book the trial's sessions in this `way`. Their jobs keep the log's order, and none is refused."""
        policy = trial.policy
        if way == "list" and promise is None:
            return trial
        terms = policy.terms(promise)

        def book(log: Log) -> tuple[Floats, Floats]:
            if way == "list":
                return policy.booker(terms).book_log(log)
            if way == "template":
                return book_by_kind(log, self.template, policy.forecaster(), terms)
            starts = book_as_callers(log, policy.forecaster(), terms)
            of_list = log.sessions.pad(trial.allowances if log is trial.log else policy.booker().book_log(log)[0], 0)
            breaks = log.run.breaks_of(log.sessions)
            allowances = allowances_behind(starts, log.sessions.real, breaks, log.run.servers, of_list)
            return log.without_holes(allowances), starts

        with withholding_warnings():  # As in `Trial.of`.
            return Trial(policy, trial.log, *book_whole_lists(trial.log, book))


def slots_for_promise(past: Log, trial: Trial, promise: Promise) -> Trial:
    """Book the trial's sessions in the shortest equal slots that kept the promise in the `past` ones.

    Several servers are staggered if their sessions then end sooner.
    """
    counted = could_wait(past.sessions.pad(past.served, False), past.run.servers_of(past.sessions))
    slot = past.rules.slot

    def equal(log: Log, slots: Slots) -> Floats:
        return slots.allowances(log.sessions.positions - 1, log.run.servers, slot)

    def shortest(way: Slots) -> Slots:
        def mean_score(length: float) -> float:
            waits = past.outcome(equal(past, way._replace(length=length)), Costs()).waiting[counted]
            return float(promise.scores(waits).mean()) if len(waits) else np.nan

        return way._replace(length=shortest_slots(mean_score, promise, way.length))

    def finish(slots: Slots) -> float:
        return float(past.outcome(equal(past, slots), Costs()).finish.mean())

    ways = Slots.each_way(float(past.work.max()), past.run.servers)
    allowances = equal(trial.log, min(map(shortest, ways), key=finish))
    return Trial(trial.policy, trial.log, allowances, trial.log.start_times(allowances))
