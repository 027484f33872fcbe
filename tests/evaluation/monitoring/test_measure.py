import numpy as np
import pandas as pd

from casp_keras.evaluation.monitoring.measure import RISKS, Measure, Risk


def alarm_rate(sessions, learned_from, shared=0.0):
    """Scores of 12 jobs a session with no change, from models that err as their own logs make them."""
    rng, alarms = np.random.default_rng(0), []
    for _ in range(400):
        scores = rng.normal(0, 1, (sessions, 12)) + rng.normal(0, shared, (sessions, 1))
        gaps = (scores + rng.normal(0, learned_from**-0.5)).sum(axis=1)
        sums = pd.DataFrame({"jobs": 12.0, "observed": gaps, "expected": 0.0, "gap": gaps, "variance": 12.0})
        measure = Measure(topic="", name="", unit="cost", sums=sums, learned_from=learned_from, matters=0.0)
        alarms.append(measure.check(Risk(0.025, 0.025)).status == "changed")
    return np.mean(alarms)


def test_the_checks_share_an_error_rate_below_one_in_twenty():
    assert np.sum(list(RISKS.values())) < 0.05


def test_the_models_own_error_raises_no_alarm_however_long_the_log():
    assert alarm_rate(1000, learned_from=300) < 0.07


def test_slow_days_that_the_model_does_not_know_of_raise_no_alarm():
    assert alarm_rate(30, learned_from=10_000, shared=0.7) < 0.07
