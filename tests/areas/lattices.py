"""Square maps, and counts on them in which the strength of heat differs."""

import numpy as np
import pandas as pd
from scipy import signal


def lattice_pairs(side):
    grid = np.arange(side**2).reshape(side, side)
    across = zip(grid[:, :-1].ravel().tolist(), grid[:, 1:].ravel().tolist(), strict=True)
    down = zip(grid[:-1].ravel().tolist(), grid[1:].ravel().tolist(), strict=True)
    return [*across, *down]


def lattice_shapes(side):
    def square(y, x):
        ring = [[x, y], [x + 1, y], [x + 1, y + 1], [x, y + 1], [x, y]]
        return {"type": "Polygon", "coordinates": [ring]}

    return {area: square(*divmod(area, side)) for area in range(side**2)}


def heat(temperature):
    return 0.02 * np.maximum(temperature - 18, 0) ** 1.5


def counts(strength, n_days=200, mean=2.0, seed=0, local_sd=0.0):
    """Return a row for each area and day. The areas share a shock, and may have their own."""
    rng, n = np.random.default_rng(seed), len(strength)

    def wander(*shape):
        return signal.lfilter([0.6], [1, -0.8], rng.normal(size=shape))

    temp = 18 + 4 * wander(n_days) + rng.normal(0, 0.5, (n, 1))
    eta = rng.normal(0, 0.3, (n, 1)) + 0.1 * wander(n_days) + local_sd * wander(n, n_days)
    y = rng.poisson(mean * np.exp(eta + np.asarray(strength)[:, None] * heat(temp)))
    rows = pd.MultiIndex.from_product([range(n), range(n_days)], names=["area", "day"])
    return pd.DataFrame({"temp": temp.ravel(), "y": y.ravel()}, rows).reset_index()
