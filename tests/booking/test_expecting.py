import html
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import casp_keras as casp
from tests.support.rotas import MONDAY, TUESDAY, table
from tests.support.warned import allows

MINUTES = {"long": 120, "middle": 60, "short": 30}
FOUR_HOURS = casp.Costs(session_length=240)
# At their booked times, room 1 ends at 12:30, room 2 at 10:10 and room 3 at 11:50.
DAY = table(
    "date,room,kind,time,surgeon",
    *(f"{MONDAY},1,{case}" for case in ("long,08:00,A", "short,10:00,B", "middle,10:30,A", "short,11:30,A")),
    *(f"{MONDAY},2,{case}" for case in ("middle,08:00,C", "middle,09:00,C")),
    *(f"{MONDAY},3,{case}" for case in ("long,08:00,D", "short,10:00,D", "middle,10:30,D")),
)


def fit(spread, session=("date", "room")):
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"date": np.arange(3000) // 12, "room": np.arange(3000) // 4 % 3})
    log["kind"] = rng.choice(list(MINUTES), len(log))
    minutes = log["kind"].map(MINUTES) * rng.lognormal(-(spread**2) / 2, spread, len(log))
    policy = casp.RegressionSAA(session=list(session), features="kind", rules=casp.Rules(turnover=10))
    return policy.fit(log, minutes.to_numpy())


@pytest.fixture(scope="module")
def steady():
    return fit(0.002)


@pytest.fixture(scope="module")
def erratic():
    return fit(0.25)


def played(rows, rng, runs=20_000):
    """Return when each of one room's cases begins and ends, in minutes after 08:00."""
    free, times = np.zeros(runs), []
    for kind, time in rows[["kind", "time"]].to_numpy():
        began = np.maximum(free, 60 * int(time[:2]) + int(time[3:]) - 480)
        times.append((began, began + MINUTES[kind] * rng.lognormal(-(0.25**2) / 2, 0.25, runs)))
        free = times[-1][1] + 10
    return np.array(times)


def test_the_figures_are_those_of_a_plain_loop_in_any_order_of_rows(erratic):
    shuffled = DAY.sample(frac=1, random_state=0)
    expected = erratic.expect(shuffled, booked="time", costs=FOUR_HOURS)
    pd.testing.assert_frame_equal(expected[DAY.columns], shuffled)
    for _, own in expected.sort_index().groupby("room"):
        times = played(own, np.random.default_rng(1))
        finish = times[-1, 1]
        assert_allclose(own["expected_wait"], times[:, 0].mean(axis=1) - own["start_offset"], atol=2.5)
        ours = own[["expected_finish_offset", "p90_finish_offset", "expected_overtime"]].iloc[0]
        assert_allclose(ours, [finish.mean(), np.quantile(finish, 0.9), (finish - 240).clip(0).mean()], atol=5)
        assert own["overtime_chance"].iloc[0] == pytest.approx((finish > 240).mean(), abs=0.04)


@pytest.mark.parametrize("column", ["appointment", "start_offset", "allowance"])
def test_a_schedule_is_expected_to_run_as_schedule_said(erratic, column):
    options = {"opens": "08:00", "costs": casp.Costs(session_length=400)}
    booked = erratic.schedule(DAY[["date", "room", "kind"]], slot=5, expect=True, **options)
    expected = erratic.expect(booked.assign(expected_wait=99.0), booked=column, **options)
    pd.testing.assert_frame_equal(expected[booked.columns].drop(columns="allowance"), booked.drop(columns="allowance"))


def test_rooms_that_the_model_does_not_know_are_told_apart_unless_they_are_used_in_turn():
    model = fit(0.002, session=["date"])
    finishes = model.expect(DAY, booked="time").groupby("room")["expected_finish"].first()
    assert finishes.tolist() == ["12:30", "10:10", "11:50"]
    in_turn = model.expect(DAY[:4].assign(room=[1, 2, 1, 2]), booked="time")
    assert set(in_turn["expected_finish"]) == {"12:30"}


def test_a_list_that_begins_late_closes_by_the_clock(steady):
    late = DAY[:2].assign(time=["10:00", "12:00"])
    from_first = steady.expect(late, booked="time", costs=FOUR_HOURS).iloc[0]
    by_flag = steady.expect(late, booked="time", costs=FOUR_HOURS, opens="08:00").iloc[0]
    by_rota = steady.expect(late, booked="time", rota=table("weekday,opens,closes", "Mon,07:00,12:00")).iloc[0]
    assert_allclose([one["expected_overtime"] for one in (from_first, by_flag, by_rota)], [0, 40, 40], atol=0.3)
    assert {one["expected_finish"] for one in (from_first, by_flag, by_rota)} == {"12:40"}


