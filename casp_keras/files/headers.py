"""Finding a table's header among title rows, and naming its columns if it has two rows."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from statistics import median_high

from casp_keras.files.cells.columns import plain_name
from casp_keras.files.strays import is_rule

HEAD_ROWS = 100
_ROWS_TO_BE_SURE = 20

_VALUE = re.compile(r"\W{0,2}\d(?!/[a-z])")
# A unit, a format or a type.
_UNIT = re.compile(
    r"(?i)[(\[].+[)\]]|[$€£%#]|(in )?(s|secs?|seconds|mins?|minutes|minuten|h|hrs?|hours|d|days|y|yrs?|years|jahre"
    r"|[km]?g|lbs?|t|tonnes|[kcm]?m|m[23²³]|m?l|mmhg|bpm|°[cf]|(?:1|[a-z]{1,4})/[a-z]{1,4}[2²]?|pcs|pieces|count|eur|usd|gbp|chf)\.?"
    r"|(?:[dmy]{1,4}[-./][dmy]{1,4}[-./][dmy]{1,4})? ?(?:h+:m[mi](:ss)?)?(?<=.)"
    r"|text|string|(?:var)?char(\(\d+\))?|int(?:eger|\d\d)?|float(?:\d\d)?|double|numeric|datetime"
)
_NO_VALUE = re.compile(
    r"(?i)[^\w$€£%]*|[(<\[]?(#?n/?a|\\n|nan|nat|null|none|blank|empty|unknown|missing|tb[cd])[)>\]]?"
)

Row = list[str]


@dataclass(frozen=True)
class Header:
    """The header's `rows`, counted from 0; the columns' `names`; and how many wanted names were `found`."""

    rows: range
    names: list[str]
    found: int


def find_header(head: list[Row], wanted: Sequence[str] = ()) -> Header:
    """Find the row, or two, with the most `wanted` names. Among equals, take the first that looks like a header."""
    width = max(map(len, head), default=0)
    rows = [[""] * width if is_rule(row) else row + [""] * (width - len(row)) for row in head]
    used = [index for index, row in enumerate(rows) if _count(row)]
    if not used:
        return Header(range(0), [], 0)
    plain = {plain_name(name) for name in wanted} - {""}
    likely = _likeliest_row(rows, used)

    def header(first: int, last: int) -> Header:
        names = rows[first] if first == last else _join(rows[first], rows[last], plain)
        return Header(range(first, last + 1), names, len(plain & set(map(plain_name, set(names)))))

    def rank(one: Header) -> tuple[int, ...]:
        named = bool(one.found) and not has_values(one.names)
        return one.found, named, one.rows.start == likely, _count(one.names) if one.found else 0

    best = max((header(index, index) for index in used), key=rank)
    at = best.rows.start
    if at + 1 in used and _is_second_row(rows[at], rows[at + 1], rows[at + 2 :]):
        best = header(at, at + 1)
    elif at - 1 in used and _is_first_row(rows[at - 1], rows[at]):
        best = header(at - 1, at)
    seconds = [index for index in used if index - 1 in used and not has_values(rows[index])]
    return max([best, *(header(index - 1, index) for index in seconds[:10])], key=lambda one: one.found)


def _count(row: Row) -> int:
    return sum(bool(cell.strip()) for cell in row)


def has_values(row: Row) -> bool:
    return any(_VALUE.match(cell) for cell in row)


def _likeliest_row(rows: list[Row], used: list[int]) -> int:
    """Find the first row like a header. A title is narrower than the table, and "Printed, 2025-03-31" has values."""
    usual = median_high(_count(rows[index]) for index in used[len(used) // 2 :])
    for index in used:
        count = _count(rows[index])
        if count >= usual or (count > max(usual / 2, 1) and not has_values(rows[index])):
            return index
    return used[0]


def _is_second_row(first: Row, second: Row, body: list[Row]) -> bool:
    """Tell whether a row names columns or their units, and is not the first job."""
    columns = [[row[index] for row in body if row[index].strip()] for index in range(len(first))]
    words = [index for index, cell in enumerate(second) if not _NO_VALUE.fullmatch(cell.strip())]
    if has_values(second) or any(second[index] in columns[index] for index in words):
        return False
    over_values = [
        index for index in words if sum(bool(_VALUE.match(cell)) for cell in columns[index]) > 0.8 * len(columns[index])
    ]
    units = {index for index in words if _UNIT.fullmatch(second[index].strip())}
    if units >= set(over_values) or (units & set(over_values) and len(units) >= len(words) / 2):
        return bool(over_values)
    # A job's cells may be words too, such as "pending", so it takes one more sign.
    fills_gap = any(not first[index].strip() for index in over_values if index > 0)
    stands_apart = not _count(body[0]) or len(words) == 1 < len(first) / 2
    return fills_gap or stands_apart or (len(over_values) > 1 and len(body) >= _ROWS_TO_BE_SURE)


def _is_first_row(first: Row, second: Row) -> bool:
    """Tell whether the row above a header supplies names that it lacks, or tells its equal names apart."""
    names = [plain_name(cell) for cell in second if cell.strip()]
    fills_gap = any(upper.strip() and not lower.strip() for upper, lower in zip(first, second, strict=True))
    return _count(first) > 1 and (fills_gap or len(set(names)) < len(names))


def _latest(group: str, cell: str) -> str:
    return cell or group


def _join(first: Row, second: Row, wanted: set[str]) -> list[str]:
    """Name each column by both header rows, or by just one where that gives the wanted name or is enough."""
    upper, lower = ([cell.strip() for cell in row] for row in (first, second))
    # A merged cell has its text in its first column only.
    groups = accumulate(upper, _latest)
    joined = [f"{group} {name}".strip() if name else own for group, own, name in zip(groups, upper, lower, strict=True)]
    has_groups = any(name and not own for own, name in zip(upper, lower, strict=True))
    parts = Counter(map(plain_name, upper + lower))

    def name(both: str, top: str, bottom: str) -> str:
        in_this_column = 2 if top == bottom else 1
        alone = [part for part in (bottom, top) if part and parts[plain_name(part)] == in_this_column]
        asked = [one for one in (both, *alone) if plain_name(one) in wanted]
        if asked:
            return asked[0]
        if top and (_UNIT.fullmatch(bottom) or bottom == "-") and top in alone:
            return top
        return bottom if bottom in alone and (has_groups or top == bottom) else both

    return list(map(name, joined, upper, lower))
