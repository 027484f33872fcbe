"""Manifests of older formats, brought up to date. Each format has only added to the one before."""

from typing import Any

from casp_keras.forecast.encoding import LAYOUT_KNOTS

# The ramps of position and of session size, and the mark of the last job.
_LAYOUT_EFFECTS = 2 * (len(LAYOUT_KNOTS) - 1) + 1


def upgraded(manifest: dict[str, Any]) -> dict[str, Any]:
    """With all that it lacks, in values under which the model books as it did."""
    settings = {"rules": {}, "keep": [], "drop": []} | manifest["settings"]
    state: dict[str, Any] = dict.fromkeys(("forecast_", "timezone_", "inputs", "wait_cost_range_", "importances_"))
    state["stagger_"] = None
    state |= {"classes_": [], "demand_": None, "duration_source_": None, "routine_": {"habits": {}}} | manifest["state"]
    if "encoder_" in state:
        state["encoder_"] = _upgraded_encoder(state["encoder_"])
    if (forecast := state["forecast_"]) and forecast["encoder"]:
        state["forecast_"] = forecast | {"encoder": _upgraded_encoder(forecast["encoder"])}
    return manifest | {"settings": settings, "state": state}


def _upgraded_encoder(encoder: Any) -> dict[str, Any]:
    """Formats 1 and 2 have no effect of being last, and 1 to 3 have neither words nor trees."""
    layout, no_effect = encoder["layout_effects"], [0.0] * len(encoder["intercept"])
    padded = layout + [no_effect] * (_LAYOUT_EFFECTS - len(layout))
    return {"word_effects": [[]] * len(encoder["features"]), "trees": []} | encoder | {"layout_effects": padded}
