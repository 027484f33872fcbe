"""The rows of a log that came without an appointment. They are no jobs to book, but the replay meets them."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.breaks import MINUTES_PER_DAY
from casp_keras.core.errors import CaspError
from casp_keras.core.walk_ins import WalkIns
from casp_keras.files.cells.columns import distinct_labels, get_column, is_gap, list_rows, uniquely_named
from casp_keras.files.cells.text import as_text, matches
from casp_keras.files.cells.times import Times
from casp_keras.logs.finding import Finding, FindingError
from casp_keras.logs.session_names import SessionNames
from casp_keras.logs.sessions import Sessions, group_by_columns
from casp_keras.logs.timeline import Timeline, holds_allowances

_WALK_IN = r"(?:walk|drop)\W?ins?(?: .*)?|add\W?ons?|unbooked|unscheduled|no appointment|ohne termin|sans rendez-vous"
_MOST_KINDS = 50
# Midnight is no real appointment if no other is within so many minutes of it.
_NIGHT = 180


def lacks_appointment(booked: pd.Series) -> Bools:
    """Mark the appointments that are empty, say "walk-in", or hold 00:00 in place of a time."""
    codes, labels = distinct_labels(booked)
    lacks = is_gap(booked) | matches(as_text(labels), f"{_WALK_IN}|w/?i|urgent|emergency")[codes]
    if not matches(as_text(labels), r"(.*[ t])?(0?0:00(:00)?|12:00(:00)? ?am)").any():
        return lacks
    clock = Times.of(booked).clock
    works_at_night = (np.minimum(clock, MINUTES_PER_DAY - clock)[clock > 0] < _NIGHT).any()
    return lacks if works_at_night or (clock == 0).mean() > 0.5 else lacks | (clock == 0)


def are_called_walk_ins(table: pd.DataFrame) -> Bools:
    """Mark the rows that some column calls walk-ins. A booking system may give those their arrival as appointment."""
    called = np.full(len(table), False)
    for name, cells in uniquely_named(table).items():
        if pd.api.types.is_numeric_dtype(cells) and not matches(as_text([str(name).lower()]), _WALK_IN).any():
            continue
        if as_text(cells.head(2000)).nunique() <= _MOST_KINDS:
            codes, labels = distinct_labels(cells)
            is_mark = matches(as_text([str(name).lower().replace("_", " ")]), f"(?:is )?(?:{_WALK_IN})").any()
            called |= matches(as_text(labels), "1|y|x" if is_mark else _WALK_IN)[codes]
    return called


def refuse_walk_ins(booked: pd.Series, came: Bools) -> None:
    """Refuse a log in which some who `came` have no appointment time, since leaving them out would understate waits."""
    unbooked = came & lacks_appointment(booked)
    if unbooked.any() and not unbooked.all() and not holds_allowances(booked[~unbooked]):
        raise FindingError(walk_ins_finding(f"have no time in {booked.name!r}", booked.index[unbooked], is_fault=True))


def walk_ins_finding(sign: str, rows: pd.Index, *, is_fault: bool = False, is_doubt: bool = False) -> Finding:
    message = (
        f"Of the jobs that took place, {len(rows):,} {sign}: {list_rows(rows, 5)}. To expect such walk-ins, and "
        "leave room for them, give --walk-ins (walk_ins)."
    )
    return Finding("walk-ins", message, is_doubt, {"walk_ins": True}, is_fault)


def with_days_of_walk_ins(
    table: pd.DataFrame, unbooked: Bools, session: Sequence[Hashable], times: Mapping[str, Hashable]
) -> pd.DataFrame:
    """Give walk-ins their arrival or start as the appointment, if that column names the session's day."""
    other = times.get("arrived", times.get("start"))
    if not unbooked.any() or other is None:
        return table
    booked = get_column(table, times["booked"])
    if booked.name not in (get_column(table, name).name for name in session):
        return table
    table = table.copy(deep=False)
    table[booked.name] = booked.mask(unbooked & lacks_appointment(booked), get_column(table, other))
    return table


@dataclass(frozen=True, eq=False)
class LoggedWalkIns:
    """A log's walk-ins, as (sessions, walk-ins) arrays that are padded with NaN. Times are as in `Timeline`.

    Attributes:
        session: For each booked row of the log, its session's place in those arrays and in the `names`.
        began: It is all NaN for a log without starts.
        has_arrivals: Whether the log says when they came. If not, that is when they began, or else a random time.
    """

    session: Ints
    names: SessionNames
    arrived: Floats
    began: Floats
    durations: Floats
    has_arrivals: bool

    @classmethod
    def read(
        cls,
        table: pd.DataFrame,
        minutes: Floats,
        unbooked: Bools,
        session: Sequence[Hashable],
        times: Mapping[str, Hashable],
        seed: int,
    ) -> "LoggedWalkIns":
        """Read the `unbooked` rows. `times` has the columns of the times, by role."""
        booked = get_column(table, times["booked"])
        if unbooked.all() or holds_allowances(booked[~unbooked]):
            raise CaspError(f"Walk-ins come between appointments, but {booked.name!r} holds no times. Check --booked.")
        sessions = group_by_columns(table, session, None)
        labels = sessions.labels
        timeline = Timeline.read(table, sessions, unbooked | (minutes > 0), times, unbooked & lacks_appointment(booked))
        of_session = pd.Series(np.where(unbooked, np.nan, np.asarray(timeline.booked))).groupby(labels)
        first, last = (of_session.transform(end).to_numpy() for end in ("min", "max"))
        arrived = first + (last - first) * np.random.default_rng([seed, 9]).random(len(table))
        for known in (timeline.start, timeline.booked, timeline.arrived):
            arrived = arrived if known is None else np.where(np.isnan(known), arrived, known)
        began = np.full(len(table), np.nan) if timeline.start is None else timeline.start
        places = pd.Series(labels[unbooked]).groupby(labels[unbooked]).cumcount().to_numpy()

        def padded(values: Floats) -> Floats:
            by_session = np.full((len(sessions), places.max(initial=0) + 1), np.nan)
            by_session[labels[unbooked], places] = values[unbooked]
            return by_session

        names = SessionNames.of(table, sessions.rows[:, 0], session)
        has_arrivals = timeline.arrived is not None or bool(np.isfinite(np.asarray(timeline.booked)[unbooked]).any())
        return cls(
            labels[~unbooked], names, padded(np.fmin(arrived, began)), padded(began), padded(minutes), has_arrivals
        )

    def at(self, rows: Ints) -> "LoggedWalkIns":
        return replace(self, session=self.session[rows])

    def places(self, sessions: Sessions) -> Ints:
        return self.session[sessions.rows[:, 0]]

    def count(self, sessions: Sessions) -> int:
        return int(np.isfinite(self.arrived[self.places(sessions)]).sum())

    def of(self, sessions: Sessions, openings: Floats) -> WalkIns:
        """Return the walk-ins of these sessions. Those who came before the opening wait from then."""
        arrivals = self.arrived[self.places(sessions)] - openings[:, None]
        return WalkIns.of(np.maximum(arrivals, 0), self.durations[self.places(sessions)], np.isfinite(arrivals))
