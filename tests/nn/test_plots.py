import keras
import numpy as np
import pytest
from numpy.testing import assert_allclose
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import casp_keras as casp

# The allowances are the one feature. The second session has padding and a no-show.
X = np.array([[10, 10, 10, 10], [6, 8, 9, 0]], np.float32)[:, :, None]
Y = casp.Rules(no_show=[[0, 0, 0, 0], [1, 0, 0, 0]]).stack([[12, 5, 9, 7], [0, 4, 3, -1]])


def fit(plots, epochs):
    model = keras.Sequential([keras.layers.Dense(1, kernel_initializer="ones")])
    model.compile(keras.optimizers.SGD(0.0), casp.LindleyPinballLoss())
    model.fit(X, Y, epochs=epochs, callbacks=[plots], verbose=0)
    return plots


def steps_drawn(logs):
    events = EventAccumulator(str(logs / "validation")).Reload()
    return [[one.step for one in events.Tensors(f"schedule/{tag}")] for tag in ("timeline", "allowances_by_position")]


def test_it_draws_the_models_schedule_ever_less_often_and_at_the_end(tmp_path):
    plots = fit(casp.SchedulePlots(tmp_path, (X, Y), turnover=1, unit="s"), epochs=5)
    assert steps_drawn(tmp_path) == [[0, 1, 3, 4]] * 2
    assert len(list((tmp_path / "validation").iterdir())) == 1
    served, waiting, idle = plots.timeline().axes[0].containers
    assert_allclose([bar.get_x() for bar in served], [0, 13, 20, 30])
    assert_allclose([[bar.get_width() for bar in bars] for bars in (waiting, idle)], [[0, 3, 0, 0], [0, 0, 1, 0]])
    times, slack = plots.allowances_by_position().axes
    assert_allclose([line.get_ydata() for line in times.lines], [[8, 9, 10], [6, 4.5, 9]])
    assert_allclose(slack.containers[0].datavalues, [2, 4.5, 1])


@pytest.mark.slow
def test_a_scheduler_with_logs_draws_too(fitted, clinic, tmp_path):
    casp.Scheduler(**fitted.get_params(deep=False) | {"max_epochs": 1, "log_dir": tmp_path}).fit(clinic[0], "minutes")
    assert steps_drawn(tmp_path) == [[0]] * 2


def test_misuse_is_named(tmp_path):
    with pytest.raises(casp.CaspError, match=r"must be \(x, y\)"):
        casp.SchedulePlots(tmp_path, X)
    with pytest.raises(casp.CaspError, match="callback first"):
        casp.SchedulePlots(tmp_path, (X, Y)).timeline()
