from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import casp_keras as casp
from tests.support.theatres import ESTIMATES, Suite
from tests.support.warned import allows

pytestmark = allows("begin after it closes")
SUITE = replace(Suite.random(3, 7, 2), rules=casp.Rules(turnover=10))


def test_each_row_is_what_the_list_costs_when_booked_for_so_many_servers():
    records = replace(SUITE, rules=replace(SUITE.rules, servers=2)).plan(compare_servers=True).attrs["servers"]
    assert [record["servers"] for record in records] == [1, 2, 3]
    for record in records:
        suite = replace(SUITE, rules=replace(SUITE.rules, servers=record["servers"]))
        outcome = casp.simulate(suite.plan()["start_offset"], suite.draw(2**14, 0), suite.costs, rules=suite.rules)
        expected = outcome.means() | {"mean_wait": outcome.waiting.mean(), "finish": outcome.finish.mean()}
        assert record == pytest.approx(expected | {"servers": record["servers"]}, rel=0.03, abs=0.2)


def test_rooms_add_up_and_the_day_ends_with_the_last_of_them():
    booked = SUITE.plan(rooms=2, compare_servers=True)
    record, durations = booked.attrs["servers"][1], SUITE.draw(2**14, 0)
    finishes = [
        casp.simulate(room["start_offset"], durations[:, room.index], SUITE.costs, rules=SUITE.rules).finish
        for _, room in booked.sort_values("start_offset").groupby("room")
    ]
    assert record["cost"] == pytest.approx(SUITE.cost(booked), rel=0.02)
    assert record["finish"] == pytest.approx(np.max(finishes, axis=0).mean(), rel=0.01)


def test_there_is_no_row_for_no_server_nor_for_too_few_rooms_for_the_ties():
    cases = pd.DataFrame({"mean": [20, 30], "std": 4, "allowed": [1, 2]})
    assert [one["servers"] for one in casp.plan(cases, **ESTIMATES, compare_servers=True).attrs["servers"]] == [1, 2]
    with pytest.warns(casp.CaspWarning, match="without room 2"):
        booked = casp.plan(cases, **ESTIMATES, rooms=2, allowed_rooms="allowed", compare_servers=True)
    assert [one["servers"] for one in booked.attrs["servers"]] == [2, 3]
