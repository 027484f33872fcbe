"""Fit on the earlier four fifths of a real clinic's sessions, and score on the rest against equal slots."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from casp_keras import Scheduler
from casp_keras.policies.equal_slots import best_slot_length

FEATURES = ["DayOfWeek", "WorkingDay", "AM_PM", "Visit.No", "Gender", "M.Cancer", "S.Cancer", "Address"]


def main() -> None:
    log = pd.read_csv(Path(os.environ["CASP_DATA"], "clinic", "consultations.csv"))
    log["minutes"] = log["ServTime"] / 60
    earlier = log["Session"] <= 0.8 * log["Session"].max()
    for seed in range(3):
        scheduler = Scheduler(session="Session", features=FEATURES, seed=seed).fit(log[earlier], "minutes")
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
