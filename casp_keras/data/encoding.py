"""From a table's feature columns to the numbers that the network reads."""

from collections.abc import Hashable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.scale import DurationScale
from casp_keras.data.cells import get_column
from casp_keras.data.features import Feature, one_hot, to_ramps
from casp_keras.data.interactions import Interaction, fit_interactions
from casp_keras.data.ridge import fit_ridge
from casp_keras.data.sessions import Sessions

# The regression's time grows with the cube of its width, so the rarest levels beyond this are pooled.
MAX_LEVELS = 2500
MIN_RELATIVE_SPREAD = 0.25
# Durations often depend on a job's position and on its session's size: a busy doctor is quicker.
LAYOUT_KNOTS = (1, 2, 4, 8, 12, 16, 24, 32, 64)
# Rare and unseen levels may run longer, or less predictably. These counts bound the grades of rarity.
_RARE_BELOW = (1, 3, 10)

Encoded = NDArray[np.float32]


@dataclass(frozen=True, eq=False)
class Readings:
    """A table's feature columns as `Feature.read` gives them, and the ramps of position and session size."""

    features: list[Feature]
    codes: list[Ints]
    ramps: list[Floats]
    layout: tuple[Floats, Floats]

    @classmethod
    def of(cls, table: pd.DataFrame, sessions: Sessions, features: list[Feature]) -> "Readings":
        read = [feature.read(get_column(table, feature.name)) for feature in features]
        layout = to_ramps(sessions.positions, LAYOUT_KNOTS), to_ramps(sessions.sizes, LAYOUT_KNOTS)
        return cls(features, [codes for codes, _ in read], [ramps for _, ramps in read], layout)

    def indicators(self) -> list[Encoded]:
        """For each feature, its indicated levels one-hot, then its ramps."""
        blocks = []
        for feature, codes, ramps in zip(self.features, self.codes, self.ramps, strict=True):
            blocks += [codes[:, None] == np.arange(feature.indicated), ramps]
        return [block.astype(np.float32) for block in blocks]

    def matrix(self, *, layout: bool) -> sparse.csr_array:
        """A column of ones, then all levels one-hot and all ramps, for a linear model."""
        levels = [one_hot(codes, len(one.levels)) for one, codes in zip(self.features, self.codes, strict=True)]
        blocks = [np.ones((len(self.layout[0]), 1)), *levels, *self.ramps, *(self.layout if layout else ())]
        return sparse.hstack([sparse.csr_array(block) for block in blocks], format="csr")


