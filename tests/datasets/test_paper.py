import numpy as np
import pandas as pd
import pytest
import tensorflow_datasets as tfds
from numpy.testing import assert_allclose

import casp_keras as casp
from casp_keras.datasets.paper import LAWS, draw_durations


@pytest.mark.parametrize("law", LAWS)
def test_each_law_has_the_papers_mean_and_deviation_plus_noise(law):
    job = pd.DataFrame({"gender": [1], "day": 10, "time_of_day": 2, "intensity": 3})
    durations = draw_durations(job, law, 200_000, np.random.default_rng(0))
    assert_allclose([durations.mean(), durations.var()], [7.3, 0.9**2 + 1 / 3], rtol=0.01)


@pytest.mark.release
@pytest.mark.parametrize(("costs", "optimum"), [((1, 1), 2.90), ((1, 5), 6.21), ((5, 1), 4.84)])
def test_the_oracle_costs_what_an_independent_program_found(costs, optimum):
    log = casp.generate_paper_log(400)
    oracle = casp.PaperOracle(costs=casp.Costs(*costs), session="session").fit(log, "duration")
    starts = oracle.schedule(log)["start_offset"].to_numpy().reshape(-1, 5)
    draws = draw_durations(log, "normal", 200, np.random.default_rng(1)).T.reshape(-1, 5)
    assert casp.simulate(np.tile(starts, (200, 1)), draws, oracle.costs).cost.mean() == pytest.approx(optimum, rel=0.02)


def test_the_builder_gives_the_generators_sessions_offline(tmp_path):
    config = casp.PaperConfig(name="small", law="beta", jobs=3, train_sessions=20, test_sessions=5)
    builder = casp.PaperAppointments(config=config, data_dir=tmp_path)
    builder.download_and_prepare()
    train = tfds.as_numpy(builder.as_dataset(split="train", batch_size=-1))
    expected = casp.generate_paper_log(20, 3, law="beta")["duration"]
    assert_allclose(train["duration"][np.argsort(train["index"])].ravel(), expected, rtol=1e-6)
    assert builder.info.splits["test"].num_examples == 5

    pairs = builder.as_dataset(split="train", as_supervised=True).batch(20)
    x, y = next(iter(tfds.as_numpy(pairs)))
    assert_allclose(x, np.stack([train[name] for name in ("gender", "day", "time_of_day", "intensity")], axis=-1))
    assert_allclose(y, train["duration"])
