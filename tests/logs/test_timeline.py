from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import casp_keras as casp
from casp_keras.logs.timeline import holds_allowances
from tests.support.diaries import Diary, read
from tests.support.warned import allows

NIGHT = Diary(sessions=12, opens=22 * 60, lateness=8, late_opening=5)


@pytest.mark.parametrize("spelling", ["%H:%M:%S", "%I:%M:%S %p", "%Y-%m-%dT%H:%M:%S+01:00", "%d/%m/%Y %H:%M:%S"])
def test_a_night_has_the_same_times_however_they_are_spelt(spelling):
    expected = read(replace(NIGHT, spelling="%Y-%m-%d %H:%M:%S").log()).timeline
    found = read(replace(NIGHT, spelling=spelling).log()).timeline
    assert expected.booked.max() > 24 * 60
    for role, times in expected.known.items():
        assert_allclose(found.known[role], times, atol=1e-3)


@pytest.mark.parametrize("columns", [["booked", "start", "end"], ["start", "end"]])
@allows("looks like an identifier")
def test_rows_in_any_order_give_the_sessions_as_they_ran(columns):
    table = Diary(sessions=12).log()
    roles = {role: {"booked": "appt"}.get(role, role) for role in columns}
    for rows in (table[::-1], table.sample(frac=1, random_state=0)):
        log = casp.SAA(session="date", **roles).read_log(rows)
        visits = log.table["visit"].to_numpy()[log.sessions.rows]
        assert sorted(visits.tolist()) == table["visit"].to_numpy().reshape(12, -1).tolist()
        assert log.sorted_by == roles[columns[0]]


@allows("looks like an identifier")
def test_an_order_that_is_given_stands():
    table = Diary(sessions=12).log().assign(turn=lambda log: -np.arange(len(log)))
    log = casp.SAA(session="date", order="turn", start="start", end="end").read_log(table)
    assert (log.sorted_by, (np.diff(log.sessions.rows) == -1).all()) == (None, True)


def test_a_wait_counts_from_the_later_of_appointment_and_arrival():
    table = pd.DataFrame(
        {
            "date": "2025-03-03",
            "appt": ["09:00", "09:20", "09:40"],
            "arrived": ["08:50", "09:31", ""],
            "start": ["09:00", "09:31", "09:55"],
            "end": ["09:15", "09:55", "10:05"],
        }
    )
    times = read(table).timeline
    assert (times.start - times.due).tolist() == [0, 0, 15]


def test_arrivals_after_the_starts_are_refused():
    with pytest.raises(casp.CaspError, match="mostly later"):
        read(NIGHT.log().assign(arrived=lambda log: log["end"]))


def test_booked_numbers_are_times_if_they_rise_through_the_day():
    assert not holds_allowances(pd.Series([900, 930, 1000, 1030, 1100] * 3))
    assert holds_allowances(pd.Series([900, 600, 1200, 600, 900, 1800, 600]))
