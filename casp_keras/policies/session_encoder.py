"""The bridge between a table and a Keras model of the user's own."""

import datetime as dt
import json
import math
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from casp_keras.booking.clock_changes import on_the_clock
from casp_keras.booking.lists import check_allowances
from casp_keras.booking.schedules import refuse_taken, time_columns
from casp_keras.core.arrays import Floats, as_floats
from casp_keras.core.errors import CaspError, check_choice
from casp_keras.core.recursion import to_start_times
from casp_keras.core.rules import Rules
from casp_keras.files.cells.columns import get_column, plain_name
from casp_keras.files.cells.durations import SKIP_HINT
from casp_keras.files.cells.times import clock_minutes
from casp_keras.files.conventions import Conventions
from casp_keras.files.replacing import replacing_file
from casp_keras.files.rights import denied_by, denying
from casp_keras.forecast.encoding import Encoded, learn_features
from casp_keras.forecast.features import Feature
from casp_keras.forecast.levels import LEAST_ROWS
from casp_keras.forecast.unusable import refuse_other_form
from casp_keras.logs.lists import ListReader
from casp_keras.logs.log import Columns, as_names
from casp_keras.logs.reader import Reader

_FORMAT = "casp_keras session encoder 1"
_MOST_INDICATORS = 512
_LONGEST_STEP = 5


