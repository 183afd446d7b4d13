"""The natural cubic interpolant of a series with gaps, in O(N).

Let x[i] be the value at knot i, m[i] the second derivative there, and h[i] the distance to the next
knot (Green and Silverman 1994, chapter 2). A share u of the way to that knot, with v = 1 - u,

    X = v x[i] + u x[i+1] - u v h[i]^2 / 6 * ((1 + v) m[i] + (1 + u) m[i+1]).    (1)

The m are zero at both ends of a spline, and between them they solve the tridiagonal system

    h[i-1] m[i-1] + 2 (h[i-1] + h[i]) m[i] + h[i] m[i+1]
        = 6 ((x[i+1] - x[i]) / h[i] - (x[i] - x[i-1]) / h[i-1]).                 (2)

A forward sweep of Gaussian elimination reduces (2) to

    m[i] = right[i] - upper[i] m[i+1].                                           (3)

The sweep looks one knot ahead, and no further. So it serves for a spline that ends at any knot k:
set m[k] = 0, and run (3) backwards. That gives each causal row its own spline at no extra cost.
"""

from typing import NamedTuple

import numpy as np

from .._common.aliases import Array
from .._jit import kernel

# An observation stands for a whole step, so a spline reaches this far beyond its end knots.
_HALF_STEP = 0.5


class _Interpolant(NamedTuple):
    """A series and its equations (3). Where a spline starts or ends, both terms of (3) are zero."""

    knots: Array  # (n_knots,), increasing
    values: Array  # (n_knots,)
    joined: Array  # (n_knots - 1,): whether each knot is on one spline with the next
    upper: Array  # (n_knots,)
    right: Array  # (n_knots,)
    curvature: Array  # (n_knots,): m, for the whole series


@kernel
def _eliminate(spline: _Interpolant) -> None:
    """Run the forward sweep from (2) to (3), and solve (3), filling in the last three fields."""
    knots, values, joined, upper, right, curvature = spline
    for i in range(1, len(knots) - 1):
        if joined[i - 1] and joined[i]:
            before, after = knots[i] - knots[i - 1], knots[i + 1] - knots[i]
            bend = (values[i + 1] - values[i]) / after - (values[i] - values[i - 1]) / before
            pivot = 2.0 * (before + after) - before * upper[i - 1]
            upper[i] = after / pivot
            right[i] = (6.0 * bend - before * right[i - 1]) / pivot
    for i in range(len(knots) - 2, -1, -1):
        curvature[i] = right[i] - upper[i] * curvature[i + 1]


@kernel
def _sample(
    spline: _Interpolant,
    anchors: Array,
    latest: Array,
    lags: Array,
    causal: bool,
    reach: float,
    out: Array,
) -> None:
    """Write X(anchor - lag) for each lag, then X'' at the first and at the last lag.

    ``latest`` holds the last knot at or before each anchor's first point, or -1. ``reach`` is how
    far the spline goes on after the last knot that a row may use. ``out`` is the result of
    `sample_spline`.
    """
    knots, values, joined, upper, right, curvature = spline
    n_knots, n_lags = len(knots), len(lags)
    for row in range(len(anchors)):
        i = latest[row]
        final = i if causal else n_knots - 1  # the last knot that this row may use
        if i < 0:
            i = 0
        # 1. m[i], m[i+1] and m[i+2]; a causal row ends a spline of its own at knot i.
        here = 0.0 if causal else curvature[i]
        ahead = curvature[i + 1] if i < final else 0.0
        further = curvature[i + 2] if i + 1 < final else 0.0
        for column in range(n_lags):
            # 2. Walk back to the last knot at or before the point, carrying m along by (3).
            point = anchors[row] - lags[column]
            while i > 0 and knots[i] > point:
                i -= 1
                further, ahead, here = ahead, here, right[i] - upper[i] * here
            past = point - knots[i]  # negative only before the very first knot
            # 3. Evaluate X and X'', which stay NaN where no spline reaches.
            value, second = np.nan, np.nan
            if i > final:
                pass  # a causal row before the first observation
            elif past >= 0.0 and i < final and joined[i]:
                # Between two knots of one spline: equation (1).
                width = knots[i + 1] - knots[i]
                u = past / width
                v = 1.0 - u
                bulge = (1.0 + v) * here + (1.0 + u) * ahead
                value = v * values[i] + u * values[i + 1] - u * v * bulge * width * width / 6.0
                second = v * here + u * ahead
            elif past >= 0.0 and past <= (reach if i == final else _HALF_STEP):
                # Just after a spline's end: its tangent. As m[i] = 0, m[i-1] is right[i-1].
                value, second = values[i], 0.0
                if i > 0 and joined[i - 1]:
                    width = knots[i] - knots[i - 1]
                    slope = (values[i] - values[i - 1]) / width + width * right[i - 1] / 6.0
                    value += past * slope
            else:
                # Perhaps just before the start of a spline, at knot j: its tangent there.
                j = i if past < 0.0 else i + 1
                if j <= final and knots[j] - point <= _HALF_STEP:
                    value, second = values[j], 0.0
                    if j < final and joined[j]:
                        width = knots[j + 1] - knots[j]
                        next_curvature = ahead if j == i else further
                        slope = (values[j + 1] - values[j]) / width - width * next_curvature / 6.0
                        value += (point - knots[j]) * slope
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
    spline = _Interpolant(knots, values, joined, *np.zeros((3, len(knots))))
    _eliminate(spline)
    latest = np.searchsorted(knots, anchors - lags[0], side="right") - 1
    reach = max_gap + _HALF_STEP if causal else _HALF_STEP
    _sample(spline, anchors, latest, lags, bool(causal), reach, out)
    return out
