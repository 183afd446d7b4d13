"""Cholesky's factor of a sparse matrix, by the multifrontal method (Duff and Reid 1983).

The unknowns are eliminated in groups. A group meets only a few of the unknowns that are left, its
*border*. The two make a *front*, on which the matrix is small and dense:

    F = [ A   B ]        A = L L',    Y = L^-1 B.
        [ B'  C ]

To eliminate the group leaves C - Y'Y on the border. That is added to the front of the *parent*,
which holds the whole border. So all the work is done by LAPACK, on matrices as large as a front.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from .._common.aliases import Array


class Front(NamedTuple):
    """A group of unknowns with its border. In a list of fronts, each comes before its parent."""

    own: Array
    border: Array
    parent: int | None
    in_parent: Array  # the border's positions among the parent's own and border


class FrontalFactor:
    """The factor of a sum of ``matrices``, which have one on each front. They are overwritten.

    It raises a ``LinAlgError`` if that sum is not positive definite.
    """

    def __init__(self, fronts: Sequence[Front], matrices: Iterable[Array]) -> None:
        self.fronts, self.log_determinant = fronts, 0.0
        self._factors: list[tuple[Array, Array]] = []  # L and Y
        waiting: dict[int | None, list[tuple[Array, Array]]] = {}

        for number, (front, matrix) in enumerate(zip(fronts, matrices, strict=True)):
            for places, update in waiting.pop(number, []):
                matrix[np.ix_(places, places)] += update
            n = len(front.own)
            lower, failed = lapack.dpotrf(matrix[:n, :n], lower=True)
            if failed:
                raise np.linalg.LinAlgError("The matrix is not positive definite.")
            whitened = _solve(lower, matrix[:n, n:])
            update = matrix[n:, n:] - whitened.T @ whitened
            waiting.setdefault(front.parent, []).append((front.in_parent, update))
            self._factors.append((lower, whitened))
            self.log_determinant += 2 * float(np.log(lower.diagonal()).sum())

    def solve(self, right: Array) -> Array:
        """Return the inverse times a vector or a matrix."""
        columns = np.array(right, dtype=float).reshape(len(right), -1)
        for front, (lower, whitened) in zip(self.fronts, self._factors, strict=True):
            columns[front.own] = own = _solve(lower, columns[front.own])
            columns[front.border] -= whitened.T @ own
        return self.colour(columns).reshape(right.shape)

    def colour(self, columns: Array) -> Array:
        """Divide by the transposed factor, in place. White noise gets the inverse as covariance."""
        for front, (lower, whitened) in zip(self.fronts[::-1], self._factors[::-1], strict=True):
            rest = columns[front.own] - whitened @ columns[front.border]
            columns[front.own] = _solve(lower, rest, transposed=True)
        return columns

    def inverses(self) -> Iterator[tuple[int, Array]]:
        """Yield each front's number with the inverse on it, from the last to the first.

        With G = A^-1 B, and S the inverse on the border, which the parent has, that on the front is

            [ A^-1 + G S G'   -G S ]
            [     -S G'         S  ]        (Takahashi, Fagan and Chen 1973).
        """
        children: dict[int | None, list[int]] = {}
        for number, front in enumerate(self.fronts):
            children.setdefault(front.parent, []).append(number)

        on_borders: dict[int, Array] = {}
        for number in reversed(range(len(self.fronts))):
            lower, whitened = self._factors[number]
            on_border = on_borders.pop(number, np.zeros((0, 0)))
            gain = _solve(lower, whitened, transposed=True)
            cross = -gain @ on_border
            own, _ = lapack.dpotri(lower, lower=True)  # which fills only the lower triangle
            own += np.tril(own, -1).T - cross @ gain.T
            inverse = np.block([[own, cross], [cross.T, on_border]])
            for child in children.get(number, []):
                places = self.fronts[child].in_parent
                on_borders[child] = inverse[np.ix_(places, places)]
            yield number, inverse


def _solve(lower: Array, right: Array, transposed: bool = False) -> Array:
    """Solve a triangular system, without the checks that take longer than a small one does."""
    if not right.size:
        return np.zeros(right.shape)
    return blas.dtrsm(1.0, lower, right, lower=True, trans_a=transposed)
