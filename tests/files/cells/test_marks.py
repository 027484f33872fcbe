import pandas as pd
import pytest

from casp_keras import CaspError
from casp_keras.files.cells.marks import meanings, read_absences, read_no_shows

CAME = ["fulfilled", "checked-in", "arrived", "finished", "in-progress", "Completed", "CHECKED_OUT", "Attended late"]
MISSED = ["noshow", "No Show", "NO_SHOW", "No-Show", "Did Not Attend (DNA)", "didn't attend", "Was not brought"]
CANCELLED = ["cancelled", "Canceled by patient", "Late cancel", "entered-in-error", "Rescheduled", "unknown"]


def test_statuses_say_who_came():
    assert read_no_shows(pd.Series(CAME + MISSED)).tolist() == [False] * len(CAME) + [True] * len(MISSED)


@pytest.mark.parametrize("status", CANCELLED)
def test_any_other_status_is_refused_with_the_flag_that_drops_it(status):
    with pytest.raises(CaspError, match=f"--drop '?status={status}"):
        read_no_shows(pd.Series(["attended", status], name="status"))


STANDING = [
    "booked - on cancellation list",
    "Cancellation list",
    "cancellation-list",
    "not yet cancelled",
    "cancellation requested?",
    "Cancellation (pending)",
    "cancelled?",
    "?DNA",
    "rebooked from 2 March",
    "confirmed - declined interpreter",
    "booked into cancelled slot",
    "cancelled in error",
    "Cancelled, then reinstated",
    "no show last time",
    "No-show risk",
]
UNKNOWN = ["may cancel", "do not cancel", "interpreter cancelled", "declined transport", "missed call", "DNA test"]
PLAIN = {
    "cancelled": [
        "x Canceled",
        "% Canceled < 24h",
        "cancelled 3/3",
        "patient cancelled",
        "late cancellation",
        "CANCELLED_BY_PROVIDER",
        "Cancelled - requested by patient",
        "Cancelled (no bed)",
        "Appointment was cancelled.",
        "rescheduled to 9 March",
        "Abgesagt",
    ],
    "missed": ["? No show", "DNA - letter sent", "Pt no-showed", "missed appointment"],
}


def test_a_status_that_only_mentions_a_cancellation_or_a_no_show_stands():
    assert not read_absences(pd.Series(STANDING)).any()
    assert not read_no_shows(pd.Series(STANDING)).any()
    assert not {"cancelled", "missed"} & set(meanings(pd.Series(UNKNOWN)))


@pytest.mark.parametrize("kind", PLAIN)
def test_a_plain_status_may_say_who_when_and_why(kind):
    assert meanings(pd.Series(PLAIN[kind])).tolist() == [kind] * len(PLAIN[kind])
