"""CSV and TSV files, in any encoding and with any delimiter, as grids of text."""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import charset_normalizer
import pandas as pd
import pyarrow

from casp_keras.core.errors import CaspError, warn
from casp_keras.files.cells.columns import plain_name
from casp_keras.files.cells.text import TEXT
from casp_keras.files.formats.detection import READ
from casp_keras.files.headers import HEAD_ROWS, Header, find_header, has_values
from casp_keras.files.limits import MAX_COLUMNS, check_size, check_unpacked

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"]
_CODE_PAGES += ["cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850"]
# What other code pages look like in Windows-1252: whole words of accents, or symbols within a word.
_GARBLED = re.compile(r"[^\x00-\x7f]{4}|[A-Za-z][¡-¬®¯³¸¹¼-¿†‡‰ƒ„‚][A-Za-z]")  # noqa: RUF001
_CELLS_PER_CHUNK = 1_000_000


class TextGrid(NamedTuple):
    """A file's cells, and how it is written: the `dialect` is for `csv.reader`, after the `skipped_lines`."""

    cells: pd.DataFrame
    header: Header
    encoding: str
    dialect: dict[str, Any]
    skipped_lines: int

    @property
    def delimiter(self) -> str:
        return str(self.dialect["delimiter"])


def read_text(path: Path, wanted: Sequence[str], encoding: str | None) -> TextGrid:
    raw = path.read_bytes().rstrip(b"\x1a")
    check_size(path, rows=max(raw.count(b"\n"), raw.count(b"\r") // 2))
    encoding = _checked_encoding(raw, path, wanted, encoding)

    def lines() -> Iterator[str]:
        return io.TextIOWrapper(io.BytesIO(raw), encoding, newline="")

    head = list(islice(lines(), 2 * HEAD_ROWS))
    # Excel takes a first line "sep=;" as an instruction, and does not count it as a row.
    stated = re.fullmatch(r'(?i)"?sep=(.)"?[,;\s]*', head[0]) if head else None
    skipped = 1 if stated else 0
    dialects = [
        {"delimiter": delimiter, "skipinitialspace": _is_spaced("".join(head), delimiter)}
        for delimiter in (stated[1] if stated else "\t;,|")
    ]
    dialect = max(dialects, key=lambda dialect: _fit(head[skipped:], dialect, wanted))
    rows = _rows(islice(lines(), skipped, None), dialect, path)
    first = list(islice(rows, HEAD_ROWS))
    header = find_header([row[: MAX_COLUMNS + 1] for row in first], wanted)
    width = max((len(first[row]) for row in header.rows), default=0)
    check_size(path, columns=width)
    first[: header.rows.start] = [row[:width] for row in first[: header.rows.start]]
    cells = _to_grid(chain(first, rows), width, path, str(dialect["delimiter"]))
    return TextGrid(cells, header, encoding, dialect, skipped)


def _to_grid(rows: Iterator[list[str]], width: int, path: Path, delimiter: str) -> pd.DataFrame:
    """The rows that hold something, under their numbers from 0."""
    chunks, cells, numbers = [], list[str](), []
    for number, row in enumerate(rows):
        if len(row) != width:
            if not any(row):
                continue
            if any(cell.strip() for cell in row[width:]):
                raise CaspError(
                    f"The header of {path} has {width} cell(s), but row {number + 1} has {len(row)}. "
                    f"Put quotes around any cell that contains {delimiter!r}."
                )
            row[:] = (row + [""] * width)[:width]
        cells += row
        numbers.append(number)
        if len(cells) >= _CELLS_PER_CHUNK:
            check_unpacked(path, cells=len(numbers) * width)
            chunks.append(pyarrow.array(cells, pyarrow.large_string()))
            cells.clear()
    chunks.append(pyarrow.array(cells, pyarrow.large_string()))
    return pd.DataFrame({place: _column(chunks, place, width) for place in range(width)}, index=numbers)


def _column(chunks: list[pyarrow.Array], place: int, width: int) -> Any:
    cells = pyarrow.chunked_array([chunk[place::width] for chunk in chunks], pyarrow.large_string())
    return pd.api.types.pandas_dtype(TEXT).__from_arrow__(cells.combine_chunks())


def _is_spaced(text: str, delimiter: str) -> bool:
    """Whether a space after each delimiter would keep quotes from being seen as such."""
    return f'{delimiter} "' in text and text.count(f"{delimiter} ") > 0.8 * text.count(delimiter)


def _fit(head: list[str], dialect: dict, wanted: Sequence[str]) -> tuple[int, ...]:
    """How well a dialect reads the first lines. `csv.Sniffer` is misled by title rows and by decimal commas."""
    try:
        rows = [row[: MAX_COLUMNS + 1] for row in csv.reader(head, **dialect)]
    except csv.Error:
        return (-1,)
    header = find_header(rows, wanted)
    width = max((len(rows[row]) for row in header.rows), default=0)
    body = rows[header.rows.stop :]
    even = sum(len(row) == width for row in body) >= sum(any(row) for row in body) / 2
    return header.found, not has_values(header.names) or header.rows.start == 0, width > 1, even, width


def _rows(lines: Iterator[str], dialect: dict, path: Path) -> Iterator[list[str]]:
    count = 0
    try:
        for row in csv.reader(lines, strict=True, **dialect):
            count += 1
            yield row
    except csv.Error as error:
        raise CaspError(f"Row {count + 1} of {path} cannot be read: {error}. Check its quotes.") from error


def _checked_encoding(raw: bytes, path: Path, wanted: Sequence[str], stated: str | None) -> str:
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), stated)
    zeros = {"utf-16-le": raw[1:200:2].count(0), "utf-16-be": raw[:200:2].count(0)}
    fewest, most = sorted(zeros.values())
    if encoding is None and most > 0.4 * len(raw[:200:2]) and fewest < 0.1 * most:
        encoding = max(zeros, key=zeros.__getitem__)
    try:
        is_binary = "\0" in raw.decode(encoding or "utf-8")
    except LookupError as error:
        raise CaspError(f"An encoding has a name such as cp1250 or utf-16, not {stated!r}.") from error
    except UnicodeDecodeError as error:
        if encoding is not None or _is_mostly_utf8(raw):
            line = raw.count(b"\n", 0, error.start) + 1
            raise CaspError(
                f"Line {line} of {path} is not {encoding or 'utf-8'}. Save the file again as UTF-8."
            ) from error
        is_binary = b"\0" in raw
        encoding = None if is_binary else _guess_code_page(raw, path, wanted)
    if is_binary and 0 < raw.count(0) < len(raw) / 500:
        line = raw.count(b"\n", 0, raw.index(0)) + 1
        raise CaspError(f"Line {line} of {path} has a NUL character, so the file may be damaged. Save it again.")
    if is_binary:
        raise CaspError(f"A table must be a {READ} file, but {path} is none. Save it as one.")
    return encoding or "utf-8"


