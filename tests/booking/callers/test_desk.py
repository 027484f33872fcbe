"""A diary over time: full sessions, cancellations, and times changed by hand."""

import copy
import datetime as dt
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import casp_keras as casp
from casp_keras.datasets.clinic import true_quantiles
from casp_keras.forecast.draws import LEVELS
from casp_keras.logs.sessions import Sessions
from tests.support.callers import never_full
from tests.support.warned import allows

MONDAY, TUESDAY, WEDNESDAY = "2025-03-03", "2025-03-04", "2025-03-05"
TWO_HOURS = casp.Costs(session_length=120)


def callers(*visits, **columns):
    return pd.DataFrame({"visit": visits, "age": 54, "interpreter": "no", **columns})


def time_for(scheduler, visit, diary, **options):
    return scheduler.book(callers(visit, date=MONDAY), diary, **options)["start_offset"].item()


@pytest.fixture(scope="module")
def monday(plain):
    visits = "follow-up", "new patient", "follow-up", "test results", "minor procedure", "follow-up"
    return plain.book(callers(*visits, date=MONDAY), opens="08:00")


def true_finishes(booked, late=0.0):
    rng, free = np.random.default_rng(0), late
    for start, quantiles in zip(booked["start_offset"], true_quantiles(booked, LEVELS), strict=True):
        free = np.maximum(free, start) + rng.choice(quantiles, 20_000)
    return free


