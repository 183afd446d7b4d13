"""The exposure spline on one lag window, and its exact integrals against the lag basis.

A window of ``n`` samples runs from 0 to ``n``, with sample j at j + 1/2. The samples and four
edge numbers (X at 0 and at n, then X'' at 0 and at n) pin the cubic spline on it.
"""

from functools import lru_cache

import numpy as np
from scipy import linalg, sparse

from .._typing import Array
from .basis import gauss_legendre, unit_breaks, unit_splines
from .interpolation import sample_spline

N_EDGES = 4
# The pull of one knot on a spline falls by 3.7 a step, so it is below rounding after this many.
_INFLUENCE = 32


def window_nodes(n_samples: int) -> Array:
    """Return the near edge, the samples and the far edge of a window, as lags."""
    return np.concatenate([[0.0], np.arange(n_samples) + 0.5, [n_samples]])


def sample_windows(
    knots: Array, values: Array, anchors: Array, n_samples: int, max_gap: int, causal: bool
) -> tuple[Array, Array]:
    """Return the samples and the edge numbers, one column for the window ending at each anchor."""
    out = sample_spline(knots, values, anchors, window_nodes(n_samples) - 0.5, max_gap, causal)
    return out[1 : n_samples + 1], out[[0, -3, -2, -1]]


@lru_cache(maxsize=32)
def integral_operator(n_samples: int, n_basis: int, start: int = 0, stop: int = 0) -> Array:
    """Return the matrix from a window's samples and edges to its integrals against the basis.

    The basis runs from ``start`` to ``stop``, by default the window's end. That stretch is the
    unit of length.
    """
    nodes, length = window_nodes(n_samples), (stop or n_samples) - start
    widths = np.diff(nodes)
    breaks = np.union1d(nodes.clip(start, start + length), start + length * unit_breaks(n_basis))
    points, weights = gauss_legendre(breaks)
    weighted = unit_splines(n_basis)((points - start) / length) * (weights / length)[:, None]

    piece = np.clip(np.searchsorted(nodes, points) - 1, 0, n_samples)
    u = (points - nodes[piece]) / widths[piece]
    sag = -u * (1 - u) * widths[piece] ** 2 / 6

    def gather(left: Array, right: Array) -> Array:
        index = (np.r_[piece, piece + 1], np.tile(np.arange(len(points)), 2))
        return sparse.csr_array((np.r_[left, right], index), (len(nodes), len(points))) @ weighted

    on_values, on_curvatures = gather(1 - u, u), gather(sag * (2 - u), sag * (1 + u))

    # Inner curvatures follow from a symmetric tridiagonal system; solve its adjoint.
    bands = np.array([widths[:-1], 2 * (widths[:-1] + widths[1:]), widths[1:]]) / 6
    adjoint = linalg.solve_banded((1, 1), bands, on_curvatures[1:-1])
    slopes = np.diff(np.pad(adjoint, ((1, 1), (0, 0))), axis=0) / widths[:, None]
    on_values += np.diff(np.pad(slopes, ((1, 1), (0, 0))), axis=0)
    on_ends = on_curvatures[[0, -1]] - widths[[0, -1], None] / 6 * adjoint[[0, -1]]
    return np.vstack([on_values[1:-1], on_values[[0, -1]], on_ends])


def history_windows(excess: Array, n_lags: int, per_step: int, causal: bool) -> Array:
    """Return the samples and edges of each history, lag 0 first, in a series that is else zero.

    Every one of the ``per_step`` samples within a step takes that step's value.
    """
    n_samples = n_lags * per_step
    samples = np.repeat(excess, per_step, axis=1)
    before = _INFLUENCE + max(n_samples - samples.shape[1], 0)
    series = np.pad(samples[:, ::-1], ((0, 0), (before, _INFLUENCE)))
    # The series lie end to end, with a gap that keeps their splines apart.
    knots = np.arange(series.shape[1]) + (series.shape[1] + 2) * np.arange(len(series))[:, None]
    anchors = knots[:, -_INFLUENCE - 1]
    return np.vstack(sample_windows(knots.ravel(), series.ravel(), anchors, n_samples, 0, causal)).T


@lru_cache(maxsize=32)
def natural_operator(n_lags: int, n_basis: int) -> Array:
    """Return the matrix from lags alone to D, taking the natural spline through just those."""
    knots, last = np.arange(n_lags), np.array([n_lags - 1])
    windows = [
        np.vstack(sample_windows(knots, unit[::-1], last, n_lags, 0, False))
        for unit in np.eye(n_lags)
    ]
    return n_lags * np.hstack(windows).T @ integral_operator(n_lags, n_basis)
