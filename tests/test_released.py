"""Model folders and `.keras` files as released versions wrote them. They are never regenerated."""

from pathlib import Path

import keras
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import casp_keras as casp
from tests.support.callers import never_full
from tests.support.warned import allows

pytestmark = allows("begin after it closes", "holds a record of each visit")
RELEASED = Path(__file__).parent / "released"
FOLDERS = sorted(manifest.parent for manifest in RELEASED.glob("*/*/manifest.json"))


def jobs_of(folder):
    """A list, with a column of the allowances that each model gave. One with images lies beside its model."""
    return next(folder.glob("jobs.csv"), folder.parent / "allowances.csv")


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: f"{folder.parent.name}/{folder.name}")
@allows("'>89'")
def test_a_released_model_gives_the_schedule_it_gave_then_also_when_saved_again(folder, tmp_path):
    jobs = pd.read_csv(jobs_of(folder), dtype=str)
    if "image" in jobs:
        jobs["image"] = [folder / name for name in jobs["image"]]
    casp.load(folder).save(tmp_path)
    for policy in (casp.load(folder), casp.load(tmp_path)):
        assert_allclose(policy.predict(jobs), jobs[folder.name].astype(float), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("path", sorted(RELEASED.glob("*/*/expected.csv")), ids=lambda path: path.parent.name)
def test_a_released_model_expects_what_it_expected_then(path):
    expected = pd.read_csv(path)
    booked = casp.load(path.parent).schedule(jobs_of(path.parent), expect=True)
    assert_allclose(booked[expected.columns], expected, rtol=1e-3, atol=0.01)


def test_a_released_planner_gives_the_times_it_gave_then():
    planner = keras.saving.load_model(RELEASED / "format-4" / "planner.keras")
    jobs = {"mean": [[50, 25, 110, 20]], "std": [[15, 5, 30, 6]], "no_show": 0.1, "wait_cost": [[1, 3, 1, 2]]}
    session = {"idle_cost": 3, "overtime_cost": 2, "session_length": 200, "correlation": 0.2}
    assert_allclose(planner(jobs | session), [[45.789, 21.436, 97.414, 20]], atol=2e-3)


@pytest.mark.parametrize("folder", ["format-3/ieo", "format-4/ieo", "format-4/forecast"])
def test_a_model_from_before_format_5_books_callers_much_as_it_books_lists_but_makes_no_template(folder):
    scheduler, jobs = casp.load(RELEASED / folder), jobs_of(RELEASED / folder)
    as_list = scheduler.schedule(jobs, opens="08:00")
    as_callers = scheduler.book(jobs, opens="08:00", **never_full(scheduler.costs))
    assert as_callers["start_offset"].sum() == pytest.approx(as_list["start_offset"].sum(), rel=0.1)
    with pytest.raises(casp.CaspError, match="saved without"):
        scheduler.template({scheduler.features_[0]: {"any": 2}})


def test_a_released_model_books_callers_and_makes_a_template_as_it_did_then():
    folder = RELEASED / "format-5" / "callers"
    scheduler, slots = casp.load(folder), pd.read_csv(folder / "template.csv")
    booked = scheduler.book(jobs_of(folder))
    assert_allclose(booked["start_offset"], pd.read_csv(jobs_of(folder))["as_callers"], atol=0.2)
    made = scheduler.template({"visit": slots["visit"].value_counts().to_dict()})
    assert_allclose(made.slots["start_offset"], slots["start_offset"])


def test_a_released_history_knows_its_jobs_again_and_keeps_a_patient_forgotten():
    folder = RELEASED / "format-8" / "history"
    scheduler = casp.load(folder)
    before = scheduler.memory()
    assert scheduler.partial_fit(folder / "seen.csv").memory() is before
    assert before.forgotten > 0
