import numpy as np
import pytest
import tensorflow as tf

import casp_keras as casp
from casp_keras.core.quantiles import LEVELS

THREE = {"mean": [[20, 30, 10]], "std": [[5, 8, 2]]}
RISING = np.tile(np.linspace(5, 30, len(LEVELS)), (1, 3, 1))


def changed(place, value):
    quantiles = RISING.copy()
    quantiles[0, 1, place] = value
    return {"quantiles": quantiles}


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (np.ones((1, 3)), "takes a dict"),
        ({"mean": [[1, 2]]}, "but got 'mean'"),
        (THREE | {"noshow": 0.1}, "'noshow'"),
        (THREE | {"quantiles": RISING}, "or with 'quantiles'"),
        ({"mean": [20, 30], "std": [1, 1]}, "a row for each session"),
        (THREE | {"std": [[5, 8]]}, r"std must have shape \(sessions, jobs\), which is \(1, 3\)"),
        (THREE | {"idle_cost": [1, 2]}, "idle_cost must have shape"),
        (THREE | {"std": [["a", "b", "c"]]}, "array of numbers"),
        (THREE | {"std": np.ones((1, 3), "timedelta64[s]")}, "plain numbers in one unit"),
        ({"mean": [[1, 2], [3]], "std": 1}, "pad shorter sessions"),
        (THREE | {"std": None}, "but got 'mean'"),
        ({"quantiles": RISING[:, :, :9]}, "levels"),
        (THREE | {"std": [[5, -8, 2]]}, r"std\[0, 1\] is -8"),
        (THREE | {"std": [[5, np.nan, 2]]}, r"std\[0, 1\] is nan"),
        (THREE | {"mean": [[20, 30, -10]]}, r"mean\[0, 2\] is -10"),
        (THREE | {"mean": [[20, np.inf, 10]]}, "is inf"),
        (THREE | {"mean": [[0, 30, 10]]}, "mean of 0"),
        (THREE | {"mean": [[20, np.nan, 10]]}, "Padding must come before or after"),
        (changed(5, 1), r"must not fall.*quantiles\[0, 1\]"),
        (changed(0, -2), "0 or more"),
        (changed(0, np.nan), "finite"),
        (changed(6, np.nan), "finite"),
        (THREE | {"no_show": [[0, 15, 0]]}, "from 0 to 1"),
        (THREE | {"wait_cost": -1}, "wait cost"),
        (THREE | {"idle_cost": [np.nan]}, r"idle_cost\[0\] is nan"),
        (THREE | {"overtime_cost": 2}, "needs a finite session length.*not given"),
        (THREE | {"correlation": -0.2}, "correlation"),
    ],
)
def test_nonsense_is_refused_by_name(planner, inputs, message):
    for use in (planner, planner.predict, planner.fit):
        with pytest.raises(casp.CaspError, match=message):
            use(inputs)


def test_in_a_graph_only_the_list_with_nonsense_gets_nan(planner):
    allowances = tf.function(planner)({"mean": tf.ones((2, 3)), "std": tf.constant([[1.0, -1, 1], [1, 1, 1]])})
    assert np.isnan(allowances).tolist() == [[True] * 3, [False] * 3]


@pytest.mark.parametrize(
    ("changes", "trait"),
    [
        ({"mean": np.ones((1, 600)), "std": 0.5}, "jobs"),
        (
            {"mean": np.ones((1, 70)), "std": 0.5, "overtime_cost": 1, "session_length": 80, "correlation": 0.2},
            "at once",
        ),
        ({"idle_cost": 500}, "idle time over"),
        ({"idle_cost": 0}, "no idle cost"),
        ({"idle_cost": 0.001}, "waiting over"),
        ({"wait_cost": 0}, "no wait cost"),
        ({"overtime_cost": 1000, "session_length": 60}, "overtime"),
        ({"no_show": [[0, 1, 0]]}, "no-show"),
        ({"correlation": 1}, "correlation"),
        ({"std": [[5, 800, 2]]}, "times its mean"),
    ],
)
def test_a_list_unlike_those_of_training_gets_times_and_a_warning(planner, changes, trait):
    with pytest.warns(casp.CaspWarning, match=trait):
        allowances = planner(THREE | changes).numpy()
    assert (np.isfinite(allowances) & (allowances >= 0)).all()
