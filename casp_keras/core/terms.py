"""A session's costs or promise, its rules and its hours, which every way of booking shares."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.breaks import MINUTES_PER_DAY, Breaks, Window, merged
from casp_keras.core.costs import Costs, check_costs
from casp_keras.core.errors import CaspError
from casp_keras.core.promise import Promise
from casp_keras.core.rules import NO_RULES, Rules
from casp_keras.core.shifts import CLOSED, Shift, Shifts, minutes_open

# The session length that goes with an overtime cost if only the sessions' own closing times are given.
ALL_DAY = float(MINUTES_PER_DAY)


@dataclass(frozen=True, kw_only=True)
class Terms:
    """A session's costs and rules. Rules with a value for each job name a column.

    Attributes:
        opening: The opening time in minutes after midnight, if it is known.
        closes: Whether the session's length ends at a closing time of its own, from which on it takes nobody.
        closed: Why the session takes nobody at all, or nothing if it is open.
        promise: If given, times are chosen to keep this promise, rather than to cost least.
        stated: The arguments that the user gave in this call, rather than leave them to the model.
    """

    costs: Costs = field(default=Costs())
    rules: Rules = NO_RULES
    opening: float | None = None
    closes: bool = False
    closed: str = ""
    promise: Promise | None = None
    stated: frozenset[str] = frozenset()

    def overruled(self, costs: Costs | None = None, **rules: Any) -> "Terms":
        """Return these terms with the given costs and rules in place of their own. None leaves a value as it is."""
        given = {name: value for name, value in rules.items() if value is not None}
        costs = self.costs if costs is None else check_costs(costs)
        return replace(self, costs=costs, rules=replace(self.rules, **given))

    def as_stated(self, opening: float | None = None, costs: Costs | None = None, **rules: Any) -> "Terms":
        """Return these terms, `overruled` by the arguments of a user's call."""
        terms = self.overruled(costs, **rules)
        # An overtime cost cannot be given without a length.
        is_own_length = terms.costs.session_length != self.costs.session_length and not terms.costs.overtime
        stated = rules | {"opens": opening, "session_length": terms.costs.session_length if is_own_length else None}
        return replace(terms, opening=opening, stated=frozenset(name for name in stated if stated[name] is not None))

    def during(self, shift: Shift) -> "Terms":
        """Return the terms of a session with this shift, whose breaks are added to the common ones."""
        windows = merged([*map(Window.read, self.rules.breaks), *shift.breaks])
        if shift.closed or any(window.length == MINUTES_PER_DAY for window in windows):
            return replace(self, closed=shift.closed or CLOSED)
        terms = self.overruled(breaks=list(map(str, windows)), servers=shift.servers)
        if shift.opening is not None:
            terms = replace(terms, opening=shift.opening)
        if shift.closing is None:
            return terms
        if terms.opening is None:
            raise CaspError("A closing time needs the opening time. Give --opens (opens), or a column 'opens'.")
        costs = replace(self.costs, session_length=float(minutes_open(terms.opening, shift.closing)))
        terms = replace(terms, costs=costs, closes=True)
        return terms if terms.costs_without_breaks.session_length else replace(terms, closed=CLOSED)

    def of_each(self, shifts: Shifts, openings: Floats | None = None) -> list["Terms"]:
        """Return the terms of each session. Any `openings` overrule those of the shifts."""

        @cache
        def during(label: int, opening: float | None) -> Terms:
            return self.during(shifts.kinds[label].overruled(Shift(opening=opening)))

        own = np.full(len(shifts.labels), np.nan) if openings is None else openings
        pairs = zip(shifts.labels.tolist(), own.tolist(), strict=True)
        return [during(label, None if math.isnan(opening) else opening) for label, opening in pairs]

    @cached_property
    def breaks(self) -> Breaks:
        """The breaks, in minutes after the opening."""
        return Breaks.of(self.rules.breaks, self.opening)

    @property
    def costs_without_breaks(self) -> Costs:
        """The costs, with the breaks taken off the session length."""
        length = self.costs.session_length
        if length is None:
            return self.costs
        return replace(self.costs, session_length=max(float(length - self.breaks.between(0.0, length)), 0.0))

    @cached_property
    def timeless(self) -> "Terms":
        """These terms without the clock, and without a session length that costs nothing. Many sessions share them."""
        costs = self.costs if self.costs.overtime else replace(self.costs, session_length=None)
        return Terms(costs=costs, rules=self.rules.without_breaks(), promise=self.promise)

    @cached_property
    def to_plan(self) -> "Terms":
        """The `timeless` terms that a list is planned for, before it is laid out around its breaks."""
        return replace(self, costs=self.costs_without_breaks).timeless


def alike(each: Sequence[Terms]) -> dict[Terms, Ints]:
    """Return the distinct terms, each with the numbers of the sessions that have them."""
    sessions: dict[Terms, list[int]] = {}
    for session, terms in enumerate(each):
        sessions.setdefault(terms, []).append(session)
    return {terms: np.array(numbers) for terms, numbers in sessions.items()}
