"""Guards around numba's cache on disk, so that it never fails a fit or serves the wrong code."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba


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


class OptionalCache:
    """numba's cache of one kernel, where a full disk or a damaged file costs only time.

    ``stem`` is how the names of that kernel's cache files begin, and ``key`` is the part of them
    that stands for the present sources.
    """

    def __init__(self, cache: Any, stem: str, key: str) -> None:
        self._cache, self._stem, self._key = cache, stem, key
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
                if self._key not in path.name:  # left by other sources
                    path.unlink()
