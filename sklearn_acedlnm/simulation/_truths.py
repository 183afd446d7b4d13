"""The true functions of the paper's simulation studies."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from .._typing import Array

Function = Callable[[Array], Array]


def _density(x: Array) -> Array:
    return np.exp(-0.5 * x**2) / np.sqrt(2 * np.pi)


WEIGHTS: dict[str, Function] = {
    "i": lambda lag: _density((lag - 3) / 3.5),
    "ii": lambda lag: special.expit(8 - lag),
    "iii": lambda lag: special.expit(1 - lag),
}

# Functions of the cumulative exposure's place in its range, from 0 to 1.
RESPONSES: dict[str, Function] = {
    "i": lambda u: 2.5 + 2.5 * (u - 0.2) * (u - 0.3) * (u - 0.9) / 0.056,
    "ii": lambda u: 11 - 25 * _density(2 * u - 0.74),
    "iii": lambda u: 3 + 3.5 * (u - 0.5),
}


def choose(choice: Any, known: dict[str, Function], name: str) -> Function:
    """Return the user's own function, or the paper's of that type."""
    if callable(choice):
        return lambda x: np.broadcast_to(choice(x), np.shape(x)).astype(float)
    if not isinstance(choice, str) or choice not in known:
        raise ValueError(f'{name} must be "i", "ii", "iii" or a function; got {choice!r}.')
    return known[choice]


def response_on(f: Any, ace: Array) -> tuple[Function, float, float]:
    """Return f as a function of cumulative exposure, and the range on which it is scored."""
    function = choose(f, RESPONSES, "f")
    if callable(f):
        return function, np.nanmin(ace), np.nanmax(ace)
    low, high = np.floor(np.nanmin(ace)), np.ceil(np.nanmax(ace))
    return lambda x: function((x - low) / (high - low)), low, high


def trend(time: Array) -> Array:
    return 0.5 * np.sin(time / 150)


def surface(x: Array, lag: Array) -> Array:
    """Return scenario 2 of Gasparrini, Scheipl, Armstrong and Kenward (2017), for x in [0, 10]."""
    shape = np.polynomial.Polynomial([0.2118881, 0.1406585, -0.0982663, 0.0153671, -0.0006265])
    decay = np.where(x >= 5, np.exp(-lag / 2), 12 * _density((lag - 8) / 5) / 5)
    return 0.1 * (shape(x) - shape(5)) * decay
