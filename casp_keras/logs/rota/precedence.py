"""One session's shift, from all the rows of a rota that are about it."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple

from casp_keras.core.shifts import Shift


class Entry(NamedTuple):
    """A row of a rota.

    Attributes:
        named: A bit for each session column that the row fills.
        days: How many days it names: in all if it `is_dated`, and otherwise in a week.
        amends: Whether it only changes the hours of sessions that other rows open.
    """

    row: Hashable
    shift: Shift
    is_dated: bool
    named: int
    days: float
    amends: bool

    @property
    def is_whole(self) -> bool:
        return self.shift.opening is not None and self.shift.closing is not None

    def overrules(self, other: "Entry") -> bool:
        """Tell whether this row is dated and the other is not, or else is about only some of the other's sessions."""
        if self.is_dated != other.is_dated:
            return self.is_dated
        is_within = self.named | other.named == self.named and self.days <= other.days
        return is_within and (self.named, self.days) != (other.named, other.days)


class Resolved(NamedTuple):
    """A `shift`, and any two rows that contradict each other. If one of them closes the session, it is closed."""

    shift: Shift
    clash: tuple[Hashable, Hashable] | None = None


def resolve(entries: Sequence[Entry]) -> Resolved:
    """Let a row with both times replace those that it overrules. One with less changes only what it has."""
    opening = [one for one in entries if one.shift.opening is not None and not one.amends]
    if not opening:
        entries = [one for one in entries if not one.amends]
    if any(one.is_dated for one in opening):
        entries = [one for one in entries if one.is_dated or not one.shift.closed]
    if closures := [one for one in entries if one.shift.closed]:
        rivals = [one for one in opening if not any(closure.overrules(one) for closure in closures)]
        return Resolved(closures[0].shift, (closures[0].row, rivals[0].row) if rivals else None)

    whole = [one for one in entries if one.is_whole]
    entries = [one for one in entries if not any(_replaces(other, one) for other in whole)]
    values: dict[str, Any] = {}
    for name in ("opening", "closing", "servers"):
        having = [one for one in entries if getattr(one.shift, name) is not None]
        foremost = [one for one in having if not any(other.overrules(one) for other in having)]
        for one, other in combinations(foremost, 2):
            is_both_whole = one.is_whole and other.is_whole
            differ = (
                one.shift != other.shift if is_both_whole else getattr(one.shift, name) != getattr(other.shift, name)
            )
            if differ:
                return Resolved(Shift(), (one.row, other.row))
        values[name] = getattr(foremost[0].shift, name) if foremost else None
    shift = Shift(**values, breaks=tuple(window for one in entries for window in one.shift.breaks))
    # A half day for everyone also holds for a doctor whose own row is dated.
    early = [one.shift.closing for one in entries if one.is_dated and one.shift.opening is None]
    return Resolved(replace(shift, closing=min(filter(None, [shift.closing, *early]), default=shift.closing)))


def _replaces(whole: Entry, other: Entry) -> bool:
    """Tell whether a whole row voids another. A meeting for everyone still holds beside a doctor's own hours."""
    return whole.overrules(other) and (other.shift.opening is not None or whole.is_dated != other.is_dated)
