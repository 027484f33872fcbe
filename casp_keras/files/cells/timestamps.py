"""Text taken apart into a date, a time of day and a UTC offset."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from pyarrow import array, compute

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.breaks import MINUTES_PER_DAY
from casp_keras.files.cells.text import as_text, contains, in_plain_letters, rewritten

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
# These turn other spellings into the usual one: Windows's words for AM and PM, times without a colon, and the dotted
# times of Oracle, Db2 and Finland.
_RESPELLINGS = (
    (r"\s{2,}|[^\S ]", " "),
    (r"오전|上午|午前|π\.?μ\.?|\bvorm\.|\bdop\.|ص|öö| sa$", " am"),
    (r"오후|下午|午後|μ\.?μ\.?|\bnachm\.|\bodp\.|م|ös| ch$", " pm"),
    (r"(\d)[時时시] ?(\d\d)[分분]$", r"\1:\2"),
    (r"(?:^| )([ap]m) ?(\d\d?:[\d:]+)$", r" \2 \1"),
    (r"^ +| ( )", r"\1"),
    (r"^(\d{1,4}[-./]\w{1,3}[-./]\d{2,4} )(\d\d)(\d\d)$", r"\1\2:\3"),
    (r"^(\d\d)(\d\d) ?h(?:rs)?$", r"\1:\2"),
    (r"^(\d{4})(\d\d)(\d\d)[t ](\d\d)(\d\d)", r"\1-\2-\3 \4:\5"),
    (r"^(\d{4}-\d\d-\d\d \d\d:\d\d)(\d\d)", r"\1:\2"),
    (r"^(\d{1,4}[-./]\w{1,3}[-./]\d{2,4})[ -](\d\d?)\.(\d\d)\.(\d\d)", r"\1 \2:\3:\4"),
    (r"^(\d{1,4}[-./]\w{1,3}[-./]\d{2,4},? )?(\d\d?)\.(\d\d)( ?[ap]m| uhr)$", r"\1\2:\3\4"),
    (r"^(\d{1,4}[-./]\w{1,3}[-./]\d{2,4},? )(\d\d?)\.(\d\d)$", r"\1\2:\3"),
)
_USUAL = r"^[\d./-]{6,10}[ t]\d\d?:"
_IN_DATES = "0123456789./-"
_LONGEST = 80

# For each group of `_TIMESTAMP`, what each text has there, or the empty text.
Groups = dict[str, np.ndarray]


class Parts(NamedTuple):
    """The parts of each text: a date as a code into `dates`, whether it is `timed`, and the rest as in `Times`."""

    date_codes: Ints
    dates: list[str]
    timed: Bools
    clock: Floats
    offset: Floats


def take_apart(text: pd.Series) -> Parts:
    """Split each text into a date, a time of day and a UTC offset.

    A million timestamps have few distinct dates and times, so the two are split first and each is read once.
    """
    text = in_plain_letters(text).str.strip().str.lower()
    is_usual = contains(text, _USUAL)
    whole = array(text.array)
    time = compute.utf8_slice_codeunits(compute.ascii_ltrim(whole, _IN_DATES), 1, _LONGEST + 2)
    codes, distinct = _factorize(compute.if_else(is_usual, time, whole))
    late = rewritten(as_text([one if len(one) <= _LONGEST else "?" for one in distinct]), _RESPELLINGS)
    found = _groups(late.tolist())

    # Trimming and slicing take a fraction of the time of a pattern's groups.
    head_codes, heads = _factorize(compute.if_else(is_usual, compute.utf8_slice_codeunits(whole, 0, 10), ""))
    early_codes, early_dates = pd.factorize(np.array([re.split("[ t]", head)[0] for head in heads], object))
    late_codes, late_dates = pd.factorize(found["date"] + found["after"])
    date_codes, pairs = pd.factorize(early_codes[head_codes] * len(late_dates) + late_codes[codes])
    dates = [early_dates[pair // len(late_dates)] + late_dates[pair % len(late_dates)].strip(" ,") for pair in pairs]
    timed = found["hour"] != ""
    return Parts(date_codes, dates, timed[codes], _clock(found)[codes], _offset(found)[codes])


def _groups(texts: list[str]) -> Groups:
    """Return the groups of `_TIMESTAMP` as plain arrays. For one caller's few cells, a table would take most time."""
    unmatched = ("",) * _TIMESTAMP.groups
    rows = [match.groups("") if (match := _TIMESTAMP.match(text)) else unmatched for text in texts]
    return dict(zip(_TIMESTAMP.groupindex, np.array(rows, object).reshape(-1, _TIMESTAMP.groups).T, strict=True))


def _factorize(texts: object) -> tuple[Ints, list[str]]:
    codes, distinct = pd.factorize(pd.arrays.ArrowExtensionArray(texts))
    return codes.astype(np.int64), distinct.to_numpy(object).tolist()


def _number(digits: np.ndarray) -> Floats:
    codes, distinct = pd.factorize(digits)
    return np.array([float(one.replace(",", ".") or "nan") for one in distinct])[codes]


def _clock(parts: Groups) -> Floats:
    hours = _number(parts["hour"])
    twelve_hour = parts["half"] != ""
    after_noon = parts["half"] == "p"
    minutes = 60 * np.where(twelve_hour, hours % 12 + 12 * after_noon, hours)
    minutes += np.nan_to_num(_number(parts["minute"])) + np.nan_to_num(_number(parts["second"])) / 60
    return np.where(np.where(twelve_hour, hours <= 12, minutes <= MINUTES_PER_DAY), minutes, np.nan)


def _offset(parts: Groups) -> Floats:
    ahead = 60 * _number(parts["zone_hour"]) + np.nan_to_num(_number(parts["zone_minute"]))
    ahead = np.where(parts["sign"] == "-", -ahead, ahead)
    return np.where(np.isnan(ahead) & (parts["zone"] != ""), 0.0, ahead)
