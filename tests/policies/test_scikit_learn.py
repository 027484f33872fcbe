"""Policies among scikit-learn's own tools."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import casp_keras as casp

LOG = casp.generate_clinic_log(12)
X, Y = LOG[["date", "visit"]], LOG["minutes"]
ARRAY = np.random.default_rng(0).normal(size=(100, 3))
MINUTES = np.random.default_rng(1).gamma(9, 2, 100)


@pytest.mark.parametrize("width", [2, 4])
@pytest.mark.parametrize("method", ["ridge-saa", "mean-slots"])
def test_an_array_of_another_width_is_refused_also_by_a_saved_model(method, width, tmp_path):
    casp.make_policy(method).fit(ARRAY, MINUTES).save(tmp_path)
    policy, other = casp.load(tmp_path), np.zeros((100, width))
    assert (policy.n_features_in_, hasattr(policy, "feature_names_in_")) == (3, False)
    for use in (policy.predict, policy.schedule, lambda jobs: policy.score(jobs.tolist(), MINUTES)):
        with pytest.raises(casp.CaspError, match=f"X has {width} features, but .* expecting 3"):
            use(other)


def test_a_table_may_have_more_columns_and_an_array_may_lack_its_durations():
    policy = casp.RegressionSAA().fit(np.c_[ARRAY, MINUTES], "x3")
    named = pd.DataFrame(ARRAY[:5], columns=["x0", "x1", "x2"]).assign(id=1, room="a")
    assert_allclose(policy.predict(named), policy.predict(ARRAY[:5]))


def test_the_names_of_the_columns_are_known_once_fitted():
    policy = casp.EqualSlots(session="date")
    assert not hasattr(policy, "n_features_in_")
    assert (policy.fit(X, Y).n_features_in_, list(policy.feature_names_in_)) == (2, ["date", "visit"])


def test_metadata_routing_changes_no_score():
    pipeline = make_pipeline(FunctionTransformer(), casp.EqualSlots(session="date"))
    plain = cross_val_score(pipeline, X, Y, cv=GroupKFold(2), groups=X["date"])
    with sklearn.config_context(enable_metadata_routing=True):
        routed = cross_val_score(pipeline, X, Y, cv=GroupKFold(2), params={"groups": X["date"]}, error_score="raise")
    assert_allclose(routed, plain)


def test_a_session_weighs_as_its_rows_do_though_some_are_dropped():
    policy = casp.EqualSlots(session="date", drop={"visit": ["test results"]}).fit(X, Y)
    chosen = X["date"].isin(X["date"].unique()[-3:])
    assert policy.score(X, Y, sample_weight=chosen) == pytest.approx(policy.score(X[chosen], Y[chosen]))
    for wrong in ([1, 2], -1.0 * chosen, 0 * chosen, X["visit"]):
        with pytest.raises(casp.CaspError, match="sample_weight"):
            policy.score(X, Y, sample_weight=wrong)


def test_fields_are_set_together_and_on_a_copy():
    costs = casp.Costs(1, 2)
    policy = casp.Scheduler().set_params(costs__overtime=3, costs=costs, costs__session_length=99, rules__turnover=4)
    assert (policy.costs, costs) == (casp.Costs(1, 2, overtime=3, session_length=99), casp.Costs(1, 2))
    assert policy.get_params(deep=True)["rules__turnover"] == 4
    with pytest.raises(casp.CaspError, match=r"'idle'.* but is 'idel'"):
        policy.set_params(costs__idel=1)


def test_plain_parameters_still_make_a_policy_and_reach_into_a_regressor():
    policy = casp.Scheduler(costs=casp.Costs(1, 2))
    assert casp.Scheduler(**policy.get_params(deep=False) | {"costs": casp.Costs(3, 4)}).costs == casp.Costs(3, 4)
    assert casp.RegressionSAA(regressor=Ridge(7)).get_params()["regressor__alpha"] == 7


def test_a_search_over_a_field_scores_as_policies_made_by_hand():
    pipeline = make_pipeline(FunctionTransformer(), casp.EqualSlots(session="date"))
    search = GridSearchCV(pipeline, {"equalslots__rules__slot": [1, 10]}, cv=GroupKFold(2)).fit(X, Y, groups=X["date"])
    policies = [casp.EqualSlots(session="date", rules=casp.Rules(slot=slot)) for slot in (1, 10)]
    scores = [cross_val_score(policy, X, Y, cv=GroupKFold(2), groups=X["date"]).mean() for policy in policies]
    assert_allclose(search.cv_results_["mean_test_score"], scores)


def test_a_scheduler_holds_its_parts_and_a_rival_books_callers_with_no_code_of_its_own():
    assert sum(kind.__module__.startswith("casp_keras") for kind in casp.Scheduler.__mro__) <= 3
    for name in ("book", "offers", "template"):
        assert getattr(casp.RegressionSAA, name) is getattr(casp.Scheduler, name)


def test_a_search_over_prices_scores_all_candidates_at_those_that_it_began_with():
    log = casp.generate_clinic_log(120)
    slots = casp.EqualSlots(session="date", features=[], costs=casp.Costs(1, 4))
    search = GridSearchCV(slots, {"costs__idle": [0.25, 4, 64]}, cv=GroupKFold(3))
    with pytest.warns(casp.CaspWarning, match="one set of prices"):
        search.fit(log, log["minutes"], groups=log["date"])
    assert search.best_params_ == {"costs__idle": 4}


def test_rows_without_a_session_are_one_list_however_many_they_are():
    log = casp.generate_clinic_log(20)[["visit", "minutes"]]
    policy = casp.BaileyWelch(at_opening=2).fit(log, "minutes")
    for rows in (1000, 1001):
        assert (policy.predict(log.sample(rows, replace=True, random_state=0)) == 0).sum() == 1
    with pytest.raises(casp.CaspError, match="jobs_per_session"):
        policy.predict(log.sample(2001, replace=True, random_state=0))
