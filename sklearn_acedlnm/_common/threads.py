"""Who gets the cores: BLAS is held to one thread, and large fits share out their chunks."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import TypeVar

import joblib
import numpy as np
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")

# Results that may wait, for each thread: enough that none idles, and few enough to bound memory.
_WAITING_A_THREAD = 2


@dataclass
class _Shared:
    """What all threads know of `serial_blas`. It changes only under ``_lock``."""

    held: bool = False  # whether someone holds BLAS to one thread
    budget: int = 1  # the threads that BLAS had before that
    users: list[int] = field(default_factory=list)  # the thread of each open call; nested repeat


class _Own(threading.local):
    """What each thread has for itself."""

    pool: ThreadPoolExecutor | None = None  # its workers, while it is inside `serial_blas`


_lock = threading.Lock()
_shared = _Shared()
_own = _Own()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def _n_cores() -> int:
    return joblib.cpu_count()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread, since the matrices are too small for more to pay.

    Its idle threads also spin after each call, which slows the work that follows.

    The limit that was in force is the thread budget, so joblib's workers and
    ``OMP_NUM_THREADS`` are respected. One user at a time holds the limit, and lifts it itself:
    threadpoolctl ignores any other thread, and overlapping limits would restore each other's.
    """
    with ExitStack() as limit:
        with _lock:
            holds = not _shared.held
            if holds:
                limits = [library["num_threads"] for library in _blas().info()]
                limit.enter_context(_blas().limit(limits=1))
                _shared.held, _shared.budget = True, min([_n_cores(), *limits])
            _shared.users.append(threading.get_ident())
        try:
            yield
        finally:
            with _lock:
                _shared.users.remove(threading.get_ident())
                if holds:
                    limit.close()
                    _shared.held = False
            # The outermost call in a thread ends that thread's workers.
            if threading.get_ident() not in _shared.users and _own.pool is not None:
                pool, _own.pool = _own.pool, None
                pool.shutdown(cancel_futures=True)


def available_threads() -> int:
    """Return this caller's share of the thread budget, inside `serial_blas`."""
    return max(1, _shared.budget // max(1, len(set(_shared.users))))


def map_in_order(work: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """Do ``map`` on the available threads, with only a few results waiting at any time.

    The threads last until the caller leaves `serial_blas`. They themselves get no others.
    """
    n_threads = available_threads()
    if n_threads == 1 or threading.get_ident() not in _shared.users:
        yield from map(work, items)
        return
    if _own.pool is None:
        _own.pool = ThreadPoolExecutor(n_threads)
    errors, waiting = np.geterr(), deque[Future[R]]()

    def quietly(item: T) -> R:
        with np.errstate(**errors):  # a new thread begins with numpy's defaults
            return work(item)

    for item in items:
        waiting.append(_own.pool.submit(quietly, item))
        if len(waiting) > _WAITING_A_THREAD * n_threads:
            yield waiting.popleft().result()
    while waiting:
        yield waiting.popleft().result()
