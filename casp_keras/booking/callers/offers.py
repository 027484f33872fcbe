"""The times that some sessions have on offer for one more caller each: in their gaps, and after their last job."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from casp_keras.booking.callers.hours import Hours
from casp_keras.booking.callers.timing import Timing
from casp_keras.core.arrays import PADDING, Bools, Floats, Ints
from casp_keras.core.breaks import NO_BREAKS, Breaks
from casp_keras.core.layout import DECIMALS, MUST_FIT
from casp_keras.core.replay import replay
from casp_keras.forecast.callers.blind import Drawn
from casp_keras.forecast.callers.traits import Traits
from casp_keras.solvers.next_time import Limits, Overtime

# A few of the scenarios rule out most places as gaps: those with less than this share of the caller's work to spare.
_SCREENED = 1 / 8
_LEAST_SPARE = 0.3


class Offers(NamedTuple):
    """Times on offer, sorted by session and then by time. Those without room say what the overtime would be."""

    session: Ints
    start: Floats
    has_room: Bools
    overtime_chance: Floats
    overtime_cost: Floats
    value: Floats

    @classmethod
    def joined(cls, parts: Sequence["Offers"]) -> "Offers":
        """Join the offers of different sessions."""
        offers = cls._make(map(np.concatenate, zip(*parts, strict=True)))
        return offers.at(np.argsort(offers.session, kind="stable"))

    def at(self, index: Any) -> "Offers":
        return Offers._make(values[index] for values in self)


@dataclass(frozen=True, eq=False)
class BookedLists:
    """Sessions as they are booked so far. Arrays are (sessions, places), and a typical job fills each free place.

    Attributes:
        held_until: The end of the time that each job holds. Nobody is booked between its start and then.
        counts: (sessions,) how many places are taken. Each session has at least one free place.
        follows_cancellation: Whether a time between this job's and the previous one's was given up.
    """

    timing: Timing
    jobs: Traits
    starts: Floats
    held_until: Floats
    counts: Ints
    follows_cancellation: Bools
    breaks: Breaks

    def offers(self, callers: Traits, hours: Hours, limits: Limits) -> Offers:
        """Find the times that each session can offer its own one of the `callers`, within its `hours`."""
        timing = self.timing
        is_end = self._places == self.counts[:, None]
        session, place = np.nonzero(is_end | self._gaps(callers))
        caller = timing.draw(callers.at(session), place)
        free = self._free[session, place]
        breaks = self.breaks.at(session)
        earliest = np.maximum(self._previous[session, place], hours.first[session])
        start = hours.at(session).existing(timing.time(free, caller, place, earliest, breaks))
        ends = np.maximum(free, start[:, None].astype(np.float32)) + caller.work

        fits = np.full(len(start), True)
        inner = ~is_end[session, place]
        if inner.any() and timing.rules.servers > 1:
            fits[inner] = self._delays_nobody(session[inner], place[inner], start[inner], callers)
        elif inner.any():
            fits[inner] = self._fits(session[inner], place[inner], start[inner], ends[inner])
        overtime = Overtime(0 * start, 0 * start)
        costs = timing.costs
        work = caller.work.mean(axis=-1)
        if costs.session_length is not None:
            if self._runs_as_planned:
                # Nothing is added to the work of the job that is last.
                added = self.jobs.extra_work[session, place - 1, None], callers.extra_work[session, None]
                finishes = free - added[0].astype(np.float32), ends - added[1].astype(np.float32)
            else:
                finishes = self._replayed(session, place, start, caller, callers.extra_work[session])
            overtime = Overtime.of(*finishes, costs.session_length)
        # Whatever a job takes, an empty session is not full. A time is written to the nearest minute.
        has_room = (limits.allow(overtime, work, costs) | (start == 0)) & (start + 0.5 < hours.end[session])
        priced = costs.overtime * overtime.adds, limits.value(work, costs)
        return Offers(session, start, has_room, overtime.chance, *priced).at(fits)

    @property
    def _places(self) -> Ints:
        return np.arange(self.starts.shape[1])

    @cached_property
    def _drawn(self) -> Drawn:
        return self.timing.draw(self.jobs, self._places)

    @cached_property
    def _free(self) -> Floats:
        return self.timing.free_before_each(self.starts, self._drawn, self.breaks)

    @cached_property
    def _previous(self) -> Floats:
        return np.maximum.accumulate(np.c_[np.zeros(len(self.starts)), self.held_until[:, :-1]], axis=1)

    def _gaps(self, callers: Traits) -> Bools:
        """Mark the jobs booked later than they would be now, or after a cancellation. An unchanged diary has none."""

        def spare(timing: Timing, where: Bools, breaks: Breaks, scenarios: int | None = None) -> Floats:
            session, place = np.nonzero(where)
            some = session, place, slice(scenarios)
            job = self._drawn._replace(work=self._drawn.work[some], price=self._drawn.price[where])
            return self.starts[where] - timing.time(self._free[some], job, place, self._previous[where], breaks)

        is_taken = self._places < self.counts[:, None]
        least = _LEAST_SPARE * np.exp(callers.log_duration) * (1 - callers.no_show_chance())
        few = int(_SCREENED * self.timing.prospects.scenarios)
        roughly = spare(self.timing.off_grid(), is_taken, NO_BREAKS, few)
        is_gap = is_taken.copy()
        is_gap[is_taken] = roughly > np.repeat(least, self.counts)
        if is_gap.any():
            is_gap[is_gap] = spare(self.timing, is_gap, self.breaks.at(np.nonzero(is_gap)[0])) > 10.0**-DECIMALS
        return is_gap | (is_taken & self.follows_cancellation)

    def _fits(self, session: Ints, place: Ints, start: Floats, ends: Floats) -> Bools:
        """Tell whether the gap before the job in this place holds most of the allowance that the caller would get."""
        follower = self.timing.draw(self.jobs.at((session, place)), place + 1)
        allowance = self.timing.unbound_time(ends, follower, place + 1, self.breaks.at(session)) - start
        gap = self.starts[session, place] - start
        return (gap > 0) & (gap >= MUST_FIT * allowance)

    def _delays_nobody(self, session: Ints, place: Ints, start: Floats, callers: Traits) -> Bools:
        """Tell whether the later jobs would keep their times, but for a quarter of the caller's share of the servers.

        In a shared queue, a long job holds up not the next one but those that are due while it goes on.
        """
        timing = self.timing.off_grid()
        places = np.broadcast_to(self._places, (len(session), len(self._places)))
        # The last place is free, so the caller's fits in.
        sources = session[:, None], places - (places > place[:, None])
        is_caller = places == place[:, None]
        pairs = zip(self.jobs.at(sources), callers.at(session[:, None]), strict=True)
        jobs = timing.draw(Traits._make(np.where(is_caller, new, old) for old, new in pairs), self._places)
        starts = np.where(is_caller, start[:, None], self.starts[sources])
        is_later = (places > place[:, None]) & (places <= self.counts[session, None])
        later = jobs._replace(work=jobs.work[is_later], price=jobs.price[is_later])

        def best_times(free: Floats) -> Floats:
            return timing.unbound_time(free[is_later], later, places[is_later], NO_BREAKS)

        before = np.maximum(best_times(self._free[sources]), starts[is_later])
        delays = np.zeros(places.shape)
        delays[is_later] = best_times(timing.free_before_each(starts, jobs, self.breaks.at(session))) - before
        share = jobs.work[is_caller].mean(axis=-1) / timing.rules.servers
        rounding = (self.timing.rules.slot or 0.0) / 2
        return (start <= self.starts[session, place]) & (delays.max(axis=1) <= (1 - MUST_FIT) * share + rounding)

    @property
    def _runs_as_planned(self) -> bool:
        """Whether there is one punctual queue. A break matters only if it holds up jobs that were due before it."""
        stops = self.breaks and self.timing.conditions.habits.stops_for_breaks
        return not stops and self.timing.conditions.is_one_punctual_queue

    def _replayed(
        self, session: Ints, place: Ints, start: Floats, caller: Drawn, extra_work: Floats
    ) -> tuple[Floats, Floats]:
        """Return the (offers, scenarios) finishes of the jobs before each offer, without its caller and with them."""
        scenarios = caller.work.shape[1]
        is_caller = self._places == place[:, None]

        def stacked(own: np.ndarray, of_caller: np.ndarray) -> np.ndarray:
            merged = np.where(is_caller[:, :, None], of_caller[:, None], own[session])
            return merged.transpose(0, 2, 1).reshape(-1, len(self._places))

        durations = stacked(self._drawn.durations, caller.durations)
        rules = self.timing.rules.without_breaks().common
        if self.timing.rules.no_show is not None:
            rules = replace(rules, no_show=~stacked(self._drawn.served, caller.served))
        starts = np.repeat(np.where(is_caller, start[:, None], self.starts[session]), scenarios, axis=0)
        conditions = self.timing.conditions.for_jobs(len(self._places)).at(np.tile(np.arange(scenarios), len(session)))
        added = np.repeat(np.where(is_caller, extra_work[:, None], self.jobs.extra_work[session]), scenarios, axis=0)
        turnovers = added if conditions.turnovers is None else added + conditions.turnovers - rules.turnover
        conditions = replace(conditions, breaks=self.breaks.at(np.repeat(session, scenarios)), turnovers=turnovers)

        def finish(jobs: Ints) -> Floats:
            is_job = np.repeat(self._places < jobs[:, None], scenarios, axis=0)
            outcome = replay(starts, np.where(is_job, durations, PADDING), self.timing.costs, rules, conditions)
            return outcome.finish.reshape(-1, scenarios)

        return finish(place), finish(place + 1)
