from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

import casp_keras as casp
from casp_keras.core.breaks import Breaks, Window
from casp_keras.core.queue import QUEUES, Conditions, Habits
from casp_keras.core.replay import replay
from casp_keras.core.walk_ins import WalkIns
from tests.support.floor import Floor

TRAITS = ("no_show", "lateness", "turnover", "late_opening", "breaks", "starts_early", "stops_for_breaks")
COSTS = casp.Costs(1.5, 2, overtime=3, session_length=70)
SESSIONS, JOBS = 4, 9


@pytest.mark.parametrize("servers", [1, 2, 3])
@pytest.mark.parametrize("queue", QUEUES)
def test_every_combination_agrees_with_an_event_simulation(queue, servers):
    for seed, flags in enumerate(product((False, True), repeat=len(TRAITS))):
        on, rng, shape = dict(zip(TRAITS, flags, strict=True)), np.random.default_rng(seed), (SESSIONS, JOBS)
        durations, lengths = rng.gamma(3, 3 * servers, shape), rng.integers(1, JOBS + 4, SESSIONS)
        durations[np.arange(JOBS) >= lengths[:, None]] = -1
        # On a grid, so that some jobs are booked together and some at a break's first minute.
        starts = np.cumsum(5.0 * rng.integers(0, 5, shape) * (np.arange(JOBS) > 0), axis=1)
        no_show, prices = (rng.random(shape) < 0.25) & on["no_show"], rng.uniform(0, 3, shape)
        lateness, turnovers = rng.normal(0, 12, shape), rng.exponential(3, shape)
        late_opening, opening = rng.normal(5, 10, SESSIONS), rng.choice([23 * 60, 23 * 60 + 15], SESSIONS)
        habits = {"queue": queue, "starts_early": on["starts_early"], "stops_for_breaks": on["stops_for_breaks"]}
        conditions = Conditions(
            servers=servers,
            breaks=Breaks.of(["23:30-23:40", "23:55-00:20"] if on["breaks"] else [], opening),
            habits=Habits(**habits),
            lateness=lateness if on["lateness"] else None,
            turnovers=turnovers if on["turnover"] else None,
            late_opening=late_opening if on["late_opening"] else None,
        )
        rules = casp.Rules(no_show=no_show, wait_cost=prices, turnover=2.0 * (seed % 3 == 0))
        outcome = replay(starts, durations, COSTS, rules, conditions)

        for session in range(SESSIONS):
            at, midnight = (session, slice(lengths[session])), 1440 - opening[session]
            floor = Floor(
                starts[at],
                durations[at],
                no_show[at],
                lateness[at] * on["lateness"],
                turnovers[at] if on["turnover"] else np.full(JOBS, rules.turnover),
                late_opening[session] * on["late_opening"],
                servers,
                [(midnight - 30, midnight - 20), (midnight - 5, midnight + 20)] if on["breaks"] else [],
                **habits,
            ).run()
            cost = floor.waiting @ prices[at] + 2 * floor.idle + 3 * max(floor.finish - 70, 0)
            ours = outcome.idle[session].sum(), outcome.finish[session], outcome.cost[session]
            assert_allclose(ours, [floor.idle, floor.finish, cost], atol=1e-6, err_msg=str(on))
            assert_allclose(outcome.waiting[at], floor.waiting, atol=1e-6, err_msg=str(on))
            assert_allclose(outcome.began[at][~no_show[at]], floor.began[~no_show[at]], atol=1e-6)


