"""Collect the warnings of a job, so that its caller can give each kind once."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TextIO, TypeAlias

# The name of each warning's class, and its message. They are plain pairs, since they are saved.
Notes: TypeAlias = list[tuple[str, str]]

_lock = threading.Lock()
# For each thread that is collecting, its open collections, of which the last is the innermost.
_open: dict[int, list[Notes]] = {}
# Holds the one `catch_warnings`, from when the first thread starts until the last one stops.
_redirection = ExitStack()


@contextmanager
def collected_warnings() -> Iterator[Notes]:
    """Collect this thread's user warnings.

    `warnings.catch_warnings` changes global state, so threads share one between them.
    """
    notes: Notes = []
    thread = threading.get_ident()
    with _lock:
        if not _open:
            _redirection.enter_context(warnings.catch_warnings())
            _redirect()
        _open.setdefault(thread, []).append(notes)
    try:
        yield notes
    finally:
        with _lock:
            _open[thread].pop()
            if not _open[thread]:
                del _open[thread]
            if not _open:
                _redirection.close()


def _redirect() -> None:
    """Send each user warning to the open collection of the thread that raises it, if it has one."""
    show = warnings.showwarning

    def collect(
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        own = _open.get(threading.get_ident())
        if own and issubclass(category, UserWarning):
            own[-1].append((category.__name__, str(message)))
        else:
            show(message, category, filename, lineno, file, line)

    warnings.simplefilter("always", UserWarning)
    warnings.showwarning = collect
