"""Times of day at which the server takes no new job."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, zip_longest
from typing import Any, NamedTuple

import numpy as np

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.errors import CaspError

MINUTES_PER_DAY = 24 * 60
_CLOCK = r"\s*([01]?\d|2[0-3]|24(?=:00)):([0-5]\d)\s*"
_WINDOW = re.compile(rf"{_CLOCK}[-\u2013]{_CLOCK}")
# Sums of allowances miss a break's first minute by rounding.
_SLACK = 1e-6


class Window(NamedTuple):
    """One break, every day: the minutes after midnight at which it begins, and its length.

    In `Breaks`, both may be arrays with a value for each session. A length of 0 is then no break.
    """

    begins: Any
    length: Any

    @classmethod
    def read(cls, text: object) -> "Window":
        match = _WINDOW.fullmatch(text) if isinstance(text, str) else None
        if match is not None:
            from_hour, from_minute, to_hour, to_minute = map(int, match.groups())
            begins = 60 * from_hour + from_minute
            ends = 60 * to_hour + to_minute
            is_twelve_hour = ends < begins < 13 * 60
            if (length := (ends - begins) % MINUTES_PER_DAY) and not is_twelve_hour:
                return cls(begins % MINUTES_PER_DAY, length)
        raise CaspError(f"A break is two times on a 24-hour clock, such as 12:00-13:30, but is {text!r}.")

    def touches(self, other: "Window") -> bool:
        return any((b.begins - a.begins) % MINUTES_PER_DAY <= a.length for a, b in ((self, other), (other, self)))

    def __str__(self) -> str:
        ends = (self.begins, (self.begins + self.length) % MINUTES_PER_DAY)
        return "-".join(f"{minute // 60:02d}:{minute % 60:02d}" for minute in ends)


def check_breaks(breaks: object) -> tuple[str, ...]:
    """Check one break or several, and return them in a standard spelling and in the order of the day.

    >>> check_breaks(["12:00 - 13:30", "9:45-10:00"])
    ('09:45-10:00', '12:00-13:30')
    """
    if isinstance(breaks, str) or not isinstance(breaks, Iterable):
        breaks = [] if breaks is None else [breaks]
    windows = sorted(map(Window.read, breaks))
    for one, other in combinations(windows, 2):
        if one.touches(other):
            raise CaspError(f"Breaks must lie apart, but {one} runs into {other}. Give them as one.")
    return tuple(map(str, windows))


def merged(windows: Iterable[Window]) -> list[Window]:
    """Join the windows that touch or overlap.

    >>> list(map(str, merged(map(Window.read, ["23:00-00:30", "00:15-01:00", "12:00-13:00"]))))
    ['12:00-13:00', '23:00-01:00']
    """
    is_break = np.full(MINUTES_PER_DAY, False)
    for window in windows:
        is_break[(window.begins + np.arange(window.length)) % MINUTES_PER_DAY] = True
    free = int(is_break.argmin())
    edges = np.flatnonzero(np.diff(np.r_[0, np.roll(is_break, -free), 0])).reshape(-1, 2).tolist()
    return sorted(Window((first + free) % MINUTES_PER_DAY, end - first) for first, end in edges)


@dataclass(frozen=True, eq=False)
class Breaks:
    """The breaks of one or more sessions. Times are minutes after a session's opening, with sessions along axis 0.

    Attributes:
        opening: The opening time, in minutes after midnight: one number, or one for each session.
    """

    windows: tuple[Window, ...] = ()
    opening: Floats | float = 0.0

    @classmethod
    def of(cls, breaks: Iterable[str], opening: Floats | float | None) -> "Breaks":
        windows = tuple(map(Window.read, breaks))
        if windows and opening is None:
            raise CaspError(f"The break {windows[0]} needs the clock. Give the opening time with --opens (opens).")
        return cls(windows, 0.0 if opening is None else opening)

    @classmethod
    def of_kinds(cls, kinds: Sequence[Sequence[Window]], labels: Ints, opening: Floats | float) -> "Breaks":
        """Give each session the windows of the kind that its label names."""
        padded = zip_longest(*kinds, fillvalue=Window(0, 0))
        return cls(tuple(Window(*np.array(of_kinds)[labels].T) for of_kinds in padded), opening)

    def __bool__(self) -> bool:
        return bool(self.windows)

    def at(self, sessions: Any) -> "Breaks":
        """Return the breaks of these sessions."""

        def own(values: Any) -> Any:
            return values[sessions] if np.ndim(values) else values

        return Breaks(tuple(Window(*map(own, window)) for window in self.windows), own(self.opening))

    def between(self, earlier: Any, later: Any) -> Floats:
        """Return how many of the minutes between two times belong to a break."""
        return self._before(later) - self._before(earlier)

    def resume(self, times: Any, due: Any = np.inf) -> Floats:
        """Move each time that falls in a break to that break's end, unless its job was `due` before the break."""
        for first, length in self._windows_for(times):
            began = first + MINUTES_PER_DAY * np.floor((times - (first - _SLACK)) / MINUTES_PER_DAY)
            ends = began + length
            times = np.where((times < ends) & (due >= began - _SLACK), ends, times)
        return np.asarray(times)

    def time_to_next(self, times: Any) -> Floats:
        """Return the minutes from each time until a break next begins, or infinity if there are no breaks."""
        windows = self._windows_for(times)
        waits = [np.where(length > 0, (first - times) % MINUTES_PER_DAY, np.inf) for first, length in windows]
        return np.min([np.full(np.shape(times), np.inf), *waits], axis=0)

    def _windows_for(self, times: Any) -> Iterator[Window]:
        """Yield each window with its beginning in minutes after the opening, shaped to broadcast with the times."""

        def by_session(values: Any) -> Any:
            return np.reshape(values, (-1,) + (1,) * (np.ndim(times) - 1)) if np.ndim(values) else values

        for window in self.windows:
            yield Window(by_session(window.begins) - by_session(self.opening), by_session(window.length))

    def _before(self, times: Any) -> Floats:
        total = np.zeros(np.shape(times))
        for first, length in self._windows_for(times):
            since = times - first
            days = np.floor(since / MINUTES_PER_DAY)
            total += days * length + np.minimum(since - days * MINUTES_PER_DAY, length)
        return total


NO_BREAKS = Breaks()
