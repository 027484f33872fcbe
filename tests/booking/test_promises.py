import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import casp_keras as casp
from casp_keras.booking.promises import promised_starts
from casp_keras.core.breaks import Breaks
from casp_keras.core.promise import Promise, could_wait
from casp_keras.core.queue import Conditions, Habits
from casp_keras.core.replay import replay
from casp_keras.core.scenarios import Scenarios
from casp_keras.core.terms import Terms
from casp_keras.datasets.clinic import no_show_chance, true_quantiles
from casp_keras.forecast.draws import LEVELS
from tests.support.callers import as_callers, true_durations
from tests.support.floor import Floor
from tests.support.warned import allows

NINE_IN_TEN = {"target_wait": 10, "target_share": 0.9}


def kept_by_position(scheduler, way, promise, **options):
    """At positions 2 to 10 of 100 sessions, each served 200 times under the true laws."""
    has_no_shows, rng = scheduler.rules.no_show is not None, np.random.default_rng(0)
    jobs = as_callers(casp.generate_clinic_log(100, seed=1, no_shows=has_no_shows))
    booked = getattr(scheduler, way)(jobs, target_wait=promise.wait, target_share=promise.share, **options)
    free, kept = 0.0, []
    for position in range(10):
        own = booked.groupby("date").nth(position)
        starts = own[["start_offset"]].to_numpy()
        comes = rng.random((100, 200)) > (no_show_chance(own)[:, None] if has_no_shows else 0)
        kept.append(promise.scores(np.maximum(free - starts, 0) * comes).mean(where=comes))
        durations = np.take_along_axis(true_quantiles(own, LEVELS), rng.integers(len(LEVELS), size=comes.shape), axis=1)
        free = np.maximum(free, starts) + comes * (durations + scheduler.rules.turnover)
    return np.array(kept[1:])


@pytest.mark.parametrize("promise", [Promise(4, 0.8), Promise(0, 0.95), Promise(3)])
def test_the_earliest_time_is_the_first_that_keeps_the_promise(promise):
    free = np.random.default_rng(0).gamma(3, 7, 500)

    def is_kept(start):
        return promise.is_kept(promise.scores(np.maximum(free - start, 0)).mean())

    assert is_kept(promise.earliest(free) + 1e-9)
    assert not is_kept(promise.earliest(free) - 1e-3)


@pytest.mark.release
@pytest.mark.parametrize("way", ["schedule", "book"])
@pytest.mark.parametrize(("model", "slot"), [("plain", None), ("with_rules", 0.01), ("with_rules", 5)])
def test_nine_in_ten_holds_at_every_position_and_off_a_grid_with_little_to_spare(model, slot, way, request):
    kept = kept_by_position(request.getfixturevalue(model), way, Promise(10, 0.9), slot=slot)
    # A fit on 400 sessions is off by about a point at some positions, and one on 3,000 by half of that.
    assert kept.min() > 0.88
    assert kept.max() < (0.96 if slot == 5 else 0.92)


@pytest.mark.parametrize("way", ["schedule", "book"])
def test_without_a_share_the_target_is_each_jobs_mean_wait(plain, way):
    assert_allclose(kept_by_position(plain, way, Promise(4)), 4, atol=0.4)


RUNS = {
    "late opening and turnover": {},
    "two servers": {"servers": 2},
    "a break that holds jobs up": {"breaks": [(50, 70)], "stops_for_breaks": True},
    "late arrivals": {"spread": 8},
    "early starts": {"spread": 8, "starts_early": True},
    "whoever is there goes first": {"spread": 8, "queue": "present"},
}


@pytest.mark.slow
@pytest.mark.parametrize("run", RUNS)
def test_it_holds_in_an_event_simulation_of_how_the_session_runs(run):
    rng, settings = np.random.default_rng(0), dict(RUNS[run])
    spread, habits = settings.pop("spread", 0), {name: settings[name] for name in vars(Habits()) if name in settings}

    def draw(count):
        shape = count, 8
        own = rng.lognormal(2.6, 0.4, shape), rng.random(shape) < 0.1, rng.normal(0, spread, shape)
        return *own, rng.uniform(0, 4, shape), rng.uniform(0, 8, count)

    durations, missed, lateness, turnovers, late_opening = draw(30_000)
    conditions = Conditions(
        servers=settings.get("servers", 1),
        breaks=Breaks.of(["00:50-01:10"] * ("breaks" in settings), 0.0),
        habits=Habits(**habits),
        lateness=lateness if spread else None,
        turnovers=turnovers,
        late_opening=late_opening,
    )
    starts = promised_starts(Scenarios(durations, casp.Rules(no_show=missed, turnover=2), conditions), Promise(10, 0.9))
    floors = [Floor(starts, *session, **settings).run() for session in zip(*draw(3000), strict=True)]
    waits, came = np.array([floor.waiting for floor in floors]), ~np.array([floor.no_show for floor in floors])
    kept = (waits <= 10).mean(axis=0, where=came)[conditions.servers :]
    assert kept.min() > 0.88
    assert np.median(kept) < 0.92


