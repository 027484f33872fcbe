"""Something in a log that its reader should know, and what settles it."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from casp_keras.core.shell import quote


@dataclass(frozen=True)
class Finding:
    """One thing that would make a schedule or a verdict wrong.

    Attributes:
        kind: A short name for programs, such as "overlaps".
        message: What the log shows, and the flag that settles it.
        is_doubt: Whether no saving may be claimed while it stands.
        remedy: The arguments of a policy, or of its rules, that settle it. It is empty if only the user can tell.
    """

    kind: str
    message: str
    is_doubt: bool = False
    remedy: Mapping[str, Any] = field(default_factory=dict)


def flag(name: str, value: object) -> str:
    """Spell an argument as the flag that is typed in a shell.

    >>> flag("no_show", "status")
    '--no-show status'
    """
    return f"--{name.replace('_', '-')} {quote(value)}"


def choice_flag(name: str, column: Hashable, values: Iterable[object]) -> str:
    return flag(name, f"{column}={','.join(map(str, values))}")
