"""Several devices and workers, each in a process of its own, since TensorFlow sets its devices once."""

import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack

import numpy as np
import pytest
from numpy.testing import assert_allclose

import casp_keras as casp
from tests.support.reference import run_python

pytestmark = pytest.mark.release

MIRRORED = """
import keras, numpy as np, tensorflow as tf
cpu = tf.config.list_physical_devices("CPU")[0]
tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
import casp_keras as casp
mirrored = tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
rng, log = np.random.default_rng(0), casp.generate_paper_log(100)
x, y = rng.normal(size=(64, 5, 3)), rng.gamma(4, 2, (64, 5))

def weights(strategy):
    with strategy.scope():
        model = casp.ScheduleModel.dense(y, seed=0)
        model.compile("sgd", casp.LindleyPinballLoss(idle_cost=2), metrics=[casp.MeanCost()])
        model.fit(x, y, batch_size=16, shuffle=False, verbose=0)
    tuned = []  # As training leaves them, whether or not they are kept.
    note = keras.callbacks.LambdaCallback(on_train_end=lambda _: tuned.extend(note.model.get_weights()))
    casp.Scheduler(session="session", max_epochs=1).fit(log, "duration", strategy=strategy, callbacks=[note])
    return np.hstack([one.ravel() for one in model.get_weights() + tuned])

print(np.abs(weights(mirrored) - weights(tf.distribute.get_strategy())).max())
"""
WORKER = """
import sys, numpy as np, tensorflow as tf
strategy = tf.distribute.MultiWorkerMirroredStrategy()
import casp_keras as casp
log, worker = casp.generate_clinic_log(60), strategy.cluster_resolver.task_id
scheduler = casp.Scheduler(session="date", features=["visit", "age"], max_epochs=2)
scheduler.fit(log, "minutes", strategy=strategy)
np.savez(f"weights-{worker}", scheduler.history_["val_loss"], *scheduler.model_.get_weights())

scheduler.set_params(session="session", features=None, max_epochs=1, form="paper", learning_rate=0.002)
scheduler.fit_stream("shards", "duration", sample_jobs=1000, strategy=strategy)
np.savez(f"streamed-{worker}", scheduler.history_["val_cost"], *scheduler.model_.get_weights())
try:
    scheduler.fit(casp.generate_paper_log(20, seed=worker), "duration", strategy=strategy)
except casp.CaspError as error:
    print(error)
"""
# The command line, killed as it reports an epoch that its first argument names.
COMMAND = """
import os, signal, sys
from casp_keras.cli import app, progress
def complain(line):
    print(line, file=sys.stderr, flush=True)
    if line.startswith(sys.argv[1]):
        os.kill(os.getpid(), signal.SIGKILL)
progress.complain = complain
app.main(sys.argv[2:])
"""


def run_workers(code, folder, *arguments):
    """One process for each list of arguments. Returns each one's exit code, standard output and standard error."""
    with ExitStack() as stack:
        ports = [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in arguments]
    cluster = {"worker": [f"127.0.0.1:{port}" for port in ports]}
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    with ExitStack() as stack:
        workers = []
        for index, own in enumerate(arguments):
            config = json.dumps({"cluster": cluster, "task": {"type": "worker", "index": index}})
            output = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
            command = [sys.executable, "-c", code, *own]
            workers.append(subprocess.Popen(command, cwd=folder, env=environment | {"TF_CONFIG": config}, **output))
            stack.callback(workers[-1].kill)
        outputs = [worker.communicate(timeout=600) for worker in workers]
    return [(worker.returncode, *output) for worker, output in zip(workers, outputs, strict=True)]


def test_two_devices_end_with_the_weights_of_one_under_keras_and_under_scheduler():
    assert float(run_python(MIRRORED)) < 1e-5


def test_two_workers_end_with_the_weights_of_one_process_share_a_stream_and_refuse_different_logs(tmp_path):
    (tmp_path / "shards").mkdir()
    log = casp.generate_paper_log(9000)
    for shard, part in log.groupby(log["session"] % 3):
        part.to_parquet(tmp_path / "shards" / f"{shard}.parquet")
    for code, said, complaints in run_workers(WORKER, tmp_path, [], []):
        assert (code, "theirs differ" in said) == (0, True), complaints

    alone = casp.Scheduler(session="date", features=["visit", "age"], max_epochs=2)
    alone.fit(casp.generate_clinic_log(60), "minutes")
    expected = [alone.history_["val_loss"], *alone.model_.get_weights()]
    for worker in range(2):
        for ours, theirs in zip(np.load(tmp_path / f"weights-{worker}.npz").values(), expected, strict=True):
            assert_allclose(ours, theirs, atol=1e-5, rtol=0)
    first, second = (list(np.load(tmp_path / f"streamed-{worker}.npz").values()) for worker in range(2))
    assert first[0][-1] < 0.9 * first[0][0]
    for ours, theirs in zip(first, second, strict=True):
        assert_allclose(ours, theirs, atol=1e-6)


def test_a_run_whose_worker_is_killed_resumes_and_only_the_chief_writes(tmp_path):
    log = casp.generate_clinic_log(60)
    log.to_csv(tmp_path / "log.csv", index=False)
    fit = [
        "fit",
        "log.csv",
        "--duration",
        "minutes",
        "--session",
        "date",
        "--features",
        "visit",
        "--distribute",
        "--out",
    ]
    chief, other = ["never", *fit, "model"], [*fit, "elsewhere"]
    (code, _, complaints), killed = run_workers(COMMAND, tmp_path, chief, ["Epoch 4:", *other])
    assert (code, killed[0]) == (1, -signal.SIGKILL), complaints
    assert "Start them all again" in complaints

    for code, _, progress in run_workers(COMMAND, tmp_path, chief, ["never", *other]):
        assert (code, "Epoch 3:" in progress, "Epoch 6:" in progress) == (0, False, True), progress
    assert not (tmp_path / "elsewhere").exists()
    alone = casp.Scheduler(session="date", features=["visit"]).fit(log, "minutes")
    assert_allclose(casp.load(tmp_path / "model").predict(log), alone.predict(log), rtol=0.01)
