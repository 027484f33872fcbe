"""The columns that a session's rules name: yes-or-no marks, statuses, chances and amounts."""

import re

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Bools, Floats
from casp_keras.core.shell import quote
from casp_keras.files.cells.columns import distinct_labels, is_blank, loose_label, plain_name, refuse_cells
from casp_keras.files.cells.numbers import to_numbers
from casp_keras.files.cells.text import as_text, matches

_YES = ("1", "x", "t", "ja", "oui", "si", "sí", "✓", "✔")
_NO = ("0", "", "-", "f", "nein", "non")
# In these patterns, a space stands for any punctuation.
_MISSED = (
    r"no( )?show(ed|s)?|(did not|didn t|failed to) (attend|show|come|arrive)|not (attended|arrived)|was not brought"
    r"|missed|absent|dna|fta|wnb|ns|nicht erschienen"
)
_CANCELLED = (
    r"cancel(l?ed|l?ation|ad[oa])?|re( )?(scheduled|booked)|postponed|bumped|declined|abgesagt|storniert|annulée?"
    r"|entered in error|deleted|voided|discontinued|(could not|unable to) attend|cna|uta"
)
# Words that may stand beside a no-show or a cancellation without changing its meaning: who, what, when and why.
_DETAIL = (
    r"patient|pt|client|customer|provider|doctor|dr|surgeon|hospital|clinic|office|practice|staff|admin|system|auto"
    r"|appointment|appt|visit|booking|case|has|was|been|is|late|early|same day|last minute|short notice|today"
    r"|yesterday|weather|x|\d\w*"
)
_REASON = rf"\s*[-,;:(/<>].*| (by|on|at|to|due|because|with|within|without|via|and|{_DETAIL})( .*)?"
_PLAINLY = rf"(({_DETAIL}) )*(%s)({_REASON})?"
# Statuses as booking systems and FHIR spell them. The first that fits counts.
_STATUSES = {
    "over": r"done|finished|seen|complete|completed|check(ed)?( )?out|attended( .*)?|kept|fulfill?ed|discharged",
    "present": (
        r"show|showed( up)?|came|present|arrived( late)?|check(ed)?( )?in|waiting|roomed|in room|in progress|triaged"
        r"|on( )?leave|on hold"
    ),
    "booked": (
        r"(booked|scheduled|confirmed|unconfirmed|planned|pending|proposed|tentative|wait( )?list(ed)?)( .*)?"
        # A cancellation or a no-show that is only asked for, feared, undone or about another visit.
        r"|.*(cancel(l?ation)? (request|pending|list|wait)|not (yet )?cancel|(booked|scheduled) from|reinstated).*"
        rf"|.*({_MISSED}|{_CANCELLED}) (last time|last visit|previous|risk|in error|by mistake).*"
    ),
    "missed": _PLAINLY % _MISSED,
    "cancelled": _PLAINLY % _CANCELLED,
}
_PATTERNS = {kind: re.compile(rf"\W*(?:{words})\W*".replace(" ", r"\W+")) for kind, words in _STATUSES.items()}
_COMES = ("over", "present", "booked")
_CAME = re.compile(r"(patient.?)?(attended|attendance|show(ed)?(.?up)?|came|kept|present|erschienen)\W*")
_RULE = "yes (or 1, TRUE, x) for a job that {}, and no (or 0, FALSE, nothing) for others"

Words = tuple[str, ...]


def read_marks(cells: pd.Series, meaning: str, yes: Words = (), no: Words = ()) -> Bools:
    """Mark the cells that say yes: as 1, TRUE, x, or a word or kind of status among `yes`. An empty cell says no.

    >>> read_marks(pd.Series(["Yes", None, 0, "x"]), "is pinned").tolist()
    [True, False, False, True]
    """
    said = meanings(cells)
    marked = said.isin(("yes", *yes)).to_numpy()
    unmarked = said.isin(("no", *no)).to_numpy()
    refuse_cells(cells, ~marked & ~unmarked, _RULE.format(meaning))
    return marked


