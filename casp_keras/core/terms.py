"""What holds for a session, whoever books it."""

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
        opening: Minutes after midnight, if that is known.
        promise: With one, times keep it in place of being the cheapest.
    """

    costs: Costs = field(default=Costs())
    rules: Rules = NO_RULES
    opening: float | None = None
    promise: Promise | None = None

    def overruled(self, costs: Costs | None = None, **rules: Any) -> "Terms":
        """Return these terms with the costs, and those of the rules, that are not None."""
        given = {name: value for name, value in rules.items() if value is not None}
        costs = self.costs if costs is None else check_costs(costs)
        return replace(self, costs=costs, rules=replace(self.rules, **given))

    @property
    def breaks(self) -> Breaks:
        """The breaks, in minutes after the opening."""
        return Breaks.of(self.rules.breaks, self.opening)

    @property
    def costs_without_breaks(self) -> Costs:
        """The costs, with the minutes that are left for work as the session's length."""
        length = self.costs.session_length
        if length is None:
            return self.costs
        return replace(self.costs, session_length=float(length - self.breaks.between(0.0, length)))
