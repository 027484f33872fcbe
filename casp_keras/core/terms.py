"""A session's costs or promise, its rules and its opening time, which every way of booking shares."""

from dataclasses import dataclass, field, replace
from typing import Any

from casp_keras.core.breaks import Breaks
from casp_keras.core.costs import Costs, check_costs
from casp_keras.core.promise import Promise
from casp_keras.core.rules import NO_RULES, Rules


@dataclass(frozen=True, kw_only=True)
class Terms:
    """A session's costs and rules. Rules with a value for each job name a column.

    Attributes:
        opening: The opening time in minutes after midnight, if it is known.
        promise: If given, times are chosen to keep this promise, rather than to cost least.
    """

    costs: Costs = field(default=Costs())
    rules: Rules = NO_RULES
    opening: float | None = None
    promise: Promise | None = None

    def overruled(self, costs: Costs | None = None, **rules: Any) -> "Terms":
        """Return these terms with the given costs and rules in place of their own. None leaves a value as it is."""
        given = {name: value for name, value in rules.items() if value is not None}
        costs = self.costs if costs is None else check_costs(costs)
        return replace(self, costs=costs, rules=replace(self.rules, **given))

    @property
    def breaks(self) -> Breaks:
        """The breaks, in minutes after the opening."""
        return Breaks.of(self.rules.breaks, self.opening)

    @property
    def costs_without_breaks(self) -> Costs:
        """The costs, with the breaks taken off the session length."""
        length = self.costs.session_length
        if length is None:
            return self.costs
        return replace(self.costs, session_length=float(length - self.breaks.between(0.0, length)))
