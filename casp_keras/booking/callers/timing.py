"""Times for callers in many sessions at once, from scenarios of when each session's server is free."""

from dataclasses import dataclass, replace

import numpy as np

from casp_keras.booking.promises import Keeper, Price
from casp_keras.booking.queues import GrowingLists
from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.breaks import NO_BREAKS, Breaks
from casp_keras.core.costs import Costs
from casp_keras.core.layout import DECIMALS, clear_of, up_to_grid
from casp_keras.core.queue import Conditions, Habits
from casp_keras.core.rules import Rules
from casp_keras.core.scenarios import Scenarios
from casp_keras.core.terms import Terms
from casp_keras.forecast.callers.blind import POSITIONS, Drawn
from casp_keras.forecast.callers.prospects import Prospects
from casp_keras.forecast.callers.traits import Traits
from casp_keras.forecast.forecaster import Forecaster
from casp_keras.solvers.next_time import best_time

_SESSIONS_AT_ONCE = 256
# A cost hardly feels a time that is a little off, but a promise is about the tail.
_SCENARIOS_FOR_COSTS = 256
_SCENARIOS_FOR_PROMISES = 2048


@dataclass(frozen=True, eq=False)
class Timing:
    """Chooses callers' times. Arrays have sessions on axis 0, and any scenarios on the last. Positions count from 0.

    Attributes:
        keeper: If given, times keep its promise under the `conditions`. Otherwise they are best for punctual jobs.
    """

    prospects: Prospects
    terms: Terms
    conditions: Conditions
    keeper: Keeper | None = None

    @classmethod
    def of(cls, forecaster: Forecaster, terms: Terms) -> "Timing":
        scenarios = _SCENARIOS_FOR_COSTS if terms.promise is None else _SCENARIOS_FOR_PROMISES
        conditions = forecaster.routine.draw(scenarios, POSITIONS, terms.timeless, forecaster.seed)
        timing = cls(forecaster.prospects(terms.timeless, scenarios), terms, conditions).under(terms)
        if terms.promise is None:
            return timing
        # A caller may always have others after them, as the middle job has.
        size = forecaster.usual_size
        margins = Keeper.of(timing.typical_session(size), terms.promise).margins[: size // 2 + 1]
        return replace(timing, keeper=Keeper(terms.promise, margins))

    @property
    def costs(self) -> Costs:
        return self.terms.costs

    @property
    def rules(self) -> Rules:
        return self.terms.rules

    def under(self, terms: Terms) -> "Timing":
        """Return the timing of a session that has the same `timeless` terms. No walk-in comes after its end."""
        walk_ins = self.conditions.walk_ins
        if walk_ins is not None and terms.costs.session_length is not None:
            walk_ins = walk_ins.between(0, terms.costs.session_length)
        return replace(self, terms=terms, conditions=replace(self.conditions, walk_ins=walk_ins))

    def off_grid(self) -> "Timing":
        return replace(self, terms=replace(self.terms, rules=replace(self.rules, slot=None)))

    def price(self, size: int) -> Price:
        """Compare the finish of `size` typical jobs, in a session with no break, with and without the promise."""
        jobs = self.prospects.typical.map(lambda value: np.full((1, size), value))
        real = np.full((1, size), True)
        promised, priced = (one.in_turn(jobs, real, NO_BREAKS)[0] for one in (self, replace(self, keeper=None)))
        return Price.of(self.typical_session(size), promised, priced, self.costs)

    def draw(self, jobs: Traits, positions: Ints | int) -> Drawn:
        return self.prospects.blind.draw(jobs.map(lambda values: np.asarray(values, np.float32)), positions)

    def unbound_time(self, free: Floats, job: Drawn, positions: Ints | int, breaks: Breaks) -> Floats:
        """Return the best time on the grid, even if it is before a time already booked or in a break."""
        if self.keeper is not None:
            return self.keeper.time(free, positions, self.rules.slot)
        slot = self.rules.slot
        ahead = self.prospects.ahead.at(positions)
        closing = np.full(len(free), self.costs.session_length or 0.0)
        if self.costs.overtime:
            closing -= breaks.between(np.minimum(free.mean(axis=-1), closing), closing)
        best = best_time(free, job.work, job.price, ahead, self.costs, closing, slot).astype(np.float64)
        return best if slot is None else slot * np.round(best / slot)

    def time(self, free: Floats, job: Drawn, positions: Ints | int, earliest: Floats, breaks: Breaks) -> Floats:
        """Return the time that the job gets, which is before a break only if it fits there."""
        slot = self.rules.slot
        best = np.maximum(self.unbound_time(free, job, positions, breaks), up_to_grid(earliest, slot))
        return clear_of(breaks, best, job.work.mean(axis=-1), slot).round(DECIMALS) + 0.0

    def free_before_each(self, starts: Floats, jobs: Drawn, breaks: Breaks) -> Floats:
        """Return the (sessions, jobs, scenarios) times at which a server is free for each job."""
        lists = self._empty_lists(len(starts), starts.shape[1], breaks)
        free = np.empty(jobs.work.shape, np.float32)
        for position in range(starts.shape[1]):
            free[:, position] = lists.free
            lists.add(starts[:, position], jobs.at(np.s_[:, position]))
        return free

    def in_turn(self, jobs: Traits, real: Bools, breaks: Breaks, holes: Floats | None = None) -> Floats:
        """Return the (sessions, jobs) start times, had these jobs called in their order and none been refused.

        `holes` is the time after each job that another caller was given, who then cancelled.
        """
        starts = np.zeros(real.shape)
        for first in range(0, len(real), _SESSIONS_AT_ONCE):
            some = slice(first, first + _SESSIONS_AT_ONCE)
            own = breaks.at(some)
            lists = self._empty_lists(len(real[some]), real.shape[1], own)
            latest = np.zeros(len(real[some]))
            for position in range(real[some].sum(axis=1).max()):
                job = self.draw(jobs.at((some, position)), position)
                starts[some, position] = latest = self.time(lists.free, job, position, latest, own)
                lists.add(latest, job, None if holes is None else holes[some, position])
        return starts

    def _empty_lists(self, sessions: int, jobs: int, breaks: Breaks) -> GrowingLists:
        met = replace(self.conditions, breaks=breaks)
        if self.keeper is None:
            met = Conditions(
                servers=met.servers, habits=Habits(walk_ins_after=met.habits.walk_ins_after), walk_ins=met.walk_ins
            )
        return GrowingLists((sessions, self.prospects.scenarios), jobs, met, self.rules.turnover)

    def typical_session(self, size: int) -> Scenarios:
        """Draw a session of `size` typical jobs, without a break."""
        typical = self.prospects.typical
        drawn = self.draw(typical, np.arange(size))
        rules = self.rules.without_breaks().common
        durations = drawn.durations.T + np.float32(typical.extra_work - rules.extra_work)
        if self.rules.no_show is not None:
            rules = replace(rules, no_show=~drawn.served.T)
        return Scenarios(durations, rules, self.conditions.for_jobs(size))
