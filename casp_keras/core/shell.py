"""Commands and flags, spelt so that they can be pasted into the platform's shell."""

import re
import shlex
import sys


def quote(*words: object) -> str:
    """Join words with spaces, and quote those that need it: with double quotes on Windows, and single ones elsewhere.

    >>> quote("casp", "check", "log.csv")
    'casp check log.csv'
    """
    spell = _for_windows if sys.platform == "win32" else shlex.quote
    return " ".join(spell(str(word)) for word in words)


def _for_windows(word: str) -> str:
    # Not `subprocess.list2cmdline`, which leaves & and > bare for cmd.exe to act on.
    if re.fullmatch(r"[\w./\\:-]+", word):
        return word
    # Backslashes are literal unless a quote follows them. A doubled quote keeps cmd.exe inside the quotation.
    escaped = re.sub(r'(\\+)(?="|$)', r"\1\1", word).replace('"', '""')
    return f'"{escaped}"'
