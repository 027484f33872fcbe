"""`compare` with an estimator of the user's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

import casp_keras as casp
from tests.support.reference import serve
from tests.support.warned import allows

LOG = casp.generate_clinic_log(60, no_shows=True)
CAME = LOG[LOG["missed"] == "no"].drop(columns="missed")


class Own:
    """No scikit-learn estimator. It answers with `rule(jobs, the mean minutes of its fit)`."""

    def __init__(self, rule):
        self.rule = rule

    def fit(self, jobs, minutes):
        self.mean = minutes.mean()

    def predict(self, jobs):
        return self.rule(jobs, self.mean)


def compare(estimator, log=CAME, **options):
    options = {"session": "date", "features": ["age"], "test_fraction": 0.2} | options
    return casp.compare(log, "minutes", policies={"mine": estimator, "slots": "mean-slots"}, **options)


def test_a_regressor_learns_from_the_earlier_sessions_and_is_replayed_on_the_later():
    is_late = CAME["date"] >= CAME["date"].unique()[48]
    line = np.polyfit(CAME["age"][~is_late], CAME["minutes"][~is_late], 1)
    days = [day for _, day in CAME[is_late].groupby("date")]
    given = LinearRegression()
    costs = compare(given).outcomes["mine"].cost
    assert_allclose(costs, [serve(np.polyval(line, day["age"]), day["minutes"], casp.Costs())[0] for day in days])
    assert not hasattr(given, "coef_")


@allows("take no account")
@pytest.mark.parametrize("folds", [None, 3])
def test_the_same_rule_gets_the_same_row_as_a_built_in_method(folds, tmp_path):
    own = Own(lambda jobs, mean: np.full(len(jobs), mean))
    result = compare(own, LOG, rules=casp.Rules(no_show="missed"), folds=folds, trade_off=True)
    assert_allclose(result.table.loc["mine"].astype(float), result.table.loc["slots"].astype(float))
    result.write_report(tmp_path / "report.html")
    assert "mine" in (tmp_path / "report.html").read_text()


def test_it_sees_sessions_and_features_but_not_the_answer():
    with pytest.raises(KeyError, match="minutes") as caught:
        compare(Own(lambda jobs, _: jobs["minutes"]))
    assert "given the columns ['date', 'age']" in caught.value.__notes__[0]


def test_a_files_numbers_reach_it_as_numbers(tmp_path):
    log = CAME.assign(age=CAME["age"] + 0.5)
    log.to_csv(tmp_path / "log.csv", sep=";", decimal=",", index=False)
    from_file = compare(LinearRegression(), tmp_path / "log.csv")
    assert_allclose(from_file.table["cost"], compare(LinearRegression(), log).table["cost"])


def test_a_series_in_another_order_goes_to_its_own_rows():
    plain = compare(Own(lambda jobs, _: jobs["age"] / 3))
    assert_allclose(compare(Own(lambda jobs, _: jobs["age"].sort_values() / 3)).table["cost"], plain.table["cost"])


@pytest.mark.parametrize(
    ("estimator", "options", "message"),
    [
        (Own(lambda jobs, _: jobs["age"].where(jobs["age"] < 80)), {}, "Own gave nan for rows"),
        (Own(lambda jobs, _: -jobs["age"]), {}, "0 or more"),
        (Own(lambda jobs, _: [15.0]), {}, "one allowance for each"),
        (Own(lambda jobs, _: jobs["date"].astype(str)), {}, "array of numbers"),
        (LinearRegression, {}, "has fit and predict"),
        (LinearRegression(), {"target_wait": 10}, "A promise needs a forecast"),
    ],
)
def test_what_is_no_schedule_is_refused(estimator, options, message):
    with pytest.raises(casp.CaspError, match=message):
        compare(estimator, **options)
