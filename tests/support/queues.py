"""Several servers with one queue: sessions acted out, queueing theory, and the best times for the paper's jobs."""

import keras
import numpy as np
from scipy import linalg

import casp_keras as casp
from casp_keras.datasets.paper import draw_durations
from tests.support.floor import Floor


def acted_out(starts, durations, costs, rules):
    """(4, sessions) cost, waiting, idle time and overtime of padded sessions, by `Floor`."""
    no_show = np.broadcast_to(False if rules.no_show is None else rules.no_show, durations.shape)
    prices = np.broadcast_to(np.nan if rules.wait_cost is None else rules.wait_cost, durations.shape)
    prices, results = np.where(np.isnan(prices), costs.wait, prices), []
    for session in zip(np.broadcast_to(starts, durations.shape), durations, no_show, prices, strict=True):
        *jobs, own_prices = (values[session[1] >= 0] for values in session)
        zeros = np.zeros(len(own_prices))
        floor = Floor(*jobs, zeros, zeros + rules.turnover, servers=rules.servers).run()
        overtime = 0.0 if costs.session_length is None else max(floor.finish - costs.session_length, 0.0)
        cost = floor.waiting @ own_prices + costs.idle * floor.idle + costs.overtime * overtime
        results.append([cost, floor.waiting.sum(), floor.idle, overtime])
    return np.transpose(results)


def mean_wait_in_dmc(interval, servers, most=400):
    """For jobs of mean 1, from the Markov chain of how many jobs an arrival finds."""
    leaving = np.minimum(np.arange(most + 1), servers)
    between = linalg.expm(interval * (np.diag(leaving[1:], -1) - np.diag(leaving)))
    step = between[np.minimum(np.arange(most + 1) + 1, most)]
    found = np.linalg.matrix_power(step, 2**16)[0]
    return found @ np.maximum(np.arange(most + 1) - servers + 1, 0) / servers


def starts_of(booked):
    return booked["start_offset"].to_numpy().reshape(booked["session"].nunique(), -1)


def as_arrays(log):
    """The standardised features of the paper's jobs, and their durations."""
    features = (log[["gender", "day", "time_of_day", "intensity"]] - [0.5, 15.5, 3, 1.5]) / [0.5, 8.7, 1.4, 1.1]
    shape = log["session"].nunique(), -1
    return features.to_numpy("float32").reshape(*shape, 4), log["duration"].to_numpy("float32").reshape(shape)


def dense_starts(past, future, costs, servers, epochs=6):
    """By `ScheduleModel.dense` and Keras's own `fit`."""
    features, durations = as_arrays(past)
    keras.utils.set_random_seed(0)
    model = casp.ScheduleModel.dense(durations, seed=0)
    optimizer = keras.optimizers.Adam(keras.optimizers.schedules.CosineDecay(0.02, epochs * len(durations) // 64))
    model.compile(optimizer, casp.LindleyPinballLoss(costs.wait, costs.idle, servers=servers), jit_compile=True)
    model.fit(features, durations, batch_size=64, epochs=epochs, verbose=0)
    allowances = model.predict(as_arrays(future)[0], verbose=0).astype(float)
    return np.pad(allowances[:, :-1].cumsum(axis=1), [(0, 0), (1, 0)])


def gaps_to_descent(starts, sessions, costs, servers):
    """How much dearer each of several (sessions, jobs) `starts` is than descent on the true laws, on fresh draws."""
    rules, rng, totals = casp.Rules(servers=servers), np.random.default_rng(0), []
    for number, (_, jobs) in enumerate(sessions.groupby("session")):
        known, fresh = (draw_durations(jobs, "normal", draws, rng).T for draws in (8000, 10_000))
        each = [*(one[number] for one in starts), casp.solve_saa(known, costs, rules=rules).start_times]
        totals.append([casp.simulate(one, fresh, costs, rules=rules).cost.mean() for one in each])
    *others, descent = np.sum(totals, axis=0)
    return np.array(others) / descent - 1
