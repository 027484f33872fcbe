"""What an output may replace: never an input, a file that the user may not write, or one that holds bookings."""

from pathlib import Path
from typing import TYPE_CHECKING

from casp_keras.core.errors import CaspError, withholding_warnings

if TYPE_CHECKING:
    import pandas as pd

_OF_A_DIARY = ("appointment", "start_offset", "opens")
# Each table that a command writes ends with one of these.
_LAST_COLUMNS = ["allowance", "appointment", "why_no_time", "overtime_chance", "no_show_chance"]
_LAST_COLUMNS += [
    "expected_finish",
    "expected_finish_offset",
    "p90_finish",
    "p90_finish_offset",
    "clash_chance",
    "advice",
]
_TABLES = (".csv", ".tsv", ".xlsx", ".xlsm", ".xls")


def check_table_output(out: Path, *inputs: Path | None, is_schedule: bool = False) -> None:
    from casp_keras.files.writing import check_table_destination

    check_table_destination(out)
    check_output(out, *inputs, is_schedule=is_schedule)


def check_output(out: Path, *inputs: Path | None, is_schedule: bool = False) -> None:
    """Refuse an output before any work is done. Only one that `is_schedule` may replace an earlier schedule."""
    from casp_keras.files.replacing import check_writable

    check_not_input(out, *inputs)
    check_writable(out)
    if out.suffix.lower() in _TABLES and out.is_file() and out.stat().st_size and _may_hold_bookings(out, is_schedule):
        raise CaspError(
            f"{out} looks like a diary, and would be replaced. Choose another name, or to add to it, give it to "
            "casp book as --diary."
        )


def check_not_input(out: Path, *inputs: Path | None) -> None:
    for source in filter(None, inputs):
        if out.exists() and source.exists() and out.samefile(source):
            raise CaspError(f"An input file is never overwritten, but the output is {source}. Choose another name.")


def _may_hold_bookings(path: Path, is_schedule: bool) -> bool:
    """Tell whether a file has times, and was booked into or differs from what a command of this kind writes."""
    from casp_keras.files.cells.columns import plain_name
    from casp_keras.files.sharing import lock_of
    from casp_keras.logs.column_names import is_named

    def is_of_times(name: str) -> bool:
        return plain_name(name) in _OF_A_DIARY or is_named(name, "booked", "clock")

    try:
        with withholding_warnings():
            tables = _tables_in(path)
    except CaspError:
        return True
    timed = [table for table in tables if any(map(is_of_times, table.columns))]
    # A template has one column before its times, and a schedule has the list's.
    if not is_schedule and any("allowance" in table.columns[3:] for table in timed):
        return True
    return bool(timed) and (lock_of(path).exists() or not all(map(_is_as_written, timed)))


def _tables_in(path: Path) -> list["pd.DataFrame"]:
    """Read a text file, or every sheet of a workbook, with all rows."""
    from casp_keras.files.formats.detection import TextFile, binary_format
    from casp_keras.files.formats.text_files import read_text
    from casp_keras.files.formats.workbooks import read_workbook
    from casp_keras.files.grids import rows_under

    if (kind := binary_format(path)) is None:
        text = read_text(TextFile.read(path, None), _OF_A_DIARY)
        return [rows_under(text.cells, text.header)]

    from casp_keras.files.formats import xls, xlsx  # openpyxl is slow to load.

    with xlsx.xlsx_sheets(path) if kind == "xlsx" else xls.xls_sheets(path) as sheets:
        grids = [read_workbook(sheets, path, _OF_A_DIARY, sheet.title) for sheet in sheets]
    return [rows_under(grid.cells, grid.header) for grid in grids]


def _is_as_written(table: "pd.DataFrame") -> bool:
    """Tell whether no column was added on the right, and no time was added or moved by hand."""
    import numpy as np

    from casp_keras.files.cells.columns import is_blank, uniquely_named
    from casp_keras.files.cells.numbers import to_numbers
    from casp_keras.files.cells.times import Times

    own = uniquely_named(table)
    if table.columns[-1] not in _LAST_COLUMNS or not {"allowance", "why_no_time", "moved_by"} & {*own.columns}:
        return False
    if "start_offset" not in own:
        return False
    if "appointment" not in own.loc[:, "start_offset":]:  # One further left came with the list.
        return "appointment" not in own or not (is_blank(own["start_offset"]) & ~is_blank(own["appointment"])).any()
    told = own[~is_blank(own["appointment"])]
    openings = Times.required(told["appointment"]).clock - to_numbers(told["start_offset"], decimal=".").values
    if "opens" in own and ("why_no_time" in own or not is_blank(told["opens"]).any()):
        openings -= Times.required(told["opens"]).clock
    lacks_allowance = "allowance" in own and is_blank(told["allowance"]).any()
    # Each time is rounded to the minute.
    return bool((np.abs(openings - openings[:1]) <= 1.01).all()) and not lacks_allowance
