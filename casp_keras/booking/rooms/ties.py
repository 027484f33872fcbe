"""Which rooms a job may have, and which jobs stay together."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Bools, Ints
from casp_keras.core.errors import CaspError
from casp_keras.files.cells.columns import describe_cells, get_column, is_gap, plain_name, refuse_cells
from casp_keras.files.cells.names import listed_names

_WORDS = re.compile(r"(?<![a-z])(?:rooms?|theat(?:re|er)s?|or|and|any)(?![a-z])|#|\+(?=\s*\d)")
_RANGE = re.compile(r"0*([1-9]\d{0,5})(?:\.0+|-([1-9]\d{0,5}))?")


class UnmetTies(CaspError):
    """The ties cannot be met with this number of rooms."""


@dataclass(frozen=True, eq=False)
class Team:
    """`jobs` (from 0) that follow each other in one room; `rooms` marks those allowed. Most teams are one job."""

    jobs: tuple[int, ...]
    rooms: Bools


@dataclass(frozen=True, eq=False)
class Ties:
    """The cells that name each job's `allowed` rooms, and those that share a name for jobs to keep `together`."""

    allowed: pd.Series | None
    together: pd.Series | None

    @classmethod
    def read(cls, table: pd.DataFrame, allowed: Hashable | None, together: Hashable | None) -> "Ties":
        return cls(*(None if name is None else get_column(table, name) for name in (allowed, together)))

    def teams(self, rows: Ints, is_open: Bools) -> list[Team]:
        """Return the teams of one session, with those rooms open. Jobs are numbered by their place among its `rows`."""
        allowed = np.tile(is_open, (len(rows), 1))
        if self.allowed is not None:
            cells = self.allowed.iloc[rows]
            allowed &= read_rooms(cells, len(is_open))
            if (has_none := ~np.any(allowed, axis=1)).any():
                tied = describe_cells(cells, has_none)
                raise UnmetTies(f"In {cells.name!r}, {tied}, but the rota has that closed. Allow another room.")
        names = [frozenset[str]()] * len(rows) if self.together is None else [self._names[row] for row in rows]
        members: dict[int, list[int]] = {}
        for job, team in enumerate(_connected(names)):
            members.setdefault(team, []).append(job)
        teams = [Team(tuple(jobs), np.all(allowed[jobs], axis=0)) for jobs in members.values()]
        if unmet := [self._clash(rows[list(team.jobs)]) for team in teams if not team.rooms.any()]:
            raise UnmetTies(f"{' '.join(unmet)} Allow them a common room, or do not keep them together.")
        return teams

    @cached_property
    def _names(self) -> list[frozenset[str]]:
        assert self.together is not None
        return listed_names(self.together, is_list=False)

    def _clash(self, rows: Ints) -> str:
        assert self.allowed is not None
        assert self.together is not None
        cells = self.allowed.iloc[rows]
        name = str(self.together.iloc[rows[0]])
        ties = describe_cells(cells, ~is_gap(cells))
        return f"The jobs of {name!r} stay together, but no room suits them all: in {cells.name!r}, {ties}."


def _connected(names: list[frozenset[str]]) -> list[int]:
    """Number the jobs so that two with a name in common have one number."""
    labels = list(range(len(names)))
    for name in frozenset().union(*names):
        joined = {label for label, own in zip(labels, names, strict=True) if name in own}
        labels = [min(joined) if label in joined else label for label in labels]
    return labels


def read_rooms(cells: pd.Series, rooms: int) -> Bools:
    """Return a (jobs, rooms) mask of allowed rooms. An empty cell allows any; rooms beyond the last are ignored."""
    numbers = np.arange(rooms) + 1
    allowed = np.full((len(cells), rooms), True)
    is_unread = np.full(len(cells), False)
    for job in np.flatnonzero(~is_gap(cells)):
        text = re.sub(r"\s*(?:[-\u2013]|\bto\b)\s*", "-", _WORDS.sub(" ", plain_name(cells.iloc[job])))
        ranges = [_RANGE.fullmatch(part) for part in re.findall(r"[^\s,;/|&]+", text)]
        is_unread[job] = None in ranges
        if spans := [(int(one[1]), int(one[2] or one[1])) for one in ranges if one]:
            allowed[job] = np.any([(numbers >= min(span)) & (numbers <= max(span)) for span in spans], axis=0)
    refuse_cells(cells, is_unread, "room numbers from 1, such as '2', '1;3' or '1-4', or nothing for any room")
    if (has_none := ~np.any(allowed, axis=1)).any():
        raise UnmetTies(
            f"The rooms are numbered from 1 to {rooms}, but in {cells.name!r}, {describe_cells(cells, has_none)}. "
            "Correct that, or give more rooms."
        )
    return allowed
