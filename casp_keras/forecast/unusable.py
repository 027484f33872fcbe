"""Checks that refuse a list whose feature column the model cannot use, since its jobs would get wrong times."""

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Floats
from casp_keras.core.errors import CaspError, withholding_warnings
from casp_keras.files.cells.columns import describe_cells, distinct_labels, is_gap, to_labels
from casp_keras.files.cells.times import kind_of_times
from casp_keras.forecast.columns import DURATION
from casp_keras.forecast.encoding import FeatureEncoder
from casp_keras.forecast.features import Feature
from casp_keras.forecast.levels import Levels, is_concealed

# A feature that moves log durations by less than this leaves the times about right, whatever its cells hold.
_LEAST_EFFECT = 0.05
# One or two odd values may be a new doctor, a heavy patient or a word for "unknown".
_ODD_VALUES = 3
_BY_CHANCE = 1e-3
_OTHER_UNIT = 3.0
_OR_EMPTY = "or empty those cells to book them as average jobs"


def refuse_unusable(cells: pd.Series, encoder: FeatureEncoder, index: int) -> None:
    """Call `refuse_other_form` if the encoder's feature at this `index` matters to the times."""
    if _effect_size(encoder, index) >= _LEAST_EFFECT:
        refuse_other_form(cells, encoder.features[index])


def refuse_other_form(cells: pd.Series, feature: Feature) -> None:
    """Refuse a column whose cells are in another form or unit than the log's."""
    if feature.vocabulary is not None:
        return
    if not feature.numeric:
        refuse_all_new(cells, feature.index, feature.novelty)
        return
    with withholding_warnings():  # The warnings are given when the list is read to be booked.
        values = feature.quantities(cells)
    _refuse_unreadable(cells, values, feature)
    if feature.part is None:
        _refuse_other_unit(cells, values, feature.knots)


def refuse_all_new(cells: pd.Series, levels: Levels, novelty: float) -> None:
    """Refuse several categories of which none is known. `novelty` is the chance that a job has a new one."""
    which, distinct = distinct_labels(cells)
    labels = [label for label in distinct.iloc[np.unique(which)] if label]
    known = [name for name in levels.names if name]
    enough = 2 if len(known) == 2 else _ODD_VALUES
    if len(labels) < enough or novelty ** len(labels) > _BY_CHANCE:
        return
    if (levels.find(labels) < len(levels.names)).any() or kind_of_times(cells) is not None:  # Dates are always new.
        return
    named = [repr(name) for name in known if not is_concealed(name)]
    such_as = f", such as {', '.join(named[:3])}" if named else ""
    raise CaspError(
        f"Column {cells.name!r} must hold values that the log had{such_as}, but has only values never seen: "
        f"{describe_cells(cells, (to_labels(cells) != '').to_numpy())}. Write them as in the log, {_OR_EMPTY}."
    )


def _refuse_unreadable(cells: pd.Series, values: Floats, feature: Feature) -> None:
    unread = np.isnan(values)
    unread[unread] = ~is_gap(cells[unread])
    if unread.sum() <= np.isfinite(values).sum() or not feature.bounds:  # Format 1 took ">89" as a gap.
        return
    words = to_labels(cells[unread])
    # A log with gaps may have had its own words for them.
    allowed = _ODD_VALUES if "" in feature.levels else 1
    if words.nunique() > allowed or words.str.contains("[0-9]").any():
        form = {None: "numbers", "hour": "times of day", "minutes": "spans such as 0:35"}.get(feature.part, "dates")
        raise CaspError(
            f"Column {cells.name!r} must hold {form}, as in the log, but {describe_cells(cells, unread)}. "
            f"Write them as {form}, {_OR_EMPTY}."
        )


def _refuse_other_unit(cells: pd.Series, values: Floats, knots: list[float]) -> None:
    sizes = np.abs(values)
    far = sizes > _OTHER_UNIT * max(-knots[0], knots[-1])
    far |= (sizes > 0) & (sizes < knots[0] / _OTHER_UNIT)
    if far.sum() >= _ODD_VALUES and far.sum() > np.isfinite(values).sum() / 2:
        raise CaspError(
            f"Column {cells.name!r} must be in the log's unit, which gave numbers from {knots[0]:,.6g} to "
            f"{knots[-1]:,.6g}, but {describe_cells(cells, far)}. Convert them, or check the decimal mark (--decimal)."
        )


def _effect_size(encoder: FeatureEncoder, index: int) -> float:
    """Return about how far the feature moves a job's log duration."""
    counts = encoder.features[index].counts
    along_ramps = np.r_[0, encoder.ramp_effects[index][:, DURATION].cumsum()]
    of_levels = np.repeat(encoder.level_effects[index][:-1, DURATION], counts)
    return float(along_ramps.std() + (of_levels.std() if counts else 0))
