"""The one way in which this package compiles a function.

A kernel may read constants only from files that mention numba or this module, since those are
the files on which the cache is keyed.
"""

import functools
import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numba.extending
import numpy as np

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
}


def source_key(package: Path) -> str | None:
    """Return a digest of every file that holds compiled code, or None if there is no source."""
    sources = [path.read_bytes() for path in sorted(package.rglob("*.py"))]
    compiled = [text for text in sources if b"_jit import" in text or b"from numba" in text]
    return hashlib.sha256(b"\0".join(compiled)).hexdigest()[:_KEY_LENGTH] if compiled else None


_KEY = source_key(Path(__file__).parent)


class _LabelledFiles:
    """numba's index and data files of one kernel, where the index never leads to other code.

    numba enters a numbered data file in the index, and only then writes it. If that write fails,
    the number may still be that of older code, or of code for other types. So the index is then
    deleted. A kill leaves no time for that, and two processes may take the same number, so each
    data file also says what it was compiled for.
    """

    def __init__(self, files: Any) -> None:
        self._files = files

    def __getattr__(self, name: str) -> object:
        return getattr(self._files, name)

    def _label(self, key: object) -> tuple[object, ...]:
        return numba.__version__, self._files._source_stamp, key

    def save(self, key: object, code: object) -> None:
        try:
            self._files.save(key, (self._label(key), code))
        except BaseException:
            with suppress(OSError):
                os.unlink(self._files._index_path)  # unlike an empty index, this needs no space
            raise

    def load(self, key: object) -> object:
        """Return the code for ``key``, or None if there is none."""
        label, code = self._files.load(key) or (None, None)
        return code if label == self._label(key) else None


class _OptionalCache:
    """numba's cache of one kernel, where a full disk or a damaged file costs only time.

    ``stem`` is how the names of that kernel's cache files begin.
    """

    def __init__(self, cache: Any, stem: str) -> None:
        self._cache, self._stem = cache, stem
        with suppress(AttributeError):  # a later numba may keep its files otherwise
            cache._cache_file = _LabelledFiles(cache._cache_file)

    def __getattr__(self, name: str) -> object:
        return getattr(self._cache, name)

    def load_overload(self, *arguments: object) -> object:
        """Return the compiled code, or None so that numba compiles it afresh."""
        try:
            return self._cache.load_overload(*arguments)
        except Exception:
            with suppress(OSError):
                self._cache.flush()
            return None

    def save_overload(self, *arguments: object) -> None:
        """Save the compiled code if possible, and delete what other versions have left."""
        with suppress(Exception):
            self._cache.save_overload(*arguments)
            for path in Path(self._cache.cache_path).glob(f"{self._stem}.*.nb[ic]"):
                if str(_KEY) not in path.name:  # left by other sources
                    path.unlink()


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
        compiled: Any = numba.njit(cache=_KEY is not None, **_OPTIONS)(function)
    except (RuntimeError, OSError):  # no writable cache folder: compile in each process instead
        return numba.njit(**_OPTIONS)(function)
    finally:
        function.__qualname__ = name
    compiled.__qualname__ = name
    if hasattr(compiled, "_cache"):
        module = Path(function.__code__.co_filename).stem
        compiled._cache = _OptionalCache(compiled._cache, f"{module}.{name}")
    return compiled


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
