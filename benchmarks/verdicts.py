"""How often a verdict is false, withheld or alarmed, on generated diaries: `python -m benchmarks.verdicts`."""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import pandas as pd

import casp_keras as casp
from tests.support.diaries import LEAST_FLAGS, Diary, saving

LARGE = 0.1


def study(seed, method):
    diary = Diary.mixed(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", casp.CaspWarning)
        clean = Diary.clean(seed).log()
        check = casp.check_log(clean)
        casp.compare(clean, policies=["best-slots"], **LEAST_FLAGS)
        alarms = [*check.settled, *check.findings, *(one for one in caught if one.category is casp.CaspWarning)]
        well, badly = diary.log(), diary.badly_booked().log()
        return {
            "well booked, no flags": saving(well, method, checked=False),
            "well booked, with flags": saving(well, method, checked=True),
            "badly booked, with flags": saving(badly, method, checked=True),
            "alarms": len(alarms),
        }


def main(method="ridge-saa", diaries=200, first=300):
    """The checks were developed on other seeds: those under 300, and those from 1000."""
    seeds = range(int(first), int(first) + int(diaries))
    with ProcessPoolExecutor(2) as pool:
        results = pd.DataFrame(pool.map(partial(study, method=method), seeds), index=seeds, dtype=float)
    for name, savings in results.drop(columns="alarms").items():
        large = savings > LARGE
        print(f"{name}: a saving for {savings.count()} of {len(seeds)}, above {LARGE:.0%} for {large.sum()}")
        print("  seeds to look at:", savings[~large if "badly" in name else large].round(2).to_dict())
    print(f"clean, with a warning or a finding: {results.index[results['alarms'] > 0].tolist()}")


if __name__ == "__main__":
    main(*sys.argv[1:])
