"""Orders are judged by the forecast for each, and the given one is never beaten by a worse."""

import numpy as np
import pandas as pd
import pytest

import casp_keras as casp
from tests.support.warned import allows

pytestmark = allows("begin after it closes")


@pytest.fixture(scope="module")
def grafts():
    """A graft takes 30 minutes longer for each case before it, and is the more erratic."""
    rng = np.random.default_rng(0)
    rows = [
        (day, case, rng.normal(140 + 30 * place, 8) if case == "graft" else rng.normal(110, 2))
        for day in range(150)
        for place, case in enumerate(rng.permutation(["graft", "graft", "nose"]))
    ]
    log = pd.DataFrame(rows, columns=["day", "case", "minutes"])
    costs = casp.Costs(overtime=2, session_length=430)
    return casp.Scheduler(costs=costs, session="day", features="case", max_epochs=1).fit(log, "minutes")


@pytest.mark.parametrize("given", [["graft", "graft", "nose"], ["nose", "graft", "graft"]])
@pytest.mark.parametrize("options", [{"reorder": True}, {"rooms": 1}])
def test_a_case_that_slows_with_its_place_goes_first(grafts, given, options):
    booked = grafts.schedule(pd.DataFrame({"case": given}), **options)
    assert booked.sort_values("start_offset")["case"].tolist() == ["graft", "graft", "nose"]


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("options", [{"reorder": True}, {"rooms": 1}])
def test_with_a_break_and_a_grid_no_order_costs_more_than_the_given(seed, options):
    rng = np.random.default_rng(seed)
    means = rng.uniform(10, 90, 5)
    cases = pd.DataFrame({"mean": means, "std": means * rng.uniform(0.05, 0.2, 5)})
    terms = {"rules": casp.Rules(slot=15, breaks="10:00-10:30"), "opens": "08:00", "compare_servers": True}

    def cost(**options):
        records = casp.plan(cases, mean="mean", std="std", **terms, **options).attrs["servers"]
        return records[0]["cost"]

    assert cost(**options) <= cost() + 1e-6
