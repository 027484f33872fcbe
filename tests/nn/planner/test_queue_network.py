import keras
import numpy as np
import pytest
from numpy.testing import assert_allclose

import casp_keras as casp
from tests.support.planned import Problem

LIST = {"mean": [[30, 10, 25, 20, 40, 15]], "std": [[9, 2, 10, 4, 12, 3]], "idle_cost": 2}


@pytest.fixture(scope="module")
def for_two():
    return casp.ScheduleModel.pretrained(servers=2)


def test_certain_jobs_are_booked_for_when_a_server_is_free(for_two):
    assert_allclose(for_two(LIST | {"std": [[0] * 6]}), [[0, 10, 20, 5, 15, 15]], atol=1e-3)


def test_the_times_follow_the_unit_and_no_padding_moves_them(for_two):
    padded = {name: 60 * np.insert(np.array(LIST[name], float), [0, 6], np.nan, axis=1) for name in ("mean", "std")}
    assert_allclose(for_two(LIST | padded), 60 * np.insert(for_two(LIST), [0, 6], 0, axis=1), rtol=1e-3, atol=0.01)


def test_predict_and_a_keras_file_give_the_times_of_a_call(for_two, tmp_path):
    for_two.save(tmp_path / "planner.keras")
    loaded = keras.saving.load_model(tmp_path / "planner.keras")
    assert_allclose(loaded.predict(LIST, verbose=0), for_two(LIST), rtol=1e-4)


@pytest.mark.parametrize("servers", [2, 4])
@pytest.mark.parametrize(("problem", "limit"), [(Problem.plain, 0.01), (Problem.with_rules, 0.02)])
def test_it_costs_little_more_than_descent_on_laws_that_it_never_saw(problem, limit, servers):
    planner = casp.ScheduleModel.pretrained(servers=servers)
    assert np.mean([problem(seed, 14).shared_by(servers).gap(planner, 4000) for seed in range(8)]) < limit