@dataclass(frozen=True, eq=False)
class FeatureEncoder:
    """Encodes a job as its log expected duration, its log relative spread, and its indicators.

    The first two come from regressions, so that even a category seen three times is of use.
    They are sums of `intercept`, `layout_effects`, one row of `level_effects` per feature (the
    last is for unseen levels) and `ramp_effects`. Each has two columns: log duration and spread.
    The `interactions` add to log duration.
    """

    features: list[Feature]
    intercept: Floats
    layout_effects: Floats
    level_effects: list[Floats]
    ramp_effects: list[Floats]
    interactions: list[Interaction]
    spread: float

    @classmethod
    def fit(cls, readings: Readings, durations: Floats, folds: Ints) -> tuple["FeatureEncoder", Encoded]:
        """Fit on the rows whose fold is not negative, and encode all rows.

        No row's encoding uses a duration from its own fold. The network therefore trains on
        estimates that are as wrong as they will be for new jobs.
        """
        used = np.flatnonzero(folds >= 0)
        design, widths = _design(readings, used)
        groups = np.repeat(np.arange(len(widths)), widths)
        scale = DurationScale.of(durations[used])
        clipped = scale.clip(durations[used])

        location, log_estimate = fit_ridge(design, groups, np.log(clipped), folds[used])
        used_codes = [codes[used] for codes in readings.codes]
        interactions, held_out = fit_interactions(used_codes, np.log(clipped) - log_estimate, folds[used])
        log_estimate += held_out
        errors = np.abs(np.log(clipped) - log_estimate)
        spread = max(float(errors.mean()), 1e-3)
        dispersion, relative_spread = fit_ridge(design, groups, np.minimum(errors / spread, 5), folds[used])
        to_mean = np.log(np.minimum(durations[used], scale.longest).sum() / np.exp(log_estimate).sum())
        location[0] += to_mean

        effects = np.c_[location, dispersion]
        intercept, position, size, *blocks = (effects[groups == group] for group in range(len(widths)))
        level_effects = [
            np.r_[levels, np.zeros((1, 2))] + _rarity(_counts(feature, codes[used])) @ rarity
            for feature, codes, levels, rarity in zip(
                readings.features, readings.codes, blocks[0::3], blocks[1::3], strict=True
            )
        ]
        encoder = cls(
            readings.features, intercept[0], np.r_[position, size], level_effects, blocks[2::3], interactions, spread
        )
        estimates = encoder.estimates(readings)
        estimates[used] = np.c_[log_estimate + to_mean, relative_spread]
        return encoder, _assemble(estimates, readings)

    def encode(self, readings: Readings) -> Encoded:
        """(rows, width) inputs for the network."""
        return _assemble(self.estimates(readings), readings)

    @property
    def has_layout_effects(self) -> bool:
        """Whether position or session size moves the estimated durations by 5% or more."""
        return bool(np.abs(self.layout_effects[:, 0].reshape(2, -1).cumsum(axis=1)).max() >= 0.05)

    def estimates(self, readings: Readings) -> Floats:
        """(rows, 2): log expected duration, and relative spread."""
        estimates = self.intercept + self.effects(readings).sum(axis=0)
        estimates[:, 0] += sum(interaction.apply(readings.codes) for interaction in self.interactions)
        return estimates

    def effects(self, readings: Readings) -> Floats:
        """(1 + features, rows, 2): what the layout and each feature add to the estimates."""
        parts = zip(self.level_effects, readings.codes, self.ramp_effects, readings.ramps, strict=True)
        layout = np.hstack(readings.layout) @ self.layout_effects
        return np.stack([layout, *(levels[codes] + ramps @ slopes for levels, codes, slopes, ramps in parts)])

    def without_estimates(self) -> "FeatureEncoder":
        """An encoder whose first two columns are 0, for a network that learns from the indicators alone."""
        levels, ramps = ([0 * one for one in effects] for effects in (self.level_effects, self.ramp_effects))
        return FeatureEncoder(
            self.features, np.array([0.0, 1.0]), 0 * self.layout_effects, levels, ramps, [], self.spread
        )

    def to_config(self) -> dict[str, Any]:
        return {
            "features": [asdict(feature) for feature in self.features],
            "intercept": self.intercept.tolist(),
            "layout_effects": self.layout_effects.tolist(),
            "level_effects": [effects.tolist() for effects in self.level_effects],
            "ramp_effects": [effects.tolist() for effects in self.ramp_effects],
            "interactions": [asdict(interaction) for interaction in self.interactions],
            "spread": self.spread,
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "FeatureEncoder":
        return cls(
            [Feature(**feature) for feature in config["features"]],
            np.array(config["intercept"]),
            np.array(config["layout_effects"]),
            [np.reshape(effects, (-1, 2)) for effects in config["level_effects"]],
            [np.reshape(effects, (-1, 2)) for effects in config["ramp_effects"]],
            [Interaction(**interaction) for interaction in config["interactions"]],
            config["spread"],
        )


def learn_features(
    table: pd.DataFrame, names: Sequence[Hashable], categories: Sequence[Hashable] = ()
) -> list[Feature]:
    """Describe the named columns, keeping the commonest `MAX_LEVELS` levels among them all."""
    features = [
        part for name in names for part in Feature.of_column(get_column(table, name), is_category=name in categories)
    ]
    counts = np.array([count for feature in features for count in feature.counts], dtype=np.intp)
    owners = np.repeat(np.arange(len(features)), [len(feature.counts) for feature in features])
    kept = np.bincount(owners[np.argsort(-counts, kind="stable")[:MAX_LEVELS]], minlength=len(features))
    return [feature.with_levels(count) for feature, count in zip(features, kept, strict=True)]


def _assemble(estimates: Floats, readings: Readings) -> Encoded:
    anchor = np.c_[estimates[:, 0], np.log(np.maximum(estimates[:, 1], MIN_RELATIVE_SPREAD))]
    return np.concatenate([anchor.astype(np.float32), *readings.indicators()], axis=1)


def _design(readings: Readings, used: Ints) -> tuple[sparse.csr_array, list[int]]:
    """An intercept and the layout, then each feature's levels, rarity and ramps; and these groups' widths."""
    blocks = [np.ones((len(used), 1)), *(ramps[used] for ramps in readings.layout)]
    for feature, codes, ramps in zip(readings.features, readings.codes, readings.ramps, strict=True):
        others = np.maximum(_counts(feature, codes[used]) - 1, 0)[codes[used]]
        blocks += [one_hot(codes[used], len(feature.levels)), _rarity(others), ramps[used]]
    design = sparse.hstack([sparse.csr_array(block) for block in blocks], format="csr")
    return design, [block.shape[1] for block in blocks]


def _counts(feature: Feature, codes: Ints) -> Ints:
    """How often each level occurs, and 0 for the unseen one."""
    return np.r_[np.bincount(codes, minlength=len(feature.levels))[: len(feature.levels)], 0]


def _rarity(counts: Ints) -> Floats:
    return (counts[:, None] < _RARE_BELOW).astype(np.float64)
