"""Let a caller see the rows and the solution behind a fit, which a fitted model does not keep."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from .._solver import Solution

# Each entry is a `Design`, which imports this file, and its solution.
_RECORD: ContextVar[list[tuple[Any, Solution]] | None] = ContextVar("record", default=None)


@contextmanager
def recorded_solutions() -> Iterator[list[tuple[Any, Solution]]]:
    """Yield a list of every design that this thread solves meanwhile, even inside a pipeline."""
    solved: list[tuple[Any, Solution]] = []
    token = _RECORD.set(solved)
    try:
        yield solved
    finally:
        _RECORD.reset(token)


def record_solution(design: object, solution: Solution) -> None:
    if (solved := _RECORD.get()) is not None:
        solved.append((design, solution))
