"""Linear algebra on one thread.

The matrices here are small. On a busy machine, BLAS threads that wait for each other make them
ten times slower, or worse.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import ParamSpec, TypeVar

from threadpoolctl import ThreadpoolController

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def one_blas_thread(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a function so that BLAS uses one thread while it runs."""
    # Found at the first call, when the function's own imports have loaded their BLAS.
    libraries = cache(ThreadpoolController)

    @wraps(function)
    def limited(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with libraries().limit(limits=1, user_api="blas"):
            return function(*args, **kwargs)

    return limited
