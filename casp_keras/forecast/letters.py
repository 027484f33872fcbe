"""Unicode's rules as tables of single characters, which an exported model can apply too."""

import unicodedata
from functools import cache

from casp_keras.files.cells.text import as_text

# No character beyond these has a case, a decomposition or a combining class.
_CODE_POINTS = (range(0xD800), range(0xE000, 0x30000))


@cache
def lower_letters() -> dict[str, str]:
    """Map each capital to its small letter as Arrow does. Python and TensorFlow differ, as on a dotted I."""
    letters = _all_characters()
    lowered = as_text([letters]).str.lower().iloc[0]
    return {letter: small for letter, small in zip(letters, lowered, strict=True) if small != letter}


@cache
def folded_letters() -> dict[str, str]:
    """Map characters to their form without case and typography, with accents apart. Any space becomes a plain one.

    >>> [folded_letters()[letter] for letter in ("ß", "\uff23", "\u3000")]
    ['ss', 'c', ' ']
    """
    folded = {
        letter: " " if letter.isspace() else decomposed(unicodedata.normalize("NFKC", letter).casefold())
        for letter in _all_characters()
    }
    return {letter: plain for letter, plain in folded.items() if plain != letter}


@cache
def combining_classes() -> dict[str, int]:
    """Map each accent to the rank by which Unicode sorts the accents on one letter."""
    return {mark: rank for mark in _all_characters() if (rank := unicodedata.combining(mark))}


def decomposed(text: str) -> str:
    return unicodedata.normalize("NFKD", text)


def _all_characters() -> str:
    return "".join(chr(point) for points in _CODE_POINTS for point in points)