@dataclass(kw_only=True, eq=False)
class SessionEncoder:
    """An encoder of a table as the `x` and `y` of `model.fit`, which also turns a model's allowances back into rows.

    `x` is (sessions, jobs, width) and `y` is (sessions, jobs) minutes, with -1 for padding. Sessions come in the order
    of their first rows, and a session's jobs in the order of the rows. Durations play no part in `x`.

    A category becomes an indicator for each value, but rare and unseen values have none. A number, or a part of a date,
    is kept within the log's range and scaled to about unit size. A text also gets a column for each group of words.

    Args:
        session: The column, or columns, whose values name a job's session. A list without them is one session.
        features, categories, text: As for `Scheduler`.
        no_show: The log's column that marks who did not come. `y` is then what `Rules.stack` gives.
        padding: What fills up short sessions in `x`. `ScheduleModel` takes NaN, which would spoil layers of your own.
            For those give 0, and begin with `keras.layers.Masking()`. A column of ones then tells jobs from padding.

    >>> log = pd.DataFrame({"day": [1, 1, 2], "visit": ["new", "old", "old"], "minutes": [20, 9, 11]})
    >>> encoder = SessionEncoder(session="day", features=["visit"])
    >>> x, y = encoder.fit_transform(log, "minutes")
    >>> y.tolist()
    [[20.0, 9.0], [11.0, -1.0]]
    >>> encoder.schedule(log, [[15, 10], [10, 0]], opens="08:00")["appointment"].tolist()
    ['08:00', '08:15', '08:00']
    """

    session: Columns
    features: Columns = None
    categories: Columns = None
    text: Columns = None
    no_show: Hashable | None = None
    padding: float = math.nan

    def __post_init__(self) -> None:
        self._encoded: list[Feature] = []
        self._timezone: str | None = None
        self._denied = 0
        self._is_fitted = False

    def fit(self, log: Any, durations: Any) -> Self:
        """Learn the features' values from a table or a file. `durations` are minutes, or a column's name."""
        if not as_names(self.session):
            raise CaspError("session must name the column that tells sessions apart, such as a date. Give one.")
        if not isinstance(self.padding, Real) or self.padding > 0 or np.isinf(self.padding):
            raise CaspError(f"padding must be NaN, 0 or a negative number, but is {self.padding!r}.")
        columns = {"features": self.features, "categories": self.categories, "text": self.text}
        with _without_hint_to_skip():
            past = Reader(session=self.session, rules=Rules(no_show=self.no_show), **columns).read_log(log, durations)
        conventions = Conventions.of(past.table)
        self._encoded = learn_features(past.table, past.features, past.categories, past.text)
        self._timezone = conventions.timezone
        self._denied = conventions.denied
        self._is_fitted = True
        return self

    def transform(self, jobs: Any, durations: Any = None) -> Any:
        """Return `x` for these jobs, or with their `durations`, `(x, y)`."""
        table = self._reader.table(jobs)
        sessions = self._reader.sessions(table)
        always_new = set(map(plain_name, as_names(self.session)))
        blocks = []
        for feature in self._encoded:
            cells = get_column(table, feature.name)
            if plain_name(feature.name) not in always_new:
                refuse_other_form(cells, feature)
            blocks += _encode(cells, feature)
        if not (math.isnan(self.padding) and any(block.size for block in blocks)):
            blocks.append(np.ones((len(table), 1)))
        x = sessions.pad(np.concatenate(blocks, axis=1, dtype=np.float32), self.padding)
        if durations is None:
            return x
        with _without_hint_to_skip():
            log = Reader(rules=Rules(no_show=self.no_show)).read_jobs(table, durations)
        return x, sessions.pad(log.durations if self.no_show is None else log.targets).astype(np.float32)

    def fit_transform(self, log: Any, durations: Any) -> tuple[Encoded, Encoded]:
        """Call `fit`, and return the log's `(x, y)`."""
        return self.fit(log, durations).transform(log, durations)

    def to_rows(self, jobs: Any, values: ArrayLike) -> Floats:
        """Return a model's (sessions, jobs, ...) `values` for `transform(jobs)` in the order of the rows."""
        sessions = self._reader.sessions(self._reader.table(jobs))
        padded = as_floats("A model's output", values)
        if padded.shape[:2] != sessions.rows.shape:
            raise CaspError(
                f"These jobs make (sessions, jobs) of {sessions.rows.shape}, but the model's output has shape "
                f"{padded.shape}. Give its output for transform(jobs)."
            )
        return sessions.unpad(padded)

    def schedule(self, jobs: Any, allowances: ArrayLike, *, opens: str | dt.time | None = None) -> pd.DataFrame:
        """Return a copy of `jobs` with `start_offset` and `allowance` in minutes, and with `opens`, `appointment`.

        `allowances` is a model's output for `transform(jobs)`.
        """
        table = self._reader.table(jobs)
        if isinstance(allowances, Mapping):  # A SavedModel's answer, or a model's with labels.
            allowances = allowances.get("allowances", next(iter(allowances.values())))
        own = self.to_rows(table, allowances)
        if own.size != len(table):
            raise CaspError(f"Each job needs one allowance, but has values of shape {own.shape[1:]}.")
        own = check_allowances(own.ravel(), table, "The model")
        sessions = self._reader.sessions(table)
        starts = sessions.unpad(to_start_times(sessions.pad(own, 0)))
        opening = None if opens is None else clock_minutes(opens)
        added = on_the_clock(time_columns(starts, own, opening), table, self._reader.session, opening, has_breaks=False)
        refuse_taken(table, added)
        return table.assign(**added)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a JSON file that `SessionEncoder.load` opens. As in a model folder, rare values are only digests."""
        self._check_fitted()
        features = [asdict(feature) for feature in self._encoded]
        stored = {"format": _FORMAT, "settings": asdict(self), "features": features, "timezone": self._timezone}
        with denying(self._denied), replacing_file(Path(path)) as file:
            file.write_text(json.dumps(stored, default=lambda part: np.asarray(part).tolist()), encoding="utf-8")

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Open a file that `save` wrote."""
        try:
            stored = json.loads(Path(path).read_bytes())
            check_choice("The format", stored["format"], (_FORMAT,))
            encoder = cls(**stored["settings"])
            encoder._encoded = [Feature.from_config(feature) for feature in stored["features"]]
            encoder._timezone = stored["timezone"]
        except (ValueError, LookupError, TypeError) as error:
            raise CaspError(f"{path} is no encoder that this release can open ({error!r}).") from error
        encoder._denied = denied_by([Path(path)])
        encoder._is_fitted = True
        return encoder

    @property
    def _reader(self) -> ListReader:
        self._check_fitted()
        session = as_names(self.session)
        features = [feature.name for feature in self._encoded]
        return ListReader(columns=[*features, *session], session=session, features=features, timezone=self._timezone)

    def _check_fitted(self) -> None:
        if not self._is_fitted:
            raise CaspError("This SessionEncoder has learned nothing yet. Call fit or fit_transform first.")


@contextmanager
def _without_hint_to_skip() -> Iterator[None]:
    """Name the remedies for a bad row that an encoder has, in place of a policy's."""
    try:
        yield
    except CaspError as error:
        error.args = (str(error).replace(SKIP_HINT, "If they are no-shows, give no_show."),)
        raise


def _encode(cells: pd.Series, feature: Feature) -> list[NDArray[Any]]:
    """Return a category's indicators and words, or a number and, if the log had gaps, an indicator for those."""
    codes, ramps = feature.read(cells)
    if not feature.numeric:
        common = np.flatnonzero(np.array(feature.counts[:_MOST_INDICATORS]) >= LEAST_ROWS)
        return [codes[:, None] == common, feature.read_words(cells).astype(np.float32).toarray()]
    # Steps between knots are shortened where a freak value or a long tail would squeeze all others together.
    steps = np.diff(feature.knots)
    steps = np.minimum(steps, _LONGEST_STEP * np.quantile(steps, 0.5, method="lower")) if len(steps) else steps
    knots = np.r_[0, steps.cumsum()]
    scaled = (ramps @ steps - knots.mean()) / (knots.std() or 1.0)
    return [scaled[:, None], codes[:, None] == np.flatnonzero([level == "" for level in feature.levels])]
