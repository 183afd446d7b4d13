"""Warnings of the sites' fits: collected where they arise, and passed on once for all sites."""

import re
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from sklearn.exceptions import ConvergenceWarning

from ..._frame.table import listing
from ..._warn import warn
from ...exceptions import BridgedGapWarning, ExtrapolationWarning, IncompleteHistoryWarning

Notes = list[tuple[str, str]]  # the name of each warning's class, and its message

_CLASSES = (BridgedGapWarning, ConvergenceWarning, ExtrapolationWarning, IncompleteHistoryWarning)
_lock = threading.Lock()
_open: dict[int, list[Notes]] = {}  # by thread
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
    show = warnings.showwarning

    def collect(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        own = _open.get(threading.get_ident())
        if own and issubclass(category, UserWarning):
            own[-1].append((category.__name__, str(message)))
        else:
            show(message, category, *place, **more)

    warnings.simplefilter("always", UserWarning)
    warnings.showwarning = collect


def at_sites(sites: list[Any], n_sites: int) -> str:
    return f"{len(sites)} of {n_sites} sites ({listing(sites, 5)})"


def grouped(notes: Mapping[Any, Notes], n_sites: int) -> Notes:
    """Return one note for each kind: messages that differ only in their figures are one."""
    kinds: dict[tuple[str, str], dict[Any, str]] = {}
    for site, own in notes.items():
        for category, message in own:
            wording = re.sub(r"[^a-z]|\d(e[-+]\d)?|s\b", "", message.partition(". ")[0])[:30]
            kinds.setdefault((category, wording), {}).setdefault(site, message)
    return [
        (category, f"At {at_sites(list(seen), n_sites)}. At the first: {next(iter(seen.values()))}")
        for (category, _), seen in kinds.items()
    ]


def pass_on(notes: Notes) -> None:
    known = {each.__name__: each for each in _CLASSES}
    for category, message in notes:
        warn(message, known.get(category, UserWarning))


@contextmanager
def warning_once(n_sites: int) -> Iterator[Callable[[Iterable[Any]], Iterator[Any]]]:
    """Give a function to loop over (site, item) pairs with; their warnings come at the end."""
    by_site: dict[Any, Notes] = {}

    def each(pairs: Iterable[Any]) -> Iterator[Any]:
        for site, item in pairs:
            yield site, item
            by_site[site] = notes.copy()
            notes.clear()

    with collected_warnings() as notes:
        yield each
    pass_on(grouped(by_site, n_sites))
