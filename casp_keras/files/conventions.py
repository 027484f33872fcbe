"""What is known of how a file was written. It travels with the table and its columns, in their `attrs`."""

import datetime as dt
import re
from dataclasses import asdict, dataclass
from typing import TypeVar
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import pandas as pd

from casp_keras.core.errors import CaspError, check_choice, warn

DATE_ORDERS = ("dmy", "mdy", "ymd")
_KEY = "casp_keras"

Cells = TypeVar("Cells", pd.Series, pd.DataFrame)


@dataclass(frozen=True, kw_only=True)
class Conventions:
    """How a file was written. The user states the first four fields, as in `read_table`. None means unknown.

    Attributes:
        folder: The folder to which paths in the table are relative.
        denied: The mode bits that the file withholds from other users.
        likely_decimal: The decimal mark that the file's unmistakable numbers have.
        delimiter: What separates the cells of a text file.
    """

    encoding: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    timezone: str | None = None
    folder: str = "."
    denied: int = 0
    likely_decimal: str | None = None
    delimiter: str | None = None

    def checked(self) -> "Conventions":
        """Return these conventions, if what the user has stated is valid."""
        if self.date_order is not None:
            check_choice("The date order", self.date_order, DATE_ORDERS)
        if self.decimal is not None:
            check_choice("The decimal mark", self.decimal, (".", ","))
        try:
            "".encode(self.encoding or "utf-8")
        except LookupError as error:
            raise CaspError(f"An encoding has a name such as cp1250 or utf-16, not {self.encoding!r}.") from error
        try:
            zone = ZoneInfo("UTC" if self.timezone is None else self.timezone)
        except (ZoneInfoNotFoundError, ValueError, OSError) as error:
            raise CaspError(f"A time zone has a name such as Europe/Zurich, not {self.timezone!r}.") from error
        if re.search("GMT[+-][1-9]", zone.key):
            warn(f"{zone.key} means UTC{dt.datetime.now(zone):%z}, with the opposite sign and no summer time.")
        return self

    @classmethod
    def of(cls, cells: pd.Series | pd.DataFrame) -> "Conventions":
        return cls(**cells.attrs.get(_KEY, {}))

    def attach(self, table: Cells) -> Cells:
        """Return a shallow copy of the table or column that carries these conventions."""
        table = table.copy(deep=False)
        # As plain values, so that pandas can still write the table to Parquet.
        table.attrs = table.attrs | {_KEY: asdict(self)}
        return table
