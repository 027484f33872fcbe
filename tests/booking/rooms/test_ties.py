import numpy as np
import pandas as pd
import pytest

import casp_keras as casp
from casp_keras.booking.rooms.ties import Ties


def teams(allowed=None, together=None, rooms=4):
    table = pd.DataFrame({"allowed": allowed, "surgeon": together})
    found = Ties.read(table, "allowed", "surgeon").teams(np.arange(len(table)), np.full(rooms, True))
    return {team.jobs: (np.flatnonzero(team.rooms) + 1).tolist() for team in found}


@pytest.mark.parametrize(
    ("cell", "rooms"),
    [
        (2, [2]),
        (2.0, [2]),
        ("1;3", [1, 3]),
        ("1, 3", [1, 3]),
        ("1 or 4", [1, 4]),
        ("2-4", [2, 3, 4]),
        ("Theatre 03", [3]),
        ("OR1/OR2", [1, 2]),
        ("4|7", [4]),
        ("", [1, 2, 3, 4]),
        ("any", [1, 2, 3, 4]),
        (None, [1, 2, 3, 4]),
    ],
)
def test_rooms_are_read_as_people_write_them(cell, rooms):
    assert teams([cell]) == {(0,): rooms}


@pytest.mark.parametrize("cell", ["north", 0, 1.5, "not 2", -1, "2+"])
def test_a_cell_that_names_no_room_is_refused(cell):
    with pytest.raises(casp.CaspError, match=r"'allowed'.*room numbers"):
        teams([1, cell])


def test_a_surgeons_jobs_are_one_team_in_the_rooms_that_suit_them_all():
    found = teams(["1-3", "", "2;3;4", "", ""], ["Okafor", "-", "okafor ", "-", None])
    assert found == {(0, 2): [2, 3], (1,): [1, 2, 3, 4], (3,): [1, 2, 3, 4], (4,): [1, 2, 3, 4]}


def test_every_tie_that_cannot_be_met_is_named():
    with pytest.raises(casp.CaspError, match=r"'Okafor'.*'Lind'") as refusal:
        teams([1, 2, 3, 4, 1], ["Okafor", "Okafor", "Lind", "Lind", "Reyes"])
    assert "Reyes" not in str(refusal.value)
    with pytest.raises(casp.CaspError, match=r"from 1 to 4.*'?5"):
        teams([1, 5])
