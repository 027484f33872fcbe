"""From a table's feature columns to the numbers that the network reads."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse, special

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.errors import CaspError
from casp_keras.core.scale import DurationScale
from casp_keras.files.cells.columns import get_column
from casp_keras.forecast.boosting import YES_FROM, Tree, apply_trees
from casp_keras.forecast.columns import DURATION, NO_SHOW, SPREAD
from casp_keras.forecast.estimation import MIN_RELATIVE_SPREAD, Estimation
from casp_keras.forecast.features import Feature, one_hot, to_ramps
from casp_keras.forecast.interactions import Interaction
from casp_keras.forecast.ridge import Block, Ridge
from casp_keras.forecast.visits import Visits
from casp_keras.logs.sessions import Sessions

# The regression's time grows with the cube of its width, so the rarest levels beyond this are pooled.
MAX_LEVELS = 2500
# For the same reason, the words of all text features together get at most this many columns.
MAX_WORD_COLUMNS = 1000
# Durations often depend on a job's position and on its session's size: a busy doctor is quicker,
# and takes time over the last patient.
LAYOUT_KNOTS = (1, 2, 4, 8, 12, 16, 24, 32, 64)
# Rare and unseen levels may run longer, or less predictably. These counts bound the grades of rarity.
_RARE_BELOW = (1, 3, 10)
# The networks that a user can name to encode a column of images.
IMAGE_ENCODERS = ("default", "paper")

Encoded = NDArray[np.float32]


@dataclass(frozen=True, eq=False)
class Readings:
    """A table's feature columns as `Feature.read` and `Feature.read_words` give them.

    The `layout` is the ramps of position, those of session size, and a column that marks each session's last job.
    `visits` is there for a forecast with history.
    """

    features: list[Feature]
    codes: list[Ints]
    ramps: list[Floats]
    words: list[sparse.csr_array]
    layout: tuple[Floats, ...]
    visits: Visits | None = None

    @classmethod
    def of(cls, table: pd.DataFrame, sessions: Sessions, features: list[Feature]) -> "Readings":
        return cls.laid_out(table, layout_of(sessions.positions, sessions.sizes), features)

    @classmethod
    def laid_out(cls, table: pd.DataFrame, layout: tuple[Floats, ...], features: list[Feature]) -> "Readings":
        read = [feature.read(get_column(table, feature.name)) for feature in features]
        words = [feature.read_words(get_column(table, feature.name)) for feature in features]
        return cls(features, [codes for codes, _ in read], [ramps for _, ramps in read], words, layout)

    def __len__(self) -> int:
        return len(self.layout[0])

    def __getitem__(self, rows: Bools | Ints) -> "Readings":
        codes = [codes[rows] for codes in self.codes]
        ramps = [ramps[rows] for ramps in self.ramps]
        words = [words[rows] for words in self.words]
        visits = None if self.visits is None else self.visits[rows]
        return Readings(self.features, codes, ramps, words, tuple(part[rows] for part in self.layout), visits)

    def with_column_of(self, others: "Readings", name: str) -> "Readings":
        """Return these readings with one column taken from `others`, which has as many rows."""
        sources = list(enumerate(others if feature.name == name else self for feature in self.features))
        parts = {part: [getattr(one, part)[index] for index, one in sources] for part in ("codes", "ramps", "words")}
        return replace(self, **parts)  # type: ignore[arg-type]

    def without_layout(self) -> "Readings":
        return replace(self, layout=tuple(0 * part for part in self.layout))

    def indicators(self) -> list[Bools | Floats]:
        """Return two blocks for each feature: its indicated levels one-hot, then its ramps."""
        blocks: list[Bools | Floats] = []
        for feature, codes, ramps in zip(self.features, self.codes, self.ramps, strict=True):
            blocks += [codes[:, None] == np.arange(feature.indicated), ramps]
        return blocks

    def answers(self) -> Bools:
        """Return the indicators and the layout as the (rows, questions) yes-or-no answers that the trees read."""
        return np.hstack([part > YES_FROM for part in (*self.indicators(), *self.layout)])

    def matrix(self, *, layout: int) -> sparse.csr_array:
        """Return a design matrix: ones, all levels one-hot, all ramps, and the first `layout` parts of the layout."""
        levels = [one_hot(codes, len(one.levels)) for one, codes in zip(self.features, self.codes, strict=True)]
        blocks = [np.ones((len(self), 1)), *levels, *self.ramps, *self.layout[:layout]]
        return sparse.hstack([sparse.csr_array(block) for block in blocks], format="csr")


@dataclass(frozen=True, eq=False)
class FeatureEncoder:
    """An encoder of a job as its log expected duration, its log relative spread, and its indicators.

    The first two come from regressions, so that even a category seen three times is of use.
    They are sums of `intercept`, `layout_effects`, one row of `level_effects` per feature (the
    last is for unseen levels), `ramp_effects` and `word_effects`. Each has two columns: log duration and
    spread. The `interactions` add to log duration, and `trees` has a list for each of the two.

    For a log with no-shows there is a third column, their log odds, and the encoding has their
    chance in third place.
    """

    features: list[Feature]
    intercept: Floats
    layout_effects: Floats
    level_effects: list[Floats]
    ramp_effects: list[Floats]
    word_effects: list[Floats]
    interactions: list[Interaction]
    trees: list[list[Tree]]
    spread: float

    @classmethod
    def fit(
        cls, readings: Readings, durations: Floats, folds: Ints, missed: Bools | None = None, *, boosted: bool = False
    ) -> tuple["FeatureEncoder", Encoded]:
        """Fit on the rows whose fold is not negative, and encode all rows.

        No row's encoding uses a duration from its own fold. The network therefore trains on
        estimates that are as wrong as they will be for new jobs.
        """
        booked = np.flatnonzero(folds >= 0)
        used = booked if missed is None else booked[~missed[booked]]
        if not durations[used].any():
            raise CaspError(
                "Learning needs a job that took time, but the training sessions have none. Use a longer log."
            )
        answers = readings.answers()[used] if boosted else np.empty((len(used), 0), bool)
        used_codes = [codes[used] for codes in readings.codes]
        found = Estimation.fit(
            Ridge(_design(readings, used), folds[used]), durations[used], used_codes, answers, folds[used]
        )
        location = found.location
        dispersion = found.dispersion
        total = np.minimum(durations[used], DurationScale.of(durations[used]).longest).sum()
        to_mean = np.log(total / np.exp(location.held_out).sum())
        location.coefficients[0] += to_mean

        effects = [
            _split_effects(readings, used, location.coefficients),
            _split_effects(readings, used, dispersion.coefficients, folds[used]),
        ]
        if missed is not None:
            odds, log_odds = Ridge(_design(readings, booked), folds[booked]).fit_logistic(missed[booked])
            effects.append(_split_effects(readings, booked, odds))
        encoder = cls(
            readings.features,
            intercept=np.concatenate([one.intercept for one in effects]),
            layout_effects=np.column_stack([one.layout for one in effects]),
            level_effects=_side_by_side([one.levels for one in effects]),
            ramp_effects=_side_by_side([one.ramps for one in effects]),
            word_effects=_side_by_side([one.words for one in effects]),
            interactions=found.interactions,
            trees=[location.trees, dispersion.trees],
            spread=found.spread,
        )
        estimates = np.empty((len(folds), len(effects)))
        unused = np.setdiff1d(np.arange(len(folds)), used, assume_unique=True)
        estimates[unused] = encoder.estimates(readings[unused])
        estimates[used, DURATION] = location.held_out + to_mean
        estimates[used, SPREAD] = dispersion.held_out
        if missed is not None:
            estimates[booked, NO_SHOW] = log_odds
        return encoder, _assemble(estimates, readings)

    def encode(self, readings: Readings, estimates: Floats | None = None) -> Encoded:
        """Return the network's (rows, width) inputs. Give the rows' `estimates` if they are at hand."""
        return _assemble(self.estimates(readings) if estimates is None else estimates, readings)

    def with_wait_costs(self, encoded: Encoded, wait_costs: Floats | float) -> Encoded:
        """Return the encoding with each row's wait cost inserted after its estimates."""
        return np.insert(encoded, len(self.intercept), wait_costs, axis=1)

    @property
    def has_no_shows(self) -> bool:
        return len(self.intercept) > NO_SHOW

    @property
    def has_words(self) -> bool:
        return any(len(effects) for effects in self.word_effects)

    @property
    def has_layout_effects(self) -> bool:
        """Whether position or session size moves the estimated durations by 5% or more."""
        by_position, by_size = np.split(self.layout_effects[:-1, DURATION], 2)
        return bool(np.abs([by_position.cumsum(), by_size.cumsum()]).max() >= 0.05)

    def estimates(self, readings: Readings) -> Floats:
        """Return (rows, 2 or 3) estimates: log expected duration, relative spread, and any log odds of a no-show."""
        estimates = sum(self._each_effect(readings), self.intercept)
        estimates[:, DURATION] += sum(interaction.apply(readings.codes) for interaction in self.interactions)
        if any(self.trees):
            answers = readings.answers()
            estimates[:, [DURATION, SPREAD]] += np.column_stack([apply_trees(trees, answers) for trees in self.trees])
        return estimates

    def effects(self, readings: Readings) -> Floats:
        """Return what the layout and each feature add, as (1 + features, rows, 2 or 3), without pairs and trees."""
        return np.stack(list(self._each_effect(readings)))

    def _each_effect(self, readings: Readings) -> Iterator[Floats]:
        yield self.effects_of_layout(readings)
        for index, codes in enumerate(readings.codes):
            of_ramps = readings.ramps[index] @ self.ramp_effects[index]
            yield self.level_effects[index][codes] + of_ramps + readings.words[index] @ self.word_effects[index]

    def effects_of_layout(self, readings: Readings) -> Floats:
        return np.hstack(readings.layout) @ self.layout_effects

    def widened(self, factor: float) -> "FeatureEncoder":
        """Return an encoder that gives every job this multiple of its spread."""
        factors = np.where(np.arange(len(self.intercept)) == SPREAD, factor, 1.0)
        lists = ("level_effects", "ramp_effects", "word_effects")
        changes: dict[str, Any] = {name: [effects * factors for effects in getattr(self, name)] for name in lists}
        changes |= {name: getattr(self, name) * factors for name in ("intercept", "layout_effects")}
        trees = [Tree(tree.columns, [factor * leaf for leaf in tree.leaves]) for tree in self.trees[SPREAD]]
        return replace(self, trees=[self.trees[DURATION], trees], **changes)

    def without_estimates(self) -> "FeatureEncoder":
        """Return an encoder whose first two columns are 0, for a network that learns from the indicators alone."""
        levels, ramps, words = (
            [0 * one[:, :NO_SHOW] for one in effects]
            for effects in (self.level_effects, self.ramp_effects, self.word_effects)
        )
        layout = 0 * self.layout_effects[:, :NO_SHOW]
        return FeatureEncoder(self.features, np.array([0.0, 1.0]), layout, levels, ramps, words, [], [], self.spread)

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "FeatureEncoder":
        shape = -1, len(config["intercept"])
        return cls(
            [Feature.from_config(feature) for feature in config["features"]],
            np.array(config["intercept"]),
            np.array(config["layout_effects"]),
            [np.reshape(effects, shape) for effects in config["level_effects"]],
            [np.reshape(effects, shape) for effects in config["ramp_effects"]],
            [np.reshape(effects, shape) for effects in config["word_effects"]],
            [Interaction(**interaction) for interaction in config["interactions"]],
            [[Tree(**tree) for tree in trees] for trees in config["trees"]],
            config["spread"],
        )


