from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import casp_keras as casp
from casp_keras.files.cells.names import listed_names
from tests.support.rotas import minutes_of, table
from tests.support.warned import allows

pytestmark = allows("begin after it closes")
WINDOWS = {"earliest": "from", "latest": "to"}


def dealt(cases, **options):
    return casp.plan(cases, mean="mean", std="std", **{"opens": "08:00"} | options)


def clock(minutes):
    return f"{int(minutes) // 60:02d}:{int(minutes) % 60:02d}"


@pytest.mark.parametrize("seed", range(12))
def test_no_two_cases_with_a_need_in_common_are_booked_to_overlap_and_no_window_is_broken(seed):
    rng = np.random.default_rng(seed)
    count, rooms = int(rng.integers(4, 11)), int(rng.integers(1, 5))
    means = rng.uniform(15, 70, count).round(1)
    surgeons = [set(rng.choice(["Adams", "Baker", "Chen"], rng.integers(3), replace=False)) for _ in means]
    cases = pd.DataFrame({"mean": means, "std": means * rng.uniform(0, 0.4, count), "laser": rng.random(count) < 0.3})
    cases["surgeons"] = [rng.choice(["; ", ";", " & "]).join(sorted(own)) for own in surgeons]
    # One after another, with the break and the grid to spare, they would keep these windows.
    possible = 480 + rng.permutation(count) * 130
    cases["from"] = [clock(time - rng.integers(60)) if rng.random() < 0.3 and time < 1400 else "" for time in possible]
    cases["to"] = [clock(time + 90) if rng.random() < 0.3 and time < 1300 else "" for time in possible]
    cases["team"] = np.where((cases["from"] == "") & (cases["to"] == ""), rng.choice(["", "x"], count), "")
    rules = casp.Rules(turnover=10 * (seed % 2), slot=[None, 5, 7.5][seed % 3], breaks=["10:00-10:20"] * (seed % 4 > 1))
    costs = casp.Costs(idle=[1, 10][seed % 2], overtime=seed % 3, session_length=300)
    booked = dealt(
        cases, rooms=rooms, needs=["surgeons", "laser"], together="team", rules=rules, costs=costs, **WINDOWS
    )

    begins = 480 + booked["start_offset"]
    for one, other in combinations(range(count), 2):
        if surgeons[one] & surgeons[other] or cases["laser"][[one, other]].all():
            first, second = sorted((one, other), key=begins.__getitem__)
            assert begins[first] + means[first] <= begins[second] + 0.5
    for time, earliest, latest in zip(begins, cases["from"], cases["to"], strict=True):
        assert minutes_of(earliest or "08:00") <= time <= minutes_of(latest or "99:00")
        assert not (rules.breaks and 600 <= time < 620)
        assert not rules.slot or time % rules.slot == 0
    team = booked[booked["team"] == "x"]
    assert team["room"].nunique() <= 1
    between = booked["room"].isin(team["room"]) & booked["start_offset"].between(
        *team["start_offset"].agg(["min", "max"]), "neither"
    )
    assert (booked["team"][between] == "x").all()


def test_constraints_that_do_not_bind_change_nothing():
    cases = table("mean,std,surgeon,from,to", "60,20,A,07:00,", "50,5,B,,18:00", "40,10,C,,", "30,3,,,")
    free = dealt(cases, rooms=2)
    pd.testing.assert_frame_equal(dealt(cases, rooms=2, needs="surgeon", **WINDOWS)[free.columns], free)


def test_a_nights_windows_lie_after_midnight():
    cases = table("mean,std,from,to", "60,0,01:00,", "60,0,,02:00", "60,0,22:00,00:30")
    assert dealt(cases, rooms=1, opens="20:00", **WINDOWS)["appointment"][0] == "01:00 +1"


