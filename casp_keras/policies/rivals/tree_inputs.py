"""Features as trees take them best: a few ordered columns rather than many indicators."""

from dataclasses import dataclass

import numpy as np
from sklearn.preprocessing import TargetEncoder

from casp_keras.core.arrays import Floats, Ints
from casp_keras.forecast.encoding import Readings

_ENOUGH_TO_RANK = 10


@dataclass(frozen=True, eq=False)
class TreeInputs:
    """Each feature's columns for trees: its level's mean target (cross-fitted if rare), its level, and any rank."""

    means: TargetEncoder
    layout: bool

    @classmethod
    def fit(cls, readings: Readings, target: Floats, folds: Ints, *, layout: bool) -> tuple["TreeInputs", Floats]:
        def means(rows: Ints | slice) -> TargetEncoder:
            return TargetEncoder(target_type="continuous").fit(codes[rows], target[rows])

        codes = _codes(readings)
        inputs = cls(means(slice(None)), layout)
        encoded = inputs.encode(readings)
        # Cross-fitting only adds noise to the mean of a level with many jobs, which cannot leak much.
        rare = np.column_stack([np.bincount(column)[column] < _ENOUGH_TO_RANK for column in codes.T])
        for fold in np.unique(folds):
            inside = folds == fold
            held_out = means(np.flatnonzero(~inside)).transform(codes[inside])
            encoded[inside, : codes.shape[1]] = np.where(rare[inside], held_out, encoded[inside, : codes.shape[1]])
        return inputs, encoded

    def encode(self, readings: Readings) -> Floats:
        codes = _codes(readings)
        ordered = [*readings.ramps, *(readings.layout if self.layout else ())]
        ranks = [ramps.sum(axis=1) for ramps in ordered if ramps.shape[1]]
        return np.column_stack([self.means.transform(codes), codes, *ranks])


def _codes(readings: Readings) -> Ints:
    return np.column_stack(readings.codes or [np.zeros(len(readings), dtype=np.intp)])
