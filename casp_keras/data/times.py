"""Clock times and timestamps, as people write them."""

import datetime as dt
import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Bools, Floats
from casp_keras.core.breaks import MINUTES_PER_DAY
from casp_keras.core.errors import CaspError
from casp_keras.data.cells import refuse_cells, to_labels
from casp_keras.data.conventions import DATE_ORDERS, Conventions
from casp_keras.data.dates import read_date
from casp_keras.data.numbers import to_numbers

TIMES = "times in one spelling, such as 9:05 or 2025-03-31 09:05"

_TIMESTAMP = re.compile(
    r"""^(?P<date>.*?)
    (?:
        (?:^|[\s,]+(?:at\s+)?|(?<=[\d日])t|(?<=[a-z]\d{4}):)
        (?P<hour>\d{1,2})
        (?:[:h](?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?|(?=\s*[ap]))
        \s*(?:(?P<half>[ap])\.?\s?m\.?)?
        \s*(?P<zone>z|utc|gmt)?(?:(?P<sign>[+-])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?)?
        (?P<after>,?\s+\d[\d/.-]{3,9})?
    )?$""",
    re.VERBOSE,
)
_USUAL = r"^([\d./-]{6,10})[ t](\d{1,2}:\d\d.*)$"
_TIME = r"\d{1,2}[:h][0-5]\d"
_RANGE = (
    rf"(?i)^(?P<begins>(?:.*\s)?{_TIME}(?P<half>\s*[ap]m)?)\s*(?:[-\u2013\u2014]|to)\s*"
    rf"(?P<ends>{_TIME}(?(half)\s*[ap]m))\s*$"
)
# As `format_clock` writes a later day.
_LATER_DAY = rf"^\s*({_TIME}) \+([1-9]\d*)\s*$"
# Spreadsheets count days from the end of 1899. These are the years 1954 to 2119.
_SERIAL_RANGE, _SERIAL_OF_1970 = (20_000, 80_000), 25_569
_SAMPLE = 200


@dataclass(frozen=True, eq=False)
class Times:
    """A column's cells taken apart. NaN marks what a cell lacks, or all of it if it is no time.

    Attributes:
        days: Days since 1970, under each date order that reads the most cells.
        clock: Minutes after midnight.
        offset: Minutes ahead of UTC.
    """

    days: dict[str, Floats]
    clock: Floats
    offset: Floats

    @classmethod
    def of(cls, cells: pd.Series) -> "Times":
        if pd.api.types.is_datetime64_any_dtype(cells):
            return cls._of_timestamps(cells)
        declared = Conventions.of(cells).date_order
        codes, distinct = pd.factorize(cells)
        # Gaps have code -1, which picks the empty text at the end.
        text = pd.concat([pd.Series(distinct.astype("str")), pd.Series([""], dtype="str")], ignore_index=True)
        parts = _take_apart(text)
        date_codes, dates = pd.factorize(parts["date"])
        days = np.array([read_date(date, declared) for date in dates])[date_codes]
        clock = parts["clock"].to_numpy(copy=True)
        days[parts["timed"] & np.isnan(clock)] = np.nan
        unread = np.isnan(days) & np.asarray(dates != "")[date_codes, None]
        clock[unread.all(axis=1)] = np.nan

        misses = {order: unread[codes, index].sum() for index, order in enumerate(DATE_ORDERS)}
        orders = [declared] if declared else [order for order in misses if misses[order] == min(misses.values())]
        readings = {order: days[codes, DATE_ORDERS.index(order)] for order in orders}
        return cls(readings, clock[codes], parts["offset"].to_numpy()[codes])

    @classmethod
    def _of_timestamps(cls, cells: pd.Series) -> "Times":
        local, minute = cells.dt.tz_localize(None), pd.Timedelta(minutes=1)
        days, clock = np.divmod(((local - pd.Timestamp(0)) / minute).to_numpy(np.float64), MINUTES_PER_DAY)
        offset = np.full(len(cells), np.nan)
        if cells.dt.tz is not None:
            offset = ((local - cells.dt.tz_convert(None)) / minute).to_numpy(np.float64)
        return cls(dict.fromkeys(DATE_ORDERS, np.asarray(days)), clock, offset)

    @classmethod
    def required(cls, cells: pd.Series) -> "Times":
        """For a column that has to hold times.

        There 45747.375 can only be a spreadsheet's own count of days, 09:00-09:30 is a slot that begins at
        09:00, and the `clock` of "03:27 +1" is a day more than that of 03:27.
        """
        serial = to_numbers(cells.head(_SAMPLE))[0]
        if not ((serial > _SERIAL_RANGE[0]) & (serial < _SERIAL_RANGE[1]) & (serial % 1 > 0)).mean() > 0.5:
            cells, later_days = _split_later_days(_without_ends_of_slots(cells))
            times = cls.of(cells)
            return replace(times, clock=times.clock + MINUTES_PER_DAY * later_days)
        minutes = np.round((to_numbers(cells)[0] - _SERIAL_OF_1970) * MINUTES_PER_DAY * 60) / 60
        days, clock = np.divmod(minutes, MINUTES_PER_DAY)
        return cls(dict.fromkeys(DATE_ORDERS, days), clock, np.full(len(cells), np.nan))

    @property
    def dated(self) -> Bools:
        return np.isfinite(next(iter(self.days.values())))

    @property
    def is_clock(self) -> bool:
        """Whether the column holds times of day with no date."""
        return bool((np.isfinite(self.clock) & ~self.dated).sum() > self.dated.sum())

    @property
    def wall(self) -> dict[str, Floats]:
        """Minutes on a common axis as a local clock shows them, under each date order."""
        if self.is_clock:
            return dict.fromkeys(DATE_ORDERS, np.where(self.dated, np.nan, self.clock))
        return {order: days * MINUTES_PER_DAY + np.nan_to_num(self.clock) for order, days in self.days.items()}

    @property
    def absolute(self) -> list[Floats]:
        """`wall`, less any UTC offsets."""
        return [minutes - np.nan_to_num(self.offset) for minutes in self.wall.values()]


