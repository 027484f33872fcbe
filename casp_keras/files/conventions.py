"""What is known of how a file was written. It travels with the table and its columns, in their `attrs`."""

from dataclasses import asdict, dataclass
from typing import TypeVar
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import pandas as pd

from casp_keras.core.errors import CaspError, check_choice

DATE_ORDERS = ("dmy", "mdy", "ymd")
_KEY = "casp_keras"

Cells = TypeVar("Cells", pd.Series, pd.DataFrame)


@dataclass(frozen=True, kw_only=True)
class Conventions:
    """`read_table` explains the first three, which the user states. None means unknown.

    Attributes:
        folder: Where paths in the table count from.
        likely_decimal: The decimal mark that the file's unmistakable numbers have.
        delimiter: What separates the cells of a text file.
    """

    date_order: str | None = None
    decimal: str | None = None
    timezone: str | None = None
    folder: str = "."
    likely_decimal: str | None = None
    delimiter: str | None = None

    def __post_init__(self) -> None:
        if self.date_order is not None:
            check_choice("The date order", self.date_order, DATE_ORDERS)
        if self.decimal is not None:
            check_choice("The decimal mark", self.decimal, (".", ","))
        if self.timezone is not None:
            try:
                ZoneInfo(self.timezone)
            except (ZoneInfoNotFoundError, ValueError, OSError) as error:
                raise CaspError(f"A time zone has a name such as Europe/Zurich, not {self.timezone!r}.") from error

    @classmethod
    def of(cls, cells: pd.Series | pd.DataFrame) -> "Conventions":
        return cls(**cells.attrs.get(_KEY, {}))

    def attach(self, table: Cells) -> Cells:
        """The same cells under these conventions."""
        table = table.copy(deep=False)
        # As plain values, so that pandas can still write the table to Parquet.
        table.attrs = table.attrs | {_KEY: asdict(self)}
        return table
