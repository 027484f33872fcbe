import re
from dataclasses import replace
from html import unescape
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex

import casp_keras as casp
from casp_keras.datasets.practice import generate_practice
from casp_keras.evaluation.words import Words
from tests.support.diaries import Diary
from tests.support.warned import allows

LOG = casp.generate_clinic_log(200).rename(columns={"visit": "<i>visit"})
RIDGE = {"session": "date", "features": ["<i>visit", "age"], "policies": ["ridge-saa"]}


def text_of(result, tmp_path):
    result.write_report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "<i>" not in page
    assert re.findall("<h2>(.*)</h2>", page)[-1] == "For the analyst"
    text = unescape(" ".join(re.sub(r"<[^>]*>", " ", page.split("<body>")[1]).split()))
    assert not re.search(r"--\w|\bcasp\b|\bflags?\b", text.split("For the analyst")[0])
    return text


@pytest.fixture(scope="module")
def promised():
    return casp.compare(LOG, "minutes", target_wait=10, target_share=0.9, test_fraction=0.5, **RIDGE)


def test_it_opens_with_what_changes_for_people_and_ends_with_the_analysts_part(tmp_path):
    result = casp.compare(LOG, "minutes", **RIDGE)
    text, (ours, theirs) = text_of(result, tmp_path), result.table["mean_wait"][["ridge-saa", "best-slots"]]
    opening = text.split("What to do next")[0]
    assert f"waited {ours:.1f} minutes on average, instead of {theirs:.1f}" in opening
    assert not re.search('"|cost|SAA', opening)
    # One session on each weekday.
    assert result.sessions_a_year == pytest.approx(365 * 5 / 7, rel=0.01)
    saved = (result.outcomes["best-slots"].waiting - result.outcomes["ridge-saa"].waiting).sum(axis=1).mean()
    assert f"{saved * result.sessions_a_year / 60:.0f} hours less waiting" in opening
    headings = ["What to do next", "All methods", "What drives", "<i>visit", "For the analyst", "forecast held"]
    assert sorted(headings, key=text.index) == headings
    assert "--method ridge-saa" in text


def test_the_ranges_of_a_true_forecast_hold_and_those_of_a_stale_one_do_not():
    slower = LOG.assign(minutes=LOG["minutes"] * np.where(LOG["date"] >= LOG["date"].unique()[160], 1.5, 1))
    true, stale = (casp.compare(log, "minutes", **RIDGE).insight.ranges for log in (LOG, slower))
    # Three standard errors of 500 jobs.
    assert true["within"].tolist() == pytest.approx([0.5, 0.8, 0.95], abs=0.067)
    assert stale["longer"][0.8] > 0.4


def test_without_a_clear_gain_it_says_to_change_nothing(tmp_path):
    text = text_of(casp.compare(LOG, "minutes", **RIDGE | {"policies": ["mean-slots"]}), tmp_path)
    assert "At your prices for waiting and idle time, that is worse" in text
    assert "Keep booking as you do" in text


def test_with_a_promise_the_verdict_says_whether_it_held_and_what_it_cost(promised, tmp_path):
    waits = promised.outcomes["ridge-saa-promise"].waiting[:, 1:][promised.served[:, 1:]]
    kept, finish = (waits <= 10).mean(), promised.table["finish"]
    assert promised.table["promise"]["ridge-saa-promise"] == kept == pytest.approx(0.9, abs=0.03)
    assert promised.verdict[0].startswith("The promise that 90% are seen within 10 minutes held")
    assert f"came to {kept:.0%}" in promised.verdict[0]
    assert f"ends {finish['ridge-saa'] - finish['ridge-saa-promise']:.0f} minutes earlier" in promised.verdict[1]
    assert promised.saving is None
    assert "casp schedule --target-wait 10 --target-share 0.9" in text_of(promised, tmp_path)


def test_equal_slots_keep_the_same_promise_only_with_a_longer_day(promised):
    assert promised.table["promise"]["promise-slots"] == pytest.approx(0.9, abs=0.03)
    assert promised.table["finish"]["promise-slots"] > 1.1 * promised.table["finish"]["ridge-saa-promise"]


def test_a_promise_that_newer_sessions_break_is_called_broken():
    slower = LOG.assign(minutes=LOG["minutes"] * np.where(LOG["date"] >= LOG["date"].unique()[160], 1.3, 1))
    costs = casp.Costs(session_length=150)
    result = casp.compare(slower, "minutes", costs=costs, target_wait=3, **RIDGE)
    assert result.verdict[0].startswith("The promise that the mean wait is at most 3 minutes was not kept")
    assert re.search(r"cannot be kept within 150 minutes: on average, [67]\.\d jobs fit", result.verdict[1])


@pytest.fixture(scope="module")
def theatres():
    """Ten services, each of which has too few of the held-out lists to be judged."""
    rng = np.random.default_rng(0)
    days = pd.date_range("2025-01-06", periods=30)
    rows = [(day, room, f"<i>server {room}", 40 + 5 * room) for day in days for room in range(10) for _ in range(4)]
    log = pd.DataFrame(rows, columns=["date", "Theatre", "service", "slot"])
    log["minutes"] = log["slot"] * rng.lognormal(0, 0.25, len(log))
    return casp.compare(
        log,
        "minutes",
        session=["date", "Theatre"],
        features=["service"],
        booked="slot",
        costs=casp.Costs(overtime=2, session_length=240),
        policies=["ridge-saa", "saa"],
        group="service",
        test_fraction=0.2,
        trade_off=True,
    )


