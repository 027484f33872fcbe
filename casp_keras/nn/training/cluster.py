"""The workers of a `tf.distribute` strategy. One process is a cluster of one."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import numpy as np
import tensorflow as tf

from casp_keras.core.errors import CaspError
from casp_keras.nn.tensors import Tensor

_LOST = (
    tf.errors.UnavailableError,
    tf.errors.DeadlineExceededError,
    tf.errors.AbortedError,
    tf.errors.CancelledError,
)


class Cluster:
    """The processes that train together. `worker` is this one's number, from 0, which is the chief."""

    def __init__(self, strategy: tf.distribute.Strategy | None = None) -> None:
        if not isinstance(strategy, tf.distribute.Strategy | None):
            raise CaspError(f"strategy must be a tf.distribute.Strategy, but is {strategy!r}.")
        self.strategy = strategy or tf.distribute.get_strategy()
        is_shared = isinstance(self.strategy, tf.distribute.MultiWorkerMirroredStrategy)
        devices = len(self.strategy.extended.worker_devices) if is_shared else self.strategy.num_replicas_in_sync
        self.workers = self.strategy.num_replicas_in_sync // devices
        self.worker = 0
        if self.workers == 1:
            return
        if tf.distribute.has_strategy():
            raise CaspError("With several workers, call fit(..., strategy=strategy) outside the strategy's scope.")
        replica = self.strategy.run(lambda: tf.distribute.get_replica_context().replica_id_in_sync_group)
        self.worker = int(self.strategy.experimental_local_results(replica)[0]) // devices

    def scope(self) -> AbstractContextManager[object]:
        """Return the scope in which to make a model, so that Keras's own `fit` uses the strategy."""
        return nullcontext() if self.strategy is tf.distribute.get_strategy() else self.strategy.scope()

    def gather(self, own: bytes) -> list[bytes]:
        """Return the bytes that each worker gives. All workers must call this at the same point."""
        if self.workers == 1:
            return [own]
        sizes = self._sum(np.where(np.arange(self.workers) == self.worker, len(own), 0).astype(np.int64))
        words = np.zeros((self.workers, sizes.max() // 8 + 1), np.int64)
        words.view(np.uint8)[self.worker, : len(own)] = np.frombuffer(own, np.uint8)
        return [row.tobytes()[:size] for row, size in zip(self._sum(words), sizes, strict=True)]

    def from_chief(self, own: bytes) -> bytes:
        return self.gather(b"" if self.worker else own)[0]

    def check_same(self, fingerprint: str) -> None:
        if len(set(self.gather(fingerprint.encode()))) > 1:
            raise CaspError("All workers need the same log, settings and versions, but theirs differ.")

    @classmethod
    @contextmanager
    def joined(cls, strategy: tf.distribute.Strategy | None) -> Iterator["Cluster"]:
        """Yield the cluster, and report a worker that is lost meanwhile as a `CaspError`."""
        try:
            yield cls(strategy)
        except _LOST as error:
            if not isinstance(strategy, tf.distribute.MultiWorkerMirroredStrategy):
                raise
            raise CaspError("A worker has stopped or cannot be reached. Start them all again to resume.") from error

    def _sum(self, own: np.ndarray) -> np.ndarray:
        devices = len(self.strategy.extended.worker_devices)

        def once_per_worker(values: Tensor) -> Tensor:
            is_first = tf.equal(tf.distribute.get_replica_context().replica_id_in_sync_group % devices, 0)
            return tf.where(is_first, values, tf.zeros_like(values))

        return self.strategy.reduce("SUM", self.strategy.run(once_per_worker, (tf.constant(own),)), None).numpy()
