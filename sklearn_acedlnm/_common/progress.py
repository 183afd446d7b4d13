"""Run jobs on joblib, with a progress bar in a terminal or a notebook."""

import sys
import warnings
from collections.abc import Callable, Collection, Iterator
from functools import cache, partial
from itertools import islice
from typing import Any, TypeVar

from joblib import Parallel, delayed
from sklearn import config_context, get_config
from tqdm import TqdmWarning

from .threads import serial_blas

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
    """Yield ``work(*job)`` for each job as it ends, in any order.

    Workers have the caller's configuration of scikit-learn.
    """
    if not show or not len(jobs) or sys.stderr is None or getattr(sys.stderr, "closed", False):
        yield from _results(work, jobs, n_jobs)
        return
    pause = _WATCHED_INTERVAL if _is_watched() else _LOGGED_INTERVAL
    # Jobs end in bursts, so the time left comes from the mean rate, without smoothing.
    with _bar()(total=len(jobs), desc=label, mininterval=pause, miniters=1, smoothing=0) as bar:
        for result in _results(work, jobs, n_jobs):
            bar.update()
            yield result


def _is_watched() -> bool:
    """Say whether the bar goes to a terminal or a notebook. A stream need only have ``write``."""
    is_terminal = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
    return is_terminal or "ipykernel" in sys.modules


@cache
def _bar() -> type:
    """Return the class of the bar, which tqdm chooses to suit a terminal or a notebook."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TqdmWarning)  # a notebook without widgets gets text
        from tqdm.auto import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # no background thread, which would make forking unsafe

    return Bar


def _configured(configuration: dict[str, Any], work: Callable[..., T], *job: object) -> T:
    """Do a job under scikit-learn's configuration, which a new thread or process lacks.

    scikit-learn's own `Parallel` would also reset the warning filters in each job. Threads share
    those, so one job would undo what another collects its warnings with.
    """
    with config_context(**configuration):
        return work(*job)


def _results(
    work: Callable[..., T], jobs: Collection[tuple[object, ...]], n_jobs: int | None
) -> Iterator[T]:
    try:
        parallel, size = Parallel(n_jobs, return_as="generator_unordered"), max(len(jobs), 1)
    except ValueError:  # a backend that cannot stream, such as "multiprocessing"
        parallel, size = Parallel(n_jobs), _BATCH
    waiting, task = iter(jobs), partial(delayed(_configured), get_config(), work)
    with serial_blas():  # held here for the whole run, so that threads do not pass it around
        for _ in range(0, len(jobs), size):
            yield from parallel(task(*job) for job in islice(waiting, size))
