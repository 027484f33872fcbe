"""What a template's jobs have in common, such as their doctor, and how that moves a sample of the log's jobs."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.errors import CaspError, withholding_warnings
from casp_keras.files.cells.columns import plain_name
from casp_keras.forecast.anonymous import levels_now
from casp_keras.forecast.columns import DURATION
from casp_keras.forecast.encoding import Readings
from casp_keras.forecast.features import Feature
from casp_keras.forecast.fitted import Forecast

_LEVELS_TO_NAME = 12


def usual_effects(forecast: Forecast, readings: Readings) -> list[Floats]:
    """Summarise what all features add to the jobs of each common level of each feature, and last to all jobs.

    Each summary is (levels + 1, features, columns + 1): the mean of each estimate's effect, then the variance of the
    log duration's. A rare level has none, since it would tell one person's other features.
    """
    effects = forecast.encoder.effects(readings)[1:]

    def summary(rows: Any) -> Floats:
        own = effects[:, rows] if np.any(rows) else effects
        return np.c_[own.mean(axis=1), own[:, :, DURATION].var(axis=1)].round(4)

    of_all = summary(slice(None))
    pairs = zip(readings.features, readings.codes, strict=True)
    return [np.array([*(summary(codes == level) for level in range(one.indicated)), of_all]) for one, codes in pairs]


def features_named(forecast: Forecast, name: Hashable) -> list[int]:
    """Find the features that are read from a column, or else the weekday that is read from a column of dates."""
    features = list(enumerate(forecast.encoder.features))
    own = [index for index, feature in features if plain_name(feature.name) == plain_name(name)]
    return own or [index for index, feature in features if feature.part == "weekday" == plain_name(name)]


def refuse_unknown(feature: Feature, value: Any) -> None:
    known = ", ".join(map(repr, feature.named_levels[:_LEVELS_TO_NAME])) or "all rare"
    raise CaspError(f"The log had no jobs whose {feature.name!r} is {value!r}. The commonest are {known}.")


@dataclass(frozen=True, eq=False)
class Given:
    """The level's code and the effect on the estimates of each feature that is given, by the feature's place."""

    forecast: Forecast
    codes: dict[int, Ints]
    effects: dict[int, Floats]

    @classmethod
    def of(cls, forecast: Forecast, values: Mapping[Hashable, Any]) -> "Given":
        """Read the `values` of features. A "weekday" that is read from dates is given as any date on it."""
        encoder = forecast.encoder
        given = cls(forecast, {}, {})
        for name, value in values.items():
            for index in features_named(forecast, name):
                feature = encoder.features[index]
                cells = pd.Series([value], dtype=object, name=feature.name)
                with withholding_warnings():
                    codes, ramps = feature.read(cells)
                is_unread = (
                    np.isnan(feature.quantities(cells)[0]) if feature.numeric else codes[0] == len(feature.levels)
                )
                if is_unread and feature.vocabulary is None:
                    refuse_unknown(feature, value)
                effect = encoder.level_effects[index][codes] + ramps @ encoder.ramp_effects[index]
                effect = effect + feature.read_words(cells) @ encoder.word_effects[index]
                effect[0, DURATION] += (levels_now(forecast, index)[codes] - levels_now(forecast))[0, DURATION]
                given.codes[index] = codes
                given.effects[index] = effect[0]
        return given

    def moved(self, sample: Floats, feature: int, level: int, usual: Floats) -> Floats:
        """Return the `Demand` sample of one `level` of a `feature`, as if all its jobs had the given values.

        `usual` is that feature's summary from `usual_effects`.
        """
        own = usual[min(level, len(usual) - 1)][list(self.effects)]
        sample = sample.copy()
        logs = sample[:, DURATION]
        # The jobs no longer differ in what is given.
        left = max(1 - own[:, -1].sum() / max(logs.var(), 1e-9), 0.0)
        sample[:, DURATION] = logs.mean() + np.sqrt(left) * (logs - logs.mean())
        sample[:, : own.shape[1] - 1] += np.sum(list(self.effects.values()), axis=0) - own[:, :-1].sum(axis=0)
        codes = self.codes | {feature: np.array([level])}
        for pair in self.forecast.encoder.interactions:
            if {pair.first, pair.second} <= codes.keys():
                sample[:, DURATION] += pair.apply(codes)
        return sample
