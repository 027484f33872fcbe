import pytest
import tensorflow as tf
from sklearn.model_selection import ParameterGrid
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

import casp_keras as casp
from casp_keras.policies.learned.tuning import PAPER_SPACE, _in_turns


@pytest.mark.release
def test_every_optimizer_learns_and_the_best_on_validation_is_kept():
    log = casp.generate_paper_log(400)
    space = [
        {"optimizer": ["lbfgs"]},
        {"optimizer": ["sgd"], "learning_rate": [0.03], "decay": ["inverse-time"]},
        {"loss": ["squared"], "decay": ["exponential"]},
    ]
    search = casp.tune(casp.Scheduler(form="paper", session="session", max_epochs=5), log, "duration", space=space)
    costs, validation = search.trials["validation_cost"], search.best.validation_
    assert len(costs) == 4
    assert validation.learned.cost.mean() == costs.min()
    assert costs.max() < 0.55 * validation.equal_slots.cost.mean()


@pytest.mark.release
def test_each_trial_is_a_row_of_tensorboards_hparams_also_in_a_second_search(tmp_path):
    scheduler = casp.Scheduler(form="paper", session="session", max_epochs=1, log_dir=tmp_path)
    for _ in range(2):
        search = casp.tune(scheduler, casp.generate_paper_log(20), "duration", space={"learning_rate": [0.02]})
    assert len(list(tmp_path.iterdir())) == 4
    events = EventAccumulator(str(tmp_path / "trial-004")).Reload()
    start = events.SummaryMetadata(metadata.SESSION_START_INFO_TAG).plugin_data.content
    assert metadata.parse_session_start_info_plugin_data(start).hparams["learning_rate"].number_value == 0.02
    logged = tf.make_ndarray(events.Tensors("validation_cost")[0].tensor_proto)
    assert logged == pytest.approx(search.trials["validation_cost"][1])


def test_a_short_search_of_the_papers_space_tries_every_optimizer():
    grid = list(ParameterGrid(PAPER_SPACE))
    assert len(grid) == 217
    assert {settings["optimizer"] for settings in _in_turns(grid, seed=0)[:3]} == {"sgd", "adam", "lbfgs"}


@pytest.mark.parametrize("name", ["seed", "costs__idle"])
def test_a_space_that_changes_the_validation_sessions_or_the_costs_is_refused(name):
    with pytest.raises(casp.CaspError, match="share their validation"):
        casp.tune(casp.Scheduler(), None, None, space={name: [1, 2]})
