"""The true functions of the paper's simulation studies."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from .._common.aliases import Array

Function = Callable[[Array], Array]
# How a user gives w or f: "i", "ii" or "iii" for one of the paper's, or else a function.
FunctionOrName = str | Function


class TrueResponse(NamedTuple):
    """f as a function of cumulative exposure, and the range on which it is scored."""

    function: Function
    low: float
    high: float


def _density(x: Array) -> Array:
    """Return the standard normal density."""
    return np.exp(-0.5 * x**2) / np.sqrt(2 * np.pi)


# The shapes of w, before scaling: peaked at lag 3, level for a week, and decaying fast.
WEIGHTS: dict[str, Function] = {
    "i": lambda lag: _density((lag - 3) / 3.5),
    "ii": lambda lag: special.expit(8 - lag),
    "iii": lambda lag: special.expit(1 - lag),
}

# The shapes of f: cubic, U-shaped and linear. u is the cumulative exposure's place in its range,
# from 0 to 1.
RESPONSES: dict[str, Function] = {
    "i": lambda u: 2.5 + 2.5 * (u - 0.2) * (u - 0.3) * (u - 0.9) / 0.056,
    "ii": lambda u: 11 - 25 * _density(2 * u - 0.74),
    "iii": lambda u: 3 + 3.5 * (u - 0.5),
}


def choose(choice: FunctionOrName, known: dict[str, Function], name: str) -> Function:
    """Return the user's own function, or the paper's of that type."""
    if callable(choice):
        return lambda x: np.broadcast_to(choice(x), np.shape(x)).astype(float)
    if not isinstance(choice, str) or choice not in known:
        raise ValueError(f'{name} must be "i", "ii", "iii" or a function; got {choice!r}.')
    return known[choice]


def response_on(f: FunctionOrName, ace: Array) -> TrueResponse:
    """Return the user's own f as it is, or the paper's stretched over the range of ``ace``."""
    function = choose(f, RESPONSES, "f")
    if callable(f):
        return TrueResponse(function, np.nanmin(ace), np.nanmax(ace))
    low, high = np.floor(np.nanmin(ace)), np.ceil(np.nanmax(ace))
    return TrueResponse(lambda x: function((x - low) / (high - low)), low, high)


def trend(time: Array) -> Array:
    """Return the smooth of time, before it is centred: a wave of about 940 steps."""
    return 0.5 * np.sin(time / 150)


def surface(x: Array, lag: Array) -> Array:
    """Return scenario 2 of Gasparrini, Scheipl, Armstrong and Kenward (2017), for x in [0, 10]."""
    # A quartic in x, which is zero at 5. Above 5 it decays with lag, and below it peaks at lag 8.
    shape = np.polynomial.Polynomial([0.2118881, 0.1406585, -0.0982663, 0.0153671, -0.0006265])
    decay = np.where(x >= 5, np.exp(-lag / 2), 12 * _density((lag - 8) / 5) / 5)
    return 0.1 * (shape(x) - shape(5)) * decay
