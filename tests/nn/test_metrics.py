import keras
import numpy as np
import pytest

from casp_keras.core.rules import NO_RULES
from casp_keras.nn.metrics import schedule_metrics
from tests.support.reference import random_case, serve_all


@pytest.mark.parametrize("seed", [1, 3, 5])
def test_metrics_are_weighted_means_over_all_batches_also_after_serialisation(seed):
    durations, allowances, costs = random_case(seed)
    weights = np.arange(1.0, len(durations) + 1)
    for metric, totals in zip(schedule_metrics(costs, NO_RULES), serve_all(allowances, durations, costs), strict=True):
        copy = keras.metrics.deserialize(keras.metrics.serialize(metric))
        for batch in np.array_split(np.arange(len(durations)), min(2, len(durations))):
            copy.update_state(durations[batch], allowances[batch], weights[batch])
        assert float(copy.result()) == pytest.approx(np.average(totals, weights=weights), rel=1e-5, abs=1e-4)
