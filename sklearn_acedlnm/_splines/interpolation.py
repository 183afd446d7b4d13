"""The natural cubic interpolant of a series with gaps, in O(N)."""

import numpy as np

from .._jit import kernel
from .._typing import Array


@kernel
def _eliminate(knots: Array, values: Array, joined: Array, upper: Array, right: Array) -> None:
    """Run the forward sweep of the tridiagonal solve; it looks one knot ahead, no further."""
    for i in range(1, len(knots) - 1):
        if joined[i - 1] and joined[i]:
            before, after = knots[i] - knots[i - 1], knots[i + 1] - knots[i]
            bend = (values[i + 1] - values[i]) / after - (values[i] - values[i - 1]) / before
            pivot = 2.0 * (before + after) - before * upper[i - 1]
            upper[i] = after / pivot
            right[i] = (6.0 * bend - before * right[i - 1]) / pivot


@kernel
def _sample(
    knots: Array,
    values: Array,
    joined: Array,
    upper: Array,
    right: Array,
    anchors: Array,
    latest: Array,
    lags: Array,
    causal: bool,
    reach: float,
    out: Array,
) -> None:
    """Write X(anchor - lag) for each lag, then X'' at the first and at the last lag."""
    n_knots, n_lags = len(knots), len(lags)
    curvature = np.zeros(n_knots)
    for i in range(n_knots - 2, -1, -1):
        curvature[i] = right[i] - upper[i] * curvature[i + 1]
    for row in range(len(anchors)):
        i = latest[row]
        final = i if causal else n_knots - 1
        if i < 0:
            i = 0
        # X'' at knots i, i + 1 and i + 2; a causal row ends a spline of its own at knot i.
        here = 0.0 if causal else curvature[i]
        ahead = curvature[i + 1] if i < final else 0.0
        further = curvature[i + 2] if i + 1 < final else 0.0
        for column in range(n_lags):
            x = anchors[row] - lags[column]
            while i > 0 and knots[i] > x:
                i -= 1
                further, ahead, here = ahead, here, right[i] - upper[i] * here
            value, second = np.nan, np.nan
            past = x - knots[i]
            if i > final:
                pass
            elif past >= 0.0 and i < final and joined[i]:
                width = knots[i + 1] - knots[i]
                u = past / width
                v = 1.0 - u
                bulge = (1.0 + v) * here + (1.0 + u) * ahead
                value = v * values[i] + u * values[i + 1] - u * v * bulge * width * width / 6.0
                second = v * here + u * ahead
            elif past >= 0.0 and past <= (reach if i == final else 0.5):
                value, second = values[i], 0.0
                if i > 0 and joined[i - 1]:
                    width = knots[i] - knots[i - 1]
                    slope = (values[i] - values[i - 1]) / width + width * right[i - 1] / 6.0
                    value += past * slope
            else:
                j = i if past < 0.0 else i + 1
                if j <= final and knots[j] - x <= 0.5:
                    value, second = values[j], 0.0
                    if j < final and joined[j]:
                        width = knots[j + 1] - knots[j]
                        next_curvature = ahead if j == i else further
                        slope = (values[j + 1] - values[j]) / width - width * next_curvature / 6.0
                        value += (x - knots[j]) * slope
            out[column, row] = value
            if column == 0:
                out[n_lags, row] = second
            if column == n_lags - 1:
                out[n_lags + 1, row] = second


def sample_spline(
    knots: Array, values: Array, anchors: Array, lags: Array, max_gap: int, causal: bool = False
) -> Array:
    """Sample the interpolant behind each anchor.

    Parameters
    ----------
    knots, values : ndarray
        Increasing grid positions and the observations there. More than ``max_gap`` absent
        positions in a row end one natural spline and start another. Each spline reaches half
        a step beyond its end knots; anywhere else the result is NaN.
    anchors, lags : ndarray
        The spline is sampled at ``anchor - lag``; ``lags`` increase.
    causal : bool
        Use, for each anchor, only the knots up to it. That spline goes on linearly over up to
        ``max_gap`` missing steps, since their far side is not yet known.

    Returns
    -------
    ndarray of shape (len(lags) + 2, len(anchors))
        The values, then the second derivative at the first and at the last lag.
    """
    out = np.full((len(lags) + 2, len(anchors)), np.nan)
    if len(knots) == 0:
        return out
    knots, values, anchors, lags = (
        np.array(part, dtype=float) for part in (knots, values, anchors, lags)
    )
    joined = np.diff(knots) <= max_gap + 1
    upper, right = np.zeros(len(knots)), np.zeros(len(knots))
    _eliminate(knots, values, joined, upper, right)
    latest = np.searchsorted(knots, anchors - lags[0], side="right") - 1
    reach = max_gap + 0.5 if causal else 0.5
    _sample(knots, values, joined, upper, right, anchors, latest, lags, bool(causal), reach, out)
    return out
