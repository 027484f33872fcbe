"""`casp update`, and the history in a model folder."""

import os
import shutil
import threading
from functools import partial
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import casp_keras as casp
from casp_keras.storage import folders
from tests.support.practices import returning_patients
from tests.support.warned import allows

pytestmark = allows("holds a record of each visit")
LOG = returning_patients(100).drop(columns="effect")
TOMORROW = LOG[-10:].drop(columns="date")


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("history") / "model"
    policy = casp.RegressionSAA(session="date", features=["visit"], history="patient").fit(LOG[:600], "minutes")
    with pytest.warns(casp.CaspWarning, match="holds a record of each visit, under a digest of its 'patient'"):
        policy.save(folder)
    return folder


@pytest.fixture
def model(stored, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    LOG[500:800].to_csv("week.csv", index=False)
    return Path(shutil.copytree(stored, "model"))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if not path.name.endswith(".lock")}


def forecast(policy):
    return policy.predict_quantiles(TOMORROW).to_numpy()


def test_an_update_is_partial_fit_and_a_second_changes_nothing(model, run_casp):
    expected = casp.load(model).partial_fit(LOG[600:800])
    assert run_casp("update", model, "week.csv")[:2] == (0, "Took in 200 new jobs from week.csv.\n")
    assert_array_equal(forecast(casp.load(model)), forecast(expected))
    before = contents(model)
    assert "already has all" in run_casp("update", model, "week.csv")[1]
    assert contents(model) == before
    assert len(before) == 2


def test_no_file_names_a_patient_and_none_keeps_a_forgotten_ones_digest(model, run_casp):
    name = LOG["patient"][0]
    digest = casp.load(model).memory().columns.digests(pd.Series([name])).tobytes()
    everything = b"".join(contents(model).values())
    assert digest in everything
    assert b"quimby" not in everything.lower()
    code, printed, _ = run_casp("update", model, "week.csv", "--forget", f"patient={name}")
    assert code == 0
    assert f"Erased {(LOG['patient'][:800] == name).sum()} jobs" in printed
    assert digest not in b"".join(contents(model).values())


@pytest.mark.parametrize("step", range(5))
def test_stopped_at_any_step_it_leaves_the_old_model_or_the_new(step, model, run_casp, monkeypatch):
    """The process dies before its nth rename or deletion, and cleans nothing up."""
    old = forecast(casp.load(model))
    new = forecast(casp.load(model).partial_fit("week.csv"))
    steps = iter(range(step))

    def dying(real, *args, **options):
        if not str(args[0]).endswith(".lock") and next(steps, None) is None:
            raise OSError(0, "killed")
        return real(*args, **options)

    with monkeypatch.context() as patch:
        for name in ("replace", "unlink"):
            patch.setattr(os, name, partial(dying, getattr(os, name)))
        run_casp("update", model, "week.csv")
    assert any((forecast(casp.load(model)) == one).all() for one in (old, new))
    run_casp("update", model, "week.csv")
    assert_array_equal(forecast(casp.load(model)), new)
    assert len(contents(model)) == 2


def test_a_reader_that_is_overtaken_by_an_update_gets_the_new_model(model, monkeypatch):
    read = folders._read_part

    def overtaken(*args):
        monkeypatch.setattr(folders, "_read_part", read)
        with folders.updating(model) as policy:
            policy.partial_fit("week.csv")
        return read(*args)

    monkeypatch.setattr(folders, "_read_part", overtaken)
    assert len(casp.load(model).memory()) == 800


def test_updates_at_the_same_time_lose_nothing(model):
    def update(first):
        with folders.updating(model) as policy:
            policy.partial_fit(LOG[first : first + 100])

    threads = [threading.Thread(target=update, args=(first,)) for first in (600, 700, 800)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(casp.load(model).memory()) == 900


@allows("Skipped 10 of 310 rows")
def test_coming_bookings_can_be_left_out(model, run_casp):
    pd.concat([LOG[500:800], LOG[800:810].assign(minutes=None)]).to_csv("week.csv", index=False)
    assert "--skip-bad-rows" in run_casp("update", model, "week.csv")[2]
    assert "200 new jobs" in run_casp("update", model, "week.csv", "--skip-bad-rows")[1]


def test_a_damaged_history_is_reported(model):
    next(model.glob("history-*")).write_bytes(b"other")
    with pytest.raises(casp.CaspError, match="is damaged"):
        casp.load(model)


def test_a_private_log_makes_the_history_private(model, run_casp):
    Path("week.csv").chmod(0o600)
    run_casp("update", model, "week.csv")
    assert next(model.glob("history-*")).stat().st_mode & 0o077 == 0


@pytest.mark.parametrize(
    ("arguments", "message"), [([], "Give either"), (["--forget", "P1"], "Add the column"), (["none.csv"], "none.csv")]
)
def test_mistakes_leave_the_model_as_it_was(arguments, message, model, run_casp):
    before = contents(model)
    code, _, errors = run_casp("update", model, *arguments)
    assert (code, message in errors, contents(model)) == (1, True, before)


def test_check_proposes_a_history_only_where_patients_come_back(model, run_casp):
    LOG.to_csv("log.csv", index=False)
    assert "--history patient --out" in run_casp("check", "log.csv")[1]
    assert "history" not in casp.check_log(returning_patients(100, patients=10**4).drop(columns="effect")).settings
    names = LOG["patient"].str.translate(str.maketrans("0123456789", "abcdefghij"))
    assert "history" not in casp.check_log(LOG.assign(patient=names)).settings
