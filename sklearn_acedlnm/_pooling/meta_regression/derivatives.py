"""Derivatives of the deviance in the covariances Psi_l of nested levels.

A change E of Psi_l moves Omega by D = J_l kron E. ``changes`` has n of them for each level, in the
shape (n_levels, n, k, k). Below, < , > is the sum of the products of two arrays' entries.
"""

import numpy as np

from ..._common.aliases import Array
from .levels import NestingLevel
from .nested import NestedDepartures, NestedGaussian

# The share of its diagonal that is added to a typical weight, so that it has a Cholesky factor.
_JITTER = 1e-12


def symmetric_basis(size: int) -> Array:
    """Return an orthonormal basis of the symmetric matrices, of shape (k (k + 1) / 2, k, k)."""
    rows, columns = np.triu_indices(size)
    basis = np.zeros((len(rows), size, size))
    entries, position = np.where(rows == columns, 1.0, np.sqrt(0.5)), np.arange(len(rows))
    basis[position, rows, columns] = basis[position, columns, rows] = entries
    return basis


def unit_weights(departures: NestedDepartures) -> Array:
    """Return the blocks of W, summed within units and over them, as (n_levels, k, k)."""
    totals = []
    for position, level in enumerate(departures.levels):
        outer = [_squares(level, each.leverage) for each in departures.shared[:position]]
        totals.append(departures.weights_at(position).sum(axis=0) - sum(outer))
    return np.array(totals)


def typical_axes(departures: NestedDepartures) -> Array:
    """Return a U for each level, such that U U' is the inverse of its units' mean weight."""
    n_units = np.array([level.n_units for level in departures.levels])
    mean = unit_weights(departures) / n_units[:, None, None]
    mean += _JITTER * mean * np.eye(mean.shape[1])
    return np.linalg.inv(np.linalg.cholesky(mean).swapaxes(1, 2))


def deviance_gradient(fit: NestedGaussian) -> Array:
    """Return the derivative in each Psi_l: W - A A' - s s', summed within units and over them."""
    columns = np.dstack([fit.leverage, fit.scores])
    explained = [_squares(level, columns) for level in fit.departures.levels]
    return unit_weights(fit.departures) - np.array(explained)


def deviance_hessian(fit: NestedGaussian, changes: Array) -> Array:
    """Return the second derivatives along the changes, 2 s' D_a P D_b s - tr(P D_a P D_b).

    With P = W - A A' and Y = [A, s], that is

        2 <D_a Y, W D_b Y> - tr(W D_a W D_b) - <A' D_a A, A' D_b A> - 2 <A' D_a s, A' D_b s>.
    """
    departures, size = fit.departures, len(fit.coef)
    moved = _changed(departures, changes, np.dstack([fit.leverage, fit.scores]))
    hessian = 2 * _products(moved, departures.weigh(_as_columns(moved)))
    hessian -= traces(departures, changes)

    across = np.tensordot(fit.leverage, moved, ((0, 1), (0, 1)))  # the A' D_a Y
    of_leverage, of_scores = across[:, :size], across[:, size]
    return hessian - _products(of_leverage, of_leverage) - 2 * _products(of_scores, of_scores)


def traces(departures: NestedDepartures, changes: Array) -> Array:
    """Return tr(W D_a W D_b) for every pair of changes, which is twice their information.

    It is built up as W is, from the innermost level.
    """
    n_levels, n = changes.shape[:2]
    found = np.zeros((n_levels * n, n_levels * n))
    for position in reversed(range(n_levels)):
        start, stop = position * n, (position + 1) * n

        # 1. This level takes G G' off W. For two changes inside it, the trace thus gains
        #    <G' D_a G, G' D_b G> - 2 <D_a G, W D_b G>, with the first summed within its units.
        if position + 1 < n_levels:
            own = departures.shared[position]
            moved = _changed(departures, changes[position + 1 :], own.leverage)
            across = own.level.sums(own.leverage.swapaxes(1, 2) @ _as_columns(moved))
            across = across.reshape(-1, moved.shape[3])
            weighed = departures.weigh(_as_columns(moved), outermost=position + 1)
            found[stop:, stop:] += across.T @ across - 2 * _products(moved, weighed)

        # 2. For a change E_a of this level itself, the trace is <T E_a, D_b T>.
        weights = departures.weights_at(position)
        turned = np.tensordot(weights, changes[position].transpose(1, 2, 0), 1)
        found[start:stop, start:] = turned.reshape(-1, n).T @ _changed(
            departures, changes[position:], weights
        ).reshape(-1, len(found) - start)
        found[start:, start:stop] = found[start:stop, start:].T
    return found


def _changed(departures: NestedDepartures, changes: Array, columns: Array) -> Array:
    """Return D_a times the columns, with a as a last axis. The changes are the inner levels'."""
    parts = []
    for level, own in zip(departures.levels[-len(changes) :], changes, strict=True):
        products = np.tensordot(level.sums(columns), own.transpose(2, 1, 0), (1, 0))
        parts.append(products.swapaxes(1, 2)[level.codes])
    return np.concatenate(parts, axis=3)


def _as_columns(moved: Array) -> Array:
    return moved.reshape(*moved.shape[:2], -1)


def _products(first: Array, second: Array) -> Array:
    """Return <first_a, second_b>, where a and b run fastest in the two arrays."""
    n = first.shape[-1]
    return first.reshape(-1, n).T @ second.reshape(-1, n)


def _squares(level: NestingLevel, columns: Array) -> Array:
    """Return the sum over units of Y Y', where Y is the sum of the columns over a unit's sites."""
    flat = level.sums(columns).swapaxes(0, 1).reshape(columns.shape[1], -1)
    return flat @ flat.T
