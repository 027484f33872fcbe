"""Salted digests, by which a model knows a value again without holding it.

A digest is a weighted sum of a text's characters, modulo a prime. A SavedModel has to compute the same, and
TensorFlow has no operation for any of `hashlib`'s functions. No digest stops somebody from testing a guess.
"""

import hashlib
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Ints

# A prime so small that its product with any character fits into 64 bits.
MODULUS = 2**40 - 87
# The number of weights. A text with more characters than this reuses them.
WEIGHTS = 2048
_TEXTS_AT_ONCE = 10_000
_HALF = 2**16


def salt_for(texts: Iterable[str]) -> str:
    """Derive a salt from a column's values, so that one log gives one model and two logs share no digest."""
    return hashlib.sha256(ascii(list(texts)).encode()).hexdigest()[:8]


@lru_cache(maxsize=256)
def weights_of(salt: str) -> Ints:
    """Return the weight of each place in a text."""
    stream = hashlib.shake_256(salt.encode()).digest(8 * WEIGHTS)
    return (np.frombuffer(stream, "<u8") % MODULUS).astype(np.int64)


def digest_texts(texts: Sequence[str], salt: str) -> Ints:
    """Return each text's digest."""
    digests = np.empty(len(texts), np.int64)
    for first in range(0, len(texts), _TEXTS_AT_ONCE):
        some = texts[first : first + _TEXTS_AT_ONCE]
        characters = np.frombuffer("".join(some).encode("utf-32-le", "surrogatepass"), "<u4").astype(np.int64)
        lengths = np.fromiter(map(len, some), np.intp)
        starts = lengths.cumsum() - lengths
        places = np.arange(len(characters)) - np.repeat(starts, lengths)
        # Unsigned sums may wrap around, and their differences are still right.
        sums = np.zeros(len(characters) + 1, np.uint64)
        np.cumsum(weighted(characters, weights_of(salt)[places % WEIGHTS]).astype(np.uint64), out=sums[1:])
        digests[first : first + len(some)] = (sums[starts + lengths] - sums[starts]) % MODULUS
    return digests


def digest_bits(bits: Any, salt: str) -> Any:
    """Return the digests of 32-bit patterns, which are given as an array or a tensor of int64."""
    low_weight, high_weight = weights_of(salt)[:2].tolist()
    return (weighted(bits % _HALF, low_weight) + weighted(bits // _HALF % _HALF, high_weight)) % MODULUS


def weighted(characters: Any, weights: Any) -> Any:
    """Return what each character adds to a digest, for arrays or tensors of int64."""
    return (characters + 1) * weights % MODULUS


def look_up(digests: Ints, table: pd.Series, default: int) -> Ints:
    """Return the table's entry for each digest, or the default."""
    return np.r_[table.to_numpy(), default][table.index.get_indexer(digests)]


def places_of(digests: Sequence[int] | Ints) -> pd.Series:
    """Return a table from each distinct digest to its first position in `digests`."""
    distinct, places = np.unique(np.asarray(digests, np.int64), return_index=True)
    return pd.Series(places, index=distinct)
