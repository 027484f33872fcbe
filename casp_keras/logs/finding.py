"""Something in a log that its reader should know, and what settles it."""

import shlex
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any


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
    """A flag as it is typed in a shell.

    >>> flag("no_show", "Visit status")
    "--no-show 'Visit status'"
    """
    return f"--{name.replace('_', '-')} {shlex.quote(str(value))}"


def choice_flag(name: str, column: Hashable, values: Iterable[object]) -> str:
    return flag(name, f"{column}={','.join(map(str, values))}")
