"""Run jobs on joblib, with a progress bar on standard error."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from joblib import Parallel, delayed

from ._threads import serial_blas

T = TypeVar("T")
_WIDTH = 30


def in_parallel(
    work: Callable[..., T],
    jobs: Sequence[tuple[Any, ...]],
    n_jobs: int | None,
    label: str,
    show: bool,
) -> Iterator[T]:
    """Yield ``work(*job)`` for each job as it ends, in any order."""
    start = drawn = time.monotonic()
    pause = 0.2 if show and sys.stderr.isatty() else 2.0  # a log needs fewer lines
    for done, result in enumerate(_results(work, jobs, n_jobs), start=1):
        now = time.monotonic()
        if show and (done in (1, len(jobs)) or now - drawn > pause):
            drawn, bar = now, "#" * (_WIDTH * done // len(jobs))
            left = (now - start) * (len(jobs) - done) / done
            line = f"\r{label} [{bar:<{_WIDTH}}] {done}/{len(jobs)}, {left:.0f} s left  "
            print(line, end="\n" * (done == len(jobs)), file=sys.stderr, flush=True)
        yield result


def _results(
    work: Callable[..., T], jobs: Sequence[tuple[Any, ...]], n_jobs: int | None
) -> Iterator[T]:
    try:
        parallel, size = Parallel(n_jobs, return_as="generator_unordered"), max(len(jobs), 1)
    except ValueError:  # a backend that cannot stream, such as "multiprocessing"
        parallel, size = Parallel(n_jobs), 64
    with serial_blas():  # held here for the whole run, so that threads do not pass it around
        for first in range(0, len(jobs), size):
            yield from parallel(delayed(work)(*job) for job in jobs[first : first + size])
