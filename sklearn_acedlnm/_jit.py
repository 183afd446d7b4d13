"""The one way in which this package compiles a function."""

from collections.abc import Callable
from typing import Any

import numba
import numba.extending

# NaN and infinity keep their meaning: the line search relies on them.
_FAST_MATH = {"contract", "reassoc", "arcp"}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first call, release the GIL, and cache on disk where that is possible."""
    options: dict[str, Any] = {
        "nogil": True,
        "fastmath": _FAST_MATH,
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
    }
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable cache folder: compile in each process instead
        return numba.njit(**options)(function)


def intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Make an operation for use inside kernels; callers leave out the first argument."""
    return numba.extending.intrinsic(definition)
