"""Run jobs on joblib, with a progress bar in a terminal or a notebook."""

import sys
import warnings
from collections.abc import Callable, Collection, Iterator
from functools import cache
from itertools import islice
from typing import TypeVar

from joblib import Parallel, delayed
from tqdm import TqdmWarning

from ._threads import serial_blas

T = TypeVar("T")

# Seconds between updates of the bar. In a log each is another line, so there they are fewer.
_WATCHED_INTERVAL, _LOGGED_INTERVAL = 0.2, 2.0
# The jobs in one call of a backend that cannot stream. More keep the workers busier, and fewer
# are lost to a kill.
_BATCH = 64


def in_parallel(
    work: Callable[..., T],
    jobs: Collection[tuple[object, ...]],
    n_jobs: int | None,
    label: str,
    show: bool,
) -> Iterator[T]:
    """Yield ``work(*job)`` for each job as it ends, in any order."""
    if not show or not len(jobs) or sys.stderr is None:
        yield from _results(work, jobs, n_jobs)
        return
    watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    pause = _WATCHED_INTERVAL if watched else _LOGGED_INTERVAL
    # Jobs end in bursts, so the time left comes from the mean rate, without smoothing.
    with _bar()(total=len(jobs), desc=label, mininterval=pause, miniters=1, smoothing=0) as bar:
        for result in _results(work, jobs, n_jobs):
            bar.update()
            yield result


@cache
def _bar() -> type:
    """Return the class of the bar, which tqdm chooses to suit a terminal or a notebook."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TqdmWarning)  # a notebook without widgets gets text
        from tqdm.auto import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # no background thread, which would make forking unsafe

    return Bar


def _results(
    work: Callable[..., T], jobs: Collection[tuple[object, ...]], n_jobs: int | None
) -> Iterator[T]:
    try:
        parallel, size = Parallel(n_jobs, return_as="generator_unordered"), max(len(jobs), 1)
    except ValueError:  # a backend that cannot stream, such as "multiprocessing"
        parallel, size = Parallel(n_jobs), _BATCH
    waiting = iter(jobs)
    with serial_blas():  # held here for the whole run, so that threads do not pass it around
        for _ in range(0, len(jobs), size):
            yield from parallel(delayed(work)(*job) for job in islice(waiting, size))