@pytest.mark.parametrize("queue", ["booked", "present"])
def test_callers_keep_it_under_the_logs_own_habits(plain, queue):
    scheduler, caller = copy.copy(plain), {"visit": "follow-up", "age": 54, "interpreter": "no"}
    scheduler.routine_ = replace(
        plain.routine_, habits=Habits(queue=queue), lateness=[-9, -3, 0, 4, 12], late_opening=[6]
    )
    callers = pd.DataFrame([caller] * 12)
    starts = scheduler.book(callers, **NINE_IN_TEN)["start_offset"].to_numpy()
    durations = np.random.default_rng(0).lognormal(np.log(11), 0.35, (2048, 12))
    conditions = scheduler.routine_.draw(2048, 12, Terms(), seed=0)
    waits = replay(starts, durations, casp.Costs(), casp.Rules(), conditions).waiting
    assert (waits <= 10)[:, 2:].mean() == pytest.approx(0.9, abs=0.025)
    singly = scheduler.book(caller, callers[:11].assign(start_offset=starts[:11]), **NINE_IN_TEN)
    assert singly["start_offset"].item() == starts[11]


def test_a_cancelled_time_goes_to_the_next_caller(plain):
    diary = plain.book(as_callers(casp.generate_clinic_log(1, seed=2)), **NINE_IN_TEN)
    for row in range(len(diary)):
        caller = diary[["date", "visit", "age", "interpreter"]].iloc[row]
        start = plain.book(caller, diary.drop(row), **NINE_IN_TEN)["start_offset"].item()
        assert start == diary["start_offset"][row]


def test_a_list_says_what_the_promise_costs_and_how_many_jobs_fit(plain):
    jobs = as_callers(casp.generate_clinic_log(1, seed=2))
    promised, priced = (plain.schedule(jobs, expect=True, **one) for one in ({"target_wait": 1}, {}))
    price = promised.attrs["promise"]
    finishes = [one["expected_finish_offset"][0] for one in (promised, priced)]
    assert [price["finish"], price["finish_without"]] == pytest.approx(finishes)
    assert price["finish"] > price["finish_without"]
    assert_allclose(promised["expected_wait"][1:], 1, atol=0.01)
    assert_allclose(promised["allowance"][:-1], np.diff(promised["start_offset"]))

    length = promised["start_offset"][6] + 2
    with pytest.warns(casp.CaspWarning, match=f"within {length:g} minutes: only 6 of the {len(jobs)} jobs fit"):
        plain.schedule(jobs, target_wait=1, costs=casp.Costs(session_length=length))


def test_any_policy_with_a_forecast_can_promise():
    log = casp.generate_clinic_log(200)
    policy = casp.EqualSlots(session="date", features=[]).fit(log, "minutes")
    later = policy.read_later_log(casp.generate_clinic_log(200, seed=1))
    waits = later.replay(policy.booker(policy.terms(Promise(10, 0.9))).book_log(later)[1], casp.Costs()).waiting
    assert (waits[could_wait(later.sessions.real, 1)] <= 10).mean() == pytest.approx(0.9, abs=0.03)


@allows("cannot be kept within")
def test_a_template_keeps_it_under_the_true_laws(plain):
    mix = {"visit": {"follow-up": 3, "new patient": 2}}
    made = plain.template(mix, slot=0.25, costs=casp.Costs(session_length=70), **NINE_IN_TEN)
    rng, free, kept = np.random.default_rng(0), 0.0, []
    for visit, start in made.slots[["visit", "start_offset"]].to_numpy():
        kept.append(np.mean(free - start <= 10))
        free = np.maximum(free, start) + true_durations(visit, 20_000, rng)
    assert_allclose(kept[1:], 0.9, atol=0.025)
    assert made.costs["promise"].between(0.89, 0.93).all()
    assert made.price.finish == pytest.approx(free.mean(), rel=0.02)
    assert made.price.jobs_that_fit == 4


@pytest.mark.parametrize(
    ("targets", "message"),
    [
        ({"target_share": 0.9}, "Give --target-wait"),
        ({"target_wait": 10, "target_share": 90}, "below 1, such as 0.9"),
        ({"target_wait": 0}, "above 0"),
        ({"target_wait": -1, "target_share": 0.9}, "0 or more"),
    ],
)
def test_a_target_that_means_nothing_is_refused(plain, targets, message):
    with pytest.raises(casp.CaspError, match=message):
        plain.schedule(as_callers(casp.generate_clinic_log(1)), **targets)