def layout_of(positions: Ints, sizes: Ints) -> tuple[Floats, ...]:
    """Return the `Readings.layout` of jobs at these positions, counted from 1, in sessions of these sizes."""
    by_count = to_ramps(np.arange(sizes.max() + 1), LAYOUT_KNOTS)
    return by_count[positions], by_count[sizes], 1.0 * (positions == sizes)[:, None]


def learn_features(
    table: pd.DataFrame, names: Sequence[Hashable], categories: Sequence[Hashable] = (), text: Sequence[Hashable] = ()
) -> list[Feature]:
    """Describe the named columns, keeping the commonest `MAX_LEVELS` levels among them all."""
    features: list[Feature] = []
    for name in names:
        if name in text:
            features.append(Feature.of_text(get_column(table, name), MAX_WORD_COLUMNS // len(text)))
        else:
            features += Feature.of_column(get_column(table, name), is_category=name in categories)
    counts = np.array([count for feature in features for count in feature.counts], dtype=np.intp)
    owners = np.repeat(np.arange(len(features)), [len(feature.counts) for feature in features])
    kept = np.bincount(owners[np.argsort(-counts, kind="stable")[:MAX_LEVELS]], minlength=len(features))
    return [feature.with_levels(count) for feature, count in zip(features, kept, strict=True)]


def _assemble(estimates: Floats, readings: Readings) -> Encoded:
    log_spread = np.log(np.maximum(estimates[:, SPREAD], MIN_RELATIVE_SPREAD))
    leading = np.c_[estimates[:, DURATION], log_spread, special.expit(estimates[:, NO_SHOW:])]
    return np.concatenate([leading, *readings.indicators()], axis=1, dtype=np.float32)


def _design(readings: Readings, used: Ints) -> list[Block]:
    """Return the regression's blocks: an intercept and the layout, then each feature's levels, rarity, ramps, words."""
    blocks: list[Block] = [np.ones((len(used), 1)), *(ramps[used] for ramps in readings.layout)]
    for feature, codes, ramps, words in zip(
        readings.features, readings.codes, readings.ramps, readings.words, strict=True
    ):
        others = np.maximum(_counts(feature, codes[used]) - 1, 0)
        rarity = sparse.csr_array(_rarity(others))[codes[used]]
        blocks += [one_hot(codes[used], len(feature.levels)), rarity, ramps[used], words[used]]
    return blocks


class _Effects(NamedTuple):
    """What one regression found. The lists have an entry for each feature."""

    intercept: Floats
    layout: Floats
    levels: list[Floats]
    ramps: list[Floats]
    words: list[Floats]


def _split_effects(readings: Readings, used: Ints, coefficients: list[Floats], folds: Ints | None = None) -> _Effects:
    """Sort the coefficients of the blocks of `_design` into the intercept, the layout's effects and each feature's.

    Give `folds` for a regression on held-out errors. A new job has one more job of its level to learn from than a
    logged one had, and the errors of a level that lies in a single fold were those of an unseen level.
    """
    intercept, position, size, last, *of_features = coefficients
    effects = _Effects(intercept, np.r_[position, size, last], [], [], [])
    blocks = iter(of_features)
    for feature, codes in zip(readings.features, readings.codes, strict=True):
        levels, rarity, ramps, words = islice(blocks, 4)
        levels = np.r_[levels, 0.0]
        counts = _counts(feature, codes[used])
        if folds is None:
            counts = np.maximum(counts - 1, 0)
        else:
            once_per_fold = [np.unique(codes[used][folds == fold]) for fold in np.unique(folds)]
            levels *= _counts(feature, np.concatenate(once_per_fold)) > 1
        effects.levels.append(levels + _rarity(counts) @ rarity)
        effects.ramps.append(ramps)
        effects.words.append(words)
    return effects


def _side_by_side(regressions: list[list[Floats]]) -> list[Floats]:
    """Join the regressions' effects into one array for each feature, with a column for each regression."""
    return [np.column_stack(columns) for columns in zip(*regressions, strict=True)]


def _counts(feature: Feature, codes: Ints) -> Ints:
    """Count how often each level occurs, and append 0 for the unseen level."""
    return np.r_[np.bincount(codes, minlength=len(feature.levels))[: len(feature.levels)], 0]


def _rarity(counts: Ints) -> Floats:
    return (counts[:, None] < _RARE_BELOW).astype(np.float64)
