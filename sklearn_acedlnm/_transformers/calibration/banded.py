"""The entries near the diagonal of a banded matrix's inverse, in time proportional to its rows."""

import numpy as np

from ..._common.aliases import Array

_LEAST_BLOCK = 12  # rows: smaller blocks would lengthen the one loop that runs in Python


def inverse_band(factor: Array) -> Array:
    """Return the band of Σ = (L L')⁻¹. Both it and L, ``factor``, are in LAPACK's lower form.

    Cut L into blocks no narrower than its band: D[k] on the diagonal, and C[k] below. With
    G = C[k] D[k]⁻¹, the blocks of Σ follow backwards (Takahashi, Fagan and Chen 1973):

        Σ[k+1, k] = -Σ[k+1, k+1] G,        Σ[k, k] = (D[k] D[k]')⁻¹ + G' Σ[k+1, k+1] G.
    """
    width, n = factor.shape
    size = max(width - 1, _LEAST_BLOCK)
    n_blocks = -(-n // size)

    # 1. Lay out each block of columns as D over C, with an identity to fill the last.
    padded = np.zeros((width, n_blocks * size))
    padded[0], padded[:, :n] = 1.0, factor
    columns = np.arange(size)
    rows = columns + np.arange(width)[:, None]
    tall = np.zeros((n_blocks, 2 * size, size))
    tall[:, rows, columns] = padded.reshape(width, n_blocks, size).swapaxes(0, 1)

    # 2. Run the recursion, and lay out its result in the same way.
    inverses = np.linalg.inv(tall[:, :size])
    gains, diagonal = tall[:, size:] @ inverses, inverses.swapaxes(1, 2) @ inverses
    for k in range(n_blocks - 2, -1, -1):
        diagonal[k] += gains[k].T @ diagonal[k + 1] @ gains[k]
    tall[:, :size], tall[:-1, size:] = diagonal, -diagonal[1:] @ gains[:-1]
    return tall[:, rows, columns].swapaxes(0, 1).reshape(width, -1)[:, :n]