def _is_mostly_utf8(raw: bytes) -> bool:
    """Read as a code page, such a file would have all its good accents garbled for the sake of a stray byte."""
    accents = re.sub(r"[\x00-\x7f]+", "", raw.decode(errors="replace"))
    return accents.count("\ufffd") < len(accents) / 4


def _guess_code_page(raw: bytes, path: Path, wanted: Sequence[str]) -> str:
    """By the column names if they tell, else Western European unless that looks garbled."""
    lines = (line for line in io.BytesIO(raw) if not line.isascii())
    sample = b"".join(islice(lines, 500))[:200_000]
    texts = {name: sample.decode(name, errors="ignore") for name in _CODE_PAGES}
    plain = {name: plain_name(text) for name, text in texts.items()}
    found = {name: sum(plain_name(column) in plain[name] for column in wanted) for name in texts}
    usable = (name for name in sorted(texts, key=lambda name: -found[name]) if _decodes(raw, name))
    encoding = next(usable)
    if encoding != "cp1252" or _GARBLED.search(texts[encoding]):
        choices = [encoding, *(name for name in usable if found[name] == found[encoding])]
        best = charset_normalizer.from_bytes(sample, cp_isolation=choices).best()
        encoding = encoding if best is None else best.encoding
    example = re.search(r"[^\s,;|\"]{0,15}[^\x00-\x7f][^\s,;|\"]{0,15}", sample.decode(encoding, errors="ignore"))
    warn(
        f"{path} is not UTF-8, and was read as {encoding}, which gives {example[0] if example else ''!r}. "
        "If that is wrong, name the code page with --encoding (read_table's encoding)."
    )
    return encoding


def _decodes(raw: bytes, encoding: str) -> bool:
    try:
        raw.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True