@pytest.mark.parametrize("servers", [1, 2, 3])
@pytest.mark.parametrize("queue", QUEUES)
def test_walk_ins_and_each_sessions_own_hours_agree_with_an_event_simulation(queue, servers):
    for seed in range(24):
        rng, shape = np.random.default_rng(seed), (SESSIONS, JOBS)
        durations, lateness = rng.gamma(3, 3 * servers, shape), rng.normal(0, 8, shape)
        starts, no_show = np.cumsum(rng.uniform(0, 22, shape), axis=1), rng.random(shape) < 0.2
        real = np.arange(4) < rng.integers(1, 5, (SESSIONS, 1))
        walk_ins = WalkIns.of(rng.uniform(0, 130, real.shape), rng.gamma(3, 3, real.shape), real)
        kinds, labels = [[], [Window(520, 15)], [Window(500, 10), Window(560, 25)]], rng.integers(0, 3, SESSIONS)
        staffed, lengths = rng.integers(1, servers + 1, SESSIONS), rng.uniform(80, 140, SESSIONS)
        habits = {"starts_early": seed % 2 == 0, "stops_for_breaks": seed % 4 < 2, "queue": queue}
        habits["walk_ins_after"] = [0, 12, -1440, 1440][seed // 6]
        conditions = Conditions(
            servers=servers,
            breaks=Breaks.of_kinds(kinds, labels, 480),
            habits=Habits(**habits),
            lateness=lateness,
            walk_ins=walk_ins,
            staffed=staffed,
            lengths=lengths,
        )
        outcome = replay(starts, durations, COSTS, casp.Rules(no_show=no_show, turnover=2), conditions)

        for at in range(SESSIONS):
            jobs = starts[at], durations[at], no_show[at], lateness[at], np.full(JOBS, 2)
            breaks = [(begins - 480, begins - 480 + length) for begins, length in kinds[labels[at]]]
            unbooked = [(*one, 2) for one in np.c_[walk_ins.arrivals[at], walk_ins.durations[at]][walk_ins.real[at]]]
            floor = Floor(*jobs, 0, staffed[at], breaks, walk_ins=unbooked, **habits).run()
            cost = 1.5 * (floor.waiting.sum() + floor.walk_in_waiting) + 2 * floor.idle
            cost += 3 * max(floor.finish - lengths[at], 0)
            assert_allclose(outcome.waiting[at], floor.waiting, atol=1e-6, err_msg=str((seed, at)))
            ours = outcome.walk_in_waiting[at], outcome.finish[at], outcome.cost[at]
            assert_allclose(ours, [floor.walk_in_waiting, floor.finish, cost], atol=1e-6, err_msg=str((seed, at)))


def test_a_break_interrupts_no_job_and_is_not_idle_time():
    rules = casp.Rules(breaks="12:00-13:00")
    outcome = casp.simulate([0, 30, 130], [[20, 45, 10]], casp.Costs(), rules=rules, opens="11:00")
    assert outcome.idle.tolist() == [[0, 10, 10]]
    assert outcome.began.tolist() == [[0, 30, 130]]


def test_a_break_comes_again_each_day():
    rules = casp.Rules(breaks=["22:00-06:00"])
    outcome = casp.simulate([0, 2880], [[60, 60]], casp.Costs(), rules=rules, opens="08:00")
    assert outcome.idle.sum() == 2880 - 60 - 2 * 480


def test_each_job_goes_to_the_server_that_is_free_first():
    outcome = casp.simulate([0, 0, 5, 30], [[20, 10, 8, 5]], casp.Costs(), rules=casp.Rules(servers=2))
    assert (outcome.waiting.tolist(), outcome.idle.tolist()) == ([[0, 0, 5, 0]], [[0, 0, 0, 12]])


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"breaks": ["noon"]}, "24-hour clock"),
        ({"breaks": ["12:30-1:30"]}, "24-hour clock"),
        ({"breaks": ["12:00-12:00"]}, "24-hour clock"),
        ({"breaks": 30}, "24-hour clock"),
        ({"breaks": ["23:00-00:30", "00:15-01:00"]}, "runs into"),
        ({"breaks": ["12:00-13:00"]}, "--opens"),
        ({"servers": 0}, "servers"),
        ({"servers": 1.5}, "servers"),
    ],
)
def test_bad_breaks_and_servers_are_named(rules, message):
    with pytest.raises(casp.CaspError, match=message):
        casp.simulate([0, 1], [[1, 1]], casp.Costs(), rules=casp.Rules(**rules))


def test_the_solvers_refuse_the_breaks_that_they_would_ignore():
    rules = casp.Rules(breaks=["12:00-13:00"])
    for solve in (casp.solve_saa, casp.solve_order):
        with pytest.raises(casp.CaspError, match="know no breaks"):
            solve([[1, 2], [2, 1]], casp.Costs(), rules=rules)
    with pytest.raises(casp.CaspError, match="know no breaks"):
        casp.solve_dro([[1, 2, 3]] * 2, casp.Costs(), mean=2, rules=rules)
