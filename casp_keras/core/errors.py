"""Errors and warnings that a user can cause."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real


class CaspError(ValueError):
    """Bad input. The message gives the rule, the value received and the remedy."""


class SolverError(CaspError):
    """A solver stopped before it had proven its schedule optimal."""


class DivergedError(CaspError):
    """Training ended with a loss that is not finite, or far above where it began."""


class CaspWarning(UserWarning):
    """Input that can be used, but may not mean what was intended."""


_withheld: ContextVar[list[str] | None] = ContextVar("withheld", default=None)


def warn(message: str) -> None:
    if (messages := _withheld.get()) is None:
        warnings.warn(message, CaspWarning, stacklevel=2)
    else:
        messages.append(message)


@contextmanager
def withholding_warnings() -> Iterator[list[str]]:
    """Collect this thread's warnings. `warnings.catch_warnings` would take those of all threads."""
    messages: list[str] = []
    token = _withheld.set(messages)
    try:
        yield messages
    finally:
        _withheld.reset(token)


def check_number(name: str, value: object, *, positive: bool = False) -> float:
    """Return `value` as a float if it is finite and not negative (nor zero, with `positive`)."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (number > 0 if positive else number >= 0):
            return number
    rule = "above 0" if positive else "of 0 or more"
    raise CaspError(f"{name} must be a finite number {rule}, but is {value!r}.")


def check_count(name: str, value: object, *, least: int = 1) -> int:
    """Return `value` as an int if it is a whole number of at least `least`."""
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least:
        return int(value)
    raise CaspError(f"{name} must be a whole number of {least} or more, but is {value!r}.")


def check_seed(value: object) -> int:
    """Return `value` as an int if NumPy, Keras and scikit-learn all take it as a seed."""
    if (seed := check_count("seed", value, least=0)) >= 2**31:
        raise CaspError(f"seed must be below {2**31:,}, but is {seed}.")
    return seed


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    """Refuse a `value` that is not among `choices`."""
    if value not in choices:
        raise CaspError(f"{name} must be one of {', '.join(map(repr, choices))}, but is {value!r}.")
