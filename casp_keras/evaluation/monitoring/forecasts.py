"""Newer jobs beside their forecast: durations, their ranges, no-shows and categories."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from casp_keras.core.arrays import Bools, Floats
from casp_keras.evaluation.monitoring.measure import Measure, by_session
from casp_keras.files.cells.columns import get_column, in_words, to_labels
from casp_keras.files.cells.spellings import COMMON_FROM
from casp_keras.forecast.features import Feature
from casp_keras.forecast.fitted import Forecast
from casp_keras.forecast.levels import is_concealed
from casp_keras.forecast.outlook import Outlook
from casp_keras.logs.log import Log

_LEVELS = (np.arange(200) + 0.5) / 200
_RANGE = np.array([0.1, 0.9])
# Durations are often rounded, so one this near to a quantile counts as equal to it.
_TIE = 0.02
# The least changes that matter: of durations as a ratio, and of the others as a share of the jobs.
_LONGER = 1.05
_OUT_OF_RANGE = 0.07
_NO_SHOWS = 0.03
_NEW = 0.05
# A kind of job has at least this share of the model's log. A number with more values than this is a quantity.
_COMMON_SHARE = 0.03
_FEW_VALUES = 12
_JOBS_IF_UNKNOWN = 300


def jobs_learned_from(forecast: Forecast) -> int:
    """Estimate how many jobs the model's log had. Without a category to count, distinct errors are a lower bound."""
    counted = max((sum(feature.counts) for feature in forecast.encoder.features), default=0)
    distinct = len(np.unique(forecast.errors))
    return counted if counted >= distinct else max(distinct, _JOBS_IF_UNKNOWN)


@dataclass(frozen=True, eq=False)
class Durations:
    """Durations beside their forecast.

    Each row has its log duration, the forecast's mean and deviation of that, and its rank as a normal score.
    """

    log: Log
    forecast: Forecast
    logs: Floats
    expected: Floats
    deviations: Floats
    scores: Floats
    inside: Floats
    expected_inside: Floats

    @classmethod
    def of(cls, log: Log, forecast: Forecast, outlook: Outlook) -> "Durations":
        quantiles = np.log(outlook.at_levels(_LEVELS))
        # A duration of 0 has no logarithm.
        logs = np.log(np.maximum(log.durations, np.exp(quantiles[:, 0]) / 2))
        ranks = np.mean([(quantiles < logs[:, None] + tie).mean(axis=1) for tie in (-_TIE, _TIE)], axis=0)
        scores = special.ndtri(np.clip(ranks, _LEVELS[0], _LEVELS[-1]))
        low, high = np.log(outlook.at_levels(_RANGE)).T[:, :, None]
        inside, expected_inside = (
            ((low - _TIE <= values) & (values <= high + _TIE)).mean(axis=1) for values in (logs[:, None], quantiles)
        )
        return cls(log, forecast, logs, quantiles.mean(axis=1), quantiles.std(axis=1), scores, inside, expected_inside)

    @property
    def deviation(self) -> float:
        """How much a log duration grows when its score grows by 1."""
        return max(float(self.deviations.mean()), _TIE)

    def overall(self) -> Measure:
        return self._measure("durations", "Typical duration", self.log.served, jobs_learned_from(self.forecast))

    def ranges(self) -> Measure:
        variance = np.full(len(self.logs), 0.8 * 0.2)
        return Measure(
            topic="ranges",
            name="Durations inside their 80% range",
            unit="share",
            sums=by_session(self.log.sessions, self.log.served, self.inside, self.expected_inside, variance),
            learned_from=jobs_learned_from(self.forecast),
            matters=_OUT_OF_RANGE,
        )

    def kinds(self) -> Iterator[Measure]:
        """Yield a measure of durations for each common level of each feature."""
        least = _COMMON_SHARE * jobs_learned_from(self.forecast)
        for feature in self.forecast.encoder.features:
            if len(feature.levels) < 2 or (feature.numeric and len(feature.levels) > _FEW_VALUES):
                continue
            codes, _ = feature.read(get_column(self.log.table, feature.name))
            for code in range(feature.indicated):
                is_named = feature.counts[code] >= least and not is_concealed(feature.levels[code])
                if is_named and (rows := self.log.served & (codes == code)).any():
                    kind = f"{feature.title} is {_quoted(feature.levels[code])}"
                    yield self._measure("kind", f"Typical duration where {kind}", rows, feature.counts[code], kind)

    def _measure(self, topic: str, name: str, rows: Bools, booked: int, detail: str = "") -> Measure:
        sessions = self.log.sessions
        chances = self.log.served.mean()
        others = sessions.per_row(sessions.pad(rows, False).sum(axis=1)) - 1
        variance = 1 + self.forecast.correlation * others
        return Measure(
            topic=topic,
            name=name,
            unit="minutes",
            sums=by_session(sessions, rows, self.logs, self.expected, variance, self.scores),
            learned_from=max(booked * chances, 1),
            matters=np.log(_LONGER) / self.deviation,
            in_logs=True,
            detail=detail,
        )


def no_shows(log: Log, forecast: Forecast, chances: Floats) -> Measure:
    everyone = np.full(len(chances), True)
    missed = np.where(log.served, 0.0, 1.0)
    return Measure(
        topic="no-shows",
        name="No-shows",
        unit="share",
        sums=by_session(log.sessions, everyone, missed, chances, chances * (1 - chances)),
        learned_from=jobs_learned_from(forecast),
        matters=_NO_SHOWS,
    )


def new_categories(log: Log, forecast: Forecast) -> Iterator[Measure]:
    """Yield a measure of unseen values for each category, except free text and identifiers, which are often new."""
    for feature in forecast.encoder.features:
        if not feature.numeric and feature.vocabulary is None and feature.novelty <= 0.5:
            yield _unseen(log, feature, jobs_learned_from(forecast))


def _unseen(log: Log, feature: Feature, learned_from: int) -> Measure:
    cells = get_column(log.table, feature.name)
    unseen = feature.read(cells)[0] == len(feature.levels)
    counts = to_labels(cells[unseen]).value_counts()
    commonest = counts.index[counts >= COMMON_FROM][:3]  # A rarer one may be a name.
    expected = np.full(len(cells), feature.novelty)
    return Measure(
        topic="categories",
        name=f"New values of {feature.name}",
        unit="share",
        sums=by_session(log.sessions, np.full(len(cells), True), 1.0 * unseen, expected, expected * (1 - expected)),
        learned_from=learned_from,
        matters=max(_NEW, feature.novelty / 2),
        detail=f"{feature.name} that the model has never seen, such as {in_words([*map(_quoted, commonest)])}"
        if len(commonest)
        else f"{feature.name} that the model has never seen",
    )


def _quoted(level: str) -> str:
    return repr(level) if level else "blank"
