"""The one way in which this package compiles a function.

Python calls a `kernel`. A `subroutine` is called only by kernels and other subroutines, and takes
far less time to compile. `pipeline` keeps compiling short, and `cache` keeps what was compiled.

Three rules hold for both kinds of function:

- They make no arrays, so the caller provides room for results and for scratch work. Views are fine.
  numba then need not count references to arrays, which would take much of the compiled code.
- A variable keeps one type throughout a function.
- They read constants only from files that mention numba or this package, since those are the files
  on which the cache is keyed.
"""

import functools
import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
import numba.extending
import numpy as np

from .cache import OptionalCache

_Function = TypeVar("_Function", bound=Callable[..., object])

_INTERPRETED = bool(numba.config.DISABLE_JIT)  # type: ignore[attr-defined]
# Whether the kernels do without LLVM's vector instructions.
PORTABLE = _INTERPRETED or os.environ.get("SKLEARN_ACEDLNM_PORTABLE", "0") not in ("", "0")

_KEY_LENGTH = 12  # hex digits: too many to collide by chance, and few enough for a file's name

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    # Allow fused multiply-adds, reordered sums and multiplying by reciprocals, but no more. NaN and
    # infinity keep their meaning: the line search relies on them.
    "fastmath": {"contract", "reassoc", "arcp"},
    "error_model": "numpy",  # division by zero gives infinity, and raises nothing
    "no_cfunc_wrapper": True,  # no kernel is called through a C pointer, so spare compiling that
    "no_cpython_wrapper": False,  # the default of kernels, stated for `SubroutineCompiler`
    "_nrt": False,  # no arrays are made, and no references counted
}

# `pipeline` builds on numba's inner classes, so it is used only up to the version that it was tried
# with. A later numba compiles in its own way, which takes longer and gives the same results.
_LATEST_TRIED_NUMBA = (0, 68)
_KERNEL_OPTIONS = _SUBROUTINE_OPTIONS = _OPTIONS
if numba.version_info.short <= _LATEST_TRIED_NUMBA:
    from .pipeline import KernelCompiler, SubroutineCompiler

    _KERNEL_OPTIONS = {**_OPTIONS, "pipeline_class": KernelCompiler}
    _SUBROUTINE_OPTIONS = {**_OPTIONS, "pipeline_class": SubroutineCompiler}


def source_key(package: Path) -> str | None:
    """Return a digest of every file that holds compiled code, or None if there is no source."""
    sources = [path.read_bytes() for path in sorted(package.rglob("*.py"))]
    compiled = [text for text in sources if b"_jit import" in text or b"from numba" in text]
    return hashlib.sha256(b"\0".join(compiled)).hexdigest()[:_KEY_LENGTH] if compiled else None


_KEY = source_key(Path(__file__).parents[1])


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first call, release the GIL, and cache on disk where that is possible."""
    if _INTERPRETED:
        return _without_float_warnings(function)
    # numba checks only a kernel's own file, though its callees are compiled into it. It names
    # cache files after the function, so with the key in that name stale code is never opened.
    name = function.__qualname__
    variant = "_portable" if PORTABLE else ""
    function.__qualname__ = f"{name}.{_KEY}{variant}"
    try:
        compiled: Any = numba.njit(cache=_KEY is not None, **_KERNEL_OPTIONS)(function)
    except (RuntimeError, OSError):  # no writable cache folder: compile in each process instead
        return numba.njit(**_KERNEL_OPTIONS)(function)
    finally:
        function.__qualname__ = name
    compiled.__qualname__ = name
    if hasattr(compiled, "_cache"):
        module = Path(function.__code__.co_filename).stem
        compiled._cache = OptionalCache(compiled._cache, f"{module}.{name}", str(_KEY))
    return compiled


def subroutine(function: _Function) -> _Function:
    """Compile into each kernel that calls the function. Called from Python, it is plain Python."""
    numba.extending.register_jitable(**_SUBROUTINE_OPTIONS)(function)
    return function


def _without_float_warnings(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make an interpreted kernel as silent about overflow and NaN as a compiled one is."""

    @functools.wraps(function)
    def quiet(*arguments: object) -> object:
        with np.errstate(all="ignore"):
            return function(*arguments)

    return quiet


def intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Make an operation for use inside kernels; callers leave out the first argument."""
    return numba.extending.intrinsic(definition)
