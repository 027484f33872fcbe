"""Groups of flags that several commands share, which Typer does not have."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import is_dataclass
from typing import Any, get_args


def with_flag_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer a group's flags in place of each parameter that is a dataclass of flags, or names a function."""
    own = inspect.signature(command).parameters
    groups = {name: group for name, one in own.items() if (group := _group_of(one.annotation))}
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}

    @functools.wraps(command)
    def run(**flags: Any) -> None:
        built = {name: group(**{flag: flags.pop(flag) for flag in members[name]}) for name, group in groups.items()}
        command(**flags, **built)

    return with_flags(run, [flag for name, one in own.items() for flag in members.get(name, {name: one}).values()])


def with_flags(function: Any, flags: list[inspect.Parameter]) -> Any:
    """Give a function that takes any keywords the signature of these `flags`, and return it."""
    function.__signature__ = inspect.Signature([flag.replace(kind=flag.KEYWORD_ONLY) for flag in flags])
    function.__annotations__ = {flag.name: flag.annotation for flag in flags}
    return function


def _group_of(annotation: Any) -> Any:
    if is_dataclass(annotation) and isinstance(annotation, type):
        return annotation
    return next(filter(inspect.isfunction, get_args(annotation)), None)
