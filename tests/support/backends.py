"""What Keras's present backend gives on fixed inputs: `python -m tests.support.backends core|rest FILE.npz`."""

import sys
from pathlib import Path

import keras
import numpy as np
import pandas as pd

import casp_keras as casp

_rng = np.random.default_rng(0)
X = _rng.normal(size=(6, 7, 3)).astype("float32")
Y = _rng.gamma(4, 3, (6, 7)).astype("float32")
Y[:3, 5:] = -1
X[Y < 0] = 0


def losses():
    """Return losses, for each way in which the recursion runs."""
    rng = np.random.default_rng(1)
    found = {}
    for name, jobs, servers in [("short", 7, 1), ("long", 40, 1), ("queue", 7, 3)]:
        durations = rng.gamma(4, 3, (4, jobs))
        durations[0, -2:] = -1
        stacked = casp.Rules(no_show=rng.random(durations.shape) < 0.2).stack(durations)
        allowances = rng.uniform(5, 20, (4, jobs, 1)) / servers
        loss = casp.LindleyPinballLoss(1, 2, overtime_cost=3, session_length=30, turnover=1, servers=servers)
        scaling = keras.layers.Dense(1, kernel_initializer="ones")
        model = keras.Sequential([keras.Input((jobs, 1)), scaling])
        model.compile("sgd", loss)
        found[f"{name} loss"] = model.train_on_batch(allowances, stacked)
        found[f"{name} gradient"] = np.concatenate([weight.ravel() for weight in model.get_weights()])
    return found


def trained(model, x, name):
    """Take one step down the gradient, and return the loss and the allowances after it."""
    rng = np.random.default_rng(2)
    for weight in model.trainable_weights:
        weight.assign(rng.normal(0, 0.1, weight.shape))
    model.compile(keras.optimizers.SGD(0.001), casp.LindleyPinballLoss(idle_cost=2), metrics=[casp.MeanCost()])
    return {f"{name} loss": model.train_on_batch(x, Y), f"{name} allowances": model.predict_on_batch(x)}


def core():
    planner = casp.ScheduleModel.pretrained(idle_cost=2)
    planner.trainable = False
    layers = [keras.Input((None, 3)), keras.layers.Masking(), keras.layers.Dense(4), casp.QuantileHead(Y), planner]
    lists = {"mean": Y, "std": np.abs(Y) / 3, "no_show": 0.1, "overtime_cost": 2, "session_length": 40}
    found = {f"planner for {n}": casp.ScheduleModel.pretrained(servers=n).predict(lists, verbose=0) for n in (1, 3)}
    return found | losses() | trained(keras.Sequential(layers), X, "head")


def rest():
    padded = np.where(Y[..., None] < 0, np.nan, X)
    dense = casp.ScheduleModel.dense(session_length=40)
    dense.adapt(padded, Y)
    dense.build(X.shape)
    queue = casp.ScheduleModel.dense(Y, servers=2)
    queue.build(X.shape)
    queue.set_weights([0 * one + 0.01 if one.ndim == 2 and len(one) != 2 else one for one in queue.get_weights()])
    images = {"images": np.random.default_rng(3).integers(256, size=(6, 7, 50, 50, 1), dtype="uint8")}
    cnn = keras.saving.load_model(Path(__file__).parents[2] / "saved_models" / "cnn" / "model.keras", compile=False)
    jobs = pd.DataFrame({"low": [10, 20, 5], "high": [20, 50, 9]})
    found = {
        "queue": queue(padded),
        "cnn": cnn.predict(images | {"features": padded}, verbose=0)["allowances"],
        "plan": casp.plan(jobs, quantiles={0.1: "low", 0.9: "high"}, rooms=2)["allowance"],
        "waiting and idle": casp.waiting_and_idle(Y, np.full(Y.shape, 10.0)),
    }
    new = casp.ScheduleModel.cnn(Y)
    new.compile("adam", casp.LindleyPinballLoss())
    found["cnn trains"] = np.isfinite(new.fit(images | {"features": padded}, Y, epochs=2, verbose=0).history["loss"])
    return found | trained(dense, padded, "dense")


if __name__ == "__main__":
    values = {"core": core, "rest": rest}[sys.argv[1]]()
    np.savez(sys.argv[2], backend=keras.backend.backend(), **values)
