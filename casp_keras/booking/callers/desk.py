"""A reception desk: it holds the bookings so far, finds each caller a time, and writes it down."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby

import numpy as np
import pandas as pd

from casp_keras.booking.callers.diary import Diary
from casp_keras.booking.callers.hours import Hours
from casp_keras.booking.callers.offers import BookedLists, Offers
from casp_keras.booking.callers.session_columns import NONE
from casp_keras.booking.callers.timing import Timing
from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.breaks import Breaks
from casp_keras.core.terms import Terms
from casp_keras.forecast.callers.traits import Traits
from casp_keras.solvers.next_time import Limits

# This many draws (jobs times scenarios) stay in the processor's cache.
_DRAWS_AT_ONCE = 300_000
# Most callers get one of the first sessions, so batches begin small.
_FIRST_BATCH = 8


@dataclass(eq=False, kw_only=True)
class Desk:
    """The bookings so far, and the search for callers' times. Callers are numbered from 0, in the order of calling.

    Attributes:
        booked: The diary's rows whose `jobs` are given. No caller may have the sessions of the others.
        traits: Returns the traits of some callers, each as a job of the session given for it.
        timing_for: Returns the timing of a session with these terms. `timing` is that of the common ones.
    """

    timing: Timing
    timing_for: Callable[[Terms], Timing]
    limits: Limits
    diary: Diary
    booked: Bools
    jobs: Traits
    traits: Callable[[Ints, Ints], Traits]
    hours: Hours
    has_rota: bool
    _labels: Ints = field(init=False)
    _starts: Floats = field(init=False)
    _ends: Floats = field(init=False)

    def __post_init__(self) -> None:
        # The first job belongs to no session. It stands for whoever may call next.
        self.jobs = Traits.joined([self.timing.prospects.typical.map(np.atleast_1d), self.jobs])
        self._labels = np.r_[NONE, self.diary.labels[self.booked]]
        self._starts = np.r_[0.0, self.diary.starts[self.booked]]
        self._ends = np.r_[0.0, self.diary.ends[self.booked]]

    def book_all(self, is_new: Bools) -> pd.DataFrame:
        """Give each caller who `is_new` a "session" and a "start", or else the "reason" why not."""
        asked = self.diary.calendar.labels[len(self.diary.labels) :]
        sessions = np.full(len(asked), NONE)
        reasons = np.full(len(asked), "", dtype=object)
        starts = np.full(len(asked), np.nan)
        for callers in self._waves(asked, np.flatnonzero(is_new)):
            choices = self.sessions_for(callers[0]) if len(callers) == 1 else asked[callers]
            waiting = set(callers)
            refused = dict[int, Offers]()
            for whose, offers in self._search(np.broadcast_to(callers, choices.shape), choices):
                refused |= dict.fromkeys(whose, offers)
                served, first = np.unique(whose[offers.has_room], return_index=True)
                taken = offers.at(offers.has_room).at(first)
                sessions[served] = taken.session
                starts[served] = taken.start
                self._write_down(served, taken)
                if not (waiting := waiting - set(served)):
                    break
            for caller in waiting:
                own = choices if len(callers) == 1 else asked[[caller]]
                reasons[caller] = self._reason(refused.get(caller), own, is_named=asked[caller] != NONE)
        return pd.DataFrame({"session": sessions, "start": starts, "reason": reasons})

    def offers(self, caller: int) -> pd.DataFrame:
        """Return the "session" and the "start" of every time that this caller could have. Nothing is booked."""
        choices = self.sessions_for(caller)
        names = ("session", "start")
        found = [offers.at(offers.has_room) for _, offers in self._search(np.full(len(choices), caller), choices)]
        return pd.DataFrame({name: [one for offers in found for one in getattr(offers, name)] for name in names})

    def sessions_for(self, caller: int) -> Ints:
        calendar = self.diary.calendar
        row = len(self.diary.labels) + caller
        if calendar.labels[row] != NONE:
            return calendar.labels[[row]]
        sessions = calendar.on_offer(row, self.diary.openings, self.hours.is_for_anyone)
        return sessions[np.isfinite(self._first_on_offer(sessions))]

    def _first_on_offer(self, sessions: Ints) -> Floats:
        return np.where(self.closed[sessions] != "", np.inf, self.hours.first[sessions])

    @cached_property
    def _kinds(self) -> tuple[Ints, list[Terms]]:
        """The place of each session's terms among the distinct ones. Without a closing time, openings may differ."""
        diary = self.diary
        own_openings = np.where(np.isnan(diary.shifts.values("closing")), -1, np.nan_to_num(diary.openings, nan=-1))
        _, firsts, labels = np.unique(
            np.c_[diary.shifts.labels, own_openings], axis=0, return_index=True, return_inverse=True
        )
        return labels.ravel(), self.timing.terms.of_each(diary.shifts.at(firsts), diary.openings[firsts])

    @cached_property
    def closed(self) -> np.ndarray:
        """Why each session takes nobody, or nothing if it is open."""
        labels, each = self._kinds
        return np.array([terms.closed for terms in each], dtype=object)[labels]

    def terms_of(self, sessions: Ints) -> list[Terms]:
        """Return the distinct terms of these sessions."""
        labels, each = self._kinds
        return [each[label] for label in np.unique(labels[sessions])]

    @staticmethod
    def _waves(asked: Ints, waiting: Ints) -> Iterator[Ints]:
        """Yield batches of independent callers: one who takes any session, or several who name different ones."""
        for is_named, run in groupby(waiting.tolist(), key=lambda caller: asked[caller] != NONE):
            callers = np.array(list(run))
            turns = pd.Series(callers).groupby(asked[callers]).cumcount() if is_named and len(callers) > 1 else callers
            yield from (callers[turns == turn] for turn in np.unique(turns))

    def _search(self, callers: Ints, sessions: Ints) -> Iterator[tuple[Ints, Offers]]:
        """Search `sessions[i]` for `callers[i]`, a batch at a time. Yield each offer's caller, and the offers."""
        earliest = self._first_on_offer(sessions)
        counts = np.bincount(self._labels[1:], minlength=len(self.diary.calendar))[sessions]
        draws = (counts.max(initial=0) + 1) * self.timing.prospects.scenarios
        to_try = np.flatnonzero(np.isfinite(earliest))
        labels, each = self._kinds
        size = _FIRST_BATCH
        while len(to_try):
            some, to_try = np.split(to_try, [max(min(size, _DRAWS_AT_ONCE // draws), 1)])
            size *= 2
            traits = self.traits(callers[some], sessions[some])
            parts = []
            for label in np.unique(labels[sessions[some]]):
                alike = np.flatnonzero(labels[sessions[some]] == label)
                own = sessions[some[alike]]
                lists = self._lists(own, counts[some[alike]], self.timing_for(each[label]))
                found = lists.offers(traits.at(alike), self.hours.at(own), self.limits)
                parts.append(found._replace(session=alike[found.session]))
            offers = Offers.joined(parts)
            yield callers[some][offers.session], offers._replace(session=sessions[some][offers.session])

    def _lists(self, sessions: Ints, counts: Ints, timing: Timing) -> BookedLists:
        places = np.full(len(self.diary.calendar) + 1, NONE)
        places[sessions] = np.arange(len(sessions))
        jobs = np.flatnonzero(places[self._labels] != NONE)
        rows = np.zeros((len(sessions), counts.max() + 1), np.intp)
        rows[np.arange(rows.shape[1]) < counts[:, None]] = jobs[
            np.lexsort((self._starts[jobs], places[self._labels[jobs]]))
        ]
        given_up = self.diary.is_cancelled & np.isfinite(self.diary.starts) & (places[self.diary.labels] != NONE)
        session = places[self.diary.labels[given_up]]
        follows = np.full(rows.shape, False)
        is_earlier = (self._starts[rows[session]] <= self.diary.starts[given_up, None]) & (rows[session] > 0)
        follows[session, is_earlier.sum(axis=1)] = True
        openings = self.diary.openings[sessions]
        breaks = Breaks.of(timing.rules.breaks, None if np.isnan(openings).any() else openings)
        # With several servers, a range holds only one of them.
        held_until = self._ends if timing.rules.servers == 1 else self._starts
        return BookedLists(timing, self.jobs.at(rows), self._starts[rows], held_until[rows], counts, follows, breaks)

    def _write_down(self, callers: Ints, taken: Offers) -> None:
        if len(callers):
            self.jobs = Traits.joined([self.jobs, self.traits(callers, taken.session)])
            self._labels = np.r_[self._labels, taken.session]
            self._starts = np.r_[self._starts, taken.start]
            self._ends = np.r_[self._ends, taken.start]

    def _reason(self, offers: Offers | None, sessions: Ints, *, is_named: bool) -> str:
        """Say why none of the `sessions` has room, given the last `offers` that were searched."""
        if offers is None and is_named:
            return (
                self.closed[sessions[0]]
                or "The session is before the first day on offer, which is today or that of --from (earliest)."
            )
        if offers is None and self.has_rota:
            return "The rota has no open session for this caller, on the day asked for or within a year."
        if offers is None:
            return "The diary has no session on offer. Name one, or add a row with a new session and no time."
        if len(sessions) > 1:
            remedy = "" if self.has_rota else " Add a row with a new session and no time."
            return f"All {len(sessions):,} sessions on offer are full.{remedy}"
        offer = offers.at(np.flatnonzero(offers.session == sessions[0])[-1])
        if offer.start + 0.5 >= self.hours.end[sessions[0]]:
            if self.terms_of(sessions)[0].closes:
                return "The session is full: the next time would be after it closes."
            remedy = " If it goes on, give its --session-length." if self.timing.costs.session_length is None else ""
            return f"The session is full: the next time would be on another day.{remedy}"
        if offer.overtime_chance > self.limits.overtime_chance:
            chances = f"{offer.overtime_chance:.0%}, and the limit is {self.limits.overtime_chance:.0%}"
            return f"The session is full: the chance of overtime would be {chances}."
        amounts = f"{offer.overtime_cost:,.1f}, and is worth {offer.value:,.1f}"
        return f"The session is full: this job would add overtime that costs {amounts}."
