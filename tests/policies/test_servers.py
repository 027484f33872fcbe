"""Several servers with one queue, through the policies."""

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import casp_keras as casp
from tests.support.callers import never_full
from tests.support.queues import gaps_to_descent, starts_of

THREE, COSTS = casp.Rules(servers=3), casp.Costs(1, 2)
FEATURES = ["gender", "day", "time_of_day", "intensity"]
SHARED = {"costs": COSTS, "session": "session", "features": FEATURES}
PAST, FUTURE = casp.generate_paper_log(400, 12), casp.generate_paper_log(12, 12, seed=1)


@pytest.fixture(scope="module")
def scheduler():
    return casp.Scheduler(rules=THREE, max_epochs=1, **SHARED).fit(PAST, "duration")


@pytest.mark.release
def test_one_fit_is_within_three_percent_of_descent_on_the_true_laws_at_any_costs():
    scheduler = casp.Scheduler(rules=THREE, **SHARED).fit(casp.generate_paper_log(4000, 12), "duration")
    sessions = casp.generate_paper_log(40, 12, seed=1)
    for costs in (casp.Costs(1, 1), casp.Costs(1, 5), casp.Costs(5, 1)):
        assert gaps_to_descent([starts_of(scheduler.schedule(sessions, costs=costs))], sessions, costs, 3)[0] < 0.03


def test_the_keras_model_the_folder_and_the_saved_model_give_the_times_of_the_list(scheduler, tmp_path):
    starts = starts_of(scheduler.schedule(FUTURE))
    assert not starts[:, :3].any()
    assert (starts[:, 3] > 0).all()
    steps = scheduler.model_(scheduler.encode(FUTURE))
    assert_allclose(steps[:, :-1], np.diff(starts), atol=1e-3)
    scheduler.save(tmp_path / "model")
    assert_allclose(starts_of(casp.load(tmp_path / "model").schedule(FUTURE)), starts)


@pytest.mark.release
@pytest.mark.parametrize("servers", [None, 1, 2])
def test_an_export_books_lists_and_callers_for_the_servers_it_is_given(scheduler, servers, tmp_path):
    scheduler.export(tmp_path, servers=servers)
    signatures = (saved := tf.saved_model.load(tmp_path)).signatures
    columns = {name: tf.constant(FUTURE[name].to_numpy("float32").reshape(-1, 12)) for name in FEATURES}
    listed = starts_of(scheduler.schedule(FUTURE, servers=servers))
    assert_allclose(signatures["serving_default"](**columns)["start_times"], listed, atol=2e-3)

    called = starts_of(scheduler.book(FUTURE.drop(columns="duration"), servers=servers, **never_full(scheduler.costs)))
    request = {name: values[:, :8] for name, values in columns.items()}
    answer = saved.signatures["next_time"](**request, start_times=tf.constant(called[:, :8], tf.float32))
    assert_allclose(answer["start_time"], called[:, 7], atol=0.15)


def test_a_model_of_one_server_books_for_three_about_as_well_as_one_fitted_for_them(scheduler):
    of_one = casp.Scheduler(max_epochs=1, **SHARED).fit(PAST, "duration")
    booked = scheduler.schedule(FUTURE), of_one.schedule(FUTURE, servers=3)
    own, other = gaps_to_descent([starts_of(one) for one in booked], FUTURE, COSTS, 3)
    assert other == pytest.approx(own, abs=0.02)


def test_callers_cost_little_more_than_a_list(scheduler):
    booked = scheduler.schedule(FUTURE), scheduler.book(FUTURE.drop(columns="duration"), **never_full(scheduler.costs))
    as_list, as_callers = gaps_to_descent([starts_of(one) for one in booked], FUTURE, COSTS, 3)
    assert as_callers < as_list + 0.05


def test_a_promise_is_kept_and_not_by_far(scheduler):
    sessions = casp.generate_paper_log(150, 12, seed=2)
    starts = starts_of(scheduler.schedule(sessions, target_wait=0.3, target_share=0.8))
    waits = casp.simulate(starts, sessions["duration"].to_numpy().reshape(-1, 12), COSTS, rules=THREE).waiting
    assert (waits[:, 3:] <= 0.3).mean() == pytest.approx(0.8, abs=0.04)


def test_the_best_equal_slots_are_no_dearer_than_any_of_a_grid_in_step_or_staggered():
    slots = casp.EqualSlots(rules=THREE, **SHARED).fit(PAST, "duration")
    durations, places = PAST["duration"].to_numpy().reshape(-1, 12), np.arange(12)

    def cost(starts):
        return casp.simulate(starts, durations, COSTS, rules=THREE).cost.mean()

    lengths = np.linspace(4, 8, 21)
    in_step = min(cost(length * (places // 3)) for length in lengths)
    staggered = min(
        cost(np.where(places < 3, 0, first + length * (places - 3) / 3)) for length in lengths for first in lengths - 2
    )
    assert -slots.score(PAST, "duration") <= 1.001 * staggered < in_step
    assert_allclose(slots.schedule(FUTURE.head(12), servers=1)["allowance"][:-1], slots.length_)


@pytest.mark.parametrize("policy", [casp.DRO, casp.LinearRule])
def test_a_method_for_one_server_says_so(policy):
    with pytest.warns(casp.CaspWarning, match="no account of the servers' shared queue"):
        policy(rules=THREE, **SHARED).fit(PAST.head(240), "duration")


def test_replanning_takes_a_running_job_for_each_server():
    log = pd.DataFrame({"minutes": np.full(120, 30.0)})
    clockwork = casp.SAA(rules=casp.Rules(servers=2), features=[], jobs_per_session=6).fit(log, "minutes")
    booked = clockwork.schedule(pd.DataFrame({"lorry": list("abcdefgh")}))
    assert_allclose(booked["start_offset"], [0, 0, 30, 30, 60, 60, 90, 90], atol=0.01)
    # The third began on time, and the fourth 15 minutes late.
    replanned = clockwork.replan(booked, now=50, finished=2, running=[20, 5], notice=15)
    assert_allclose(replanned["expected_start_offset"][4:], [60, 75, 90, 105], atol=0.01)
    assert_allclose(replanned["moved_by"], [0] * 7 + [15], atol=0.01)
    with pytest.raises(casp.CaspError, match="the 2 of --servers"):
        clockwork.replan(booked, now=50, finished=2, running=[20, 5, 1])
    with pytest.raises(casp.CaspError, match="booked for --servers 3, and the model has 2"):
        clockwork.replan(clockwork.schedule(booked[["lorry"]], servers=3), now=10, finished=0)
    around_lunch = clockwork.schedule(booked[["lorry"]], opens="11:00", breaks=["12:00-12:45"])
    with pytest.raises(casp.CaspError, match="other breaks"):
        clockwork.replan(around_lunch, now=10, finished=0, slot=5)
