"""Durations in minutes, from one column or from a start and an end."""

import re
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Bools, Floats
from casp_keras.core.breaks import MINUTES_PER_DAY
from casp_keras.core.errors import CaspError, check_choice
from casp_keras.files.cells.clocks import on_24_hours
from casp_keras.files.cells.columns import describe_cells, refuse_cells
from casp_keras.files.cells.numbers import has_unclear_commas, to_numbers
from casp_keras.files.cells.text import as_text, contains, distinct_texts, in_plain_letters, matches
from casp_keras.files.cells.times import TIMES, Times, only_reading
from casp_keras.files.cells.zones import in_utc
from casp_keras.files.conventions import Conventions

MINUTES_PER = {"seconds": 1 / 60, "minutes": 1.0, "hours": 60.0}
SKIP_HINT = "To leave such rows out, give --skip-bad-rows (skip_bad_rows)."

_DURATIONS = "a duration in every row, as a number of 0 or more or as H:MM"
_AMOUNT = r"\d+(?:[.,]\d{1,2}|\.\d{4,})?"
_SPAN = re.compile(
    rf"""^(?:p?(?P<days>{_AMOUNT})\ ?d(?:ays?)?,?\ ?|(?P<day>\d\d?)(?:\.(?=\d\d:\d\d:))
        |1899-12-3[01]\ |1900-01-(?P<date>0\d)\ |p(?=t))?
    (?:(?P<h>\d+):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d(?:[.,]\d+)?))?
    |t?(?=\d|$)(?:(?P<hours>{_AMOUNT})\ ?h(?:ours?|rs?)?\.?,?\ ?)?
        (?:(?P<minutes>{_AMOUNT})\ ?(?:m(?:inutes?|ins?)?\.?,?\ ?|(?<=h\d\d)))?
        (?:(?P<seconds>{_AMOUNT}|(?<=[tmh])\d+\.\d+)\ ?s(?:econds?|ecs?)?\.?)?
    )$""",
    re.VERBOSE | re.ASCII,
)
_SPAN_MINUTES = dict.fromkeys(("days", "day", "date"), MINUTES_PER_DAY) | {"h": 60, "m": 1, "s": 1 / 60} | MINUTES_PER
_IMPLAUSIBLE_HOURS = 5
_CHANGING_ZONES = ("Europe/London", "Europe/Berlin", "Europe/Helsinki", "America/New_York", "Australia/Sydney")


def read_durations(cells: pd.Series, unit: str = "minutes", *, errors: str = "raise") -> pd.Series:
    """Read minutes from numbers in `unit`, H:MM, H:MM:SS, "1d 2h 30min", timedeltas or a spreadsheet's time cells.

    With `errors="coerce"`, a cell that gives no duration of 0 or more becomes NaN.

    >>> read_durations(pd.Series(["1:05", "0:00:30", "12,5"])).tolist()
    [65.0, 0.5, 12.5]
    """
    minutes = _to_minutes(cells, unit)
    _report(cells, ~(minutes >= 0), _DURATIONS, errors)
    return pd.Series(np.where(minutes >= 0, minutes, np.nan), index=cells.index, name=cells.name)


def read_estimates(cells: pd.Series, unit: str) -> Floats:
    """Read a list's estimated durations as `read_durations` does. A bad cell is an error: a list skips no rows."""
    minutes = _to_minutes(cells, unit)
    refuse_cells(cells, ~(minutes >= 0), _DURATIONS)
    return minutes


def durations_between(start: pd.Series, end: pd.Series, *, errors: str = "raise") -> pd.Series:
    """Return the minutes from each start to its end. Clock times may cross midnight by up to 12 hours.

    A clock change is allowed for where the times have UTC offsets, or the table a `timezone`.
    `errors` is as in `read_durations`.

    >>> durations_between(pd.Series(["9:05", "23:50"]), pd.Series(["10:00", "0:10"])).tolist()
    [55.0, 20.0]
    """
    starts = Times.required(start)
    ends = Times.required(end)
    for cells, times in ((start, starts), (end, ends)):
        _report(cells, np.isnan(times.clock + times.first_wall), TIMES, errors)
    if np.isnan(np.r_[starts.offset, ends.offset]).all():
        clocks = np.split(on_24_hours(np.r_[starts.clock, ends.clock]), 2)
        starts, ends = (replace(times, clock=clock) for times, clock in zip((starts, ends), clocks, strict=True))
    if starts.is_clock or ends.is_clock:
        span = ends.clock - starts.clock - np.nan_to_num(ends.offset - starts.offset)
        spans = [np.where(span < -MINUTES_PER_DAY / 2, span + MINUTES_PER_DAY, span)]
    else:
        spans = [_elapsed(starts, ends, order, end, errors) for order in starts.days if order in ends.days]
    if not spans:
        raise CaspError(
            f"Columns {start.name!r} and {end.name!r} must spell dates the same way, but one has the day first "
            "and the other does not. Write both as 2025-03-31 09:05."
        )
    fewest = min((span < 0).sum() for span in spans)
    minutes = only_reading([span for span in spans if (span < 0).sum() == fewest], end)
    _report(end, ~(minutes >= 0), f"times no earlier than those in {start.name!r}", errors)
    # Differences of large timestamps carry rounding noise below a millisecond.
    return pd.Series(np.where(minutes >= 0, np.round(minutes * 60, 3) / 60, np.nan), index=end.index, name=end.name)


def is_copy_of_durations(cells: pd.Series, minutes: Floats) -> bool:
    """Tell whether a column is the durations themselves, in whatever unit."""
    if np.isnan(to_numbers(cells.head(1), decimal=".").values).all():
        return False
    numbers = to_numbers(cells).values
    if not (numbers.sum() > 0 and np.ptp(minutes) > 0):
        return False
    return bool(np.allclose(numbers / numbers.sum(), minutes / minutes.sum(), rtol=1e-6, atol=0))


