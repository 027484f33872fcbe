"""The entry point for booking callers: it takes them and the diary as the user gave them, and returns their times."""

import datetime as dt
from collections.abc import Callable, Hashable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from casp_keras.booking.callers.diary import Statuses
from casp_keras.booking.callers.reception import TIME_COLUMNS, Reception
from casp_keras.booking.callers.timing import Timing
from casp_keras.core.errors import CaspError
from casp_keras.core.terms import Terms
from casp_keras.files.cells.times import kind_of_times
from casp_keras.files.conventions import Conventions
from casp_keras.files.rights import denying
from casp_keras.files.sharing import SharedTable, locked
from casp_keras.forecast.forecaster import Forecaster
from casp_keras.logs.lists import ListReader
from casp_keras.solvers.next_time import Limits


@dataclass(frozen=True, eq=False, kw_only=True)
class Calls:
    """The parts that book callers. `Policy.book` explains the last three fields; `as_list` reads and checks a table."""

    forecaster: Forecaster
    terms: Terms
    reader: ListReader
    as_list: Callable[[Any], pd.DataFrame]
    limits: Limits
    earliest: str | dt.date | None
    status: Hashable | None

    def book(self, callers: Any, diary: Any) -> pd.DataFrame:
        table = self._as_callers(callers)
        timing = Timing.of(self.forecaster, self.terms)
        with locked(Path(diary)) if _is_file(diary) else nullcontext():
            file = self._open(diary, table)
            reception = self._reception(timing, table, diary, file)
            booked = reception.book()
            if self.terms.promise is not None:
                booked.attrs = booked.attrs | {"promise": timing.price(self.forecaster.usual_size)._asdict()}
            # Last, so that nothing can fail once the callers are booked.
            if file is not None and len(rows := reception.new_rows()):
                with denying(Conventions.of(table).denied):
                    file.add(rows)
        return booked

    def offers(self, callers: Any, diary: Any) -> pd.DataFrame:
        table = self._as_callers(callers)
        if _is_file(diary) and not Path(diary).exists():
            raise CaspError(f"There is no diary {diary}. Check the name and the folder.")
        return self._reception(Timing.of(self.forecaster, self.terms), table, diary, self._open(diary, table)).offers()

    def _as_callers(self, callers: Any) -> pd.DataFrame:
        is_one = isinstance(callers, Mapping | pd.Series) and not any(np.ndim(cell) for cell in dict(callers).values())
        return self.as_list([dict(callers)] if is_one else callers)

    def _open(self, diary: Any, callers: pd.DataFrame) -> SharedTable | None:
        if not _is_file(diary):
            return None
        wanted = [*self.reader.columns, *TIME_COLUMNS, "opens"]
        key = ["appointment", *map(str, self.reader.session[:1])]
        return SharedTable.read(Path(diary), wanted, Conventions.of(callers), key)

    def _reception(self, timing: Timing, callers: pd.DataFrame, diary: Any, file: SharedTable | None) -> Reception:
        for name, near in self.reader.misnamed(callers).items():
            if kind_of_times(callers[near]) == "date":
                raise CaspError(f"The callers' days belong in a column {name!r}. Rename {near!r}, or add an empty one.")
        self.reader.warn_of_misnamed(callers)
        diary = diary if file is None else file.table
        if diary is not None and len(diary):
            diary = self.as_list(diary)
        return Reception(
            timing=timing,
            limits=self.limits,
            read=partial(self.forecaster.traits, terms=self.terms),
            reader=self.reader,
            statuses=Statuses(self.status, self.terms.rules.no_show),
            earliest=self.earliest,
            callers=callers,
            diary=diary if isinstance(diary, pd.DataFrame) else pd.DataFrame(),
            is_file=file is not None,
        )


def _is_file(diary: Any) -> bool:
    return isinstance(diary, str | PathLike)
