"""Time and memory on large inputs: python benchmarks/scale.py scheduling|epochs|flights|stream|long|mixed."""

import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import keras
import numpy as np
from policies import FLIGHT_FEATURES, read_flights

import casp_keras as casp

COSTS = casp.Costs(1, 5)


def timed(function, *arguments, **options):
    began = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - began


def peak_memory():
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9:.2f} GB for the whole process"


def validated(scheduler):
    learned, equal = (one.cost.mean() for one in (scheduler.validation_.learned, scheduler.validation_.equal_slots))
    return f"cost {learned:,.1f}, against {equal:,.1f} for the best equal slots"


def alone(function, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


class EpochTimes(keras.callbacks.Callback):
    def __init__(self):
        super().__init__()
        self.seconds = []

    def on_epoch_begin(self, epoch, logs=None):
        self.began = time.perf_counter()

    def on_epoch_end(self, epoch, logs=None):
        self.seconds.append(time.perf_counter() - self.began)


def scheduling():
    past, future = (casp.generate_paper_log(size, 20, seed=seed) for seed, size in enumerate((2000, 10_000)))
    ours, rival = (
        casp.make_policy(name, costs=COSTS, session="session").fit(past, "duration") for name in ("ieo", "ridge-saa")
    )
    sample = future[future["session"] < 500]
    seconds = np.median([timed(ours.schedule, future)[1] for _ in range(3)])
    theirs = timed(rival.schedule, sample)[1] * len(future) / len(sample)
    print(f"{seconds:.2f} s against {theirs:.0f} s for residual SAA: {theirs / seconds:.0f} times as fast")
    print(f"cost on the sample: {-ours.score(sample, 'duration'):.2f} against {-rival.score(sample, 'duration'):.2f}")


def epochs():
    """`Scheduler` caps its epochs at 100 steps, so those of Keras's `fit` are timed too."""
    rows = []
    for sessions in (2000, 20_000, 200_000):
        log, ours, plain = casp.generate_paper_log(sessions, 10), EpochTimes(), EpochTimes()
        scheduler = casp.Scheduler(costs=COSTS, session="session", max_epochs=4).fit(log, "duration", callbacks=[ours])
        x, y = scheduler.encode(log), log["duration"].to_numpy("float32").reshape(-1, 10)
        model = casp.ScheduleModel.dense(y, spread=scheduler.encoder_.spread, seed=0)
        model.compile("adam", casp.LindleyPinballLoss(1, 5), jit_compile=True, steps_per_execution=25)
        costs = model.fit(x, y, batch_size=40, epochs=4, callbacks=[plain], verbose=0).history["loss"]
        rows.append([np.median(ours.seconds[1:]), np.median(plain.seconds[1:])])
        print(f"{sessions:,} sessions: {np.round(rows[-1], 2)} s an epoch of Scheduler and of Keras's fit", end="; ")
        print(f"costs {scheduler.validation_.learned.cost.mean():.2f} and {6 * costs[-1]:.2f}", flush=True)
    print("ratios:", np.round(np.divide(rows[1:], rows[:-1]), 1).tolist())


def flights():
    log = read_flights().sample(frac=1, random_state=0)
    scheduler, seconds = timed(casp.Scheduler(jobs_per_session=8, features=FLIGHT_FEATURES).fit, log, "minutes")
    print(f"{len(log):,} flights: {seconds:.0f} s, {peak_memory()}; {validated(scheduler)}")


def write_shards(folder, shards):
    for shard in range(shards):
        log = casp.generate_paper_log(100_000, 10, seed=10 + shard)
        log.assign(session=log["session"] + 100_000 * shard).to_parquet(Path(folder, f"{shard}.parquet"))


def fit_shards(folder):
    scheduler, seconds = timed(casp.Scheduler(costs=COSTS, session="session").fit_stream, folder, "duration")
    return f"{seconds:.0f} s, {peak_memory()}", scheduler


def stream():
    from training import FUTURE, true_cost

    least = true_cost(casp.PaperOracle(costs=COSTS, session="session").fit(FUTURE, "duration").predict(FUTURE))
    for millions in (1, 10):
        with tempfile.TemporaryDirectory() as folder:
            alone(write_shards, folder, millions)
            used, scheduler = alone(fit_shards, folder)
        gap = true_cost(scheduler.predict(FUTURE)) / least - 1
        print(f"{millions} million jobs: {used}; {gap:.2%} above the oracle", flush=True)


def long():
    scheduler, seconds = timed(
        casp.Scheduler(costs=COSTS, session="session").fit, casp.generate_paper_log(400, 500), "duration"
    )
    print(f"400 sessions of 500 jobs: {seconds:.0f} s, {peak_memory()}; {validated(scheduler)}")


def mixed():
    """Sessions of 8 jobs, with and without one in a hundred of 200."""
    for longest in (8, 8, 200):  # The first fit loads the libraries.
        lengths = np.where(np.arange(3000) % 100 == 0, longest, 8)
        log = casp.generate_paper_log(lengths.sum(), 1).assign(session=np.repeat(np.arange(3000), lengths))
        scheduler, seconds = timed(casp.Scheduler(costs=COSTS, session="session").fit, log, "duration")
        print(f"up to {longest} jobs: {seconds:.1f} s for {len(scheduler.history_['loss'])} epochs", flush=True)


if __name__ == "__main__":
    {one.__name__: one for one in (scheduling, epochs, flights, stream, long, mixed)}[sys.argv[1]]()