def test_cancelled_and_untimed_cases_keep_their_rows_and_take_no_time(steady):
    day = DAY[:4].assign(status=["", "", "Cancelled", ""], time=["08:00", "", "10:30", "10:00"])
    with pytest.warns(casp.CaspWarning, match="left out of their lists"):
        expected = steady.expect(day, booked="time")
    assert expected["expected_finish"].fillna("").tolist() == ["10:40", "", "", "10:40"]
    assert (expected["why_no_time"] != "").tolist() == [False, True, True, False]


def advice_for(model, day, **options):
    expected = model.expect(day, booked="time", costs=FOUR_HOURS, **options)
    return {
        row: (own["advice"].split(".")[0].split(", and")[0], round(own["minutes_saved"]))
        for row, own in expected.iterrows()
        if own["advice"]
    }


@pytest.mark.parametrize(
    ("changes", "options", "expected"),
    [
        ({}, {}, ("short", "Move this to room 2, at 10:25")),
        ({"to": ["", "10:00", "", "10:00", *[""] * 5]}, {"latest": "to"}, ("middle", "Move this to room 2, at 10:25")),
        (
            {"from": ["", "11:00", "", "11:00", *[""] * 5]},
            {"earliest": "from"},
            ("short", "Move this to room 2, at 11:00"),
        ),
        (
            {"in": ["1", "1", "1;2", "1", *[""] * 5]},
            {"allowed_rooms": "in"},
            ("middle", "Move this to room 2, at 10:25"),
        ),
        ({"surgeon": [*"AAAACCDDD"]}, {"needs": "surgeon"}, ("short", "Take this off the list")),
        ({"date": [MONDAY] * 4 + [TUESDAY] * 5}, {}, ("short", "Take this off the list")),
    ],
)
@allows("outside their windows")
def test_a_case_is_moved_where_it_may_go_or_else_taken_off(steady, changes, options, expected):
    day = DAY.assign(**changes).replace({"time": {"09:00": "09:12"}})
    ((row, (action, minutes)),) = advice_for(steady, day, **options).items()
    assert (day["kind"][row], action, minutes) == (*expected, 30)


def test_the_removal_that_is_named_saves_most_by_brute_force(erratic):
    day = table("kind,time", "middle,08:00", "long,09:05", "short,11:10", "long,11:45", "middle,13:50")
    rng, slots = np.random.default_rng(2), np.array([65, 125, 35, 125, 60])

    def overrun(rows):
        times = [f"{8 + time // 60:02d}:{time % 60:02d}" for time in slots[rows].cumsum() - slots[rows]]
        return (played(day.iloc[rows].assign(time=times), rng)[-1, 1] - 240).clip(0).mean()

    saved = [overrun(list(range(5))) - overrun([row for row in range(5) if row != out]) for out in range(5)]
    ((row, (action, minutes)),) = advice_for(erratic, day).items()
    assert (action, saved[row], minutes) == (
        "Take this off the list",
        pytest.approx(max(saved), abs=2),
        pytest.approx(max(saved), abs=5),
    )


def test_no_room_is_advised_to_take_two_cases(steady):
    day = pd.concat([DAY[:6], DAY[:4].assign(room="3")], ignore_index=True)
    assert sorted(action[:4] for action, _ in advice_for(steady, day).values()) == ["Move", "Take"]


def test_two_moves_never_take_one_thing_to_two_rooms_at_once(steady):
    full = ["long,08:00,", "middle,10:10,", "middle,11:20,laser"]
    rows = [f"{room},{case}" for room in (1, 2) for case in full] + ["3,long,08:00,", "4,long,08:00,"]
    day = table("room,kind,time,kit", *rows).assign(rooms=["1", "1", "", "2", "2", "", "", ""])
    with pytest.warns(casp.CaspWarning, match="booked to overlap"):
        advice = advice_for(steady, day, needs="kit", allowed_rooms="rooms")
    assert sorted(action[:4] for action, _ in advice.values()) == ["Move", "Take"]


def test_a_gap_is_closed_before_anybody_is_cancelled_and_of_like_cases_the_last_goes(steady):
    day = table("kind,time", "middle,08:00", "middle,09:10", "middle,11:30")
    assert advice_for(steady, day.replace({"11:30": "11:33"})) == {2: ("Bring this forward to 10:23", 33)}
    day = table("kind,time", *(f"middle,{time}" for time in ("08:00", "09:10", "10:20", "11:30")))
    assert advice_for(steady, day) == {3: ("Take this off the list", 30)}


