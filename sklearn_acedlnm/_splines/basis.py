"""Small dense matrices of B-spline bases: values, penalties and changes of basis."""

from functools import lru_cache

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline

from .._common.aliases import Array

# Four nodes are exact up to degree 7, and a product of two cubics has degree 6.
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(4)


def gauss_legendre(breaks: Array) -> tuple[Array, Array]:
    """Return nodes and weights that are exact for products of cubics between ``breaks``."""
    half = np.diff(breaks)[:, None] / 2
    nodes = breaks[:-1, None] + half * (_GAUSS_NODES + 1)
    return nodes.ravel(), (half * _GAUSS_WEIGHTS).ravel()


@lru_cache(maxsize=64)
def unit_splines(n_basis: int) -> BSpline:
    """Return ``n_basis`` B-splines on even knots over [0, 1], cubic if there are four or more."""
    degree = min(3, n_basis - 1)
    knots = np.arange(-degree, n_basis + 1) / (n_basis - degree)
    return BSpline(knots, np.eye(n_basis), degree)


def unit_breaks(n_basis: int) -> Array:
    """Return the knots of `unit_splines` that lie in [0, 1]."""
    return np.linspace(0, 1, max(n_basis - 3, 1) + 1)


@lru_cache(maxsize=64)
def gram_matrix(n_basis: int, derivative: int) -> Array:
    """Return G, with G[j, k] the integral over [0, 1] of b_j^(d) b_k^(d).

    The b_j are `unit_splines`, and d is the order of the ``derivative``.
    """
    if derivative >= n_basis:  # older scipy writes out of bounds for these
        return np.zeros((n_basis, n_basis))
    nodes, weights = gauss_legendre(unit_breaks(n_basis))
    values = unit_splines(n_basis)(nodes, nu=derivative)
    return (values.T * weights) @ values


@lru_cache(maxsize=64)
def unit_integrals(n_basis: int) -> Array:
    """Return the integral of each of `unit_splines` over [0, 1]."""
    # The B-splines sum to one, so the sum over j of the integral of b_j b_k is that of b_k.
    return gram_matrix(n_basis, 0).sum(axis=0)


def roughness_matrix(n_basis: int) -> Array:
    """Return the integrated squared second derivative, with a knot interval as the unit."""
    # Stretching the axis by m divides the square of f'' by m^4, and multiplies the length by m.
    return gram_matrix(n_basis, 2) / max(n_basis - 3, 1) ** 3


def difference_matrix(n_basis: int) -> Array:
    """Return the P-spline penalty: squared second differences (Eilers and Marx 1996)."""
    differences = np.diff(np.eye(n_basis), n=min(2, n_basis), axis=0)
    return differences.T @ differences


def orthogonal_complement(constraint: Array) -> Array:
    """Return an orthonormal basis of the vectors that ``constraint`` maps to zero."""
    rows = np.atleast_2d(constraint)
    return np.linalg.qr(rows.T, mode="complete")[0][:, len(rows) :]


def diagonalize(
    basis: Array, penalty: Array, nullity: int, metric: Array | None = None
) -> tuple[Array, Array]:
    """Rotate ``basis`` so that ``penalty`` is diagonal; return the basis and that diagonal.

    With B the basis, S the penalty and M the metric, this solves B'SB u = d B'MB u, and returns BU
    and the eigenvalues d in increasing order. A diagonal penalty lets a smoothing parameter grow
    without spoiling the Cholesky factor.

    Parameters
    ----------
    basis : ndarray of shape (n_splines, n_functions)
        The B-spline coefficients of each function.
    penalty : ndarray of shape (n_splines, n_splines)
        The penalty on B-spline coefficients.
    nullity : int
        How many functions are unpenalized in theory. Their entries are set to exactly zero.
    metric : ndarray of shape (n_splines, n_splines), optional
        The inner product in which the new basis is orthonormal. Without it, U is orthogonal.
    """
    inner = None if metric is None else basis.T @ metric @ basis
    diagonal, rotation = linalg.eigh(basis.T @ penalty @ basis, inner, check_finite=False)
    diagonal[:nullity] = 0.0
    rotated = basis @ rotation
    # An eigenvector's sign is arbitrary, and a rule for it keeps posterior draws the same under
    # rounding noise. Any probe serves that is orthogonal to none of them, so this one is neither
    # symmetric nor a polynomial.
    probe = np.exp(np.linspace(0.0, -3.0, len(rotated)))
    return rotated * np.where(probe @ rotated < 0, -1.0, 1.0), diagonal


@lru_cache(maxsize=64)
def weight_basis(n_basis: int, fade: bool = False) -> tuple[Array, Array]:
    """Return a basis for the lag weights w that is orthonormal on [0, 1], and its diagonal penalty.

    Each column holds the coefficients of one function in `unit_splines`. The integral of w^2 is
    then the squared length of w's coefficients, so the constraint on w is the unit sphere. With
    ``fade``, every function and its slope are zero at the end of the window.
    """
    metric, penalty = gram_matrix(n_basis, 0), gram_matrix(n_basis, 2)
    if fade:
        splines = unit_splines(n_basis)
        at_end = np.array([splines(1.0), splines(1.0, nu=1)])
        basis, diagonal = diagonalize(orthogonal_complement(at_end), penalty, 0, metric)
        # On the unit sphere a shift changes nothing, and it leaves the smoothest shape unpenalized.
        return basis, diagonal - diagonal[0]
    basis, diagonal = diagonalize(np.eye(n_basis), penalty, nullity=2, metric=metric)
    if n_basis > 2:
        # The eigensolver returns any two straight lines for the null space. Make them the constant
        # and the line with mean zero. Coefficients that rise evenly give a straight line.
        centres = (np.arange(n_basis) - 1.0) / max(n_basis - 3, 1)
        line = centres - centres @ unit_integrals(n_basis)
        basis[:, 0] = 1.0
        basis[:, 1] = line / np.sqrt(line @ metric @ line)
    return basis, diagonal
