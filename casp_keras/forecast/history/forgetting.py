"""Erasing a person from a memory, at a user's request."""

from collections.abc import Hashable, Sequence

import pandas as pd

from casp_keras.core.errors import CaspError, warn
from casp_keras.files.cells.columns import in_words, plain_name
from casp_keras.forecast.history.memory import Memory


def check_forgettable(memory: Memory, column: Hashable, features: Sequence[Hashable]) -> None:
    names = list(map(plain_name, memory.columns.history))
    if plain_name(column) not in names:
        kept = in_words([*map(repr, memory.columns.history)]) if names else "no column"
        raise CaspError(f"The model keeps a history by {kept}, but {column!r} was to be forgotten. Name one of those.")
    if plain_name(column) in map(plain_name, features):
        raise CaspError(
            f"{column!r} is a feature too, and no update erases what the fit has learned of it. "
            "Fit again without those rows, or without that feature."
        )


def forgetting(memory: Memory, column: Hashable, values: Sequence[Hashable]) -> Memory:
    """Return the memory without the jobs that have these values in a column. Messages do not repeat the values."""
    names = list(map(plain_name, memory.columns.history))
    digests = memory.columns.digests(pd.Series(values, dtype=object))
    for place, digest in enumerate(digests):
        smaller = memory.without(names.index(plain_name(column)), digest[None])
        if smaller is memory:
            warn(f"The history has no job with value {place + 1} of those to forget in {column!r}. Check its spelling.")
        memory = smaller
    return memory
