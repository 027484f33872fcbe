"""A log too large for memory. One pass checks it, and keeps a sample."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Ints
from casp_keras.core.errors import CaspError, check_count, warn, withholding_warnings
from casp_keras.files.cells.columns import get_column
from casp_keras.logs.log import DurationColumns, Log, as_names
from casp_keras.logs.reader import Reader
from casp_keras.logs.selection import choose_rows, describe_left_out
from casp_keras.logs.shards import SESSION_REACH, Shards

SAMPLE_JOBS = 250_000
_WARNINGS_TO_SHOW = 3


@dataclass(frozen=True, eq=False)
class Stream:
    """A log in shards that `survey` has checked and sampled.

    Attributes:
        sample: Whole sessions, drawn evenly from all shards.
        identities: The number that `identities_of` gives each of the sample's sessions.
        counts: For each shard, its "sessions", "jobs" and "no_shows".
    """

    shards: Shards
    read: Callable[[pd.DataFrame], Log]
    seed: int
    sample: Log
    identities: Ints
    counts: pd.DataFrame

    @classmethod
    def survey(cls, reader: Reader, shards: Shards, durations: DurationColumns, jobs: int) -> Stream:
        """Check every row, and sample about so many `jobs`."""
        reader.check_settings()
        reservoir = _Reservoir(check_count("sample_jobs", jobs, least=100), reader.seed)

        # Rows are chosen block by block, where a value that is absent is no mistake.
        reasons = Counter[str]()
        of_chosen_rows = replace(reader, keep=None, drop=None)

        def choose(table: pd.DataFrame) -> pd.DataFrame:
            chosen, counts = choose_rows(table, reader.keep, reader.drop)
            reasons.update(counts)
            return table if chosen.all() else table[chosen]

        def read(table: pd.DataFrame) -> Log:
            log = of_chosen_rows.read_jobs(table, durations)
            # Shards may spell a name differently, and must not lack one.
            return replace(log, table=log.table.rename(columns={get_column(table, name).name: name for name in names}))

        if reader.features is not None:
            shards = replace(shards, columns=[*(shards.columns or ()), *reader.columns_of_log(), *durations.names])
        first = shards.first_table()
        names = [get_column(first, name).name for name in shards.columns or first]
        shards = replace(shards, choose=choose)
        counts = np.zeros((len(shards.paths), 3), np.intp)
        doubts = []
        for shard, path in enumerate(shards.paths):
            with withholding_warnings() as messages:
                for log in shards.logs(path, read):
                    counts[shard] += len(log.sessions), len(log.table), (~log.served).sum()
                    reservoir.add(log, identities_of(shard, log))
            doubts += [(path, message) for message in messages]
        _warn_of(doubts)
        if not counts.any():
            raise CaspError(f"A log needs rows, but --keep and --drop leave none. {describe_left_out(reasons)}")
        sample = replace(reservoir.log(), reasons=reasons.copy())
        _warn_of_split_sessions(reader, sample)
        totals = pd.DataFrame(counts, columns=["sessions", "jobs", "no_shows"])
        return cls(shards, read, reader.seed, reader.check_jobs(sample), reservoir.identities, totals)

    @property
    def jobs(self) -> int:
        return int(self.counts["jobs"].sum())

    @property
    def is_all_sampled(self) -> bool:
        return len(self.identities) == self.counts["sessions"].sum()


class _Reservoir:
    """A random sample of sessions: those that drew the lowest lots, up to about so many jobs."""

    def __init__(self, jobs: int, seed: int) -> None:
        self._jobs = jobs
        self._rng = np.random.default_rng([seed, 3])
        self._limit = 1.0
        self._logs: list[Log] = []
        self._lots = np.empty(0)
        self.identities = np.empty(0, np.intp)

    def add(self, log: Log, identities: Ints) -> None:
        lots = self._rng.random(len(identities))
        if (kept := lots <= self._limit).any():
            self._logs.append(log.part(kept))
            self._lots = np.r_[self._lots, lots[kept]]
            self.identities = np.r_[self.identities, identities[kept]]
        if sum(len(log.table) for log in self._logs) > 1.25 * self._jobs:
            self.log()

    def log(self) -> Log:
        joined = Log.joined(self._logs)
        order = np.argsort(self._lots)
        fitting = np.searchsorted(np.cumsum(joined.sessions.lengths[order]), self._jobs)
        if fitting < len(order):
            self._limit = self._lots[order[fitting]]
        kept = self._lots <= self._limit
        self._logs = [joined.part(kept)]
        self._lots = self._lots[kept]
        self.identities = self.identities[kept]
        return self._logs[0]


def identities_of(shard: int, log: Log) -> Ints:
    """Return a unique number for each session, made of its shard and its first job's row."""
    return (shard << 40) + log.table.index.to_numpy()[log.sessions.rows[:, 0]]


def _warn_of(doubts: list[tuple[Path, str]]) -> None:
    for path, message in doubts[:_WARNINGS_TO_SHOW]:
        warn(f"In {path}: {message}")
    if others := doubts[_WARNINGS_TO_SHOW:]:
        warn(f"There are {len(others):,} more such warnings, about {len({path for path, _ in others}):,} file(s).")


def _warn_of_split_sessions(reader: Reader, sample: Log) -> None:
    with suppress(CaspError):  # Sessions too long to be one are split too.
        if not as_names(reader.session) or len(reader.sessions_of_log(sample.table)) == len(sample.sessions):
            return
    warn(
        "Some sessions' names recur in another file, or far apart in one, and each piece counts as a session. "
        f"If they belong together, keep a session in one file and within {SESSION_REACH:,} rows."
    )
