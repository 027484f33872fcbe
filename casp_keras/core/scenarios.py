"""Random draws of a session's durations, no-shows and conditions."""

from dataclasses import dataclass

import numpy as np

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.costs import Costs
from casp_keras.core.queue import AS_PLANNED, Conditions
from casp_keras.core.replay import Replayed, replay
from casp_keras.core.rules import Rules, Workload


@dataclass(frozen=True, eq=False)
class Scenarios:
    """Ways in which one session may go. The solvers read the first two fields, and the replay all three.

    Attributes:
        durations: (scenarios, jobs).
        rules: The rules without breaks. The no-shows and each job's amounts are arrays.
        conditions: The servers, the breaks, and what does not go as planned.
    """

    durations: Floats
    rules: Rules
    conditions: Conditions = AS_PLANNED

    @property
    def served(self) -> Bools:
        """Whether each job comes, as a (scenarios, jobs) array."""
        return np.full(self.durations.shape, True) if self.rules.no_show is None else ~self.rules.no_show

    def at(self, scenarios: Ints) -> "Scenarios":
        """Return these of the scenarios, which may be taken several times."""
        rules = self.rules.map(lambda values: np.broadcast_to(values, self.durations.shape)[scenarios])
        return Scenarios(self.durations[scenarios], rules, self.conditions.at(scenarios))

    def workload(self, costs: Costs) -> Workload:
        return Workload.of(self.durations, costs, self.rules)

    def replay(self, starts: Floats, costs: Costs) -> Replayed:
        """Run each scenario with these (jobs,) or (scenarios, jobs) start times."""
        return replay(starts, self.durations, costs, self.rules, self.conditions)
