"""Who books: how long the log's sessions were, and samples of its jobs."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from casp_keras.core.arrays import PADDING, Floats, Ints
from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError, withholding_warnings
from casp_keras.core.rules import Rules
from casp_keras.core.terms import Terms
from casp_keras.files.cells.columns import plain_name
from casp_keras.forecast.anonymous import effect_of_people, levels_now
from casp_keras.forecast.callers.given import Given, refuse_unknown, usual_effects
from casp_keras.forecast.callers.traits import Traits, usual_layout
from casp_keras.forecast.encoding import Readings
from casp_keras.forecast.fitted import Forecast
from casp_keras.forecast.history.memory import corrected
from casp_keras.logs.log import Log

_SIZES = 256
_ROWS_TO_READ = 50_000
# Limits on the size of a sample. Between the first two, a feature's levels share `_JOBS_PER_FEATURE` equally.
_MOST_JOBS = 128
_FEWEST_JOBS = 8
_JOBS_PER_FEATURE = 1000


@dataclass(frozen=True, eq=False)
class Demand:
    """The log's session sizes, and samples of its jobs.

    A sample is (jobs, 4): the first four `Traits`, shortest job first. A wait cost of -1 stands for `Costs.wait`.
    Under a rule that adds to each job's work, a fifth column has what it adds.

    Attributes:
        sizes: Quantiles of the number of jobs in a session.
        sample: A sample of all the log's jobs.
        by_level: For each feature, a sample for each of its levels. None if the model was saved without.
        effects: As `usual_effects` gives them, or None likewise.
    """

    sizes: Ints
    sample: Floats
    by_level: list[list[Floats]] | None
    effects: list[Floats] | None = None

    @classmethod
    def of(cls, forecast: Forecast, readings: Readings, log: Log, effect: Floats, seed: int) -> "Demand":
        sizes = _evenly(np.sort(log.sessions.lengths), _SIZES)
        rows = np.random.default_rng([seed, 5]).permutation(len(readings))[:_ROWS_TO_READ]
        in_usual_place = replace(readings[rows], layout=usual_layout(sizes, len(rows)))
        effect = effect + effect_of_people(forecast, log)
        traits = Traits.of(forecast, in_usual_place, effect[rows], log.rules.at(rows), Costs())
        wait_cost = np.full(len(rows), PADDING) if log.rules.wait_cost is None else traits.wait_cost
        order = np.argsort(traits.log_duration, kind="stable")
        own_work = [traits.extra_work - log.rules.common.extra_work] if np.ndim(log.rules.extra_work) else []
        jobs = np.column_stack([traits.log_duration, traits.spread, traits.log_odds, wait_cost, *own_work])
        jobs = jobs[order].round(3)
        by_level = []
        for feature, codes in zip(readings.features, readings.codes, strict=True):
            levels = range(len(feature.levels) if feature.part is None else 0)
            own = codes[rows[order]]
            count = int(np.clip(_JOBS_PER_FEATURE // max(len(levels), 1), _FEWEST_JOBS, _MOST_JOBS))
            by_level.append([_evenly(jobs[own == level], count) for level in levels])
        return cls(sizes, _evenly(jobs, _MOST_JOBS), by_level, usual_effects(forecast, in_usual_place))

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Demand":
        sample = np.array(config["sample"])
        by_level = config["by_level"] and [
            [np.reshape(jobs, (-1, sample.shape[1])) for jobs in samples] for samples in config["by_level"]
        ]
        effects = config.get("effects") and list(map(np.array, config["effects"]))
        return cls(np.array(config["sizes"]), sample, by_level, effects)

    def all_jobs(self, rules: Rules, costs: Costs) -> Traits:
        return _as_traits(self.sample, rules, costs)

    def jobs_with(
        self, forecast: Forecast, cells: pd.Series, terms: Terms, given: Mapping[Hashable, Any], *, must_be_known: bool
    ) -> list[Traits]:
        """Return, for each cell, a sample of the log's jobs with its value in the feature that the column names.

        A value without such jobs gets the sample of all jobs, or is refused if it `must_be_known`. All jobs
        have the `given` values of other features.
        """
        if self.by_level is None:
            raise CaspError("A template needs the log's mix of jobs, but this model was saved without. Fit it again.")
        encoder = forecast.encoder
        names = [feature.name for feature in encoder.features if feature.part is None]
        if plain_name(cells.name) not in map(plain_name, names):
            has = f"Its features are {', '.join(map(repr, names))}" if names else "It has none"
            raise CaspError(f"Slots differ by a feature, but {cells.name!r} is none of the model's. {has}.")
        index = [plain_name(feature.title) for feature in encoder.features].index(plain_name(cells.name))
        feature = encoder.features[index]
        samples = [*self.by_level[index], self.sample[:0]]
        with withholding_warnings():
            codes, _ = feature.read(cells)
        for value, code in zip(cells, codes, strict=True):
            if must_be_known and not len(samples[code]):
                refuse_unknown(feature, value)
        kinds = [samples[code] if len(samples[code]) else self.sample for code in codes]
        if (common := Given.of(forecast, given)).codes:
            if self.effects is None:
                raise CaspError(
                    "--given (given) needs the log's mix of jobs, but this model was saved without. Fit it again."
                )
            if index in common.codes:
                raise CaspError(
                    f"Slots differ by {cells.name!r}, so it cannot also be given. Leave it out of --given (given)."
                )
            kinds = [
                common.moved(jobs, index, code, self.effects[index]) for jobs, code in zip(kinds, codes, strict=True)
            ]
        if forecast.memory is not None:
            pairs = zip(kinds, levels_now(forecast, index)[codes], strict=True)
            kinds = [np.c_[corrected(jobs[:, :3], levels[None]), jobs[:, 3:]] for jobs, levels in pairs]
        return [_as_traits(jobs, terms.rules, terms.costs) for jobs in kinds]


def _as_traits(sample: Floats, rules: Rules, costs: Costs) -> Traits:
    log_duration, spread, log_odds, wait_cost = sample.T[:4]
    extra_work = rules.common.extra_work + sample[:, 4:].sum(axis=1)
    return Traits(log_duration, spread, log_odds, np.where(wait_cost < 0, costs.wait, wait_cost), extra_work)


def _evenly(ranked: np.ndarray, most: int) -> np.ndarray:
    count = min(len(ranked), most)
    return ranked[((np.arange(count) + 0.5) * len(ranked) / max(count, 1)).astype(np.intp)]
