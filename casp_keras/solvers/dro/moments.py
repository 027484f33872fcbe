"""What DRO knows of each job: the durations it can take, and some of its moments."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, optimize

from casp_keras.core.arrays import Floats, Ints, as_durations, as_floats, refuse_entries
from casp_keras.core.errors import CaspError, check_count

_MOMENT_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Marginal:
    """One job's possible distributions: the probabilities x on `support` with `basis @ x == basis @ example`.

    The rows of `basis` are orthogonal and span the constant and the powers of the support, which
    conditions the linear programs far better than the powers themselves do.
    """

    support: Floats
    basis: Floats
    example: Floats

    @property
    def targets(self) -> Floats:
        return self.basis @ self.example


def read_marginals(
    supports: Sequence[ArrayLike],
    mean: ArrayLike | None,
    std: ArrayLike | None,
    moments: Mapping[int, ArrayLike] | None,
) -> list[Marginal]:
    """Return each job's `Marginal`, after checking that its moments are possible on its support."""
    if not hasattr(supports, "__len__") or len(supports) == 0:
        raise CaspError(f"supports must list the possible durations of each job, but is {supports!r}.")
    jobs = len(supports)
    if (moments is None) == (mean is None) or (mean is None and std is not None):
        raise CaspError("Give the moments in one way: mean with an optional std, or moments={order: values}.")
    if moments is None:
        raw = {1: _per_job("mean", mean, jobs)}
        if std is not None:
            raw[2] = raw[1] ** 2 + _per_job("std", std, jobs) ** 2
    else:
        raw = {check_count("A moment's order", q): _per_job(f"moments[{q}]", moments[q], jobs) for q in moments}
    orders = np.array([0, *raw])
    values = np.array([np.ones(jobs), *raw.values()])
    return [_marginal(job, support, orders, values[:, job]) for job, support in enumerate(supports)]


def estimate_moments(
    durations: ArrayLike, *, jobs: int | None = None, points: int = 20, orders: Sequence[int] = (1, 2)
) -> tuple[list[Floats], dict[int, Floats]]:
    """Turn a log into the `supports` and `moments` of `solve_dro`. The moments are always possible.

    Args:
        durations: (sessions, jobs), padded or not. Each position gets its own support and moments.
        jobs: Give this to pool all the durations, of any shape, for so many jobs that are alike.
        points: The size of a support, which is drawn from the durations seen and spans them. Up to
            one point per moment, and one more, are added where the moments need them.
        orders: Which raw moments to measure.

    >>> supports, moments = estimate_moments([4, 6, 6, 8], jobs=2)
    >>> supports[0].tolist(), moments[1].tolist(), moments[2].tolist()
    ([4.0, 6.0, 8.0], [6.0, 6.0], [38.0, 38.0])
    """
    array = as_durations(durations)
    check_count("points", points, least=2)
    powers = np.array([0, *(check_count("A moment's order", order) for order in orders)])
    if jobs is None and np.ndim(durations) < 2:
        raise CaspError("A flat list of durations needs the number of jobs to schedule. Give jobs.")
    columns = array.T if jobs is None else [array.ravel()]
    supports = []
    measured = []
    for job, column in enumerate(columns):
        values = column[column >= 0]
        if values.size == 0:
            raise CaspError(f"Each job needs a duration, but job {job} is padding in every session.")
        measured.append((values[:, None] ** powers).mean(axis=0))
        supports.append(_support(np.unique(values), points, powers, measured[-1]))
    repeats = 1 if jobs is None else check_count("jobs", jobs)
    by_order = np.array(measured * repeats).T
    return supports * repeats, dict(zip(powers[1:].tolist(), by_order[1:], strict=True))


def _support(seen: Floats, points: int, orders: Ints, moments: Floats) -> Floats:
    if len(seen) <= points:
        return seen
    # Halfway between even ranks and even steps, so that both the bulk and the tail get points.
    place = (np.linspace(0, 1, len(seen)) + (seen - seen[0]) / np.ptp(seen)) / 2
    chosen = np.unique(seen[np.minimum(np.searchsorted(place, np.linspace(0, 1, points)), len(seen) - 1)])
    if _matching_distribution(chosen, orders, moments) is None:
        chosen = np.union1d(chosen, seen[np.flatnonzero(_matching_distribution(seen, orders, moments))])  # type: ignore[arg-type]
    return chosen


def _per_job(name: str, values: ArrayLike | None, jobs: int) -> Floats:
    array = as_floats(name, values)  # type: ignore[arg-type]
    if array.shape not in ((), (jobs,)):
        raise CaspError(f"{name} needs one value for each of the {jobs} supports, but has shape {array.shape}.")
    array = np.broadcast_to(array, jobs)
    refuse_entries(~(np.isfinite(array) & (array >= 0)), array, name, "Moments must be finite and 0 or more")
    return array


def _marginal(job: int, support: ArrayLike, orders: Ints, moments: Floats) -> Marginal:
    points = as_floats(f"supports[{job}]", support)
    if points.ndim != 1 or points.size == 0:
        raise CaspError(f"Each job needs a list of possible durations, but supports[{job}] is {support!r}.")
    bad = ~(np.isfinite(points) & (points >= 0))
    refuse_entries(bad, points, f"supports[{job}]", "Durations must be finite and 0 or more")
    points = np.unique(points)
    example = _matching_distribution(points, orders, moments)
    if example is None:
        given = ", ".join(f"E[p^{order}] = {value:g}" for order, value in zip(orders[1:], moments[1:], strict=True))
        raise CaspError(
            f"No distribution on supports[{job}], which runs from {points[0]:g} to {points[-1]:g}, "
            f"has {given}. Widen or refine the support, or use estimate_moments."
        )
    powers = (points / (points[-1] or 1.0))[:, None] ** orders
    basis = linalg.orth(powers, rcond=1e-13).T * np.sqrt(len(points))
    # Rounding leaves specks in place of zeros, which would wreck the solver's scaling.
    return Marginal(points, np.where(np.abs(basis) < 1e-11, 0.0, basis), example)


def _matching_distribution(points: Floats, orders: Ints, moments: Floats) -> Floats | None:
    """Return probabilities with these moments, or None if there are none. At most one per moment is above 0."""
    powers = points ** orders[:, None]
    scale = np.where(moments > 0, moments, np.maximum(powers.max(axis=1), 1e-300))
    probabilities, miss = optimize.nnls(powers / scale[:, None], moments / scale)
    return probabilities / probabilities.sum() if miss <= _MOMENT_TOLERANCE else None
