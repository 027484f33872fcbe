import pandas as pd
import pytest

from casp_keras import CaspError
from casp_keras.files.cells.marks import read_no_shows

CAME = ["fulfilled", "checked-in", "arrived", "finished", "in-progress", "Completed", "CHECKED_OUT", "Attended late"]
MISSED = ["noshow", "No Show", "NO_SHOW", "No-Show", "Did Not Attend (DNA)", "didn't attend", "Was not brought"]
CANCELLED = ["cancelled", "Canceled by patient", "Late cancel", "entered-in-error", "Rescheduled", "unknown"]


def test_statuses_say_who_came():
    assert read_no_shows(pd.Series(CAME + MISSED)).tolist() == [False] * len(CAME) + [True] * len(MISSED)


@pytest.mark.parametrize("status", CANCELLED)
def test_any_other_status_is_refused_with_the_flag_that_drops_it(status):
    with pytest.raises(CaspError, match=f"--drop '?status={status}"):
        read_no_shows(pd.Series(["attended", status], name="status"))
