import numpy as np
import pandas as pd
import pytest

import casp_keras as casp
from casp_keras.files.cells.times import Times
from casp_keras.files.conventions import Conventions

SYDNEY = "Australia/Sydney"
# Clocks went back on 6 April.
LOCAL = pd.DatetimeIndex([f"2025-04-{day:02d} {hour}:00" for day in range(1, 13) for hour in range(8, 13)])
MORNINGS = np.arange(60).reshape(12, 5)


@pytest.fixture(params=["parquet", "csv"])
def path(request, tmp_path):
    log = pd.DataFrame({"start": LOCAL.tz_localize(SYDNEY).tz_convert("UTC")})
    log["minutes"] = np.random.default_rng(0).gamma(9, 2, len(log))
    getattr(log, f"to_{request.param}")(tmp_path / "log", index=False)
    return tmp_path / "log"


def test_utc_counts_by_the_local_clock_also_on_a_later_list(path, tmp_path):
    policy = casp.RegressionSAA(session="start", features=["start"])
    policy.fit(casp.read_table(path, timezone=SYDNEY), "minutes").save(tmp_path / "model")
    assert policy.encoder_.features[-1].knots == [8, 9, 10, 11, 12]
    booked = casp.load(tmp_path / "model").schedule(path)
    assert np.flatnonzero(booked["start_offset"] == 0).tolist() == MORNINGS[:, 0].tolist()


def test_sessions_that_utc_would_split_need_the_time_zone(path):
    with pytest.raises(casp.CaspError, match=r"in UTC.*--timezone"):
        casp.EqualSlots(session="start").read_log(path, "minutes")


@pytest.mark.parametrize("zone", ["Z", " UTC", " (UTC)", "[UTC]", " Etc/UTC", "+00", " GMT+0"])
def test_utc_is_known_by_each_of_its_names(zone):
    times = Times.of(Conventions(timezone=SYDNEY).attach(pd.Series([f"2025-05-04 22:00{zone}"])))
    assert times.clock.tolist() == [8 * 60]
