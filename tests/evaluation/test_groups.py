import json
from html import unescape

import numpy as np
import pandas as pd
import pytest

from casp_keras.evaluation.sampling_error import Estimate
from tests.support.groups import FAR, compare_groups, log_with_groups


@pytest.fixture(scope="module")
def planted():
    return compare_groups(log_with_groups(0, misses_more=True))


@pytest.mark.release
def test_a_group_that_misses_more_and_so_waits_longer_is_found_and_a_promise_closes_the_gap(planted, tmp_path):
    assert planted.features == ["visit", "reminded"]
    (sentence,) = [one for one in planted.verdict if "beyond chance" in one]
    assert f"jobs whose 'area' is {FAR!r} wait" in sentence
    assert all(words in sentence for words in ("also miss more often", "closes the gap"))
    planted.write_report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert (sentence in unescape(page), "<b>" in page) == (True, False)
    longer = json.loads(json.dumps(planted.to_dict()))["groups"]["waiting_longer"]
    assert (longer["priced"], longer["promised"]) == ([FAR], [])


@pytest.mark.slow
def test_each_groups_figures_are_those_of_its_jobs_and_small_ones_are_pooled(planted):
    log, real = log_with_groups(0, misses_more=True), planted.durations >= 0
    jobs = log.tail(real.sum()).assign(wait=planted.outcomes["ridge-saa"].waiting[real])
    steps = pd.Series(planted.start_times["ridge-saa"][real], jobs.index).groupby(jobs["date"])
    jobs["double"] = (steps.diff() < 1) | (steps.diff(-1) > -1)
    came = jobs[~jobs["missed"]]
    expected = came.groupby(came["area"].where(came["area"].isin([FAR, "Near", "Town"]), "(smaller groups)"))
    table = planted.groups.table.loc["priced"]
    for figure, values in {"jobs": expected.size(), "mean_wait": expected["wait"].mean()}.items():
        assert table[figure].to_dict() == pytest.approx(values.to_dict())
    assert table["double_booked"].to_dict() == pytest.approx(expected["double"].mean().to_dict())
    assert table["mean_wait_low"].isna().tolist() == [False, False, False, True]


@pytest.mark.release
@pytest.mark.parametrize("seed", range(2))
def test_nothing_is_found_where_the_groups_are_alike(seed):
    result = compare_groups(log_with_groups(seed, misses_more=False))
    assert "No group of 'area' waits longer than the others, beyond what chance would give." in result.verdict


def test_groups_that_are_all_small_are_not_judged():
    log = log_with_groups(0, misses_more=False, sessions=50).assign(area=lambda jobs: jobs.index)
    result = compare_groups(log, features=["visit"])
    assert any("too few held-out jobs to compare" in sentence for sentence in result.verdict)


def test_an_interval_covers_the_truth_95_times_in_100_though_jobs_share_their_sessions_luck():
    rng, covered = np.random.default_rng(0), []
    for _ in range(1000):
        waits, counted = rng.normal(5, 2, (25, 1)) + rng.normal(0, 1, (25, 10)), rng.random((25, 10)) < 0.6
        low, high = Estimate.of(waits, counted).interval()
        covered.append(low < 5 < high)
    assert np.mean(covered) == pytest.approx(0.95, abs=0.02)
