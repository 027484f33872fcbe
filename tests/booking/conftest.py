import pytest

import casp_keras as casp
from tests.support.callers import FEATURES


@pytest.fixture(scope="session")
def plain():
    log = casp.generate_clinic_log(400)
    return casp.Scheduler(session="date", features=FEATURES[:3], max_epochs=1).fit(log, "minutes")


@pytest.fixture(scope="session")
def with_rules():
    rules = casp.Rules(no_show="missed", wait_cost="wait_cost", turnover=2, slot=5)
    log = casp.generate_clinic_log(400, no_shows=True)
    return casp.Scheduler(rules=rules, session="date", features=FEATURES, max_epochs=1).fit(log, "minutes")
