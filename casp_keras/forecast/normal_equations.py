"""The normal equations of a ridge regression, solved for all rows, and from that without some folds."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from casp_keras.core.arrays import Floats

_TOLERANCE = 1e-7
_MOST_STEPS = 500


@dataclass(frozen=True, eq=False)
class Gram:
    """A design's products with itself. No row has two of its last columns, as with the levels of one feature.

    Attributes:
        first, mixed, last: Those among the first columns, of the last with the first, and of each last with itself.
    """

    first: Floats
    mixed: Floats
    last: Floats

    @classmethod
    def of(cls, dense: Floats, scattered: sparse.csr_array, exclusive: int) -> "Gram":
        """Multiply out the columns, of which the last `exclusive` scattered ones never meet."""
        split = scattered.shape[1] - exclusive
        with_dense = scattered.T @ dense
        among = sparse.csr_array(scattered.T @ scattered)
        own = np.hstack([with_dense, among[:, :split].toarray()])
        first = np.vstack([np.hstack([dense.T @ dense, with_dense[:split].T]), own[:split]])
        return cls(first, own[split:], among.diagonal()[split:])


class Factor:
    """A `Gram` plus penalties, factored. Its last columns are eliminated first, in time linear in their number."""

    def __init__(self, gram: Gram, penalties: Floats) -> None:
        self._split = len(gram.first)
        self._roots = np.sqrt(gram.last + penalties[self._split :])[:, None]
        self._mixed = gram.mixed / self._roots
        rest = gram.first - self._mixed.T @ self._mixed
        rest[np.diag_indices_from(rest)] += penalties[: self._split]
        self._lower = linalg.cholesky(rest.T, lower=True, overwrite_a=True, check_finite=False)

    def solve(self, moments: Floats) -> Floats:
        """Return the coefficients for (columns, systems) moments."""
        of_last = moments[self._split :] / self._roots
        first = linalg.cho_solve(
            (self._lower, True), moments[: self._split] - self._mixed.T @ of_last, check_finite=False
        )
        return np.vstack([first, (of_last - self._mixed @ first) / self._roots])

    def diagonal_of_inverse(self) -> Floats:
        inverse = linalg.lapack.dtrtri(self._lower, lower=True)[0]
        through = linalg.blas.dtrmm(1.0, inverse, self._mixed.T, lower=True) if self._mixed.size else self._mixed.T
        of_last = (1 + np.einsum("ij,ij->j", through, through)) / self._roots[:, 0] ** 2
        return np.r_[np.einsum("ij,ij->j", inverse, inverse), of_last]

    def solve_without(self, moments: Floats, left_out: Callable[[Floats], Floats]) -> Floats:
        """Solve systems that each lack some rows. `left_out` multiplies each one's column by the Gram of those rows.

        They differ little from the whole, so conjugate gradients with this factor take only a few steps.
        """
        coefficients = np.zeros(moments.shape)
        residuals = moments.copy()
        directions = self.solve(residuals)
        # The whole system times the directions, which follows from how those are made.
        images = residuals.copy()
        sizes = _dots(residuals, directions)
        enough = _TOLERANCE**2 * sizes
        for _ in range(_MOST_STEPS):
            if not (goes_on := sizes > enough).any():
                break
            own_images = images - left_out(directions)
            steps = np.divide(sizes, _dots(directions, own_images), where=goes_on, out=np.zeros(len(sizes)))
            coefficients += steps * directions
            residuals -= steps * own_images
            solved = self.solve(residuals)
            before, sizes = sizes, _dots(residuals, solved)
            kept = np.divide(sizes, before, where=goes_on, out=np.zeros(len(sizes)))
            directions = solved + kept * directions
            images = residuals + kept * images
        return coefficients


def _dots(left: Floats, right: Floats) -> Floats:
    return np.einsum("ij,ij->j", left, right)
