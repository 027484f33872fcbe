"""The entry point for booking callers: it takes them and the diary as the user gave them, and returns their times."""

import datetime as dt
from collections.abc import Callable, Hashable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from casp_keras.booking.callers.days_off import DaysOff
from casp_keras.booking.callers.diary import TIME_COLUMNS, Statuses
from casp_keras.booking.callers.headings import check_callers, check_diary
from casp_keras.booking.callers.hours import first_day_on_offer
from casp_keras.booking.callers.reception import Reception
from casp_keras.booking.callers.rota_sessions import with_rota_sessions
from casp_keras.booking.callers.timing import Timing
from casp_keras.core.errors import CaspError, warn, withholding_warnings
from casp_keras.core.terms import Terms
from casp_keras.files.conventions import Conventions
from casp_keras.files.rights import denying
from casp_keras.files.sharing import SharedTable, locked
from casp_keras.forecast.forecaster import Forecaster
from casp_keras.logs.lists import ListReader
from casp_keras.logs.rota.reading import read_rota
from casp_keras.logs.rota.rota import Rota
from casp_keras.solvers.next_time import Limits

_DAYS_AHEAD = (28, 112, 366)


@dataclass(frozen=True, eq=False, kw_only=True)
class Calls:
    """The parts that book callers. `Policy.book` explains the last four fields; `as_list` reads and checks a table."""

    forecaster: Forecaster
    terms: Terms
    reader: ListReader
    as_list: Callable[[Any], pd.DataFrame]
    limits: Limits
    earliest: str | dt.date | None
    status: Hashable | None
    rota: Any

    def book(self, callers: Any, diary: Any) -> pd.DataFrame:
        table = self._as_callers(callers)
        timing = self._timing_for(self.terms)
        with locked(Path(diary)) if _is_file(diary) else nullcontext():
            file = self._open(diary, table)
            reception = self._reception(table, diary, file)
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
        return self._reception(table, diary, self._open(diary, table)).offers()

    def _as_callers(self, callers: Any) -> pd.DataFrame:
        is_one = isinstance(callers, Mapping | pd.Series) and not any(np.ndim(cell) for cell in dict(callers).values())
        return self.as_list([dict(callers)] if is_one else callers)

    def _open(self, diary: Any, callers: pd.DataFrame) -> SharedTable | None:
        if not _is_file(diary):
            return None
        wanted = [*self.reader.columns, *TIME_COLUMNS, "opens"]
        key = ["appointment", *map(str, self.reader.session[:1])]
        return SharedTable.read(Path(diary), wanted, Conventions.of(callers), key)

    @cached_property
    def _timing_for(self) -> Callable[[Terms], Timing]:
        of_timeless = cache(partial(Timing.of, self.forecaster))
        return cache(lambda terms: of_timeless(terms.timeless).under(terms))

    def _reception(self, callers: pd.DataFrame, diary: Any, file: SharedTable | None) -> Reception:
        statuses = Statuses(self.status, self.terms.rules.no_show)
        diary = diary if file is None else file.table
        if diary is not None and len(diary):
            diary = self.as_list(diary)
        diary = diary if isinstance(diary, pd.DataFrame) else pd.DataFrame()
        check_callers(callers, self.reader, statuses)
        check_diary(diary, callers, self.reader, statuses)
        if self.status is not None and not len(diary) and file is None:
            warn("--status (status) has no effect without a diary.")
        if not self.terms.costs.overtime and self.limits.job_value is not None:
            warn("--job-value (job_value) has no effect without an --overtime-cost.")
        days_off, diary = DaysOff.split(diary, self.reader, statuses)
        reception = Reception(
            timing=self._timing_for(self.terms),
            timing_for=self._timing_for,
            limits=self.limits,
            read=partial(self.forecaster.traits, terms=self.terms),
            reader=self.reader,
            statuses=statuses,
            earliest=self.earliest,
            callers=callers,
            diary=diary,
            own_rows=len(diary),
            days_off=days_off,
            rota=read_rota(self.rota, callers),
            is_file=file is not None,
        )
        return reception if reception.rota is None else self._with_rota(reception, reception.rota)

    def _with_rota(self, reception: Reception, rota: Rota) -> Reception:
        """Add the rota's sessions, as far ahead as the callers need."""
        first = first_day_on_offer(self.earliest, Conventions.of(reception.callers))
        for ahead in _DAYS_AHEAD:
            days = np.arange(first, first + ahead + 1, dtype=np.float64)
            diary = with_rota_sessions(reception.diary, reception.callers, self.reader.session, rota, days)
            further = replace(reception, diary=diary)
            with withholding_warnings() as messages:
                if further.books_all_by(days[-1]):
                    break
        for message in messages:
            warn(message)
        return further


def _is_file(diary: Any) -> bool:
    return isinstance(diary, str | PathLike)
