import pytest
from sklearn.model_selection import ParameterGrid

import casp_keras as casp
from casp_keras.policies.tuning import PAPER_SPACE, _in_turns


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


def test_a_short_search_of_the_papers_space_tries_every_optimizer():
    grid = list(ParameterGrid(PAPER_SPACE))
    assert len(grid) == 217
    assert {settings["optimizer"] for settings in _in_turns(grid, seed=0)[:3]} == {"sgd", "adam", "lbfgs"}


def test_a_space_that_changes_the_validation_sessions_is_refused():
    with pytest.raises(casp.CaspError, match="share their validation"):
        casp.tune(casp.Scheduler(), None, None, space={"seed": [1, 2]})
