"""How soon training comes near the oracle: python benchmarks/training.py.

Each run has a process of its own. Its clock starts with the log in memory and TensorFlow imported.
"""

import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from unittest import mock

import keras
import numpy as np
import pandas as pd
import tensorflow as tf

import casp_keras as casp
from casp_keras.datasets.paper import RANGES, draw_durations
from casp_keras.forecast.encoding import FeatureEncoder
from casp_keras.policies.learned.scheduler import Scheduler

SESSIONS, JOBS, COSTS, FEATURES = 20_000, 10, casp.Costs(1, 5), list(RANGES)
GAPS, SEEDS, BASELINE_EPOCHS = (0.02, 0.01, 0.005), range(3), 15
FUTURE = casp.generate_paper_log(400, JOBS, seed=1)
DRAWS = draw_durations(FUTURE, "normal", 200, np.random.default_rng(2)).T.reshape(-1, JOBS)


def true_cost(allowances):
    allowances = np.asarray(allowances, float).reshape(-1, JOBS)
    starts = np.tile(allowances.cumsum(axis=1) - allowances, (len(DRAWS) // len(allowances), 1))
    return casp.simulate(starts, DRAWS, COSTS).cost.mean()


class Snapshots(keras.callbacks.Callback):
    """The time and the weights before the first step and after every 50, to be scored once the clock has stopped."""

    def __init__(self):
        super().__init__()
        self.began, self.taken = time.perf_counter(), []

    def on_train_begin(self, logs=None):
        if self.model.built:
            self.take()

    def on_train_batch_end(self, batch, logs=None):
        if batch % 50 == 49:
            self.take()

    def take(self):
        self.taken.append((time.perf_counter() - self.began, self.model.get_weights()))

    def curve(self, features):
        self.take()
        costs = {}
        for seconds, weights in self.taken:
            self.model.set_weights(weights)
            costs[seconds] = true_cost(self.model(features))
        return pd.Series(costs)


def loop_loss(durations, allowances):
    wait, cost = 0.0, 0.0
    for job in range(JOBS - 1):
        late = wait + durations[:, job] - allowances[:, job]
        wait = tf.nn.relu(late)
        cost += COSTS.wait * wait + COSTS.idle * tf.nn.relu(-late)
    return cost / (COSTS.wait + COSTS.idle)


def baseline(log, seed):
    keras.utils.set_random_seed(seed)
    snapshots, columns = Snapshots(), log[FEATURES]
    x, future = (((one[FEATURES] - columns.mean()) / columns.std()).to_numpy("float32") for one in (log, FUTURE))
    y = log["duration"].to_numpy("float32").reshape(-1, JOBS)
    model = casp.ScheduleModel.dense(y, seed=seed)
    model.compile("adam", loop_loss)
    model.fit(x.reshape(SESSIONS, JOBS, -1), y, epochs=BASELINE_EPOCHS, callbacks=[snapshots], verbose=0)
    return snapshots.curve(future.reshape(-1, JOBS, len(FEATURES)))


def default(log, seed):
    encoders, fit = [], FeatureEncoder.fit
    scheduler, snapshots = Scheduler(costs=COSTS, session="session", seed=seed), Snapshots()

    def fit_and_keep(*given, **options):
        encoders.append(fit(*given, **options))
        return encoders[-1]

    with mock.patch.object(FeatureEncoder, "fit", fit_and_keep):
        scheduler.fit(log, "duration", callbacks=[snapshots])
    ended, final = time.perf_counter() - snapshots.began, true_cost(scheduler.predict(FUTURE))
    # The snapshots go with the encoder of their time, which had not seen the validation sessions.
    scheduler.encoder_ = encoders[0][0]
    return pd.concat([snapshots.curve(scheduler.encode(FUTURE)).iloc[:-1], pd.Series({ended: final})])


def run(contestant, seed):
    return contestant(casp.generate_paper_log(SESSIONS, JOBS), seed)


def main():
    oracle = casp.PaperOracle(costs=COSTS, session="session").fit(FUTURE, "duration")
    least, rows = true_cost(oracle.predict(FUTURE)), {}
    for seed in SEEDS:
        for contestant in (baseline, default):
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                gaps = pool.submit(run, contestant, seed).result() / least - 1
            reached = {f"{gap:.1%}": min(gaps.index[gaps <= gap], default=np.inf) for gap in GAPS}
            rows[contestant.__name__, seed] = reached | {"ended": gaps.index[-1], "gap %": 100 * gaps.iloc[-1]}
    table = pd.DataFrame(rows).T
    medians = table.groupby(level=0).median()
    print("Seconds until within so much of the oracle:", table.round(2), "Medians:", medians.round(2), sep="\n")
    print("Times sooner than the baseline:", (medians.loc["baseline"] / medians).iloc[1:, :3].round(2), sep="\n")


if __name__ == "__main__":
    main()
