"""A few columns that stand in for all the other terms of a model.

Profiling out the other terms takes WS from the precision W, where S is their smoother matrix. Given
some columns C, the Nystrom approximation (Williams and Seeger 2001, NIPS 13)

    WS ~ WSC (C'WSC)^-1 C'WS = GG'

is exact on any vector in the span of C, and needs only Z = SC. It can be read as a ridge regression
on the covariates Z:

    GG' = WZ (Z'WZ + K)^-1 Z'W,  with the penalty K = C'WZ - Z'WZ.
"""

import numpy as np
from scipy.linalg import lapack

from ...._common.aliases import Array
from ...._common.linalg import inverse_root
from ...kernels import aligned_zeros, padded_size, tall_gram, tall_product, widened

# A direction gets a column of G only if the other terms take this share of its information. Every
# column adds to the cost of each pass over the rows.
SMALLEST_SHARE = 0.02
# Eigenvalues under this share of the largest are taken for collinearity. Their inverses would
# magnify rounding errors.
_RANK_FLOOR = 1e-9


def nystrom_factor(columns: Array, smoothed: Array, weight: Array) -> Array:
    """Return G, of shape (n_rows, n_factors), where n_factors is a multiple of four.

    Parameters
    ----------
    columns, smoothed : ndarray of shape (n_rows, n_columns)
        C and Z = SC. They may be only some of the rows on which S acts.
    weight : ndarray of shape (n_rows,)
        The diagonal of W.
    """
    # 1. Change to a basis in which C'WC = I, without collinear columns.
    gram = tall_gram(columns, weight[:, None] * columns)
    basis = inverse_root(gram, _RANK_FLOOR, gram.diagonal())
    weighted = weight[:, None] * smoothed
    explained = basis.T @ tall_gram(columns, weighted) @ basis  # C'WZ
    squares = basis.T @ tall_gram(smoothed, weighted) @ basis  # Z'WZ

    # 2. On only some of the rows, K can be asymmetric and indefinite. Keep its symmetric, positive
    #    part, so that W - GG' is a precision all the same.
    values, vectors, _ = lapack.dsyevd(0.5 * (explained + explained.T) - squares)
    penalty = (vectors * np.maximum(values, 0.0)) @ vectors.T

    # 3. G = WZR, where RR' = (Z'WZ + K)^-1.
    root = inverse_root(squares + penalty, _RANK_FLOOR)

    # 4. Rotate G to the eigenvectors of G'W^-1 G. Each eigenvalue is the share of a direction's
    #    information that the other terms take. Keep the largest, and more in place of padding.
    shares, vectors, _ = lapack.dsyevd(root.T @ squares @ root)
    n_kept = padded_size(max(int((shares > SMALLEST_SHARE).sum()), 1))
    largest_first = vectors[:, ::-1]
    kept = widened(basis @ root @ largest_first[:, :n_kept])
    return tall_product(weighted, kept, out=aligned_zeros(len(weighted), kept.shape[1]))
