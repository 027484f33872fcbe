"""How often a verdict is false, withheld or alarmed, on generated diaries: `python -m benchmarks.verdicts`.

The arguments are the family of diaries (mixed or busy), the first seed, how many, and the method. To save time,
only every third diary is also booked worse, and every fifth is also judged without flags and without traits.
"""

import sys
import warnings

import pandas as pd

import casp_keras as casp
from casp_keras.core.errors import withholding_warnings
from casp_keras.policies.methods import make_policy
from tests.support.diaries import LEAST_FLAGS, Diary, checked, claimed_saving

LARGE = 0.1
REAL = 0.2
NEAR = 0.03


def fresh_sessions(diary, log, durations, settings, method):
    """Fit the method on the whole log, and book sessions that the log does not have."""
    with withholding_warnings():
        return diary.fresh_sessions(make_policy(method, **settings).fit(log, durations))


def well_booked(diary, method):
    log, durations, settings = checked(diary)
    fresh = fresh_sessions(diary, log, durations, settings, method)
    result = {"claimed": claimed_saving(log, durations, settings, method), "true": diary.true_saving(*fresh)}
    if diary.seed % 5 == 0:
        result["claimed without flags"] = claimed_saving(log, None, LEAST_FLAGS, method)
        result["alarms"] = alarms(Diary.clean(diary.seed).log())
    return result | (worse_booked(diary, fresh, method) if diary.seed % 3 == 0 else {})


def worse_booked(diary, fresh, method):
    """Book the diary so that a fifth can be saved. That may change the flags and so the fit, hence a second try."""
    for _ in range(2):
        worse = diary.with_saving(REAL, *fresh)
        log = checked(worse)
        fresh = fresh_sessions(worse, *log, method)
        true = worse.true_saving(*fresh)
        if abs(true - REAL) <= NEAR:
            break
    return {"worse, claimed": claimed_saving(*log, method), "worse, true": true}


def alarms(clean):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", casp.CaspWarning)
        check = casp.check_log(clean)
        casp.compare(clean, policies=["best-slots"], **LEAST_FLAGS)
    return len([*check.settled, *check.findings, *(one for one in caught if one.category is casp.CaspWarning)])


def report(results):
    lines = {
        "Well booked": results[["claimed", "true"]],
        "Well booked, without the flags": results.loc[results["alarms"].notna(), ["claimed without flags", "true"]],
        "Booked worse": results.loc[results["worse, true"].notna(), ["worse, claimed", "worse, true"]],
    }
    for name, savings in lines.items():
        savings = savings.set_axis(["claimed", "true"], axis=1)
        large = savings[savings["claimed"] > LARGE]
        smaller = large[large["true"] <= LARGE]
        print(f"{name}: a saving for {savings['claimed'].count()} of {len(savings)}, above 10% for {len(large)}.")
        print(f"  Of those, truly 10% or less: {len(smaller)}", smaller.round(3).to_dict("index"))
        print(f"  False, that is truly under half the claim: {(large['true'] < large['claimed'] / 2).sum()}")
    claims = results.loc[(results["worse, true"] - REAL).abs() <= NEAR, "worse, claimed"]
    print(
        f"A true saving of 17% to 23%: found for {claims.count()} of {len(claims)}, at a mean of {claims.mean():.1%}."
    )
    print("  Missed:", claims.index[claims.isna()].tolist())
    print("Clean, with a warning or a finding:", results.index[results["alarms"] > 0].tolist())


def main(family="mixed", first=300, diaries=200, method="ridge-saa"):
    """Run seeds that the checks were not developed on. Those were under 300, and from 1000 to 1999."""
    results = {}
    for seed in range(int(first), int(first) + int(diaries)):
        results[seed] = well_booked(getattr(Diary, family)(seed), method)
        print(seed, results[seed], file=sys.stderr)
    report(pd.DataFrame(results, dtype=float).T)


if __name__ == "__main__":
    main(*sys.argv[1:])
