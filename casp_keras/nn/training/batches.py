"""The batches of `Scheduler`'s training: the log's jobs dealt into new sessions, at one cost ratio or at many."""

import atexit
import gc
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.costs import Costs
from casp_keras.core.rules import Rules, Stacked
from casp_keras.forecast.encoding import Encoded
from casp_keras.logs.sessions import Sessions
from casp_keras.nn.targets import Rates

# The ratio of the idle cost to the wait cost runs from this to its inverse.
_LEAST_RATIO = 1 / 8
# So that a batch splits evenly over the usual numbers of devices.
_SESSIONS_MULTIPLE = 4
# Sessions longer than this quantile are dealt shorter, so that they do not pad all the others.
_WHOLE_SHARE = 0.9
# Unlike the planner, a dense network must learn long lists from the log. It gets up to this many mean lengths.
_MOST_PADDING = 6

Batch = tuple[Any, Encoded]


class Examples(NamedTuple):
    """Sessions, with the features and the stacked `y_true` of the rows that they name."""

    encoded: Encoded
    targets: Floats
    sessions: Sessions

    def padded(self) -> Batch:
        return self.sessions.pad(self.encoded, np.nan), self.sessions.pad(self.targets).astype(np.float32)

    def in_batches(self) -> list[Batch]:
        """Return the sessions as they happened, in padded batches."""
        return [self._replace(sessions=self.sessions[some]).padded() for some in self.sessions.in_batches()]

    def as_dataset(self) -> tf.data.Dataset:
        batches = self.in_batches()
        return _as_dataset(batches.__getitem__, tf.data.Dataset.range(len(batches)))


class Dealer:
    """A dealer of epochs of `steps` batches. Each batch has `sessions` sessions, of lengths drawn from `lengths`.

    All batches have one shape, since Keras traces anew for another. With `costs_to_vary`, each session has a
    cost ratio of its own.
    """

    def __init__(self, lengths: Ints, *, steps: int, jobs: int, replicas: int, costs_to_vary: Costs | None) -> None:
        """Size the batches at about this many `jobs`, for a log with sessions of these `lengths`."""
        lengths = lengths[lengths > 1]
        longest = np.quantile(lengths, _WHOLE_SHARE, method="higher")
        lengths = np.minimum(lengths, longest if costs_to_vary else max(longest, int(_MOST_PADDING * lengths.mean())))
        multiple = math.lcm(_SESSIONS_MULTIPLE, replicas)
        self.sessions = multiple * max(round(jobs / lengths.mean() / multiple), 1)
        self.steps = steps
        self.lengths = lengths
        self.costs_to_vary = costs_to_vary

    @property
    def jobs_per_epoch(self) -> float:
        return self.steps * self.sessions * float(self.lengths.mean())

    def epoch(self, examples: Examples, rng: np.random.Generator) -> Callable[[int], Batch]:
        """Return a function that gives each step's batch of an epoch. No job is dealt again until all have been."""
        real = np.arange(self.lengths.max()) < rng.choice(self.lengths, (self.steps, self.sessions, 1))
        jobs = examples.sessions.jobs
        rows = np.full(real.shape, -1)
        decks = [rng.permutation(jobs) for _ in range(math.ceil(real.sum() / len(jobs)))]
        rows[real] = np.concatenate(decks)[: real.sum()]
        ratios = _LEAST_RATIO ** rng.uniform(-1, 1, (self.steps, self.sessions))

        def batch(step: int) -> Batch:
            x, y = examples._replace(sessions=Sessions(rows[step])).padded()
            if self.costs_to_vary is None:
                return x, y
            inputs, y = at_ratios(x, y, self.costs_to_vary, ratios[step])
            return inputs | {"correlation": np.zeros(self.sessions, np.float32)}, y

        return batch


def at_ratios(features: Encoded, targets: Encoded, costs: Costs, ratios: Floats) -> tuple[dict[str, Any], Encoded]:
    """Return `(x, y)` for sessions in which idle time costs these multiples of waiting.

    Waiting gets cheaper as idle time gets dearer, so that all sessions cost about what they would at `costs`.
    """
    size = math.sqrt(costs.wait * costs.idle) or costs.wait + costs.idle
    jobs = Stacked.of(targets)
    prices = np.where(jobs.wait_cost >= 0, jobs.wait_cost, costs.wait)
    usual = prices[jobs.durations >= 0].mean()
    prices = (prices / usual if usual else np.ones_like(prices)) * (size / np.sqrt(ratios))[:, None]
    idle = size * np.sqrt(ratios)
    overtime = costs.overtime
    length = costs.session_length or 0.0
    rates = Rates(*np.broadcast_arrays(prices[:, 0], idle, overtime, length))
    x = {"features": features, "wait_cost": prices.astype(np.float32), "idle_cost": idle.astype(np.float32)}
    return x, rates.stack(Rules(no_show=jobs.no_show > 0, wait_cost=prices).stack(jobs.durations))


@contextmanager
def endless_dataset(batch_at: Callable[[int], Batch]) -> Iterator[tf.data.Dataset]:
    """Yield an endless dataset of batches. An error in making one is raised as itself, not buried in TensorFlow's."""
    failures = []

    def watched(step: int) -> Batch:
        try:
            return batch_at(step)
        except Exception as error:
            failures.append(error)
            raise

    try:
        yield _as_dataset(watched, tf.data.Dataset.counter())
    except tf.errors.OpError:
        if failures:
            raise failures[0] from None
        raise


def _as_dataset(batch_at: Callable[[int], Batch], steps: tf.data.Dataset) -> tf.data.Dataset:
    """Make a dataset. `from_generator` would change how the process allocates memory, and slow it by a quarter."""
    # Keras leaves its iterators in reference cycles, and one that reads ahead through Python hangs the shutdown.
    atexit.unregister(gc.collect)
    atexit.register(gc.collect)
    first = batch_at(0)
    shapes = [[None, None, *part.shape[2:]][: part.ndim] for part in tf.nest.flatten(first)]

    def flat(step: int) -> list[Encoded]:
        return [np.asarray(part, np.float32) for part in tf.nest.flatten(batch_at(int(step)))]

    def fetch(step: tf.Tensor) -> Any:
        parts = tf.numpy_function(flat, [step], [tf.float32] * len(shapes))
        return tf.nest.pack_sequence_as(first, list(map(tf.ensure_shape, parts, shapes)))

    options = tf.data.Options()
    options.autotune.enabled = False  # It would read a stream far ahead.
    options.experimental_optimization.inject_prefetch = False
    return steps.map(tf.autograph.experimental.do_not_convert(fetch)).with_options(options)
