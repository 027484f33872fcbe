"""Text that a spreadsheet would run as a formula, kept as text in a CSV file by a leading apostrophe."""

import re

# A leading =, @, + or -, other than in a plain number or a lone sign. It may be behind apostrophes of the user's own.
_FORMULA = re.compile(r"'*\s*(?:[=@]|[+-](?![\d.,]*(?:[eE][+-]?\d+)?\s*$))")


def defuse(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def undefuse(text: str) -> str:
    """Remove the apostrophe that `defuse` puts before a formula.

    >>> [undefuse(text) for text in ("'+ve", "''=1", "'t Hooft")]
    ['+ve', "'=1", "'t Hooft"]
    """
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text
