import numpy as np
import pandas as pd
import pytest

from casp_keras.logs.sessions import group_by_columns


@pytest.mark.parametrize(
    "sessions",
    [
        [["22:00", "22:45", "23:30", "00:00", "01:30"]],
        [["18:00", "21:00", "23:30", "02:00", "05:00", "07:30"]],
        [["08:00", "12:00", "15:00"], ["16:00", "23:00"], ["23:15", "03:00", "06:30"], ["00:30", "05:00"]],
        [["06:00", "08:00", "19:00", "22:00"]],
        [["9:00", "11:30", "12:50", "1:10", "4:00"]],
        [["5:30", "9:00", "12:30"]],
        [["08:00", "14:59 +1", "03:27 +4"]],
    ],
)
def test_clock_times_order_a_session_as_it_ran(sessions):
    table = pd.DataFrame([(day, time) for day, times in enumerate(sessions) for time in times], columns=["day", "at"])
    shuffled = table.iloc[np.random.default_rng(0).permutation(len(table))]
    found = [shuffled["at"].iloc[rows].tolist() for rows in group_by_columns(shuffled, ["day"], "at").each()]
    assert sorted(found) == sorted(sessions)
