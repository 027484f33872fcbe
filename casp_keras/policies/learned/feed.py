"""A log too large for memory: one pass checks it and keeps a sample, and another feeds training."""

from __future__ import annotations

import copy
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.errors import CaspError, check_count, warn, withholding_warnings
from casp_keras.files.cells.columns import get_column
from casp_keras.forecast.encoding import Encoded
from casp_keras.logs.log import Log, as_names
from casp_keras.logs.reader import Reader
from casp_keras.logs.selection import choose_rows, describe_left_out
from casp_keras.logs.sessions import Sessions
from casp_keras.logs.shards import SESSION_REACH, Shards

if TYPE_CHECKING:
    from casp_keras.nn.training.batches import Examples
    from casp_keras.nn.training.cluster import Cluster

SAMPLE_JOBS = 250_000
_OPEN_SHARDS = 4
_WARNINGS_TO_SHOW = 3


@dataclass(frozen=True, eq=False)
class Stream:
    """A surveyed log.

    Attributes:
        sample: Whole sessions, drawn evenly from all shards.
        identities: Of the sample's sessions.
        counts: For each shard, its "sessions", "jobs" and "no_shows".
    """

    shards: Shards
    read: Callable[[pd.DataFrame], Log]
    seed: int
    sample: Log
    identities: Ints
    counts: pd.DataFrame

    @classmethod
    def survey(cls, reader: Reader, shards: Shards, durations: Callable[[pd.DataFrame], Any], jobs: int) -> Stream:
        """Check every row, and sample about so many `jobs`. `durations` gives a table's, as `fit` takes them."""
        reader._check_settings()
        reservoir, answer = _Reservoir(check_count("sample_jobs", jobs, least=100), reader.seed), None

        # Rows are chosen block by block, where a value that is absent is no mistake.
        reasons, of_chosen_rows = Counter[str](), copy.copy(reader)
        of_chosen_rows.keep = of_chosen_rows.drop = None

        def choose(table: pd.DataFrame) -> pd.DataFrame:
            chosen, counts = choose_rows(table, reader.keep, reader.drop)
            reasons.update(counts)
            return table if chosen.all() else table[chosen]

        def read(table: pd.DataFrame) -> Log:
            nonlocal answer
            log, answer = of_chosen_rows._read_jobs(table, durations(table))
            # Shards may spell a name differently, and must not lack one.
            return replace(log, table=log.table.rename(columns={get_column(table, name).name: name for name in names}))

        if shards.columns is not None:
            shards = replace(shards, columns=[*shards.columns, *as_names(reader.text)])
        first = shards.first_table()
        names = [get_column(first, name).name for name in shards.columns or first]
        shards = replace(shards, choose=choose)
        counts, doubts = np.zeros((len(shards.paths), 3), np.intp), []
        for shard, path in enumerate(shards.paths):
            with withholding_warnings() as messages:
                for log in shards.logs(path, read):
                    counts[shard] += len(log.sessions), len(log.table), (~log.served).sum()
                    reservoir.add(log, _identities(shard, log))
            doubts += [(path, message) for message in messages]
        _warn_of(doubts)
        if not counts.any():
            raise CaspError(f"A log needs rows, but --keep and --drop leave none. {describe_left_out(reasons)}")
        sample = replace(reservoir.log(), reasons=reasons.copy())
        _warn_of_split_sessions(reader, sample)
        totals = pd.DataFrame(counts, columns=["sessions", "jobs", "no_shows"])
        return cls(shards, read, reader.seed, reader._checked(sample, answer), reservoir.identities, totals)

    @property
    def is_all_sampled(self) -> bool:
        return len(self.identities) == self.counts["sessions"].sum()

    def feed(self, encode: Callable[[Log], Encoded], held: Bools, cluster: Cluster) -> Feed:
        """This worker's shards without the sample's `held` sessions, over and over."""
        owners, loads = self._owners(cluster.workers)
        own, rng = np.flatnonzero(owners == cluster.worker), np.random.default_rng([self.seed, 5])

        def encoded(shard: int, logs: Iterator[Log]) -> _Block | None:
            with withholding_warnings():  # The survey has given them.
                for log in logs:
                    if (kept := ~np.isin(_identities(shard, log), self.identities[held])).any():
                        part = log.part(kept)
                        return _Block(encode(part), part.targets, part.sessions.lengths)
            return None

        def blocks(shard: int) -> Iterator[_Block]:
            logs = self.shards.logs(self.shards.paths[shard], self.read)
            return iter(lambda: encoded(shard, logs), None)

        def endless() -> Iterator[_Block]:
            while first := next(one_pass := _interleaved(map(blocks, rng.permutation(own).tolist())), None):
                yield first
                yield from one_pass
            raise CaspError(
                "Each worker needs sessions to train on, but one has only held-out ones. Even the shards out."
            )

        return Feed(endless(), int(loads.max()) * cluster.workers)

    def _owners(self, workers: int) -> tuple[Ints, Ints]:
        """Each shard's worker, chosen to even out the work, and each worker's sessions."""
        sessions = self.counts["sessions"].to_numpy()
        if (filled := np.count_nonzero(sessions)) < workers:
            raise CaspError(f"Each of the {workers} workers needs a shard, but there are {filled}. Split the log.")
        owners, loads = np.zeros(len(sessions), np.intp), np.zeros(workers, np.intp)
        for shard in np.argsort(-sessions, kind="stable"):
            owners[shard] = loads.argmin()
            loads[owners[shard]] += sessions[shard]
        return owners, loads