def test_a_window_may_take_a_cases_spare_time_but_not_its_mean():
    cases = table("mean,std,surgeon,from,to", "60,20,A,08:00,08:00", "60,20,A,09:00,09:00", "60,20,B,,")
    booked = dealt(cases, rooms=2, needs="surgeon", costs=casp.Costs(wait=5), rules=casp.Rules(turnover=15), **WINDOWS)
    assert booked["appointment"][:2].tolist() == ["08:00", "09:00"]
    assert booked["clash_chance"].tolist() == [pytest.approx(0.44, abs=0.03)] * 2 + [0]


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (
            ["60,5,A,,08:30", "30,5,B,,08:30", "60,5,A;C,,08:45", "20,5,C,,15:00"],
            {"rooms": 3},
            "rows 0 and 2 cannot all",
        ),
        (["60,5,A,,08:30", "60,5,B,,08:30", "10,5,A,,", "60,5,C,,08:30"], {"rooms": 2}, "rows 0, 1 and 3 cannot all"),
        (["60,5,A,,", "60,5,B,06:00,07:30"], {"rooms": 2}, "row 1 cannot all"),
        (["60,5,A,,", "60,5,B,11:00,1:00"], {"rooms": 2}, "24-hour clock"),
        (["60,5,A,2:00,"], {"rooms": 2}, "24-hour clock"),
        (
            ["60,5,A,2100-03-08 09:00,", "60,5,A,2100-03-09 09:00,"],
            {"rooms": 2},
            "row 1 begins after its session's day",
        ),
        (["60,5,A,soon,"], {"rooms": 2}, "'soon'"),
        (["60,5,A,09:00,"], {"rooms": 2, "opens": None}, "need the clock"),
        (["60,5,A,09:00,"], {"rooms": 2, "target_wait": 5}, "A promise cannot be kept together"),
        (["60,5,A,09:00,"], {}, "Give --rooms"),
    ],
)
def test_constraints_that_cannot_be_met_name_their_rows(rows, options, message):
    with pytest.raises(casp.CaspError, match=message):
        dealt(table("mean,std,surgeon,from,to", *rows), needs="surgeon", **WINDOWS, **options)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["Adams;Baker", "adams / Chen", "Baker and  CHEN", "-", "none"], "adams+baker adams+chen baker+chen  "),
        (["Adams, Baker", "Adams\nChen"], "adams+baker adams+chen"),
        (["A, B", "A,C"], "a+b a+c"),
        (["Adams, J.", "Baker, J., Chen"], "adams, j. baker, j.+chen"),
        (["yes", "No", "x", None], "kit  kit "),
        ([1.0, 2.0, None], "kit 1 kit 2 "),
    ],
)
@allows("is read as two names")
def test_a_cell_may_list_several(cells, expected):
    assert (
        " ".join("+".join(sorted(own)) for own in listed_names(pd.Series(cells, name="Kit"), is_list=True)) == expected
    )


@pytest.mark.parametrize(("both", "rooms"), [("Adams;Baker", 1), ("Baker, Adams", 1), ("Chen, Ana", 3)])
def test_a_case_of_two_surgeons_keeps_both_their_lists_together(both, rooms):
    cases = pd.DataFrame({"mean": 60, "std": 20, "surgeon": [both, "Adams", "Baker"]})
    assert dealt(cases, rooms=3, together="surgeon")["room"].nunique() == rooms


@pytest.mark.parametrize("seed", range(3))
def test_with_a_closing_time_rooms_finish_together_by_default(seed):
    rng = np.random.default_rng(seed)
    means = rng.uniform(30, 130, 14)
    cases = pd.DataFrame({"mean": means, "std": means * rng.choice([0.02, 0.4], 14)})
    finishes = dealt(cases, rooms=3, expect=True, costs=casp.Costs(session_length=440))["expected_finish_offset"]
    assert np.ptp(finishes) < 45


@pytest.mark.parametrize("overtime", [0, 3])
def test_a_room_with_shorter_hours_gets_less_work(overtime):
    rota = table("room,opens,closes", "1,08:00,10:00", "2,08:00,14:00")
    costs = casp.Costs(overtime=overtime, session_length=480 if overtime else None)
    booked = dealt(pd.DataFrame({"mean": [55] * 8, "std": 5}), rooms=2, rota=rota, opens=None, costs=costs)
    assert booked["room"].value_counts().to_dict() == {2: 6, 1: 2}
