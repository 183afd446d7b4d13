"""The exposure spline on one lag window, and its exact integrals against the lag basis.

A window of ``n`` samples runs back in time from 0 to ``n``, with sample j at j + 1/2. The samples
and the four `Edges` pin the cubic spline X on it, whatever the series does outside.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from .._common.aliases import Array
from .basis import gauss_legendre, unit_breaks, unit_splines
from .interpolation import sample_spline


class Edges(NamedTuple):
    """X and X'' at the near end of a window, which is lag 0, and at the far end.

    Arrays and columns hold them in this order.
    """

    near_value: Array | float
    far_value: Array | float
    near_curvature: Array | float
    far_curvature: Array | float


N_EDGES = len(Edges._fields)
# The edges of an exposure that is 1 at all times.
CONSTANT_EDGES = np.array(
    Edges(near_value=1, far_value=1, near_curvature=0, far_curvature=0), float
)
# The pull of one knot on a spline falls by 2 + sqrt(3) = 3.7 a step, so it is below rounding after
# this many.
_INFLUENCE = 32


def window_nodes(n_samples: int) -> Array:
    """Return the near edge, the samples and the far edge of a window, as lags."""
    return np.concatenate([[0.0], np.arange(n_samples) + 0.5, [n_samples]])


def sample_windows(
    knots: Array, values: Array, anchors: Array, n_samples: int, max_gap: int, causal: bool
) -> tuple[Array, Array]:
    """Return the samples and the edges of the window that ends at each anchor.

    Their shapes are (n_samples, n_anchors) and (N_EDGES, n_anchors). The other arguments are those
    of `sample_spline`.
    """
    lags = window_nodes(n_samples) - 0.5  # the anchor is sample 0, half a step into the window
    sampled = sample_spline(knots, values, anchors, lags, max_gap, causal)
    at_nodes, (near_curvature, far_curvature) = sampled[: len(lags)], sampled[len(lags) :]
    return at_nodes[1:-1], np.array(Edges(at_nodes[0], at_nodes[-1], near_curvature, far_curvature))


@lru_cache(maxsize=32)
def integral_operator(n_samples: int, n_basis: int, start: int = 0, stop: int = 0) -> Array:
    """Return the matrix from a window's samples and edges to its integrals against the basis.

    Its shape is (n_samples + N_EDGES, n_basis). The basis runs from ``start`` to ``stop``, by
    default the window's end. That stretch is the unit of length.

    Let x and m be X and X'' at the nodes. A share u of the way from node i to node i + 1, which
    are h[i] apart (Green and Silverman 1994, chapter 2),

        X = (1 - u) x[i] + u x[i+1] - u (1 - u) h[i]^2 / 6 * ((2 - u) m[i] + (1 + u) m[i+1]).   (1)

    X' is continuous, so at each inner node

        (h[i-1] m[i-1] + 2 (h[i-1] + h[i]) m[i] + h[i] m[i+1]) / 6
            = (x[i+1] - x[i]) / h[i] - (x[i] - x[i-1]) / h[i-1].                                (2)

    By (1) the integrals are A'x + C'm. By (2) the inner m are linear in x and the two outer m.
    """
    nodes, length = window_nodes(n_samples), (stop or n_samples) - start
    widths = np.diff(nodes)

    # 1. Between the nodes and the basis's knots both factors are cubics, so quadrature is exact.
    breaks = np.union1d(nodes.clip(start, start + length), start + length * unit_breaks(n_basis))
    points, weights = gauss_legendre(breaks)
    weighted = unit_splines(n_basis)((points - start) / length) * (weights / length)[:, None]

    # 2. Sum the terms of (1) over the points, for A and C, each of shape (n_nodes, n_basis).
    piece = np.clip(np.searchsorted(nodes, points) - 1, 0, n_samples)
    u = (points - nodes[piece]) / widths[piece]
    sag = -u * (1 - u) * widths[piece] ** 2 / 6

    def integrate(on_left_node: Array, on_right_node: Array) -> Array:
        entries = np.concatenate([on_left_node, on_right_node])
        index = (np.concatenate([piece, piece + 1]), np.tile(np.arange(len(points)), 2))
        return sparse.csr_array((entries, index), (len(nodes), len(points))) @ weighted

    on_values, on_curvatures = integrate(1 - u, u), integrate(sag * (2 - u), sag * (1 + u))

    # 3. Write (2) as R m_inner = Q'x - E m_outer, with R symmetric and tridiagonal. Then
    # C_inner' m_inner = Z'(Q'x - E m_outer), where R Z = C_inner.
    bands = np.array([widths[:-1], 2 * (widths[:-1] + widths[1:]), widths[1:]]) / 6
    adjoint = linalg.solve_banded((1, 1), bands, on_curvatures[1:-1])

    # 4. So x gets A + Q Z, where Q takes differences of slopes, and m_outer gets C_outer - E'Z.
    zero_at_both_ends = ((1, 1), (0, 0))
    slopes = np.diff(np.pad(adjoint, zero_at_both_ends), axis=0) / widths[:, None]
    on_values += np.diff(np.pad(slopes, zero_at_both_ends), axis=0)
    ends = [0, -1]
    on_end_curvatures = on_curvatures[ends] - widths[ends, None] / 6 * adjoint[ends]
    return np.vstack([on_values[1:-1], on_values[ends], on_end_curvatures])


def history_windows(excess: Array, n_lags: int, per_step: int, causal: bool) -> Array:
    """Return the samples and edges of each history, in a series that is zero at all other times.

    ``excess`` has a row for each history, lag 0 first. Every one of the ``per_step`` samples within
    a step takes that step's value. The result has shape (n_histories, n_lags * per_step + N_EDGES).
    """
    n_samples = n_lags * per_step
    samples = np.repeat(excess, per_step, axis=1)
    # Put each history in order of time, amid enough zeros to fill the window and hide the ends.
    before = _INFLUENCE + max(n_samples - samples.shape[1], 0)
    series = np.pad(samples[:, ::-1], ((0, 0), (before, _INFLUENCE)))
    # The series lie end to end, with a gap that keeps their splines apart.
    knots = np.arange(series.shape[1]) + (series.shape[1] + 2) * np.arange(len(series))[:, None]
    anchors = knots[:, -_INFLUENCE - 1]
    return np.vstack(sample_windows(knots.ravel(), series.ravel(), anchors, n_samples, 0, causal)).T


@lru_cache(maxsize=32)
def natural_operator(n_lags: int, n_basis: int) -> Array:
    """Return the matrix from lags alone to their integrals against the basis, in steps.

    The lags are joined by the natural spline through just those. It is linear in them, so row k of
    the matrix holds the integrals of the spline through a 1 at lag k.
    """
    knots, last = np.arange(n_lags), np.array([n_lags - 1])
    windows = [
        np.vstack(sample_windows(knots, unit[::-1], last, n_lags, 0, False))
        for unit in np.eye(n_lags)
    ]
    return n_lags * np.hstack(windows).T @ integral_operator(n_lags, n_basis)
