"""Generated logs in which patients come back, days differ, or most kinds of job are rare."""

import numpy as np
import pandas as pd


def returning_patients(days=120, *, patients=150, seed=0, own=0.35, absent=0.0, drift=0.0):
    """Return days of 10 jobs. A patient's `own` effect on log duration has this deviation, and `absent` is their share
    who miss half of their visits. The level of all jobs wanders with a daily deviation of `drift`."""
    rng = np.random.default_rng(seed)
    who = rng.integers(patients, size=10 * days)
    visit = rng.integers(2, size=len(who))
    effect = rng.normal(0, own, patients)[who]
    chance = np.where(rng.random(patients) < absent, 0.5, 0.04)[who]
    level = rng.normal(0, drift, days).cumsum().repeat(10)
    log = pd.DataFrame(
        {
            "date": pd.date_range("2025-01-01", periods=days).strftime("%Y-%m-%d").repeat(10),
            "patient": [f"Quimby-{number:04d}" for number in who],
            "visit": np.array(["short", "long"])[visit],
            "effect": effect,
            "minutes": np.round(12 * np.exp(0.5 * visit + effect + level + rng.normal(0, 0.2, len(who))), 1),
        }
    )
    if not absent:
        return log
    missed = rng.random(len(who)) < chance
    return log.assign(chance=chance, missed=missed, minutes=log["minutes"].mask(missed))


def rare_procedures(jobs, *, seed, procedures=1000):
    """Return a log of this many jobs, and 30,000 later ones. Procedures follow Zipf's law, and errors t(4)."""
    rng = np.random.default_rng(seed)
    medians = rng.normal(4, 0.6, procedures)
    spreads = 0.2 * rng.lognormal(0, 0.3, procedures)
    shares = 1 / np.arange(1, procedures + 1)
    kinds = rng.choice(procedures, jobs + 30_000, p=shares / shares.sum())
    minutes = np.exp(medians[kinds] + spreads[kinds] * rng.standard_t(4, len(kinds)))
    log = pd.DataFrame({"day": np.arange(len(kinds)) // 5, "procedure": [f"p{kind}x" for kind in kinds]})
    log["minutes"] = minutes
    return log[:jobs], log[jobs:]
