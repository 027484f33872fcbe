"""A log of theatres, played through by a plain loop."""

import numpy as np
import pandas as pd

import casp_keras as casp

TURNOVERS = {"eyes": 10, "joints": 30}
COLUMNS = {"session": ["date", "room"], "booked": "appt", "start": "in", "end": "out", "features": ["service"]}


def theatre_log(services=("eyes", "joints"), turnovers=TURNOVERS, spare=(-5,), late=0, days=40, seed=0):
    """Each service has a room, and 8 cases of 40 minutes. A list's slots have one of these minutes to `spare`."""
    rng, rows = np.random.default_rng(seed), []
    for day in pd.bdate_range("2026-01-05", periods=days):
        for room, service in enumerate(services, 1):
            turnover, free = turnovers[service], 0
            slot = 40 + turnover + rng.choice(spare)
            for place in range(8):
                began = max(free, place * slot + (late and rng.integers(late + 1)))
                ended = began + round(rng.normal(40, 3))
                free = ended + round(rng.normal(turnover, turnover / 8))
                times = (f"{(8 + time // 60) % 24:02d}:{time % 60:02d}" for time in (place * slot, began, ended))
                rows.append((f"{day:%Y-%m-%d}", room, service, *times))
    return pd.DataFrame(rows, columns=["date", "room", "service", "appt", "in", "out"])


def learned(log, policy=casp.RegressionSAA, **settings):
    return policy(rules=casp.Rules(turnover="learned"), **COLUMNS | settings).fit(log)