@pytest.mark.parametrize("limit", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("late", [0, 25])
def test_a_session_is_full_once_overtime_would_be_too_likely(plain, limit, late):
    scheduler, many = copy.copy(plain), callers(*["follow-up"] * 14)
    scheduler.routine_ = replace(plain.routine_, late_opening=[late] if late else None)
    booked = scheduler.book(many, costs=TWO_HOURS, overtime_chance=limit)
    count, unlimited = booked["start_offset"].count(), scheduler.book(many, **never_full(TWO_HOURS))
    taken, refused = ((true_finishes(unlimited[:jobs], late) > 120).mean() for jobs in (count, count + 1))
    assert taken - 0.05 < limit < refused + 0.05
    assert booked["why_no_time"][:count].eq("").all()
    assert booked["why_no_time"][count:].str.contains(f"full: the chance of overtime .* limit is {limit:.0%}").all()


def test_late_arrivals_and_slow_turnover_fill_a_session_sooner(with_rules):
    scheduler, many = copy.copy(with_rules), callers(*["follow-up"] * 14, days_ahead=20, reminded="no", wait_cost=1)
    scheduler.routine_ = replace(with_rules.routine_, lateness=[-5, 0, 10, 25], turnovers=[0.5, 1, 4])
    punctual, late = (one.book(many, costs=TWO_HOURS)["start_offset"].dropna() for one in (with_rules, scheduler))
    assert len(late) < len(punctual)
    chances = []
    for starts in (late.to_numpy(), punctual.to_numpy()[: len(late) + 1]):
        booker = scheduler.booker()
        scenarios = booker.outlook(many, Sessions.from_lengths([14])).draw(np.arange(len(starts)), booker.terms)
        outcome = scenarios.replay(starts, TWO_HOURS)
        chances.append((outcome.overtime > 0).mean())
    assert chances[0] - 0.05 < 0.5 < chances[1] + 0.05


@pytest.mark.parametrize("value", [None, 5, 80])
def test_a_session_is_full_once_a_job_adds_more_overtime_than_it_is_worth(plain, value):
    costs, many = casp.Costs(1, 2, overtime=8, session_length=120), callers(*["follow-up"] * 14)
    booked = plain.book(many, costs=costs, overtime_chance=1, job_value=value)
    count, unlimited = booked["start_offset"].count(), plain.book(many, **never_full(costs))
    overtime = [np.maximum(true_finishes(unlimited[:jobs]) - 120, 0).mean() for jobs in (count - 1, count, count + 1)]
    taken, refused = 8 * np.diff(overtime)
    assert 0.85 * taken < (value or 2 * 11.7) < 1.15 * refused
    assert "would add overtime that costs" in booked["why_no_time"].iloc[-1]


def test_an_empty_session_takes_any_job_and_a_short_job_may_follow_a_refused_one(plain):
    booked = plain.book(callers("minor procedure", "minor procedure"), costs=casp.Costs(session_length=10))
    assert booked["start_offset"].notna().tolist() == [True, False]
    booked = plain.book(callers("new patient", "minor procedure", "test results"), costs=casp.Costs(session_length=40))
    assert booked["start_offset"].notna().tolist() == [True, False, True]


def test_a_caller_without_a_session_gets_the_earliest_that_has_room(plain):
    diary = pd.DataFrame({"date": ["5 March 2025", "3/3/2025"]})
    booked = plain.book(callers(*["minor procedure"] * 9), diary, costs=TWO_HOURS)
    assert booked["date"].fillna("").tolist() == [*["3/3/2025"] * 4, *["5 March 2025"] * 4, ""]
    assert booked["why_no_time"].iloc[-1].startswith("All 2 sessions on offer are full")
    assert plain.book(callers("follow-up", date=MONDAY), pd.concat([diary, booked]))["start_offset"].item() > 100


def test_a_caller_may_name_a_doctor_and_leave_the_day_open(plain):
    scheduler = copy.copy(plain).set_params(session=["date", "doctor"])
    diary = pd.DataFrame({"date": [MONDAY, TUESDAY, TUESDAY], "doctor": [*"ABA"], "opens": ["8:00", "13:00", "9:00"]})
    asked = callers(*["follow-up"] * 4, doctor=["b", None, None, "C"], date=[None, None, TUESDAY, None])
    booked = scheduler.book(asked, diary)
    assert booked[["date", "doctor", "appointment"]][:3].to_numpy().tolist() == [
        [TUESDAY, "b", "13:00"],
        [MONDAY, "A", "08:00"],
        [TUESDAY, "A", "09:00"],
    ]
    assert booked["why_no_time"][3].startswith("The diary has no session on offer")


def test_a_diary_in_use_offers_nothing_before_tomorrow(plain):
    days = [dt.date.today() + dt.timedelta(days) for days in (-3, 0, 2)]
    assert plain.book(callers("follow-up"), pd.DataFrame({"date": days}))["date"].item() == days[2]
    assert plain.book(callers("follow-up"), pd.DataFrame({"date": days}), earliest=days[1])["date"].item() == days[1]


def test_nothing_is_offered_before_the_earliest_time(plain):
    asked = callers(*["follow-up"] * 3, date=[MONDAY, TUESDAY, WEDNESDAY])
    booked = plain.book(asked, opens="08:00", slot=5, earliest=f"{TUESDAY} 09:12")
    assert booked["appointment"].tolist() == ["", "09:15", "08:00"]
    assert "before the first day" in booked["why_no_time"][0]
    with pytest.raises(casp.CaspError, match="needs the clock"):
        plain.book(asked, earliest=f"{TUESDAY} 09:12")
    with pytest.raises(casp.CaspError, match="is a date such as"):
        plain.book(asked, earliest="soon")


CANCELLATIONS = {
    "deleted": lambda diary, row: diary.drop(row),
    "cleared": lambda diary, row: diary.assign(**diary[["start_offset", "appointment"]].drop(row)),
    "status": lambda diary, row: diary.assign(Status=np.where(diary.index == row, "Cancelled by patient", "to ring")),
    "marked": lambda diary, row: diary.assign(cancelled=np.where(diary.index == row, "x", "")),
}


@pytest.mark.parametrize("how", CANCELLATIONS)
@pytest.mark.parametrize("row", range(6))
def test_a_cancellation_frees_its_gap_once(plain, monday, row, how):
    diary = CANCELLATIONS[how](monday, row)
    first, second = plain.book(callers(*[monday["visit"][row]] * 2, date=MONDAY), diary)["start_offset"]
    assert first == pytest.approx(monday["start_offset"][row], abs=0.01)
    assert second > monday["start_offset"].max()


def test_a_gap_goes_only_to_those_who_fit_and_may_take_two(plain, monday):
    end = monday["start_offset"].max()
    assert time_for(plain, "minor procedure", monday.drop(2)) > end
    short = plain.book(callers(*["test results"] * 5, date=MONDAY), monday.drop(4))["start_offset"]
    assert (short < end).tolist() == [True, True, True, False, False]


def test_a_gap_before_a_break_is_freed_though_the_next_job_would_not_fit_there(plain):
    options = {"opens": "08:00", "breaks": ["08:35-09:00"]}
    diary = plain.book(callers("new patient", "test results", "minor procedure", date=MONDAY), **options)
    assert diary["appointment"][1] < "08:35" < diary["appointment"][2]
    cancelled = diary.assign(**{"why not": ["", "yes", ""]})
    assert time_for(plain, "test results", cancelled, status="why not", **options) == diary["start_offset"][1]


def test_a_full_session_has_room_again_after_a_cancellation(plain):
    diary = plain.book(callers(*["follow-up"] * 14, date=MONDAY), costs=TWO_HOURS)
    assert np.isnan(time_for(plain, "follow-up", diary, costs=TWO_HOURS))
    assert time_for(plain, "follow-up", diary.drop(3), costs=TWO_HOURS) == diary["start_offset"][3]


@pytest.mark.parametrize("dropped", [[], ["opens"], ["start_offset"], ["start_offset", "opens"]])
def test_an_appointment_changed_by_hand_counts(plain, monday, dropped):
    diary = monday.assign(appointment=monday["appointment"].mask(monday.index == 1, "11:30 AM")).drop(columns=dropped)
    offers = plain.offers(callers("new patient", date=MONDAY), diary)
    assert offers["appointment"].iloc[0] == monday["appointment"][1]
    assert "11:45" < offers["appointment"].iloc[-1] < "12:00"
    assert not offers["appointment"].between("11:15", "11:45").any()


def test_an_offset_changed_by_hand_counts_in_a_diary_without_a_clock(plain):
    diary = plain.book(callers("follow-up", date=MONDAY))
    before, after = (time_for(plain, "new patient", diary.assign(start_offset=offset)) for offset in (0, 5))
    assert after == pytest.approx(before + 5, abs=0.01)


def test_a_list_from_schedule_is_a_diary(plain):
    diary = plain.schedule(callers("follow-up", "new patient", date=MONDAY), opens="13:00")
    with pytest.warns(casp.CaspWarning, match="--opens .* no effect"):
        assert "13:30" < plain.book(callers("follow-up"), diary, opens="08:00")["appointment"].item() < "13:45"


@allows("replay of history")
def test_offers_book_nothing_and_begin_with_what_book_takes(plain, monday, tmp_path):
    diary = pd.concat([monday.drop(2), pd.DataFrame({"date": [TUESDAY]})])
    diary.to_csv(path := tmp_path / "diary.csv", index=False)
    before, caller = path.read_bytes(), {"visit": "follow-up", "age": 54, "interpreter": "no"}
    offers = plain.offers(caller, path)
    assert path.read_bytes() == before
    assert offers["date"].tolist() == [MONDAY, MONDAY, TUESDAY]
    assert offers["appointment"].iloc[[0, 2]].tolist() == [monday["appointment"][2], "08:00"]
    assert plain.book(caller, path)["start_offset"].item() == offers["start_offset"].iloc[0]
    assert len(plain.offers(caller, path)) == 2
    assert plain.offers(caller | {"date": MONDAY}, path, costs=casp.Costs(session_length=60)).empty


@pytest.mark.slow
def test_a_session_column_that_is_a_feature_counts_for_the_session_on_offer():
    log = casp.generate_clinic_log(120)
    log["doctor"] = np.where(pd.factorize(log["date"])[0] % 2, "slow", "quick")
    log["minutes"] *= np.where(log["doctor"] == "slow", 2, 1)
    scheduler = casp.Scheduler(session=["date", "doctor"], features=["visit", "doctor"], max_epochs=1).fit(
        log, "minutes"
    )
    diary = pd.DataFrame({"date": [MONDAY, TUESDAY], "doctor": ["slow", "quick"]})
    booked = scheduler.book(callers(*["follow-up"] * 20), diary, costs=TWO_HOURS)
    steps = booked.groupby("doctor")["start_offset"].agg(lambda starts: starts.diff().mean())
    assert steps["slow"] == pytest.approx(2 * steps["quick"], rel=0.1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"appointment": "after lunch"}, "'appointment' must hold clock times.*row 0 has 'after lunch'"),
        ({"start_offset": "early"}, "'start_offset' must hold minutes"),
        ({"date": None}, "needs its session in 'date', but that is empty or no date in rows 0, 1"),
        ({"date": 303}, "needs its session in 'date'"),
    ],
)
def test_a_booking_that_cannot_be_read_is_an_error_and_no_gap(plain, monday, change, message):
    with pytest.raises(casp.CaspError, match=message):
        time_for(plain, "follow-up", monday.assign(**change))


