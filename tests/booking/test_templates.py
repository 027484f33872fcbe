import copy

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import casp_keras as casp
from tests.support.callers import mean_cost, template_above_the_best, true_durations

MIX = {"new patient": 2, "Follow-up ": 3, "test results": 1, "minor procedure": 0}


@pytest.fixture(scope="module")
def template(plain):
    return plain.template({"visit": MIX}, opens="08:00", costs=casp.Costs(1, 2))


def test_it_has_the_slots_that_were_asked_for_in_whole_minutes(template):
    slots = template.slots
    assert slots["visit"].value_counts().to_dict() == {"Follow-up ": 3, "new patient": 2, "test results": 1}
    assert_allclose(slots["start_offset"], np.r_[0, slots["allowance"].cumsum()[:-1]])
    assert (slots["allowance"] % 1 == 0).all()
    assert slots["appointment"][0] == "08:00"


def test_its_stated_cost_is_what_the_true_laws_give_with_other_features_varying(template):
    rng = np.random.default_rng(0)
    durations = np.column_stack(
        [true_durations(visit.lower().strip(), 50_000, rng) for visit in template.slots["visit"]]
    )
    cost = mean_cost(template.slots["start_offset"].to_numpy(), durations, casp.Costs(1, 2))
    assert template.costs["cost"]["template"] == pytest.approx(cost, rel=0.04)

    shuffled = rng.permuted(durations, axis=1)
    equal = mean_cost(np.arange(5, 25, 0.25)[:, None] * np.arange(6), shuffled, casp.Costs(1, 2)).min()
    assert template.costs["cost"]["equal slots"] == pytest.approx(equal, rel=0.04)


def test_knowing_each_patient_saves_more_and_knowing_nothing_costs_more(template):
    cost = template.costs["cost"]
    assert 0.85 * cost["template"] < cost["a time for each job"] < cost["template"] < 0.8 * cost["equal slots"]
    assert cost["a time for each job"] < cost["a time for each caller"] < 0.8 * cost["equal slots"]


@pytest.mark.release
@pytest.mark.parametrize("slot", [1, 10])
@pytest.mark.parametrize("costs", [casp.Costs(1, 5), casp.Costs(5, 1), casp.Costs(overtime=3, session_length=60)])
def test_it_is_within_one_percent_of_the_best_of_all_orders_under_the_true_laws(plain, costs, slot):
    mix = {"new patient": 1, "follow-up": 2, "minor procedure": 1}
    assert template_above_the_best(plain, mix, costs, slot) < 0.01


def test_it_keeps_to_the_rules_and_prints(with_rules, tmp_path):
    made = with_rules.template({"VISIT": {"follow-up": 3, "new patient": 2}}, opens="08:00", breaks=["08:30-09:00"])
    starts = made.slots["start_offset"]
    assert (starts % 5 == 0).all()
    assert not starts.between(30, 59).any()
    assert made.slots["allowance"][:-1].sum() == starts.max() - 30
    made.write(tmp_path / "template.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "template.xlsx").active
    assert [cell.value for cell in sheet["D"]] == ["appointment", *made.slots["appointment"]]


@pytest.mark.release
@pytest.mark.parametrize("pause", ["08:50-09:10", "08:33-09:00"])
def test_around_a_break_it_is_no_dearer_than_equal_slots_even_for_one_kind_of_job(plain, pause):
    cost = plain.template({"visit": {"follow-up": 8}}, opens="08:00", breaks=[pause], slot=5).costs["cost"]
    assert cost["template"] <= 1.01 * cost["equal slots"]


def test_a_saved_model_makes_the_same_one(plain, tmp_path):
    plain.save(tmp_path)
    made, again = (one.template({"interpreter": {"yes": 1, False: 1}}) for one in (plain, casp.load(tmp_path)))
    pd.testing.assert_frame_equal(made.costs, again.costs)
    assert made.slots["interpreter"].tolist() == [False, "yes"]


def test_several_servers_share_the_slots(plain):
    made = copy.copy(plain).set_params(rules__servers=2).template({"visit": {"follow-up": 4}})
    assert made.slots["start_offset"][:2].tolist() == [0, 0]


@pytest.mark.parametrize(
    ("mix", "message"),
    [
        ({"visit": {"folow-up": 2}}, "no jobs whose 'visit' is 'folow-up'. The commonest are 'follow-up'"),
        ({"patient": {"P1": 2}}, "'patient' is none of the model's. Its features are 'visit', 'age'"),
        ({"visit": {"follow-up": 1}}, "from 2 to 100 slots, but the mix has 1"),
        ({"visit": {"follow-up": 2.5}}, "slots for 'follow-up' must be a whole number"),
        ({"follow-up": 2}, "one feature with a count of its values"),
    ],
)
def test_a_mix_that_cannot_be_made_is_named(plain, mix, message):
    with pytest.raises(casp.CaspError, match=message):
        plain.template(mix)
