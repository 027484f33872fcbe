"""Whatever books a session, the waits that it expects are those of the replay, on draws of the test's own."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import casp_keras as casp
from casp_keras.core.breaks import Breaks
from casp_keras.core.queue import QUEUES, Conditions, Habits
from casp_keras.core.replay import replay
from casp_keras.logs.routine import Routine

DRAWS = 20_000
KINDS = {"short": 12, "long": 30}
CASES = range(9)


@pytest.fixture(scope="module")
def fitted():
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"kind": rng.choice(list(KINDS), 1000), "missed": rng.random(1000) < 0.15})
    log["minutes"] = log["kind"].map(KINDS) * rng.lognormal(0, 0.4, 1000)
    rules = casp.Rules(no_show="missed", turnover=2)
    policy = casp.RegressionSAA(features="kind", rules=rules, session_effects=False).fit(log, "minutes")
    policy.forecast_ = replace(policy.forecast_, correlation=0.0)
    return policy


class Session:
    """Random terms and habits, with every number of servers under every kind of queue."""

    def __init__(self, fitted, case):
        self.rng = np.random.default_rng(case)
        self.servers = 1 + case % 3
        self.breaks = ["08:40-08:55"] * int(self.rng.random() < 0.7)
        early, stops = (self.rng.random(2) < 0.5).tolist()
        habits = Habits(queue=list(QUEUES)[case // 3], starts_early=early, stops_for_breaks=stops)
        self.policy = copy.copy(fitted)
        self.policy.routine_ = Routine(
            habits=habits, lateness=self.rng.normal(0, 9, 20).tolist(), late_opening=[0, 4], turnovers=[0.5, 1.5]
        )
        self.jobs = pd.DataFrame({"kind": self.rng.permutation(list(KINDS) * 4)})
        self.terms = {"servers": self.servers, "breaks": self.breaks}

    def waits(self, booked):
        """Return (draws, jobs) waits, with NaN for a job that does not come."""
        jobs, routine, shape = booked[["kind"]], self.policy.routine_, (DRAWS, len(booked))
        quantiles = self.policy.predict_quantiles(jobs, (np.arange(1000) + 0.5) / 1000).to_numpy()
        durations = quantiles[np.arange(len(jobs)), self.rng.integers(0, 1000, shape)]
        missed = self.rng.random(shape) < self.policy.schedule(jobs, expect=True)["no_show_chance"].to_numpy()
        conditions = Conditions(
            servers=self.servers,
            breaks=Breaks.of(self.breaks, 480.0),
            habits=routine.habits,
            lateness=self.rng.choice(routine.lateness, shape),
            turnovers=2 * self.rng.choice(routine.turnovers, shape),
            late_opening=self.rng.choice(routine.late_opening, DRAWS),
        )
        starts = booked["start_offset"].to_numpy()
        outcome = replay(starts, durations, casp.Costs(), casp.Rules(no_show=missed), conditions)
        return np.where(missed, np.nan, outcome.waiting)

    def check(self, booked):
        assert_allclose(booked["expected_wait"], np.nanmean(self.waits(booked), axis=0), rtol=0.06, atol=0.4)


@pytest.mark.parametrize("case", CASES)
def test_lists_with_and_without_a_promise_and_when_replanned(fitted, case):
    session = Session(fitted, case)
    options = session.terms | {"opens": "08:00", "expect": True}
    booked = session.policy.schedule(session.jobs, compare_servers=True, **options)
    session.check(booked)
    (own,) = (record for record in booked.attrs["servers"] if record["servers"] == session.servers)
    assert own["mean_wait"] == pytest.approx(np.nanmean(session.waits(booked)), rel=0.05, abs=0.1)
    session.check(session.policy.schedule(session.jobs, target_wait=5, **options))
    session.check(session.policy.replan(booked, now="07:00", finished=0, **session.terms))


@pytest.mark.parametrize("case", [2, 3, 7])
def test_templates(fitted, case):
    session = Session(fitted, case)
    template = session.policy.template({"kind": {"short": 1, "long": 3}}, opens="08:00", slot=5, **session.terms)
    expected = template.costs["mean_wait"]["template"]
    assert expected == pytest.approx(np.nanmean(session.waits(template.slots)), rel=0.05, abs=0.1)


@pytest.mark.parametrize("case", range(3))
def test_callers_wait_as_long_as_they_were_promised_if_the_servers_keep_to_the_booked_order(fitted, case):
    session = Session(fitted, case)
    session.breaks = []
    booked = session.policy.book(session.jobs, servers=session.servers, target_wait=5)
    waits = np.nanmean(session.waits(booked), axis=0)
    is_held_back = booked["start_offset"].diff() > 0
    assert_allclose(waits[is_held_back], 5, atol=0.5)


def test_rooms(fitted):
    session = Session(fitted, 3)
    booked = session.policy.schedule(session.jobs, rooms=2, opens="08:00", breaks=session.breaks, expect=True)
    for _, room in booked.sort_values(["start_offset", "allowance"]).groupby("room"):
        session.check(room)