class _Block(NamedTuple):
    """Whole sessions of these `lengths`, one after another."""

    encoded: Encoded
    targets: Floats
    lengths: Ints


class Feed:
    """Blocks, joined into epochs. `sessions` make one pass, over all workers."""

    def __init__(self, blocks: Iterator[_Block], sessions: int) -> None:
        self.sessions, self._blocks, self._seen = sessions, blocks, 0

    def take(self, wanted: range) -> Examples:
        """The blocks that begin at these sessions, or else the one that holds them."""
        from casp_keras.nn.training.batches import Examples

        taken: list[_Block] = []
        while self._seen < wanted.stop:
            self._latest = next(self._blocks)
            taken += [self._latest] if self._seen >= wanted.start else []
            self._seen += len(self._latest.lengths)
        encoded, targets, lengths = map(np.concatenate, zip(*taken or [self._latest], strict=True))
        return Examples(encoded, targets, Sessions.from_lengths(lengths))


def _interleaved(shards: Iterator[Iterator[_Block]]) -> Iterator[_Block]:
    """A block from each of a few open shards in turn."""
    opened = deque(islice(shards, _OPEN_SHARDS))
    while opened:
        if (block := next(shard := opened.popleft(), None)) is None:
            opened.extend(islice(shards, 1))
        else:
            opened.append(shard)
            yield block


class _Reservoir:
    """Keeps the sessions that drew the lowest lots, up to so many jobs."""

    def __init__(self, jobs: int, seed: int) -> None:
        self._jobs, self._rng, self._limit = jobs, np.random.default_rng([seed, 3]), 1.0
        self._logs: list[Log] = []
        self._lots, self.identities = np.empty(0), np.empty(0, np.intp)

    def add(self, log: Log, identities: Ints) -> None:
        lots = self._rng.random(len(identities))
        if (kept := lots <= self._limit).any():
            self._logs.append(log.part(kept))
            self._lots, self.identities = np.r_[self._lots, lots[kept]], np.r_[self.identities, identities[kept]]
        if sum(len(log.table) for log in self._logs) > 1.25 * self._jobs:
            self.log()

    def log(self) -> Log:
        joined, order = Log.joined(self._logs), np.argsort(self._lots)
        fitting = np.searchsorted(np.cumsum(joined.sessions.lengths[order]), self._jobs)
        if fitting < len(order):
            self._limit = self._lots[order[fitting]]
        kept = self._lots <= self._limit
        self._logs, self._lots, self.identities = [joined.part(kept)], self._lots[kept], self.identities[kept]
        return self._logs[0]


def _identities(shard: int, log: Log) -> Ints:
    """A number for each session that no other has: its shard, and its first job's row."""
    return (shard << 40) + log.table.index.to_numpy()[log.sessions.rows[:, 0]]


def _warn_of(doubts: list[tuple[Path, str]]) -> None:
    for path, message in doubts[:_WARNINGS_TO_SHOW]:
        warn(f"In {path}: {message}")
    if others := doubts[_WARNINGS_TO_SHOW:]:
        warn(f"There are {len(others):,} more such warnings, about {len({path for path, _ in others}):,} file(s).")


def _warn_of_split_sessions(reader: Reader, sample: Log) -> None:
    with suppress(CaspError):  # Sessions too long to be one are split too.
        if not as_names(reader.session) or len(reader._sessions_of_log(sample.table)) == len(sample.sessions):
            return
    warn(
        "Some sessions' names recur in another file, or far apart in one, and each piece counts as a session. "
        f"If they belong together, keep a session in one file and within {SESSION_REACH:,} rows."
    )