def refuse_copy_of_durations(cells: pd.Series, minutes: Floats) -> None:
    if is_copy_of_durations(cells, minutes):
        raise CaspError(f"A schedule may use only what is known at booking, but {cells.name!r} is the duration.")


def _to_minutes(cells: pd.Series, unit: str) -> Floats:
    check_choice("unit", unit, tuple(MINUTES_PER))
    if cells.dtype.kind == "m":
        return cells.dt.total_seconds().to_numpy(dtype=np.float64, na_value=np.nan) / 60
    numbers, is_text = to_numbers(cells)
    minutes = numbers * MINUTES_PER[unit]
    if is_text.any():
        _refuse_unclear_commas(cells)
        minutes[is_text] = _spans_in(unit, cells[is_text])
    return minutes


def _report(cells: pd.Series, bad: Bools, rule: str, errors: str) -> None:
    check_choice("errors", errors, ("raise", "coerce"))
    if errors == "raise" or bad.all():
        refuse_cells(cells, bad, rule, "" if bad.all() else SKIP_HINT)


def _refuse_unclear_commas(cells: pd.Series) -> None:
    if (unclear := has_unclear_commas(cells)).any():
        raise CaspError(
            f"In column {cells.name!r}, a comma could mark decimals or thousands: {describe_cells(cells, unclear)}. "
            "Name the decimal mark with --decimal , or --decimal . (read_table's decimal)."
        )


def read_spans(cells: pd.Series) -> Floats:
    """Read minutes from text that carries its own unit. Other cells give NaN."""
    codes, text = distinct_texts(cells)
    parts = in_plain_letters(text).str.strip().str.lower().astype(object).str.extract(_SPAN)
    amounts = parts.apply(lambda part: part.dropna().map(lambda digits: float(digits.replace(",", "."))))
    minutes = (amounts.astype(np.float64) * pd.Series(_SPAN_MINUTES)).sum(axis=1, min_count=1).reindex(text.index)
    return minutes.where(np.isfinite(minutes)).to_numpy()[codes]


def _spans_in(unit: str, cells: pd.Series) -> Floats:
    """Read spans such as 27:23 as hours and minutes, or if the `unit` is seconds, as minutes and seconds."""
    minutes = read_spans(cells)
    # A spreadsheet turns a typed 12:30 into 12:30:00, so only seconds other than 0 rule that out.
    may_be_either = (minutes % 1 == 0) & contains(as_text(cells), ":")
    is_long = may_be_either & (minutes >= 60 * _IMPLAUSIBLE_HOURS)
    if unit == "seconds":
        are_hours = (minutes >= 60).mean() > 0.5 and may_be_either.all()
        is_short_form = may_be_either if are_hours else matches(as_text(cells), r"\s*\d+:\d\d\s*")
        return np.where(is_short_form, minutes / 60, minutes)
    if unit == "minutes" and is_long.mean() > 0.5:
        raise CaspError(
            f"Column {cells.name!r} could hold hours and minutes, or minutes and seconds: "
            f"row {cells.index[is_long][0]} has {str(cells[is_long].iloc[0])!r}. Give --unit hours for H:MM, or "
            "--unit seconds for M:SS (read_durations's unit)."
        )
    return minutes


def _elapsed(starts: Times, ends: Times, order: str, cells: pd.Series, errors: str) -> Floats:
    began = starts.wall[order]
    ended = ends.wall[order]
    zone = Conventions.of(cells).timezone
    if zone is not None:
        return _shortest_span(in_utc(began, zone, starts.offset), in_utc(ended, zone, ends.offset))
    stated = ends.offset - starts.offset
    at_risk = _may_span_clock_change(began, np.where(np.isnan(stated), ended, np.nan))
    if at_risk.any() and errors == "raise":
        raise CaspError(
            f"Some jobs ran while clocks changed in Europe, America or Australia: in {cells.name!r}, "
            f"{describe_cells(cells, at_risk)}. Give --timezone (read_table's timezone): yours, or UTC if your "
            f"clocks do not change. {SKIP_HINT}"
        )
    return np.where(at_risk, np.nan, ended - began - np.nan_to_num(stated))


def _shortest_span(began: list[Floats], ended: list[Floats]) -> Floats:
    """Return the shortest possible duration, which is the likeliest when clocks go back and an hour comes twice."""
    spans = np.array([later - earlier for earlier, later in product(began, ended)])
    possible = np.where(spans >= 0, spans, np.inf).min(axis=0)
    return np.where(np.isfinite(possible), possible, spans[0])


def _may_span_clock_change(began: Floats, ended: Floats) -> Bools:
    """Mark the jobs that would be an hour longer or shorter in one of the zones where many clocks change."""
    at_risk = np.full(len(began), False)
    # Day 3 after the start of 1970 was a Sunday.
    on_sunday = (began // MINUTES_PER_DAY % 7 == 3) | (ended // MINUTES_PER_DAY % 7 == 3)
    rows = np.flatnonzero(on_sunday & (np.minimum(began, ended) > 0))
    if not len(rows) or np.nanmedian(np.abs(ended - began)) >= MINUTES_PER_DAY:
        return at_risk
    for zone in _CHANGING_ZONES:
        spans = _shortest_span(*(in_utc(wall[rows], zone, skipped="NaT") for wall in (began, ended)))
        if not np.isnan(spans).any():  # A time that this zone skipped shows that the log is from another.
            at_risk[rows] |= np.abs(spans - (ended - began)[rows]) > 1
    return at_risk
