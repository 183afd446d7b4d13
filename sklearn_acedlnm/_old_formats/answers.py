"""Puts a question to a model, as the release that saved it would have answered."""

from collections.abc import Callable
from typing import Concatenate, ParamSpec, TypeVar

from .._results.fitted import Results

P = ParamSpec("P")
R = TypeVar("R")


def answer_as_saved(
    question: Callable[Concatenate[Results, P], R],
    results: Results,
    /,
    *args: P.args,
    **kwargs: P.kwargs,
) -> R:
    """Return ``question(results, ...)``."""
    return question(results, *args, **kwargs)
