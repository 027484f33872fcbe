"""A generated clinic with an `area` for each patient."""

import numpy as np

import casp_keras as casp

FAR = "<b>Far</b> & $x^$"
RIDGE = {"session": "date", "policies": ["ridge-saa"], "costs": casp.Costs(1, 3), "rules": casp.Rules(no_show="missed")}


def log_with_groups(seed, *, misses_more, sessions=600):
    """Those who live far away miss more often, which the model can tell from `reminded`, though not from `area`."""
    log, rng = casp.generate_clinic_log(sessions, seed=seed), np.random.default_rng([seed, 1])
    log["area"] = rng.choice([FAR, "Near", "Town", "Isle", None], len(log), p=[0.3, 0.4, 0.297, 0.002, 0.001])
    is_unreached = log["area"] == FAR if misses_more else rng.random(len(log)) < 0.3
    log["reminded"] = np.where(is_unreached, "no", "yes")
    log["missed"] = rng.random(len(log)) < np.where(is_unreached, 0.55, 0.05)
    return log[["date", "visit", "reminded", "area", "missed", "minutes"]]


def compare_groups(log, **options):
    return casp.compare(log, "minutes", group="area", test_fraction=0.75, **RIDGE, **options)
