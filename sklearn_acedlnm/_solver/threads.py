"""Who gets the cores: BLAS is held to one thread, and large fits share out their chunks."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import joblib
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_users: list[int] = []  # the thread of each open `serial_blas`; nested ones repeat
_state: dict[str, Any] = {"limiter": None, "budget": 1}


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def _n_cores() -> int:
    return joblib.cpu_count()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread until the last concurrent user leaves.

    The matrices are too small for BLAS threads to pay. The limit that was in force is the
    thread budget, so joblib's workers and ``OMP_NUM_THREADS`` are respected.
    """
    with _lock:
        if not _users:
            limits = [library["num_threads"] for library in _blas().info()]
            _state["budget"] = min([_n_cores(), *limits])
            _state["limiter"] = _blas().limit(limits=1)
        _users.append(threading.get_ident())
    try:
        yield
    finally:
        with _lock:
            _users.remove(threading.get_ident())
            if not _users:
                _state["limiter"].restore_original_limits()


def available_threads() -> int:
    """Return this caller's share of the thread budget, inside `serial_blas`."""
    return max(1, _state["budget"] // max(1, len(set(_users))))
