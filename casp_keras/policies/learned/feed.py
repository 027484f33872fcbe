"""A surveyed log as the source of training: each worker reads its own shards, over and over."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.errors import CaspError, withholding_warnings
from casp_keras.forecast.encoding import Encoded
from casp_keras.logs.log import Log
from casp_keras.logs.sessions import Sessions
from casp_keras.logs.streaming import Stream, identities_of
from casp_keras.nn.training.batches import Examples
from casp_keras.nn.training.cluster import Cluster
from casp_keras.nn.training.run import Source

_OPEN_SHARDS = 4


def streamed_source(stream: Stream, encode: Callable[[Log], Encoded], held: Bools, cluster: Cluster) -> Source:
    """Return a source that reads this worker's shards, without the sample's `held` sessions."""
    owners, loads = _owners(stream, cluster.workers)
    feed = _Feed(_endless_blocks(stream, np.flatnonzero(owners == cluster.worker), encode, held))

    @lru_cache(maxsize=1)  # A feed cannot go back, and the first epoch may be asked for twice.
    def take(epoch: int, epochs: int) -> Examples:
        sessions = math.ceil(loads.max() / epochs)
        return feed.take(range(epoch * sessions, (epoch + 1) * sessions))

    return Source(stream.jobs, stream.sample.sessions.lengths, take, is_stream=True)


class _Block(NamedTuple):
    """Whole sessions of these `lengths`, one after another."""

    encoded: Encoded
    targets: Floats
    lengths: Ints


class _Feed:
    """A reader that joins consecutive blocks into epochs."""

    def __init__(self, blocks: Iterator[_Block]) -> None:
        self._blocks = blocks
        self._seen = 0

    def take(self, wanted: range) -> Examples:
        """Join the blocks that begin at the `wanted` sessions. If none does, return the block that holds them."""
        taken: list[_Block] = []
        while self._seen < wanted.stop:
            self._latest = next(self._blocks)
            if self._seen >= wanted.start:
                taken.append(self._latest)
            self._seen += len(self._latest.lengths)
        encoded, targets, lengths = map(np.concatenate, zip(*taken or [self._latest], strict=True))
        return Examples(encoded, targets, Sessions.from_lengths(lengths))


def _interleaved(shards: Iterator[Iterator[_Block]]) -> Iterator[_Block]:
    """Yield a block from each of a few open shards in turn."""
    opened = deque(islice(shards, _OPEN_SHARDS))
    while opened:
        if (block := next(shard := opened.popleft(), None)) is None:
            opened.extend(islice(shards, 1))
        else:
            opened.append(shard)
            yield block


def _endless_blocks(stream: Stream, own: Ints, encode: Callable[[Log], Encoded], held: Bools) -> Iterator[_Block]:
    def blocks(shard: int) -> Iterator[_Block]:
        logs = stream.shards.logs(stream.shards.paths[shard], stream.read)
        while True:
            with withholding_warnings():  # The survey has already given these warnings.
                if (log := next(logs, None)) is None:
                    return
                if not (kept := ~np.isin(identities_of(shard, log), stream.identities[held])).any():
                    continue
                part = log.part(kept)
                block = _Block(encode(part), part.targets, part.sessions.lengths)
            yield block

    rng = np.random.default_rng([stream.seed, 5])
    while True:
        one_pass = _interleaved(map(blocks, rng.permutation(own).tolist()))
        if (first := next(one_pass, None)) is None:
            raise CaspError(
                "Each worker needs sessions to train on, but one has only held-out ones. Even the shards out."
            )
        yield first
        yield from one_pass


def _owners(stream: Stream, workers: int) -> tuple[Ints, Ints]:
    """Return each shard's worker, chosen to even out the work, and each worker's number of sessions."""
    sessions = stream.counts["sessions"].to_numpy()
    if (filled := np.count_nonzero(sessions)) < workers:
        raise CaspError(f"Each of the {workers} workers needs a shard, but there are {filled}. Split the log.")
    owners = np.zeros(len(sessions), np.intp)
    loads = np.zeros(workers, np.intp)
    for shard in np.argsort(-sessions, kind="stable"):
        owners[shard] = loads.argmin()
        loads[owners[shard]] += sessions[shard]
    return owners, loads
