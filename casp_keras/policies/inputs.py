"""Checks of the arrays that scikit-learn hands to a fitted policy."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from casp_keras.core.arrays import Floats
from casp_keras.core.errors import CaspError
from casp_keras.files.cells.columns import plain_name
from casp_keras.logs.log import as_table


@dataclass(frozen=True)
class Inputs:
    """The columns of a policy's log. An array's have no names, so only their number can show a mistake.

    Attributes:
        names: The columns' names, or None if some are not text or the log was an array.
        least: For an array, how many columns a list needs. Any after these hold what only a log has.
    """

    count: int
    names: list[str] | None
    least: int | None

    @classmethod
    def of(cls, table: pd.DataFrame, optional: Iterable[Hashable]) -> "Inputs":
        names = list(table.columns)
        if not _is_by_position(table):
            return cls(len(names), names if all(isinstance(name, str) for name in names) else None, None)
        spare = {plain_name(name) for name in optional}
        return cls(
            len(names), None, max((place for place, name in enumerate(names, 1) if name not in spare), default=0)
        )

    def check(self, jobs: Any) -> None:
        """Refuse an array of another width. A table's columns are found by name, so it may have others."""
        is_array = isinstance(jobs, np.ndarray | list | tuple) or sparse.issparse(jobs) or hasattr(type(jobs), "numpy")
        if self.least is None or not is_array:
            return
        table = as_table(jobs)
        if _is_by_position(table) and not self.least <= table.shape[1] <= self.count:
            raise CaspError(
                f"X has {table.shape[1]} features, but the policy is expecting {self.count} features as input. "
                "An array's columns count by their place: give those that it was fitted on, or use DataFrames."
            )


def checked_weights(weights: ArrayLike, rows: int) -> Floats:
    rule = f"sample_weight must be a finite number of 0 or more for each of the {rows:,} rows"
    try:
        numbers = np.asarray(weights, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise CaspError(f"{rule}, but holds something else ({error}). Correct it, or leave it out.") from error
    if numbers.shape != (rows,):
        raise CaspError(f"{rule}, but has shape {numbers.shape}. Give each row its session's weight.")
    if (bad := ~np.isfinite(numbers) | (numbers < 0)).any():
        raise CaspError(f"{rule}, but holds {numbers[bad][0]:g}. Correct that weight.")
    return numbers


def _is_by_position(table: pd.DataFrame) -> bool:
    return list(table.columns) == [f"x{place}" for place in range(table.shape[1])]