def test_a_total_is_no_session_and_a_caller_cannot_open_one_with_a_mistyped_date(plain, monday):
    diary = pd.concat([pd.DataFrame({"date": ["Total"]}), monday.assign(date="3/3/2025")])
    assert plain.book(callers("follow-up"), diary)["start_offset"].item() == time_for(plain, "follow-up", monday)
    with pytest.raises(casp.CaspError, match=r"must hold a date with its year, .* has '2025-03-33'"):
        plain.book(callers("follow-up", date="2025-03-33"), diary)


def test_a_misspelt_feature_in_the_diary_gets_a_warning(plain, monday):
    with pytest.warns(casp.CaspWarning, match="In the diary: "):
        time_for(plain, "follow-up", monday.replace({"new patient": "new pateint"}))


def test_other_mistakes_are_named(plain, monday):
    with pytest.raises(casp.CaspError, match="In the diary: There is no column 'age'"):
        time_for(plain, "follow-up", monday.drop(columns="age"))
    with pytest.raises(casp.CaspError, match="give them as the diary"):
        plain.book(monday)
    with pytest.raises(casp.CaspError, match="needs the clock"):
        plain.book(callers("follow-up"), breaks=["12:00-13:00"])
    with pytest.raises(casp.CaspError, match="Call fit first"):
        casp.Scheduler().book(callers("follow-up"))
    with pytest.raises(casp.CaspError, match="no column of their times"):
        time_for(plain, "follow-up", monday.drop(columns="start_offset").rename(columns={"appointment": "time"}))
    with pytest.raises(casp.CaspError, match="The callers in row 0 have cancelled"):
        plain.book(callers("follow-up", status="Cancelled"))
    with pytest.raises(casp.CaspError, match="There is no diary"):
        plain.offers(callers("follow-up"), "mistyped.csv")


