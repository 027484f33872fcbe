"""Ctrl-C for solvers that run in C++, where Python sees no signal until they return."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

Result = TypeVar("Result")


def interruptible(solve: Callable[[], Result], stop: Callable[[], object]) -> Result:
    """Run `solve` in a thread. If the caller is interrupted meanwhile, call `stop` and pass the interruption on."""
    with ThreadPoolExecutor(1) as thread:
        solving = thread.submit(solve)
        try:
            while not wait([solving], 0.2).done:  # On Windows, Ctrl-C cannot interrupt a wait with no timeout.
                pass
        finally:
            while not solving.done():  # A solver that has not begun yet would miss a single call.
                stop()
                wait([solving], 0.05)
        return solving.result()
