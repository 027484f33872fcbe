import numpy as np
import pytest

from casp_keras.experiments.pretraining import STAGES, pretrain
from casp_keras.nn.model import PlannerModel
from tests.support.planned import Problem


@pytest.mark.release
def test_a_short_pretraining_brings_a_new_planner_near_saa():
    def gap():
        return np.mean([Problem.plain(seed, 12).gap(planner, 4000) for seed in range(8)])

    planner = PlannerModel()
    before = gap()
    pretrain(planner, STAGES[0]._replace(steps=300), verbose=0)
    assert gap() < 0.02 < before