@pytest.mark.parametrize(
    "times", [["22:00", "00:10"], ["22.00", "00.10"], [f"{MONDAY} 22:00", f"{TUESDAY} 00:10"], ["10:00 PM", "12:10 AM"]]
)
def test_a_nights_list_is_one_however_its_times_are_written(steady, times):
    expected = steady.expect(pd.DataFrame({"kind": "long", "time": times}), booked="time")
    assert expected["expected_finish"].tolist() == ["02:10 +1"] * 2


@allows("left out of their lists")
def test_an_earlier_output_keeps_no_stale_figure(steady):
    first = steady.expect(
        DAY.assign(status=["cancelled", *[""] * 8]), booked="time", costs=casp.Costs(session_length=60)
    )
    again = steady.expect(first, booked="time")
    assert set(first.columns) - set(again.columns) == {
        "expected_overtime",
        "overtime_chance",
        "minutes_saved",
        "advice",
    }


def test_lists_that_have_lost_their_rooms_are_reported(steady):
    with pytest.warns(casp.CaspWarning, match="no column 'room'"):
        steady.expect(DAY.drop(columns="room"), booked="time")


def test_the_chance_that_a_surgeon_is_wanted_in_two_rooms_is_that_of_a_plain_loop(erratic):
    day = table("room,kind,time,surgeon", "1,long,08:00,A", "2,middle,08:00,B", "2,middle,10:15,a; B", "3,long,08:00,")
    rng = np.random.default_rng(3)
    chance = (played(day[:1], rng)[0, 1] > played(day[1:3], rng)[1, 0]).mean()
    assert_allclose(
        erratic.expect(day, booked="time", needs="surgeon")["clash_chance"], [chance, 0, chance, 0], atol=0.04
    )
    with pytest.warns(casp.CaspWarning, match="rows 0 and 2 are booked to overlap"):
        erratic.expect(day.replace({"10:15": "09:30"}), booked="time", needs="surgeon")


def test_the_page_opens_with_the_answer_and_keeps_flags_for_the_analyst(steady, run_casp, tmp_path):
    steady.save(tmp_path / "model")
    DAY.assign(surgeon="<b>$A$").rename(columns={"surgeon": "case"}).to_csv(tmp_path / "day.csv", index=False)
    flags = ["--booked", "time", "--session-length", 240, "--show", "case", "--report", tmp_path / "r.html"]
    for _ in range(2):
        code, printed, _ = run_casp(
            "expect", tmp_path / "model", tmp_path / "day.csv", *flags, "--out", tmp_path / "o.csv"
        )
        assert (code, "1 of the 3 sessions is likely to overrun: room 1." in printed) == (0, True)
    page = (tmp_path / "r.html").read_text()
    text = html.unescape(re.sub(r"(?s)<style.*</style>|<[^>]+>", " ", page))
    for_all, for_analyst = text.split("For the analyst")
    assert for_all.index("likely to overrun") < for_all.index("Move the") < for_all.index("Expected finish")
    assert ("--" in for_all, "--session-length 240" in for_analyst, "<b>" in page) == (False, True, False)
    assert str(tmp_path) not in page


@pytest.mark.slow
@allows("far above the rest", "never seen in the log")
def test_the_theatre_logs_later_overruns_are_foreseen(public_data):
    cases = pd.read_csv(public_data / "theatre/2022_Q1_OR_Utilization.csv")
    ends = pd.to_datetime(cases["Wheels Out"], format="%m/%d/%y %H:%M")
    past, later = cases[ends < "2022-03-14"], cases[ends >= "2022-03-14"]
    check = casp.check_log(past)
    model = casp.Scheduler(**check.settings).fit(past, check.durations)
    expected = model.expect(later, opens="07:00", costs=casp.Costs(session_length=480))
    lists = expected.assign(overran=ends - ends.dt.normalize() > "15h").groupby(["Date", "OR Suite"])
    assert ((lists["overtime_chance"].first() - lists["overran"].max()) ** 2).mean() <= 0.06


@pytest.mark.slow
@allows("far above the rest", "never seen in the log")
def test_an_aircrafts_day_ends_by_its_90_percent_finish_nine_times_in_ten(public_data):
    legs = pd.read_csv(public_data / "airline/legs.csv", parse_dates=["booked", "start", "end"])
    past, later = legs[legs["booked"].dt.day < 16], legs[legs["booked"].dt.day >= 16]
    check = casp.check_log(past)
    days = casp.Scheduler(**check.settings).fit(past, check.durations).expect(later)
    days = days.groupby(["aircraft", later["booked"].dt.day])
    finishes = (days["end"].max() - days["booked"].min()).dt.total_seconds() / 60
    assert 0.86 <= (finishes <= days["p90_finish_offset"].first()).mean() <= 0.94