def read_no_shows(cells: pd.Series, took_time: Bools | None = None) -> Bools:
    """Find a log's no-shows. A cancellation is refused: only the user knows whether its slot went to another.

    A status that is not known means "came" if most of its jobs `took_time`, and most no-shows did not.
    """
    said = attendance(cells)
    missed = said.isin(("yes", "missed")).to_numpy()
    unread = ~missed & ~said.isin(("no", *_COMES)).to_numpy()
    if took_time is not None and took_time[missed].sum() <= missed.sum() / 2:
        usually = pd.Series(took_time).groupby(said.to_numpy()).transform("mean").to_numpy() > 0.5
        unread &= ~usually | (said == "cancelled").to_numpy()
    flag = quote(f"{cells.name}={','.join(map(str, cells[unread].drop_duplicates().head(5)))}")
    hint = f"To leave out bookings that were cancelled, and keep the no-shows, give --drop {flag} (drop)."
    refuse_cells(cells, unread, _RULE.format("did not come"), hint)
    return missed


def read_absences(cells: pd.Series) -> Bools:
    """Mark the jobs of a list that are known not to come."""
    said = attendance(cells)
    gone = ("yes", "missed", "cancelled")
    refuse_cells(cells, ~said.isin((*gone, "no", *_COMES)).to_numpy(), _RULE.format("does not come"))
    return said.isin(gone).to_numpy()


def attendance(cells: pd.Series) -> pd.Series:
    """Read cells as `meanings` does. Under a heading such as "Attended", yes is "present" and no is "missed"."""
    said = meanings(cells)
    if not _CAME.fullmatch(plain_name(cells.name)):
        return said
    return said.mask(said == "yes", "present").mask((said == "no") & ~is_blank(cells), "missed")


def read_statuses(cells: pd.Series) -> tuple[Bools, Bools]:
    """Mark the jobs of a list that are finished, and those that are known not to come."""
    gone = ("missed", "cancelled")
    finished = read_marks(cells, "is finished", ("over",), ("present", "booked", *gone))
    return finished, meanings(cells).isin(gone).to_numpy()


def meanings(cells: pd.Series) -> pd.Series:
    """Read each cell as "yes", "no", "missed", "cancelled", "over", "present" or "booked". Others stay words.

    A status that only mentions a cancellation or a no-show, such as "on cancellation list", is neither.

    >>> meanings(pd.Series(["NO_SHOW", "Cancelled by patient", "checked-in", "fulfilled", None, "Fixed"])).tolist()
    ['missed', 'cancelled', 'present', 'over', 'no', 'fixed']
    """
    codes, labels = distinct_labels(cells)
    said = as_text([_meaning(loose_label(label)) for label in labels])
    return said.take(codes).set_axis(cells.index)


def read_amounts(cells: pd.Series, meaning: str, blank: float) -> Floats:
    """Read a number of 0 or more for each job. An empty cell counts as `blank`."""
    numbers, is_text = to_numbers(cells)
    refuse_cells(cells, is_text | (numbers < 0), f"{meaning}, as a number of 0 or more, or nothing")
    return np.where(np.isnan(numbers), blank, numbers)


def read_chances(cells: pd.Series) -> Floats:
    """Read each job's chance of not coming. An empty cell is 0.

    >>> read_chances(pd.Series(["0.1", "25%", None])).tolist()
    [0.1, 0.25, 0.0]
    """
    is_percent = matches(as_text(cells), r"[\d\s.,]+%\s*")
    numbers, is_text = to_numbers(cells)
    chances = np.where(is_percent, to_numbers(cells, bounds=True).values / 100, numbers)
    bad = np.where(is_percent, np.isnan(chances), is_text) | (chances < 0) | (chances > 1)
    refuse_cells(cells, bad, "the chance of not coming, from 0 to 1 or as in 15%, or nothing")
    return np.nan_to_num(chances)


def _meaning(label: str) -> str:
    if label in _YES + _NO:
        return "yes" if label in _YES else "no"
    kind = next((kind for kind, pattern in _PATTERNS.items() if pattern.fullmatch(label.replace("_", " "))), label)
    # OpenEMR puts a sign before each status, and that of a no-show is a question mark.
    is_question = "?" in label and label != "? no show"
    return "booked" if is_question and kind in ("missed", "cancelled") else kind