def compare_practice(**given):
    log, _, rota = generate_practice()
    rota.loc[rota["doctor"] == "Adams", "closes"] = ""
    columns = {"session": ["date", "doctor", "part"], "booked": "booked", "arrived": "arrived", "start": "began"}
    options = {"features": ["visit"], "policies": ["ridge-saa"], "test_fraction": 0.2}
    return casp.compare(log, "minutes", rota=rota, walk_ins=True, **columns, **options | given)


@pytest.fixture(scope="module")
def practice():
    return compare_practice()


def test_the_share_of_lists_that_overrun_is_in_the_answer_the_table_and_the_json(theatres, tmp_path):
    shares = {name: (outcome.finish > 240).mean() for name, outcome in theatres.outcomes.items()}
    assert {name: row["overrun_share"] for name, row in theatres.to_dict()["policies"].items()} == pytest.approx(shares)
    text = text_of(theatres, tmp_path)
    assert f"{shares['ridge-saa']:.0%} would have overrun, against {shares['booked']:.0%}" in text.split("What to")[0]
    assert f"SAA without features {shares['saa']:.0%}" in text


def test_only_sessions_with_a_closing_time_count_towards_overruns(practice, promised, tmp_path):
    closes = (practice.shifts["who"] != "Adams").to_numpy()
    assert practice.overruns[1] == (practice.outcomes["booked"].overtime[closes] > 0).mean() > 0
    assert "overrun" not in text_of(promised, tmp_path)


def test_every_group_that_is_large_in_the_log_is_shown(theatres, tmp_path):
    text = text_of(theatres, tmp_path)
    assert all(f"<i>server {room} 24 " in text for room in range(10))
    assert theatres.groups.judged == []


def test_the_manager_reads_the_hospitals_words(theatres, practice, tmp_path):
    for result, words in ((theatres, "each case"), (practice, "each patient")):
        text = text_of(result, tmp_path).split("For the analyst")[0]
        assert words in text
        assert not re.search(r"\b(job|server)s?\b", text.replace("<i>server", ""), re.IGNORECASE)
    assert "Theatre idle" in [text.get_text() for text in casp.plot_timeline(theatres).legends[0].texts]


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        (["OR Suite", "Surgeon"], "case list theatre"),
        (["Room type", "DoctorID"], "patient session doctor"),
        (["scanner", "patient"], "patient session scanner"),
        (["dock", "new or used", 3], "job session dock"),
        (["day"], "job session server"),
    ],
)
def test_column_names_choose_the_words(columns, words):
    assert " ".join(Words.of(columns)) == words


@pytest.mark.parametrize(
    ("costs", "column", "parts"),
    [
        (casp.Costs(), None, "waiting, walk-ins' waiting and idle time"),
        (casp.Costs(1, 0, overtime=2, session_length=200), None, "waiting, walk-ins' waiting and overtime"),
        (casp.Costs(0, 1), None, "idle time"),
        (casp.Costs(0, 1), "urgency", "waiting and idle time"),
    ],
)
def test_a_cost_is_said_to_be_made_of_what_has_a_price(practice, costs, column, parts, tmp_path):
    text = text_of(replace(practice, costs=costs, rules=casp.Rules(wait_cost=column)), tmp_path)
    assert f"A session's cost is made of its {parts}." in text
    assert f"At your prices for {parts}, that is" in text


def test_walk_ins_whose_waiting_is_free_are_not_said_to_cost(practice):
    free = compare_practice(costs=casp.Costs(wait=0), policies=["mean-slots"])
    assert ["part of the cost" in " ".join(one.assumptions) for one in (practice, free)] == [True, False]


@allows("give --break")
def test_without_an_answer_the_flags_are_still_left_to_the_analyst(tmp_path):
    columns = {"session": "date", "booked": "appt", "start": "start", "end": "end", "features": []}
    doubted = casp.compare(Diary(lunch=(120, 210)).log(), policies=["best-slots"], **columns)
    assert "--break" in text_of(doubted, tmp_path)
    assert "--folds" in text_of(casp.compare(LOG.head(200), "minutes", **RIDGE), tmp_path)


def test_a_method_has_one_colour_in_all_plots(theatres):
    figures = casp.plot_trade_off(theatres), casp.plot_waiting_by_position(theatres, ["booked", "saa"])
    pairs = {(line.get_label(), to_hex(line.get_color())) for figure in figures for line in figure.axes[0].lines}
    assert len(pairs) == len(dict(pairs)) == len(set(dict(pairs).values())) == 4
    assert to_hex(casp.plot_timeline(theatres).axes[1].patches[0].get_facecolor()) == dict(pairs)["Times as booked"]


def test_the_numbers_on_a_crowded_curve_do_not_overlap_on_a_phone(theatres):
    curves = theatres.trade_off.copy()
    curves.loc[curves["policy"] == "booked", ["idle", "mean_wait"]] = 150
    figure = casp.plot_trade_off(replace(theatres, trade_off=curves))
    figure.set_figwidth(4.4)
    figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in figure.axes[0].texts]
    assert len(boxes) > 1
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
