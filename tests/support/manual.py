"""Read the code blocks of the manual's pages, and compare what a page shows with what a command printed."""

import re
import shlex
from dataclasses import dataclass
from math import isclose

GAP = "..."
_DECIMAL = re.compile(r"\d+\.\d+")
# A clock time is one token, so that it is compared whole.
_TOKEN = re.compile(r"\d+[:.]\d+|\w+|\S")


@dataclass(frozen=True)
class Block:
    language: str
    text: str


def blocks_in(markdown):
    """Return the fenced code blocks, in order."""
    fences = re.findall(r"^ *```(.*)\n((?:.*\n)*?) *```$", markdown, re.MULTILINE)
    return [Block(language, text) for language, text in fences]


def prose_of(markdown):
    """Return the text outside the fenced code blocks."""
    return re.sub(r"```.*?```", "", markdown, flags=re.DOTALL)


def commands_in(script):
    """Return the words of each command in a shell script."""
    lines = script.replace("\\\n", "").splitlines()
    commands = [shlex.split(line, comments=True) for line in lines]
    return [words for words in commands if words]


def shows(shown, printed):
    """Tell whether `shown` is the printed text, but for spacing and for parts that a line of `...` leaves out."""
    actual = _tokens(printed)
    # Every place in the printed text at which the next part could begin.
    places = {0}
    for part in re.split(r"(?m)^(\.\.\.)$", shown):
        if part == GAP:
            places = set(range(min(places), len(actual) + 1))
            continue
        expected = _tokens(part)
        places = {place + len(expected) for place in places if _begins_with(actual[place:], expected)}
        if not places:
            return False
    return len(actual) in places


def _tokens(text):
    return _TOKEN.findall(text.replace("─", ""))


def _begins_with(actual, expected):
    return len(actual) >= len(expected) and all(map(_agree, actual, expected))


def _agree(actual, expected):
    if _DECIMAL.fullmatch(actual) and _DECIMAL.fullmatch(expected):
        # Another processor may round the last digit the other way.
        last_digit = 10 ** -len(expected.partition(".")[2])
        return isclose(float(actual), float(expected), abs_tol=1.5 * last_digit)
    return actual == expected
