"""Adding rows to a file: matching their columns to its header, and writing them as lines of CSV or TSV."""

import csv
import io
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from casp_keras.core.errors import CaspError
from casp_keras.files.cells.columns import plain_name
from casp_keras.files.formats.detection import TextFile
from casp_keras.files.formats.formulas import defuse, undefuse
from casp_keras.files.formats.text_files import TextGrid


class Addition(NamedTuple):
    """Rows to add to a file: the `names` of the columns that it lacks, and the cells by their column's position.

    New columns come after those of the header.
    """

    names: list[str]
    columns: dict[int, list[object]]

    @classmethod
    def of(cls, table: pd.DataFrame, header: Sequence[str]) -> "Addition":
        if (repeated := table.columns[table.columns.map(plain_name).duplicated()]).size:
            raise CaspError(f"A column needs a name of its own, but several are called {repeated[0]!r}. Rename one.")
        known = [plain_name(undefuse(name)) for name in header]
        names = [str(name) for name in table.columns if plain_name(name) not in known]
        places = {name: place for place, name in enumerate([*known, *map(plain_name, names)])}
        cells = table.astype(object).where(table.notna(), "")
        return cls(names, {places[plain_name(name)]: list(map(_whole, column)) for name, column in cells.items()})


def _whole(cell: object) -> object:
    """Turn a whole float into an integer, since pandas makes floats of whole numbers beside a gap."""
    return int(cell) if isinstance(cell, float) and cell.is_integer() else cell


def with_more_lines(file: TextFile, read: TextGrid, table: pd.DataFrame) -> bytes:
    """Return the file with the table's rows at its end, and any new columns on the right."""
    width = read.cells.shape[1]
    addition = Addition.of(table, read.header.names[:width])
    first = file.lines().readline()
    ending = first[len(first.rstrip("\r\n")) :] or "\n"
    # Only new columns make it worth telling the lines apart.
    lines = list(file.lines()) if addition.names else [file.raw.decode(file.encoding)]

    def spelt(cells: Sequence[object]) -> str:
        # The writer quotes only the characters that it ends lines with.
        csv.writer(line := io.StringIO(), delimiter=read.delimiter, lineterminator="\r\n").writerow(map(defuse, cells))
        return line.getvalue().removesuffix("\r\n").replace("\0", "\ufffd")

    if not lines[-1].endswith(("\r", "\n")):
        lines[-1] += ending
    records = csv.reader(lines[read.skipped_lines :] if addition.names else (), **read.dialect)
    for number, record in enumerate(records):
        if number >= read.header.rows.start and record:
            last = read.skipped_lines + records.line_num - 1
            added = addition.names if number == read.header.rows.start else [""] * len(addition.names)
            kept = lines[last].rstrip("\r\n")
            lines[last] = kept + spelt([""] * (1 + max(width - len(record), 0)) + added) + lines[last][len(kept) :]
    columns = [addition.columns.get(place, [""] * len(table)) for place in range(width + len(addition.names))]
    return file.encoded("".join([*lines, *(spelt(row) + ending for row in zip(*columns, strict=True))]))