def kind_of_times(cells: pd.Series) -> str | None:
    """Whether nearly all of a column's filled cells are a "date", with or without a time, or a "clock" time."""
    if pd.api.types.is_numeric_dtype(cells):
        return None
    sample = cells.iloc[:: max(len(cells) // (5 * _SAMPLE), 1)]
    filled = sample[to_labels(sample) != ""]
    times = Times.of(filled)
    if filled.empty or np.isfinite(next(iter(times.wall.values()))).mean() < 0.9:
        return None
    return "clock" if times.is_clock else "date"


def time_readings(cells: pd.Series) -> list[Floats]:
    """Minutes on a common axis, under each date order that fits. The caller decides if their difference matters."""
    readings = Times.required(cells).absolute
    refuse_cells(cells, np.isnan(readings[0]), TIMES)
    return readings


def only_reading(results: list[np.ndarray], cells: pd.Series) -> np.ndarray:
    """The one result that all readings of a column's dates lead to."""
    differs = ~np.isclose(results, results[0], rtol=0, atol=1e-3, equal_nan=True).all(axis=0)
    if differs.any():
        raise CaspError(
            f"Column {cells.name!r} has dates whose day and month cannot be told apart, and it matters at "
            f"row {cells.index[differs][0]} ({str(cells[differs].iloc[0])!r}). Say which comes first with "
            "--date-order dmy or mdy (read_table's date_order), or write the dates as 2025-03-31."
        )
    return results[0]


def clock_minutes(time: str | dt.time, name: str = "The opening time") -> float:
    """Minutes after midnight of one clock time.

    >>> clock_minutes("9:05"), clock_minutes("1:30:30 PM"), clock_minutes("00:10 +1")
    (545.0, 810.5, 1450.0)
    """
    times = Times.required(pd.Series([str(time)]))
    if not times.is_clock:
        raise CaspError(f"{name} must be a clock time such as 08:00, but is {time!r}.")
    return float(times.clock[0])


def format_clock(minutes: Floats) -> list[str]:
    """Minutes after midnight as HH:MM, to the nearest minute, and with any later day. NaN gives the empty text.

    >>> format_clock(np.array([545.4, 1439.6, 3000, np.nan]))
    ['09:05', '00:00 +1', '02:00 +2', '']
    """

    def spell(whole: float) -> str:
        day, minute = divmod(int(whole), MINUTES_PER_DAY)
        return f"{minute // 60:02d}:{minute % 60:02d}" + (f" +{day}" if day > 0 else "")

    codes, distinct = pd.factorize(np.floor(minutes + 0.5))
    return np.array([*map(spell, distinct), ""], dtype=object)[codes].tolist()


def format_span(minutes: float) -> str:
    """A length of time, to the nearest minute.

    >>> format_span(1), format_span(44.6), format_span(185)
    ('1 minute', '45 minutes', '3 h 05 min')
    """
    hours, rest = divmod(round(minutes), 60)
    return f"{hours:,} h {rest:02d} min" if hours else f"{rest} minute{'s' * (rest != 1)}"


def _without_ends_of_slots(cells: pd.Series) -> pd.Series:
    """The end in 09:00-09:30 is spelt like a UTC offset, but follows the start, where offsets hardly vary."""
    if not cells.iloc[:: max(len(cells) // _SAMPLE, 1)].astype("str").str.extract(_RANGE)["ends"].notna().any():
        return cells
    parts = cells.astype("str").str.extract(_RANGE)
    begins, ends = (Times.of(parts[name].dropna()) for name in ("begins", "ends"))
    follow = (ends.clock - begins.clock) % MINUTES_PER_DAY <= MINUTES_PER_DAY / 2
    may_be_offsets = begins.dated.any() and np.ptp(ends.clock) <= 60 and ends.clock.max() <= MINUTES_PER_DAY / 2
    return cells if follow.mean() < 0.9 or may_be_offsets else cells.where(parts["begins"].isna(), parts["begins"])


def _split_later_days(cells: pd.Series) -> tuple[pd.Series, Floats | float]:
    if pd.api.types.is_datetime64_any_dtype(cells) or not cells.astype("str").str.contains(" +", regex=False).any():
        return cells, 0.0
    clock, days = (part for _, part in cells.astype("str").str.extract(_LATER_DAY).items())
    return cells.where(clock.isna(), clock), days.astype(np.float64).fillna(0).to_numpy()


def _take_apart(text: pd.Series) -> pd.DataFrame:
    """Each text's `date` as text, its `clock` and `offset`, and whether it is `timed` at all."""
    if text.str.contains(r"[^\x00-\x7f]").any():
        text = text.str.normalize("NFKC")
    text = text.str.strip().str.lower()
    # A million timestamps have few dates and few times, so the slow pattern reads each half once.
    splits = text.str.fullmatch(_USUAL)
    halves = text.str.replace(_USUAL, r"\1", regex=True), text.str.replace(_USUAL, r"\2", regex=True)
    codes, distinct = pd.factorize(halves[1])
    found = pd.Series(distinct).str.extract(_TIMESTAMP)
    date = (found["date"].fillna("") + found["after"].fillna("")).str.strip(" ,")
    parts = pd.DataFrame(
        {"date": date, "clock": _clock(found), "offset": _offset(found), "timed": found["hour"].notna()}
    )
    parts = parts.take(codes).reset_index(drop=True)
    return parts.assign(date=parts["date"].where(~splits, halves[0] + parts["date"]))


def _number(digits: pd.Series) -> Floats:
    return digits.str.replace(",", ".").astype(np.float64).to_numpy()


def _clock(parts: pd.DataFrame) -> Floats:
    hours, twelve_hour = _number(parts["hour"]), parts["half"].notna().to_numpy()
    after_noon = parts["half"].isin(["p"]).to_numpy()
    minutes = 60 * np.where(twelve_hour, hours % 12 + 12 * after_noon, hours)
    minutes += np.nan_to_num(_number(parts["minute"])) + np.nan_to_num(_number(parts["second"])) / 60
    return np.where(np.where(twelve_hour, hours <= 12, minutes <= MINUTES_PER_DAY), minutes, np.nan)


def _offset(parts: pd.DataFrame) -> Floats:
    ahead = 60 * _number(parts["zone_hour"]) + np.nan_to_num(_number(parts["zone_minute"]))
    ahead = np.where(parts["sign"].isin(["-"]), -ahead, ahead)
    return np.where(np.isnan(ahead) & parts["zone"].notna(), 0.0, ahead)
