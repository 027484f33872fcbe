import numpy as np
import pytest
from numpy.testing import assert_allclose

import casp_keras as casp
from casp_keras.core.breaks import Breaks, check_breaks
from casp_keras.core.layout import lay_out, per_server, until_next

LUNCH = Breaks.of(["12:00-13:00"], 11 * 60)


@pytest.mark.parametrize(
    ("allowance", "starts"),
    [(30, [0, 30, 120, 150]), (21, [0, 21, 42, 120]), (25, [0, 25, 120, 145]), (200, [0, 200, 400, 600])],
    ids=["fills the morning", "all but fits", "too little fits", "spans the break"],
)
def test_a_job_is_booked_before_a_break_if_most_of_it_fits(allowance, starts):
    assert lay_out(np.full((1, 4), float(allowance)), breaks=LUNCH).tolist() == [starts]


@pytest.mark.parametrize("servers", [1, 3])
def test_no_appointment_falls_in_a_break_or_off_the_grid_on_any_day(servers):
    rng = np.random.default_rng(0)
    openings, allowances = 5.0 * rng.integers(0, 288, 300), 5.0 * rng.integers(0, 30, (300, 40))
    breaks = Breaks.of(["09:52-10:13", "23:30-00:30"], openings)
    starts = lay_out(allowances, servers=servers, breaks=breaks, slot=5)
    clock = (starts + openings[:, None]) % 1440
    assert not ((clock >= 592) & (clock < 613) | (clock >= 1410) | (clock < 30)).any()
    assert (starts % 5 == 0).all()
    assert (np.diff(starts) >= 0).all()


def test_with_several_servers_a_job_is_booked_when_the_first_allowance_runs_out():
    assert lay_out(np.array([[30.0, 10, 15, 20, 5]]), servers=2).tolist() == [[0, 0, 10, 25, 30]]


def test_a_slot_that_stood_empty_stays_empty():
    assert lay_out(np.full((1, 3), 10.0), holes=np.array([[20.0, 0, 0]])).tolist() == [[0, 30, 40]]


def test_the_time_until_the_next_appointment_leaves_out_the_break():
    assert_allclose(until_next(np.array([[0.0, 30, 120, 150]]), LUNCH), [[30, 30, 30]])


@pytest.mark.parametrize("breaks", ["noon", "12:00", "12:00-1:30", "12:00-12:00", 720, ["12:00-13:00", "12:30-14:00"]])
def test_a_break_that_could_be_misread_is_refused(breaks):
    with pytest.raises(casp.CaspError, match=r"[Bb]reak"):
        check_breaks(breaks)


@pytest.mark.parametrize(("hole", "expected"), [(30, [0, 30, 210]), (60, [0, 30, 240])])
def test_a_break_does_not_swallow_a_hole(hole, expected):
    starts = lay_out(np.full((1, 3), 30.0), breaks=Breaks.of(["09:05-11:00"], 8 * 60), holes=np.array([[0, hole, 0]]))
    assert starts.tolist() == [expected]


def test_a_hole_goes_on_after_a_break():
    starts = lay_out(np.full((1, 2), 30.0), breaks=Breaks.of(["09:00-11:00"], 8 * 60), holes=np.array([[90.0, 0]]))
    assert starts.tolist() == [[0, 240]]


@pytest.mark.parametrize("servers", [2, 3, 12])
def test_any_times_come_back_from_their_allowances_per_server(servers):
    rng = np.random.default_rng(servers)
    steps, means = np.maximum(rng.uniform(-5, 20, (200, 10)), 0), rng.uniform(1, 60, (200, 10))
    steps[:, : servers - 1] = 0
    starts = lay_out(per_server(steps, means, servers), servers=servers)
    assert_allclose(np.diff(starts), steps[:, :-1], atol=1e-9)
