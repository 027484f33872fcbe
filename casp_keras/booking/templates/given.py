"""The session that a template is made for: its doctor or weekday, and so its hours in a rota."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from casp_keras.booking.timetable import warn_of_overruled
from casp_keras.core.errors import CaspError, warn
from casp_keras.core.terms import Terms
from casp_keras.files.cells.columns import find_column, get_column, in_words, plain_name
from casp_keras.files.cells.days import format_date, read_weekdays
from casp_keras.files.cells.times import Times, kind_of_times, only_reading
from casp_keras.forecast.callers.given import features_named
from casp_keras.forecast.fitted import Forecast
from casp_keras.logs.column_names import is_named
from casp_keras.logs.rota.rota import Rota
from casp_keras.logs.session_names import SessionNames
from casp_keras.logs.sessions import name_key

# The days since 1970 of a week for which no rota has dated rows, Monday first.
_ANY_WEEK = 4.0 + np.arange(7)


@dataclass(frozen=True, eq=False)
class GivenSession:
    """The one-row table of the `given` values, and the names of the model's `session` columns."""

    given: pd.DataFrame
    session: Sequence[Hashable]

    @classmethod
    def of(cls, given: object, session: Sequence[Hashable], forecast: Forecast, *, has_rota: bool) -> "GivenSession":
        if not isinstance(given, Mapping) or any(np.ndim(value) for value in given.values()):
            raise CaspError(f"given maps columns to one value each, as {{'doctor': 'Evans'}} does, but is {given!r}.")
        of_sessions = ["weekday", "date", *map(plain_name, session)]
        for name in given:
            if features_named(forecast, name):
                continue
            if plain_name(name) not in of_sessions:
                names = dict.fromkeys([*(feature.name for feature in forecast.encoder.features), *session, "weekday"])
                raise CaspError(f"A template is given one of {in_words(list(map(repr, names)))}, but not {name!r}.")
            if not has_rota:
                warn(
                    f"The model's durations do not depend on {name!r}. For that, fit it with that "
                    "column, or the date for a weekday, in --features."
                )
        return cls(pd.DataFrame([dict(given)], index=["given"], dtype=object), session)

    def features(self, forecast: Forecast) -> dict[Hashable, Any]:
        """Return the values to give to the forecast. A weekday becomes a date, unless it is a feature of its own."""
        values = self.given.iloc[0].to_dict()
        own = find_column(self.given, "weekday")
        if own is not None and any(forecast.encoder.features[index].part for index in features_named(forecast, own)):
            if len(days := self._days) > 1:
                raise CaspError(f"A template is for one weekday, but is given {values[own]!r}.")
            values[own] = format_date(days[0])
        return values

    def terms(self, common: Terms, rota: Rota | None) -> Terms:
        """Return the terms that the rota has for all sessions that fit what is given."""
        if rota is None:
            return common
        own = [name for name in self.session if rota.tells_apart(name)]
        known = {
            name: get_column(self.given, name) if find_column(self.given, name) else pd.Series([], dtype=object)
            for name in own
        }
        cells = rota.sessions_on(self._days, known)
        for name, value in known.items():
            if len(value):
                keys = name_key(pd.Series([value.iloc[0], *cells[name]], dtype=object))
                cells = cells[keys[1:] == keys[0]]
        names = SessionNames(cells, dict.fromkeys(rota.days.first, cells.index.to_numpy()))
        each = [terms for terms in common.of_each(rota.shifts_of(names)) if not terms.closed] if len(cells) else []
        if not each:
            given = in_words([f"{name} {value!r}" for name, value in self.given.iloc[0].items()]) or "every week"
            raise CaspError(
                f"The rota has no open session for {given}. Check --given (given). Dated rows need a date in it."
            )
        if len(set(each)) > 1:
            varying = [name for name in cells if cells[name].nunique() > 1] + ["weekday"] * (cells.index.nunique() > 1)
            flags = " ".join(f"--given {name}=..." for name in varying)
            raise CaspError(f"A template has one set of hours, but the rota has {len(set(each))}. Choose with {flags}")
        warn_of_overruled(common, each)
        return each[0]

    def as_list(self) -> pd.DataFrame:
        """Return the values as a row of a list, with a date on the weekday."""
        dates = [name for name in self.session if is_named(name, "day") and find_column(self.given, name) is None]
        days = self._days
        return self.given.assign(**{str(dates[0]): format_date(days[0])}) if dates and len(days) == 1 else self.given

    @property
    def _days(self) -> np.ndarray:
        """The date that is given, or else a day for each weekday that is."""
        for _, cells in self.given.items():
            if kind_of_times(cells) == "date":
                return only_reading(list(Times.of(cells).days.values()), cells)
        if find_column(self.given, "weekday") is None:
            return _ANY_WEEK
        return _ANY_WEEK[read_weekdays(get_column(self.given, "weekday"))[0] >> np.arange(7) & 1 == 1]
