"""The guide's recipe "Add a rule", followed in a copy of the package."""

import shutil
import subprocess
import sys
from pathlib import Path

import casp_keras

EDITS = {
    "RULES: dict[str, SessionRule | JobRule] = {\n": """    "cleaning": JobAmount(
        "cleaning",
        "Minutes of cleaning after each job.",
        title="cleaning",
        noun="A cleaning time",
        meaning="the minutes of cleaning",
        blank=lambda costs: 0.0,
    ),
""",
    "    servers: int = 1\n": "    cleaning: Any = None\n",
    "        return self.turnover": " + (0.0 if self.cleaning is None else self.cleaning)",
}

# Jobs take all but exactly 10 or 20 minutes, so each time is the sum of the work before it.
CHECKS = """
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import casp_keras as casp

rng = np.random.default_rng(0)


def jobs(kinds):
    is_dirty = np.array(kinds) == "dirty"
    minutes = np.where(is_dirty, 20, 10) * rng.lognormal(0, 0.002, len(kinds))
    return pd.DataFrame({"kind": kinds, "minutes": minutes, "clean": np.where(is_dirty, 15, 2)})


def check(booked):
    work = np.where(booked.sort_values("start_offset")["kind"] == "dirty", 35, 12)
    assert_allclose(np.sort(booked["start_offset"]), work.cumsum() - work, atol=1)


log = jobs(rng.choice(["dirty", "tidy"], 300))
new = jobs(["dirty", "tidy", "tidy", "dirty", "tidy", "dirty"])
casp.RegressionSAA(features="kind", rules=casp.Rules(cleaning="clean")).fit(log, "minutes").save("model")
policy = casp.load("model")

listed = policy.schedule(new, expect=True)
check(listed)
assert_allclose(listed["expected_finish_offset"], 3 * 35 + 3 * 12 - 15, atol=1)
check(policy.book(new))
check(policy.template({"kind": {"dirty": 2, "tidy": 3}}).slots)
for _, room in policy.schedule(new, rooms=2).groupby("room"):
    check(room)

# The fourth job ends at 79 minutes, and the cleaning after it is no overtime.
for length, fitting in ((82, 4), (76, 3)):
    for servers_are_late in (False, True):
        policy.routine_ = type(policy.routine_)(late_opening=[0.0] if servers_are_late else None)
        booked = policy.book(new[:4], costs=casp.Costs(session_length=length))
        assert booked["start_offset"].count() == fitting, booked
"""


def test_a_rule_that_is_added_in_core_alone_reaches_lists_callers_templates_and_rooms(tmp_path):
    package = tmp_path / "casp_keras"
    shutil.copytree(Path(casp_keras.__file__).parent, package)
    rules = package / "core" / "rules.py"
    text = rules.read_text(encoding="utf-8")
    for place, addition in EDITS.items():
        assert text.count(place) == 1
        text = text.replace(place, place + addition)
    rules.write_text(text, encoding="utf-8")
    run = subprocess.run([sys.executable, "-c", CHECKS], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr[-2000:]
