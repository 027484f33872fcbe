from dataclasses import replace

import keras
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose, assert_array_equal

import casp_keras as casp
from casp_keras.datasets.records import record_blocks
from casp_keras.logs import shards
from casp_keras.logs.log import DurationColumns
from casp_keras.logs.shards import Shards
from casp_keras.logs.streaming import Stream
from casp_keras.policies.learned.feed import _endless_blocks, _Feed

FEATURES = ["visit", "age", "interpreter", "days_ahead"]


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(shards, "_ROWS_PER_BLOCK", 700)
    monkeypatch.setattr(shards, "SESSION_REACH", 70)


@pytest.fixture(scope="module")
def log():
    log = casp.generate_clinic_log(600, no_shows=True)
    return log.assign(job=np.arange(len(log)))


def scheduler(**settings):
    return casp.Scheduler(session="date", features=FEATURES, rules=casp.Rules(no_show="missed"), **settings)


def write_parquet(log, folder):
    for month, part in log.groupby(pd.factorize(log["date"])[0] // 200):
        part.to_parquet(folder / f"{month}.parquet")
    (folder / "_SUCCESS").touch()
    return folder


def to_example(jobs):
    def feature(cells):
        cells = cells.dropna()
        if cells.dtype.kind == "f":
            return tf.train.Feature(float_list={"value": cells})
        if cells.dtype.kind == "i":
            return tf.train.Feature(int64_list={"value": cells})
        return tf.train.Feature(bytes_list={"value": [str(cell).encode() for cell in cells]})

    return tf.train.Example(features={"feature": {name: feature(cells) for name, cells in jobs.items()}})


def write_records(path, examples, compression=""):
    with tf.io.TFRecordWriter(str(path), compression) as writer:
        for example in examples:
            writer.write(to_example(example).SerializeToString())


def survey(policy, source, jobs):
    shards = replace(Shards.find(source, record_blocks), columns=["job"])
    return Stream.survey(policy.reader(), shards, DurationColumns(duration="minutes"), jobs)


def test_the_sample_is_whole_sessions_from_all_over_the_log(log, tmp_path):
    stream = survey(scheduler(), write_parquet(log, tmp_path), 2000)
    assert stream.counts.sum().tolist() == [600, len(log), (log["missed"] == "yes").sum()]
    assert 2000 <= len(stream.sample.table) < 2030
    assert_array_equal(np.sort(stream.sample.table["job"]), log["job"][log["date"].isin(stream.sample.table["date"])])
    assert_allclose(np.quantile(stream.sample.table["job"], [0.25, 0.5, 0.75]) / len(log), [0.25, 0.5, 0.75], atol=0.1)


def test_a_pass_feeds_each_job_once_but_those_held_out(log, tmp_path):
    # Two rooms take turns, so sessions overlap at the end of a block.
    log = log.assign(room=log["job"] % 2)
    stream = survey(scheduler().set_params(session=["date", "room"]), write_parquet(log, tmp_path), 2000)
    held = np.arange(len(stream.sample.sessions)) % 3 == 0
    shards = np.arange(len(stream.shards.paths))
    blocks = _endless_blocks(stream, shards, lambda part: part.table[["job"]].to_numpy(np.float32), held)
    fed = _Feed(blocks).take(range(1200 - held.sum()))
    kept = log.drop(stream.sample.part(held).table["job"])
    assert_array_equal(np.sort(fed.encoded[:, 0]), kept["job"])
    assert sorted(fed.sessions.lengths) == sorted(kept.groupby(["date", "room"]).size())
    assert_allclose(fed.targets[:, 0], log["minutes"].fillna(0)[fed.encoded[:, 0].astype(int)], rtol=1e-6)


@pytest.mark.release
def test_the_shards_teach_what_a_small_sample_cannot_and_a_broken_pass_resumes(tmp_path):
    log, future = casp.generate_paper_log(9000), casp.generate_paper_log(3000, seed=1)
    for shard, part in log.groupby(log["session"] % 3):
        part.to_parquet(tmp_path / f"{shard}.parquet")
    settings = {"session": "session", "form": "paper", "max_epochs": 1, "learning_rate": 0.002}
    whole = casp.Scheduler(**settings).fit_stream(tmp_path / "*.parquet", "duration", sample_jobs=1000)
    costs = whole.history_["val_cost"]
    assert (len(costs), costs[-1] < 0.9 * costs[0]) == (2, True)  # Two epochs make a pass, whatever max_epochs is.

    def stop(epoch, logs):
        if epoch == 1:
            raise KeyboardInterrupt

    broken = casp.Scheduler(**settings, checkpoint_dir=tmp_path / "checkpoints")
    stopping = [keras.callbacks.LambdaCallback(on_epoch_end=stop)]
    with pytest.raises(KeyboardInterrupt):
        broken.fit_stream(tmp_path / "*.parquet", "duration", sample_jobs=1000, callbacks=stopping)
    broken.fit_stream(tmp_path / "*.parquet", "duration", sample_jobs=1000)
    assert_allclose(broken.predict(future), whole.predict(future), rtol=1e-5)


@pytest.mark.release
def test_the_command_gives_a_log_that_fits_in_the_sample_the_model_of_a_plain_fit(log, tmp_path, run_casp):
    (folder := tmp_path / "shards").mkdir()
    write_parquet(log.assign(seconds=60 * log["minutes"]), folder)
    flags = ["--duration", "seconds", "--unit", "seconds", "--session", "date", "--features", ",".join(FEATURES)]
    code, said, _ = run_casp("fit", folder, "--stream", *flags, "--no-show", "missed", "--out", tmp_path / "model")
    assert (code, f"600 sessions and {len(log):,} jobs" in said) == (0, True)
    assert_allclose(casp.load(tmp_path / "model").predict(log), scheduler().fit(log, "minutes").predict(log), rtol=1e-3)


def test_records_of_jobs_or_of_sessions_read_as_the_table(log, tmp_path):
    log = log[log["date"].isin(log["date"].unique()[:8])]
    write_records(tmp_path / "jobs.tfrecord", (job for _, job in log.groupby("job")), "GZIP")
    days = [day.assign(minutes=day["minutes"].fillna(0)) for _, day in log.groupby("date")]
    write_records(tmp_path / "days.tfrecord", (dict(day.items()) | {"date": day["date"][:1]} for day in days))
    expected = scheduler().read_log(log, "minutes")
    for name in ("jobs.tfrecord", "days.tfrecord"):
        sample = survey(scheduler(), tmp_path / name, 1000).sample
        assert sample.table[FEATURES].to_numpy().tolist() == log[FEATURES].to_numpy().tolist()
        assert_array_equal(sample.sessions.rows, expected.sessions.rows)
        assert_allclose(sample.durations, expected.durations, rtol=1e-6)


def test_scattered_sessions_and_skipped_rows_are_warned_of_briefly(log, tmp_path):
    log.sample(frac=1, random_state=0).assign(minutes=log["minutes"].mask(log["job"] % 50 == 0)).to_parquet(
        tmp_path / "a"
    )
    with pytest.warns(casp.CaspWarning) as caught:
        survey(scheduler(skip_bad_rows=True), tmp_path, 2000)
    messages = [str(one.message) for one in caught]
    assert sum("Skipped" in message for message in messages) == 3
    assert any("more such warnings" in message for message in messages)
    assert any("each piece counts as a session" in message for message in messages)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda log, path: log.assign(minutes=log["minutes"].mask(log["job"] == 900, -1)).to_parquet(path), "row 902"),
        (lambda log, path: log.rename(columns={"age": "aeg", "date": "dat"}).to_parquet(path), "'dat'"),
        (lambda log, path: log.drop(columns="age").to_parquet(path), "'age'"),
        (lambda log, path: path.write_bytes(log.to_parquet()[:-100]), "cannot be read as Parquet"),
        (lambda log, path: log.to_csv(path), "is neither"),
    ],
)
def test_a_bad_shard_is_named(log, tmp_path, spoil, message):
    spoil(log.assign(missed="no", minutes=log["minutes"].fillna(5)), write_parquet(log, tmp_path) / "last")
    with pytest.raises(casp.CaspError, match=message) as caught:
        scheduler().fit_stream(tmp_path, "minutes")
    assert "last" in str(caught.value)


def test_rows_are_chosen_and_counted_over_all_shards(log, tmp_path):
    policy = scheduler(drop={"visit": ["new patient"]})
    stream, is_new = survey(policy, write_parquet(log, tmp_path), 10**6), log["visit"] == "new patient"
    assert sorted(stream.sample.table["days_ahead"]) == sorted(log["days_ahead"][~is_new])
    assert stream.sample.reasons.total() == is_new.sum()
