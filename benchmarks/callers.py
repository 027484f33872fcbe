"""Booking one caller at a time, and templates: `python -m benchmarks.callers clinic|oracle|templates`."""

import sys
from functools import partial
from itertools import product

import casp_keras as casp
from benchmarks.policies import CLINIC_FEATURES, COST_PAIRS, read_clinic
from tests.support.callers import FEATURES, above_the_oracle, template_above_the_best

OVERTIME = casp.Costs(1, 1, overtime=3, session_length=200)
MIXES = [
    {"new patient": 2, "follow-up": 2},
    {"new patient": 1, "follow-up": 1, "test results": 1, "minor procedure": 1},
    {"follow-up": 2, "test results": 2, "minor procedure": 1},
]


def clinic():
    """On the last fifth of the sessions, as shares of the cost of the best equal slots."""
    for pair in COST_PAIRS:
        settings = {"costs": casp.Costs(*pair), "session": "Session", "features": CLINIC_FEATURES}
        ways = {"policies": ["ieo"], "booking": "callers", "template": "Visit.No", "test_fraction": 0.2}
        result = casp.compare(read_clinic(), "minutes", **settings, **ways)
        for way, name in result.ways.items():
            mean, low, high = (1 + value for value in result.difference(name, "best-slots", relative=True))
            print(f"{pair}, {way}: {mean:.3f} ({low:.3f} to {high:.3f})", flush=True)


def oracle():
    every_rule = casp.Rules(no_show="missed", wait_cost="wait_cost", turnover=2, slot=5)
    for name, rules in {"no rules": casp.Rules(), "every rule": every_rule}.items():
        generate = partial(casp.generate_clinic_log, no_shows=rules.no_show is not None)
        past, future = generate(500), generate(1500, seed=1)
        features = FEATURES if rules.no_show else FEATURES[:3]
        scheduler = casp.Scheduler(session="date", features=features, rules=rules).fit(past, "minutes")
        for costs in [*(casp.Costs(*pair) for pair in COST_PAIRS), OVERTIME]:
            print(f"{name}, {costs}: {above_the_oracle(scheduler, future, costs):+.1%}", flush=True)


def templates():
    scheduler = casp.Scheduler(session="date", features=FEATURES[:3]).fit(casp.generate_clinic_log(2000), "minutes")
    for mix, slot in product(MIXES, (1, 5)):
        for pair in COST_PAIRS:
            above = template_above_the_best(scheduler, mix, casp.Costs(*pair), slot)
            print(f"{mix}, {pair}, grid of {slot}: {above:+.2%}", flush=True)


if __name__ == "__main__":
    {"clinic": clinic, "oracle": oracle, "templates": templates}[sys.argv[1]]()
