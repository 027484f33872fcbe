"""A user's own quantiles and own network: `python -m benchmarks.own quantiles|boosting|network`."""

import sys

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import casp_keras as casp
from benchmarks.policies import CLINIC_FEATURES, COST_PAIRS, read_clinic
from tests.support.own_network import LAWS, gap_to_oracle, gaps_to_saa

NINE = np.arange(1, 10) / 10
THREE = np.array([0.1, 0.5, 0.9])


def quantiles():
    """Score ten lists of each law at each pair of costs. The interpolation was developed on other lists."""
    for law in LAWS:
        cases = [(casp.Costs(*pair), seed) for pair in COST_PAIRS for seed in range(100, 110)]
        nine, three = np.transpose([gaps_to_saa(law, *case, NINE, THREE) for case in cases])
        print(f"{law}: nine {nine.mean():.2%} (worst {nine.max():.2%}), three {three.mean():.2%} ({three.max():.2%})")


class Boosted(BaseEstimator):
    """Gradient boosting with scikit-learn's defaults for each level, and then `plan`. It sees what `Scheduler` does."""

    def __init__(self, levels, costs):
        self.levels = levels
        self.costs = costs

    def fit(self, jobs, minutes):
        self.models_ = [self._model(level).fit(self._inputs(jobs), minutes) for level in self.levels]
        return self

    def predict(self, jobs):
        found = np.sort([model.predict(self._inputs(jobs)) for model in self.models_], axis=0)
        forecast = pd.DataFrame(found.T.clip(0)).add_prefix("q")
        columns = dict(zip(self.levels, forecast, strict=True))
        table = forecast.assign(Session=jobs["Session"])
        return casp.plan(table, quantiles=columns, session="Session", costs=self.costs)["allowance"]

    @staticmethod
    def _model(level):
        categories = OneHotEncoder(handle_unknown="ignore"), make_column_selector(dtype_exclude="number")
        regressor = GradientBoostingRegressor(loss="quantile", alpha=level, random_state=0)
        return make_pipeline(make_column_transformer(categories, remainder="passthrough"), regressor)

    @staticmethod
    def _inputs(jobs):
        sessions = jobs.groupby("Session")
        return jobs[CLINIC_FEATURES].assign(position=sessions.cumcount(), size=sessions["Session"].transform("size"))


def boosting():
    for pair in COST_PAIRS:
        costs = casp.Costs(*pair)
        policies = {"nine": Boosted(NINE, costs), "three": Boosted(THREE, costs), "ieo": "ieo"}
        columns = {"session": "Session", "features": CLINIC_FEATURES}
        result = casp.compare(read_clinic(), "minutes", costs=costs, policies=policies, test_fraction=0.2, **columns)
        for name in policies:
            mean, low, high = (1 + value for value in result.difference(name, "best-slots", relative=True))
            print(f"{pair} {name}: {mean:.2f} ({low:.2f} to {high:.2f}) of the best equal slots", flush=True)


def network():
    for seed in range(3):
        print(f"Seed {seed}: {gap_to_oracle(seed):.2%} above the oracle", flush=True)


if __name__ == "__main__":
    {"quantiles": quantiles, "boosting": boosting, "network": network}[sys.argv[1]]()
