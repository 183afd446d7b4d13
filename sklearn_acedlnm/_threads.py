"""Who gets the cores: BLAS is held to one thread, and large fits share out their chunks."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

import joblib
import numpy as np
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")

_lock = threading.Lock()
_own = threading.local()  # the pool of a thread that is inside `serial_blas`
_users: list[int] = []  # the thread of each open `serial_blas`; nested ones repeat
_state: dict[str, Any] = {"held": False, "budget": 1}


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
            holds = not _state["held"]
            if holds:
                limits = [library["num_threads"] for library in _blas().info()]
                limit.enter_context(_blas().limit(limits=1))
                _state.update(held=True, budget=min([_n_cores(), *limits]))
            _users.append(threading.get_ident())
        try:
            yield
        finally:
            with _lock:
                _users.remove(threading.get_ident())
                if holds:
                    limit.close()
                    _state["held"] = False
            if threading.get_ident() not in _users and getattr(_own, "pool", None):
                pool, _own.pool = _own.pool, None
                pool.shutdown(cancel_futures=True)


def available_threads() -> int:
    """Return this caller's share of the thread budget, inside `serial_blas`."""
    return max(1, _state["budget"] // max(1, len(set(_users))))


def map_in_order(work: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """Do ``map`` on the available threads, with only a few results waiting at any time.

    The threads last until the caller leaves `serial_blas`. They themselves get no others.
    """
    n_threads = available_threads()
    if n_threads == 1 or threading.get_ident() not in _users:
        yield from map(work, items)
        return
    if getattr(_own, "pool", None) is None:
        _own.pool = ThreadPoolExecutor(n_threads)
    errors, waiting = np.geterr(), deque[Future[R]]()

    def quietly(item: T) -> R:
        with np.errstate(**errors):  # a new thread begins with numpy's defaults
            return work(item)

    for item in items:
        waiting.append(_own.pool.submit(quietly, item))
        if len(waiting) > 2 * n_threads:
            yield waiting.popleft().result()
    while waiting:
        yield waiting.popleft().result()
