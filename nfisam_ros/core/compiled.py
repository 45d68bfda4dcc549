"""How numerical code runs: kernels cached on disk and free of the GIL, BLAS on one core."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar, cast

import numba
from threadpoolctl import ThreadpoolController

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering sums lets loops vectorise. Infinities and NaN keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}


def kernel(function: Function) -> Function:
    """Compile a function of numbers and arrays on its first call."""
    options: dict[str, Any] = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No folder to cache in, as on a read-only system.
        return cast(Function, numba.njit(**options)(function))


def one_thread(function: Function) -> Function:
    """Keep BLAS to one core during a call. At these sizes more only wait for each other."""

    @wraps(function)
    def limited(*args: Any, **kwargs: Any) -> Any:
        with _libraries().limit(limits=1, user_api="blas"):
            return function(*args, **kwargs)

    return cast(Function, limited)


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()