def test_each_table_has_its_own_order_of_day_and_month_and_the_diary_keeps_its_spelling(plain, tmp_path):
    diary = tmp_path / "diary.csv"
    callers("follow-up", "follow-up", date=["09/03/2025", "25/03/2025"], appointment="08:00").to_csv(diary, index=False)
    american = plain.book(callers(*["follow-up"] * 3, date=["03/09/2025", "3/25/2025", "04/01/2025"]), diary)
    alone = plain.book(callers("follow-up", date="09/03/2025"), diary)
    assert (american["start_offset"] > 5).tolist() == [True, True, False]
    assert alone["start_offset"].item() > american["start_offset"][0]
    assert pd.read_csv(diary)["date"][2:].tolist() == ["09/03/2025", "25/03/2025", "2025-04-01", "09/03/2025"]
    with pytest.raises(casp.CaspError, match="day and month cannot be told apart"):
        plain.book(callers("follow-up", date="09/03/2025"), pd.DataFrame({"date": [MONDAY]}))


def test_a_diary_with_decimal_commas_gets_more_of_them(plain, tmp_path):
    (diary := tmp_path / "diary.csv").write_text("visit;age;interpreter;start_offset\nfollow-up;50;no;0,5\n")
    singly = [plain.book(callers("follow-up"), diary)["start_offset"].item() for _ in range(2)]
    assert pd.read_csv(diary, sep=";", decimal=",")["start_offset"].tolist() == [0.5, *singly]
    assert 10 < singly[0] < singly[1] < 30


def test_a_booking_moved_to_another_day_does_not_move_that_days_opening(plain, monday):
    moved = monday[:1].assign(date=TUESDAY, appointment="13:00")
    diary = pd.concat([pd.DataFrame({"date": [TUESDAY], "opens": "13:00"}), moved])
    assert "13:05" < plain.book(callers("follow-up"), diary)["appointment"].item() < "13:20"
    with pytest.raises(casp.CaspError, match=r"on a 24-hour clock .* has '1:10'"):
        plain.book(callers("follow-up"), diary.assign(appointment=[None, "1:10"]))
    with pytest.raises(casp.CaspError, match="one opening for each session"):
        plain.book(callers("follow-up"), pd.DataFrame({"date": TUESDAY, "opens": ["08:00", "13:00"]}))


def test_a_new_session_opens_as_all_before_it_do_or_else_its_opening_is_asked_for(plain):
    asked = callers(*["follow-up"] * 3, date=[MONDAY, TUESDAY, WEDNESDAY])
    assert plain.book(asked.assign(opens=["13:00", None, "08:00"]))["opens"].tolist() == ["13:00", "13:00", "08:00"]
    with pytest.raises(casp.CaspError, match=f"Nothing says when the session '{WEDNESDAY}' opens"):
        plain.book(asked.assign(opens=["13:00", "08:00", None]))


def test_a_night_session_runs_past_midnight(plain):
    diary = callers(*["follow-up"] * 3, date=MONDAY, appointment=["23:40", "23:52", "00:04"])
    booked = plain.book(callers("follow-up"), diary, earliest=f"{TUESDAY} 00:30")
    assert booked[["opens", "appointment"]].to_numpy().tolist() == [["23:40", "00:30 +1"]]


def test_a_closed_session_takes_nobody_and_a_no_show_frees_no_time(plain, monday):
    diary = pd.concat([monday.assign(status="DNA"), pd.DataFrame({"date": [TUESDAY], "status": "Closed"})])
    booked = plain.book(callers("follow-up", "follow-up", date=[MONDAY, TUESDAY]), diary)
    assert booked["start_offset"][0] == time_for(plain, "follow-up", monday)
    assert booked["why_no_time"][1] == "The session is closed."
