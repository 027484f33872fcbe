"""Fit on the earlier four fifths of a real clinic's sessions, and score on the rest against equal slots."""

import numpy as np
from policies import CLINIC_FEATURES, read_clinic

from casp_keras import Scheduler
from casp_keras.policies.rivals.rules_of_thumb import best_slot_length


def main():
    log = read_clinic()
    earlier = log["Session"] <= 0.8 * log["Session"].max()
    for seed in range(3):
        scheduler = Scheduler(session="Session", features=CLINIC_FEATURES, seed=seed).fit(log[earlier], "minutes")
        past, future = (scheduler.read_log(log[rows], "minutes") for rows in (earlier, ~earlier))
        cost = -scheduler.score(future.table, "minutes")
        for name, slot in {
            "mean": past.durations.mean(),
            "best": best_slot_length(past, scheduler.costs),
        }.items():
            equal = future.outcome(np.full(len(future.table), slot), scheduler.costs).cost.mean()
            print(f"seed {seed}: {cost:.1f} / {equal:.1f} for {name} slots = {cost / equal:.3f}")


if __name__ == "__main__":
    main()
