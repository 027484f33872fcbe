import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import casp_keras as casp
from tests.support.turnovers import COLUMNS, learned, theatre_log
from tests.support.warned import allows

LEARNED = casp.Rules(turnover="learned")
EACH = pd.DataFrame({"service": ["eyes", "joints"]})


@pytest.fixture(scope="module")
def model():
    return learned(theatre_log())


@pytest.mark.parametrize(
    "log",
    [
        theatre_log(),
        theatre_log(spare=(-5, 25, 60)),
        theatre_log(services=["eyes"] * 7 + ["joints"], days=15),
        theatre_log(spare=(2,)),
        theatre_log(spare=(-5, 25, 25, 60), late=5),
    ],
    ids=["tight", "mostly not yet due", "a rare long one", "hardly ever late", "patients who are a little late"],
)
@allows("If it is a break", "try --arrived")
def test_each_services_turnover_and_its_spread_are_found(log):
    outlook = learned(log).turnovers_.outlook(EACH, 0)
    assert_allclose(outlook.means(), [10, 30], rtol=0.06)
    assert_allclose(outlook.draw(np.arange(2)).durations.std(axis=0), [10 / 8, 30 / 8], rtol=0.3)


def test_a_service_that_is_never_late_gets_no_longer_turnover_than_its_gaps():
    log = pd.concat([theatre_log(["joints"]), theatre_log(["eyes"], spare=(9,)).assign(room=2)], ignore_index=True)
    assert learned(log).turnovers_.outlook(EACH, 0).means()[0] < 19


@pytest.mark.parametrize("policy", [casp.RegressionSAA, casp.Scheduler])
def test_the_finish_and_its_spread_are_those_of_fresh_days_also_after_saving(policy, tmp_path):
    learned(theatre_log(), policy, **({"max_epochs": 1} if policy is casp.Scheduler else {})).save(tmp_path)
    fresh = theatre_log(days=400, seed=1)
    finishes = (pd.to_timedelta(fresh["out"] + ":00").dt.total_seconds() / 60 - 480)[7::8].groupby(fresh["service"])
    expected = casp.load(tmp_path).expect(fresh[:16]).groupby("service").first()
    assert_allclose(expected["expected_finish_offset"], finishes.mean(), atol=5)
    assert_allclose(expected["p90_finish_offset"], finishes.quantile(0.9), atol=6)


@pytest.mark.parametrize(("service", "slot"), [("eyes", 50), ("joints", 70)])
def test_lists_callers_templates_rooms_and_replans_leave_each_job_its_own(model, service, slot):
    jobs = pd.DataFrame({"service": [service] * 4})
    listed = model.schedule(jobs)
    ways = [listed, model.book(jobs), model.template({"service": {service: 4}}).slots, model.schedule(jobs, rooms=1)]
    assert_allclose([way["start_offset"].max() / 3 for way in ways], slot, atol=3)
    late = model.replan(listed, now=30, finished=0, running=0, notice=999)
    assert late["expected_start_offset"][1] == pytest.approx(30 + slot, abs=2)


def test_a_replay_of_the_log_takes_its_real_turnovers_once(model):
    log = theatre_log(seed=3, days=10)
    finishes = (pd.to_timedelta(log["out"] + ":00").dt.total_seconds() / 60 - 480)[7::8]
    as_booked = casp.BookedTimes(rules=LEARNED, **COLUMNS).fit(log).simulate(log)
    assert_allclose(as_booked.finish, finishes, atol=1)
    assert model.simulate(log).cost.mean() < as_booked.cost.mean()


def test_compare_finds_the_saving():
    result = casp.compare(theatre_log(), rules=LEARNED, policies=["ridge-saa", "best-slots"], **COLUMNS)
    assert (result.doubts, result.saving > 0.3) == ([], True)


@pytest.mark.parametrize(
    ("turnovers", "proposal"), [({"eyes": 10, "joints": 30}, "learned"), ({"eyes": 20, "joints": 20}, "20")]
)
def test_check_proposes_it_only_where_turnovers_differ(run_casp, tmp_path, turnovers, proposal):
    theatre_log(turnovers=turnovers).to_csv(tmp_path / "log.csv", index=False)
    assert f"--turnover {proposal} " in run_casp("check", tmp_path / "log.csv")[1].splitlines()[-1]


def test_without_appointments_every_gap_counts_with_a_warning():
    with pytest.warns(casp.CaspWarning, match="idle time included"):
        model = learned(theatre_log(), booked=None)
    assert_allclose(model.turnovers_.outlook(EACH, 0).means(), [10, 30], rtol=0.06)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: casp.Rules(turnover="learnt"), "a number of minutes, or 'learned'"),
        (lambda: learned(theatre_log(spare=(60,))), "the log shows none"),
        (lambda: learned(theatre_log(spare=(30,), late=4)), "the log shows none"),
        (lambda: casp.SAA(rules=LEARNED).fit(casp.generate_clinic_log(9), "minutes"), "the log shows none"),
        (lambda: casp.simulate([0, 1], [[1, 1]], casp.Costs(), rules=LEARNED), "only by a fit"),
        (lambda: casp.solve_saa([[1, 1]], casp.Costs(), rules=LEARNED), "only by a fit"),
        (lambda: casp.plan(EACH, mean="a", std="b", rules=LEARNED), "only by a fit"),
        (lambda: casp.LindleyPinballLoss(turnover="learned"), "only by a fit"),
    ],
)
def test_what_cannot_be_learned_is_refused(call, message):
    with pytest.raises(casp.CaspError, match=message):
        call()
