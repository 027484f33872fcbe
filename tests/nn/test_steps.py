import keras
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import casp_keras as casp
from casp_keras.data.sessions import Sessions
from casp_keras.nn.batches import Batches, Deck, plan_buckets
from casp_keras.nn.cluster import Cluster
from casp_keras.nn.gradient import Architecture, gradient_for
from casp_keras.nn.loss import cost_arguments
from casp_keras.nn.steps import Stepper
from tests.warned import allows

COSTS = casp.Costs(1, 3, overtime=2, session_length=60)


def make(lengths, optimizer="adam"):
    rng, sessions = np.random.default_rng(0), Sessions.from_lengths(lengths)
    encoded, durations = rng.normal(size=(sum(lengths), 5)).astype(np.float32), rng.gamma(4, 2.5, sum(lengths))
    targets = casp.Rules(no_show=rng.random(len(durations)) < 0.1, wait_cost=rng.uniform(0, 3, len(durations)))
    model = casp.ScheduleModel.dense(durations, penalty=0.01, session_length=60)
    model.build((None, None, 5))
    rule = keras.optimizers.Adam(0.01) if optimizer == "adam" else keras.optimizers.SGD(0.01, momentum=0.9)
    model.compile(rule, casp.LindleyPinballLoss(**cost_arguments(COSTS), turnover=2), loss_weights=[0.1])
    stepper = Stepper(model, Cluster(), loss="pinball", loss_weight=0.1, costs=COSTS, turnover=2, optimizer=optimizer)
    return stepper, sessions, encoded, targets.stack(durations)[0]


@pytest.mark.parametrize("optimizer", ["adam", "sgd"])
def test_steps_are_those_of_keras(optimizer):
    stepper, sessions, encoded, targets = make([3, 12, 7, 9] * 5, optimizer)
    batches = Deck(sessions, plan_buckets(sessions.lengths)).draw(np.random.default_rng(0), 0.5, steps=6)
    stepper.train(stepper.gradient.table(encoded, targets), batches)

    plain, path = make([3, 12, 7, 9] * 5, optimizer)[0], []
    for rows in batches.rows[0]:
        plain.model.train_on_batch(Sessions(rows).pad(encoded, np.nan), Sessions(rows).pad(targets))
        path.append(plain.weights)
    assert np.abs(path[-1] - path[0]).max() > 0.01
    assert_allclose(stepper.state[0], path[-1], atol=2e-5)
    assert_allclose(stepper.weights, np.mean(path, axis=0), atol=2e-5)


def test_buckets_give_the_simulators_costs_and_the_gradient_of_one_padded_batch():
    stepper, sessions, encoded, targets = make([5, 8, 2] * 4 + [50, 60])
    table, buckets = stepper.gradient.table(encoded, targets), plan_buckets(sessions.lengths)
    assert [bucket.width for bucket in buckets] == [64, 12]
    allowances, padded = stepper.model.allowances_of(encoded, sessions), sessions.pad(targets)
    rules = casp.Rules(no_show=padded[:, :, 1] > 0, wait_cost=padded[:, :, 2], turnover=2)
    outcome = casp.simulate(allowances.cumsum(axis=1) - allowances, padded[:, :, 0], COSTS, rules=rules)
    expected = np.c_[outcome.cost, outcome.waiting.sum(axis=1), outcome.idle.sum(axis=1), outcome.overtime]
    assert_allclose(stepper.measure(table, sessions, buckets)[:, 1:], expected, rtol=1e-4, atol=1e-3)

    apart = Batches([bucket.select(sessions)[1][None] for bucket in buckets], np.array([2, 12]) / 14)
    together = Batches([sessions.rows[None]], np.ones(1))
    assert_allclose(*(stepper.objective(stepper.weights, table, one)[1] for one in (apart, together)), atol=1e-4)


@pytest.mark.parametrize("seed", range(20))
def test_buckets_hold_each_session_once_with_little_padding(seed):
    rng = np.random.default_rng(seed)
    lengths = np.clip(rng.lognormal(rng.uniform(1, 5), rng.uniform(0, 1.5), 300), 1, 2000).astype(int)
    sessions, buckets = Sessions.from_lengths(lengths), plan_buckets(lengths)
    assert_array_equal(np.sort(np.hstack([bucket.select(sessions)[0] for bucket in buckets])), np.arange(300))
    assert sum(len(bucket.select(sessions)[0]) * bucket.width for bucket in buckets) < 6 * np.maximum(lengths, 12).sum()


def test_other_costs_lengths_and_units_trace_nothing(fitted, clinic):
    gradient = gradient_for(Architecture.of(fitted.model_, "pinball"))
    log = clinic[0].assign(minutes=60 * clinic[0]["minutes"])
    built = gradient_for.cache_info().misses
    casp.Scheduler(costs=casp.Costs(5, 1), jobs_per_session=7, features=fitted.features_, max_epochs=1).fit(
        log, "minutes"
    )
    assert (gradient_for.cache_info().misses, gradient.of_batch.experimental_get_tracing_count()) == (built, 1)


def test_callbacks_can_set_the_learning_rate_and_the_weights(fitted, clinic):
    seen = []
    freeze = keras.callbacks.LearningRateScheduler(lambda epoch, rate: rate if epoch == 0 else 0.0)

    class Replace(keras.callbacks.Callback):
        def on_epoch_end(self, epoch, logs):
            seen.append(self.model.get_weights()[0])
            self.model.set_weights([0.5 * one for one in self.model.get_weights()])

    casp.Scheduler(**fitted.get_params() | {"max_epochs": 2}).fit(clinic[0], "minutes", callbacks=[freeze, Replace()])
    assert_allclose(seen[1], 0.5 * seen[0])


@allows("work of about 2 days")
def test_sessions_of_500_jobs_train():
    log = casp.generate_paper_log(30, 500)
    validation = casp.Scheduler(session="session", max_epochs=2).fit(log, "duration").validation_
    assert validation.learned.cost.mean() < 0.5 * validation.equal_slots.cost.mean()
