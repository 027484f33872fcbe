"""Something in a log that its reader should know, and what settles it."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from casp_keras.core.errors import CaspError
from casp_keras.core.shell import quote


@dataclass(frozen=True)
class Finding:
    """One thing that would make a schedule or a verdict wrong.

    Attributes:
        kind: A short name for programs, such as "overlaps".
        message: What the log shows, and the flag that settles it.
        is_doubt: Whether no saving may be claimed while it stands.
        remedy: The arguments of a policy, or of its rules, that settle it. It is empty if only the user can tell.
        is_fault: Whether a fit would be wrong, so that the log is refused.
    """

    kind: str
    message: str
    is_doubt: bool = False
    remedy: Mapping[str, Any] = field(default_factory=dict)
    is_fault: bool = False


class FindingError(CaspError):
    """A finding with which a fit would be wrong. `check_log` applies its `remedy`."""

    def __init__(self, finding: Finding) -> None:
        super().__init__(finding)
        self.finding = finding

    def __str__(self) -> str:
        return self.finding.message


def flag(name: str, value: object) -> str:
    """Spell an argument as the flag that is typed in a shell.

    >>> flag("no_show", "status")
    '--no-show status'
    """
    return f"--{name.replace('_', '-')} {quote(value)}"


def choice_flag(name: str, column: Hashable, values: Iterable[object]) -> str:
    return flag(name, f"{column}={','.join(map(str, values))}")
