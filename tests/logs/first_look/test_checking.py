import numpy as np
import pandas as pd
import pytest

import casp_keras as casp
from tests.support.diaries import Diary

EVERYTHING = Diary(lunch=(150, 210), turnover=5, lateness=10, late_opening=5, no_shows=0.1, cancelled=0.1, repeated=0.1)


@pytest.mark.parametrize(
    "names",
    [
        ("Visit date", "Appointment time", "Check-in", "Seen at", "Left at", "Outcome"),
        ("DAY", "SCHED_TS", "GATE_TS", "DOCK_IN_TS", "DOCK_OUT_TS", "STATUS"),
        ("a", "b", "c", "d", "e", "f"),
    ],
    ids=["clinic", "dock", "no help from names"],
)
def test_the_columns_are_guessed_and_every_finding_is_settled(names):
    date, booked, arrived, start, end, status = names
    table = EVERYTHING.log().rename(
        columns=dict(zip(("date", "appt", "arrived", "start", "end", "status"), names, strict=True))
    )
    check = casp.check_log(table[sorted(table)])
    settings, rules = check.settings, check.settings["rules"]
    assert [settings[role] for role in ("booked", "arrived", "start", "end")] == [booked, arrived, start, end]
    assert (settings["session"], settings["drop"], rules.no_show) == ([date], {status: ["cancelled"]}, status)
    assert (settings["drop_repeats"], rules.breaks[0][-5:], round(rules.turnover)) == ("visit", "11:30", 5)
    assert check.findings == []
    assert casp.SAA(**settings).read_log(table, check.durations).findings == []


def test_what_is_given_is_no_guess_and_stays():
    check = casp.check_log(Diary().log(), start="start", end="end", jobs_per_session=6, features=["kind"])
    assert (check.guessed, check.settings["jobs_per_session"], check.settings["features"]) == (["booked"], 6, ["kind"])


def test_columns_are_sorted_into_useful_known_afterwards_and_identifiers():
    log, rng = casp.generate_clinic_log(200, no_shows=True), np.random.default_rng(0)
    log = log.assign(fee=(3 * log["minutes"]).fillna(20).round(), noise=rng.choice(list("abc"), len(log)))
    log["diagnosis"] = pd.Series(rng.choice(list("xyz"), len(log))).where(log["missed"] == "no")
    check = casp.check_log(log)
    assert {"visit", "age", "days_ahead"} <= set(check.settings["features"])
    assert not {"fee", "diagnosis", "noise", "patient"} & set(check.settings["features"])
    assert check.facts["Known afterwards"] == "'fee' (gives the duration away), 'diagnosis' (empty for no-shows)."
    assert check.facts["Identifiers"] == "'patient'."


def test_the_facts_are_those_of_the_table():
    table = Diary(pace=0.9).log()
    booked, start, end = (pd.to_timedelta(table[name]).dt.total_seconds() / 60 for name in ("appt", "start", "end"))
    idle = (start - end.groupby(table["date"]).shift()).sum() / 60
    facts = casp.check_log(table).facts
    assert facts["Sessions"].startswith("60, of 12 jobs, opening at about 08:00")
    assert facts["Durations"].startswith(f"{(end - start).mean():.1f} minutes")
    assert facts["Waits"].startswith(f"{(start - booked).mean():.1f} minutes")
    assert facts["Idle time"].startswith(f"{idle:.1f} minutes")


def test_a_table_without_durations_is_refused_with_its_columns():
    with pytest.raises(casp.CaspError, match=r"--duration.*'visit', 'kind'"):
        casp.check_log(Diary().log()[["visit", "kind"]])


def test_cancellations_are_dropped_by_name_also_where_all_others_came():
    settings = casp.check_log(Diary(cancelled=0.1).log()).settings
    assert (settings["drop"], "skip_bad_rows" in settings, "rules" in settings) == (
        {"status": ["cancelled"]},
        False,
        False,
    )
