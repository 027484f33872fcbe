"""Text taken apart into a date, a time of day and a UTC offset."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from pyarrow import array, compute

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.breaks import MINUTES_PER_DAY
from casp_keras.files.cells.text import as_text, in_plain_letters, rewritten

_TIMESTAMP = re.compile(
    r"""^(?P<date>.*?)
    (?:
        (?:^|,?\ (?:at\ )?|,|(?<=[\d日])t|(?<=[a-z]\d{4}):)
        (?P<hour>\d{1,2})
        (?:[:h](?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?|(?=\ ?[ap]))
        \ ?(?:(?P<half>[ap])\.?\ ?m\.?)?
        \ ?(?P<zone>z|[(\[]?(?:etc/)?(?:utc|gmt)[)\]]?)?
        \ ?(?:(?P<sign>[+-])(?P<zone_hour>[01]?\d):?(?P<zone_minute>[0-5]\d)?)?
        # A zone's name is passed over, since CST is in both Chicago and China.
        (?:\ ?(?:[a-z]{1,3}[sd]t|[cew]et|msk|hkt|sgt|utc|uhr|hrs|\[[\w/+-]+\]|[a-z]+/[a-z_/]+|\([a-z\ ]+\)))?
        (?P<after>,?\ \d[\d/.-]{3,9})?
    )?$""",
    re.VERBOSE,
)
# Other spellings as the usual one: ISO's 20250331t0905, and the dotted times of Oracle, Db2 and Finland.
_RESPELLINGS = (
    (r"\s{2,}|[^\S ]", " "),
    (r"^(\d{4})(\d\d)(\d\d)t(\d\d)(\d\d)", r"\1-\2-\3 \4:\5"),
    (r"^(\d{4}-\d\d-\d\d \d\d:\d\d)(\d\d)", r"\1:\2"),
    (r"^(\d{1,4}[-./]\w{1,3}[-./]\d{2,4})[ -](\d\d?)\.(\d\d)\.(\d\d)", r"\1 \2:\3:\4"),
    (r"^(\d{1,4}[-./]\w{1,3}[-./]\d{2,4},? )?(\d\d?)\.(\d\d)( ?[ap]m| uhr)$", r"\1\2:\3\4"),
    (r"^(\d{1,4}[-./]\w{1,3}[-./]\d{2,4},? )(\d\d?)\.(\d\d)$", r"\1\2:\3"),
)
_USUAL = r"(?s)^(?:(?P<date>[\d./-]{6,10})[ t](?P<time>\d\d?:.*)|(?P<other>.*))$"
_LONGEST = 80


class Parts(NamedTuple):
    """For each text: its date, as a code into `dates`; whether it is `timed` at all; and as in `Times`."""

    date_codes: Ints
    dates: list[str]
    timed: Bools
    clock: Floats
    offset: Floats


def take_apart(text: pd.Series) -> Parts:
    """A million timestamps have few dates and few times, so the slow pattern reads each half once."""
    halves = compute.extract_regex(array(in_plain_letters(text).str.strip().str.lower().array), _USUAL)
    early, time, other = (compute.struct_field(halves, name) for name in ("date", "time", "other"))
    codes, distinct = _factorize(compute.if_else(compute.equal(early, ""), other, time))
    late = rewritten(as_text([one if len(one) <= _LONGEST else "?" for one in distinct]), _RESPELLINGS)
    found = late.astype(object).str.extract(_TIMESTAMP)

    early_codes, early_dates = _factorize(early)
    late_codes, late_dates = pd.factorize(as_text(found["date"]) + as_text(found["after"]))
    date_codes, pairs = pd.factorize(early_codes * len(late_dates) + late_codes[codes])
    dates = [early_dates[pair // len(late_dates)] + late_dates[pair % len(late_dates)].strip(" ,") for pair in pairs]
    timed = found["hour"].notna().to_numpy()
    return Parts(date_codes, dates, timed[codes], _clock(found)[codes], _offset(found)[codes])


def _factorize(texts: object) -> tuple[Ints, list[str]]:
    codes, distinct = pd.factorize(pd.arrays.ArrowExtensionArray(texts))
    return codes.astype(np.int64), distinct.tolist()


def _number(digits: pd.Series) -> Floats:
    codes, distinct = pd.factorize(digits)
    return np.array([*(float(one.replace(",", ".")) for one in distinct), np.nan])[codes]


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
