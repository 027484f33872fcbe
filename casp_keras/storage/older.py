"""Manifests of older formats, brought up to date."""

from dataclasses import asdict
from typing import Any

import numpy as np

from casp_keras.core.arrays import PADDING
from casp_keras.forecast.callers.demand import Demand
from casp_keras.forecast.callers.traits import ALWAYS_COMES, by_column
from casp_keras.forecast.columns import DURATION
from casp_keras.forecast.encoding import LAYOUT_KNOTS, FeatureEncoder
from casp_keras.forecast.features import to_ramps
from casp_keras.forecast.levels import Levels
from casp_keras.forecast.words import Vocabulary

# The ramps of position and of session size, and the mark of the last job.
_LAYOUT_EFFECTS = 2 * (len(LAYOUT_KNOTS) - 1) + 1
_FIRST_TO_CONCEAL = 7


def upgraded(manifest: dict[str, Any]) -> dict[str, Any]:
    """Return the manifest with all that its format lacks, in values under which the model books as it did."""
    if manifest["format_version"] >= _FIRST_TO_CONCEAL:
        return manifest
    settings = {"rules": {}, "keep": [], "drop": []} | manifest["settings"]
    state: dict[str, Any] = dict.fromkeys(("forecast_", "timezone_", "inputs", "wait_cost_range_", "importances_"))
    state["stagger_"] = None
    state |= {"classes_": [], "demand_": None, "duration_source_": None, "routine_": {"habits": {}}} | manifest["state"]
    if "means_" in state:  # How many rows had each category is not known, so all are concealed.
        levels = Levels.concealing(list(state["means_"]), [1] * len(state["means_"]))
        state["means_"] = dict(zip(levels.names, state["means_"].values(), strict=True))
        state["salt_"] = levels.salt
    if "encoder_" in state:
        state["encoder_"] = _upgraded_encoder(state["encoder_"])
    if (forecast := state["forecast_"]) and forecast["encoder"]:
        state["forecast_"] = forecast | {"encoder": _upgraded_encoder(forecast["encoder"])}
    if forecast and state["demand_"] is None and "longest_session_" in state:
        encoder = FeatureEncoder.from_config(state["forecast_"]["encoder"] or state["encoder_"])
        state["demand_"] = asdict(_assumed_demand(encoder, forecast["bias"], state["longest_session_"]))
    return manifest | {"settings": settings, "state": state}


def _assumed_demand(encoder: FeatureEncoder, bias: float, longest_session: int) -> Demand:
    """Assume a demand for formats 3 and 4, which hold none: sessions over half the longest, and one middling job."""
    estimates = encoder.intercept.copy()
    for feature, levels, ramps in zip(encoder.features, encoder.level_effects, encoder.ramp_effects, strict=True):
        estimates += np.dot(feature.counts, levels[:-1]) / max(sum(feature.counts), 1)
        if feature.numeric:
            estimates += to_ramps(np.array([feature.middle]), feature.knots)[0] @ ramps
    estimates[DURATION] += bias
    job = np.column_stack([*by_column(estimates[None], ALWAYS_COMES), [PADDING]])
    return Demand(np.arange(longest_session // 2 + 1, longest_session + 1), job, None)


def _upgraded_encoder(encoder: Any) -> dict[str, Any]:
    """Conceal an encoder and fill it in. Formats 1 and 2 lack the last job's effect, and 1 to 3 words and trees."""
    layout = encoder["layout_effects"]
    no_effect = [0.0] * len(encoder["intercept"])
    padded = layout + [no_effect] * (_LAYOUT_EFFECTS - len(layout))
    features = [_concealed(feature) for feature in encoder["features"]]
    lacking: dict[str, Any] = {"word_effects": [[]] * len(features), "trees": []}
    return lacking | encoder | {"layout_effects": padded, "features": features}


def _concealed(feature: dict[str, Any]) -> dict[str, Any]:
    """Conceal a feature's rare levels, its aliases and its words. Rounding its knots would change its times."""
    levels = Levels.concealing(feature["levels"], feature["counts"], numeric=feature["numeric"])
    words = feature.get("vocabulary")
    return feature | {
        "levels": levels.names,
        "salt": levels.salt,
        "aliases": levels.conceal_aliases(feature.get("aliases", {}), feature["levels"]),
        "vocabulary": words and asdict(Vocabulary.of_runs(**words)),
    }
