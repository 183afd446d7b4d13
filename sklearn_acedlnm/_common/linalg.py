"""Square roots of symmetric matrices that may be singular or badly scaled."""

import numpy as np

from .aliases import Array

# Stands in for zero in a divisor or a logarithm. It is near the least positive double, so it
# changes no other number.
TINY = 1e-300


def square_root(matrix: Array) -> Array:
    """Return the symmetric R with R R = ``matrix``, or one for each matrix of a stack.

    Unlike Cholesky's factor it exists at any rank. Negative eigenvalues are rounding errors, and
    count as zero.
    """
    values, vectors = np.linalg.eigh(matrix)
    roots = np.sqrt(np.maximum(values, 0.0))
    return (vectors * roots[..., None, :]) @ vectors.swapaxes(-1, -2)


def inverse_root(
    matrix: Array, floor: float, diagonal: Array | None = None, *, relative: bool = True
) -> Array:
    """Return R with R' ``matrix`` R = I, without the directions in which the matrix is nil.

    R R' is then a generalized inverse. With the eigendecomposition U diag(d) U' of the matrix,
    R = U diag(d)^(-1/2) over the eigenvalues that pass the floor.

    Parameters
    ----------
    matrix : ndarray of shape (n, n)
        Symmetric and positive semi-definite.
    floor : float
        Eigenvalues up to this count as zero.
    diagonal : ndarray of shape (n,), optional
        Rows and columns are first divided by its square root, so that the floor does not depend on
        their units. Those where it is zero are left out.
    relative : bool, default=True
        Whether ``floor`` is a share of the largest eigenvalue.
    """
    scale = np.ones(len(matrix))
    if diagonal is not None:
        scale = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(matrix * np.outer(scale, scale))
    if relative:
        floor *= values.max(initial=0.0)
    kept = values > floor
    return scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
