"""Solve systems in an arrow matrix H, within the tangent space of the unit spheres.

**The groups** are eliminated first (Boyd and Vandenberghe 2004, appendix C.4). With D the block
diagonal and C the cross blocks, the core is left with its Schur complement:

    regression = D^-1 C,    schur = core - C' D^-1 C.

Read as a posterior, the core has the covariance schur^-1. Given the core's deviation d, a group's
is -regression d, plus noise with the covariance D^-1.

**The tangent space** is that orthogonal to each sphere's normal n, which is the unit vector of its
coefficients. No basis of it is needed. H is *deflated* to

    P H P + e n n',    P = I - n n',

for some e > 0. This acts as H does within the tangent space, and has n as an eigenvector. So its
log determinant less log e is that in the tangent space, and so is its solution for a right-hand
side that has been multiplied by P.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from ..._common.aliases import Array
from ..._jit import kernel, subroutine
from .arrow import Arrow, diagonals, flat, transposed


class Normals(NamedTuple):
    """The spheres' normals, as orthonormal columns. A group with fewer has columns of zeros."""

    core: Array  # (n_core, spheres in the core)
    grouped: Array  # (n_groups, n_slots, most spheres in a group)


@subroutine
def invert_cholesky(matrix: Array) -> float:
    """Replace the lower triangle of A = L L' by L^-1, in place, with zeros above it.

    Return log|A|, or NaN if A is not positive definite. This is the bordering form of Cholesky's
    method (Golub and Van Loan 2013, section 4.2): rows before i already hold their part of L^-1.
    """
    size, log_determinant = len(matrix), 0.0
    for i in range(size):
        # 1. Row i of L is L^-1 A[:i, i], and then the square root of the pivot. Going backwards,
        #    each entry can take the place of one of A that is no longer needed.
        row = matrix[i]
        pivot = row[i]
        for j in range(i - 1, -1, -1):
            entry = 0.0
            for k in range(j + 1):
                entry += matrix[j, k] * row[k]
            row[j] = entry
            pivot -= entry * entry
        if not pivot > 0.0:
            return np.nan
        log_determinant += np.log(pivot)

        # 2. Row i of L^-1 is (-row' L^-1, 1) over that square root.
        scale = 1.0 / np.sqrt(pivot)
        for j in range(i):
            factor = scale * row[j]
            for k in range(j):
                row[k] -= factor * matrix[j, k]
            row[j] = -factor * matrix[j, j]
        row[i] = scale
        for k in range(i + 1, size):
            row[k] = 0.0
    return log_determinant


@kernel
def _invert_each_root(stack: Array, log_determinants: Array) -> None:
    for g in range(len(stack)):
        log_determinants[g] = invert_cholesky(stack[g])


@kernel
def _deflate(stack: Array, normals: Array, update: Array) -> float:
    """Deflate each matrix H of a stack by each of its normals n, in place; return sum(log e).

    The result is H - n v' - v n', with v = H n - (n'Hn + e) n / 2. A normal is zero off its sphere,
    so only those rows and columns change. A column of zeros changes nothing, and has e = 1.
    ``update`` is room for v.
    """
    n_groups, size, n_normals = normals.shape
    total = 0.0
    for g in range(n_groups):
        matrix = stack[g]
        for k in range(n_normals):
            # 1. Find H n and n'Hn.
            normal, along = normals[g, :, k], 0.0
            for j in range(size):
                update[j] = 0.0
            for i in range(size):
                entry = normal[i]
                if entry != 0.0:
                    for j in range(size):
                        update[j] += entry * matrix[i, j]
            for i in range(size):
                along += normal[i] * update[i]

            # 2. Choose a positive e on the scale of H, which limits the rounding error. Find v.
            eigenvalue = abs(along) + 1.0
            total += np.log(eigenvalue)
            for i in range(size):
                update[i] -= 0.5 * (along + eigenvalue) * normal[i]

            # 3. Subtract n v' and v n'.
            for i in range(size):
                entry = normal[i]
                if entry != 0.0:
                    for j in range(size):
                        matrix[i, j] -= entry * update[j]
                    for j in range(size):
                        matrix[j, i] -= entry * update[j]
    return total


def _hold(matrix: Array, free: Array) -> None:
    """Put the identity in the rows and columns that are not ``free``, of one matrix or a stack."""
    held = free == 0
    matrix[held] = 0.0
    transposed(matrix)[held] = 0.0
    diagonals(matrix)[held] = 1.0


class TangentSystem:
    """The factors of H, an arrow matrix with ``added`` on its diagonal.

    H is restricted to directions that are orthogonal to ``normals``, and that leave alone the
    coefficients where ``held`` is one. Its "inverse" V is zero in the other directions.

    Attributes
    ----------
    positive : bool
        Whether H is positive definite there. If not, no method may be called.
    indefinite : ndarray of shape (n_groups,)
        Which groups' own blocks are not positive definite.
    free : ndarray of shape (n_coef,) or None
        One for each coefficient that is not held; None without ``held``.
    regression : ndarray of shape (n_groups, n_slots, n_core)
        D^-1 C.
    normal_image : ndarray of shape (n_core, spheres in the core)
        The Schur complement times the core's normals, before it is deflated.
    factor : ndarray of shape (n_core, n_core)
        The lower Cholesky factor of the deflated Schur complement.
    """

    def __init__(
        self,
        matrix: Arrow,
        added: Array,
        normals: Normals | None = None,
        held: Array | None = None,
    ) -> None:
        self.matrix, self.added, self.pattern = matrix, added, matrix.pattern
        n_core = self.pattern.n_core
        self.normals = np.zeros((n_core, 0)) if normals is None else normals.core
        self.free = None if held is None else 1.0 - held
        self.regression, self._roots = matrix.cross, matrix.within  # empty, if there are no groups
        self.indefinite = np.zeros(self.pattern.n_groups, bool)
        self.positive = False
        self._log_determinant = 0.0  # all of log|H| but the part of ``factor``

        # 1. Form the Schur complement. The strided view is the diagonal.
        schur = matrix.core.copy()
        schur.reshape(-1)[:: n_core + 1] += added[:n_core]
        if self.pattern.n_groups:
            self._eliminate_groups(schur, normals)
            if self.indefinite.any():
                return

        # 2. Restrict it.
        self.normal_image = schur @ self.normals
        if self.normals.shape[1]:
            self._log_determinant -= _deflate(schur[None], self.normals[None], np.empty(n_core))
        if self.free is not None:
            _hold(schur, self.free[:n_core])

        # 3. Factor it. The transpose is in Fortran's order, so LAPACK needs no copy. A NaN anywhere
        #    reaches the last entry.
        self.factor, failed = lapack.dpotrf(schur.T, lower=1, overwrite_a=1)
        self.positive = not failed and bool(np.isfinite(self.factor[-1, -1]))

    def _eliminate_groups(self, schur: Array, normals: Normals | None) -> None:
        """Subtract C' D^-1 C from ``schur``, and keep R with R'R = D^-1 for each group."""
        # a. Form D, with ones on the diagonal of empty slots, and restrict it.
        pattern, roots = self.pattern, self.matrix.within.copy()
        diagonals(roots)[...] += pattern.grouped(self.added, 1.0)
        own_normals = normals.grouped if normals is not None and normals.grouped.size else None
        if own_normals is not None:
            self._log_determinant -= _deflate(roots, own_normals, np.empty(pattern.n_slots))
        if self.free is not None:
            _hold(roots, pattern.grouped(self.free))

        # b. Turn it into R, and make R zero in the directions that are excluded.
        log_determinants = np.empty(len(roots))
        _invert_each_root(roots, log_determinants)
        self.indefinite = np.isnan(log_determinants)
        if self.indefinite.any():
            return
        self._log_determinant += log_determinants.sum()
        if own_normals is not None:
            roots -= roots @ own_normals @ transposed(own_normals)
        if self.free is not None:
            roots *= pattern.grouped(self.free)[:, None]

        # c. C' D^-1 C is the Gram matrix of R C.
        whitened = self._by_group(roots, self.matrix.cross)
        schur -= flat(whitened).T @ flat(whitened)
        self.regression = self._by_group(transposed(roots), whitened)
        self._roots = roots

    def _by_group(self, left: Array, right: Array) -> Array:
        """Return the matrix product in each group. With one slot, broadcasting is quicker."""
        return left * right if self.pattern.n_slots == 1 else left @ right

    @cached_property
    def noise(self) -> Array:
        """D^-1, of shape (n_groups, n_slots, n_slots): each group's covariance, given the core."""
        return self._by_group(transposed(self._roots), self._roots)

    def solve_core(self, right: Array) -> Array:
        """Return the solution of the Schur complement's system."""
        if self.normals.shape[1]:
            right = right - self.normals @ (self.normals.T @ right)
        if self.free is not None:
            right = (right.T * self.free[: len(right)]).T
        if right.size != len(right):
            return lapack.dpotrs(self.factor, right, lower=1)[0]
        whitened = blas.dtrsv(self.factor, right.ravel(), lower=1)  # quicker, for one column
        return blas.dtrsv(self.factor, whitened, lower=1, trans=1).reshape(right.shape)

    def solve(self, right: Array) -> Array:
        """Return V ``right``, for a vector or a matrix."""
        pattern = self.pattern
        if not pattern.n_groups:
            return self.solve_core(right)
        columns, regression = right.reshape(len(right), -1), flat(self.regression)
        grouped = pattern.grouped(columns)
        # For a right-hand side (a, b), the core is x = schur^-1 (a - regression' b),
        core = self.solve_core(columns[: pattern.n_core] - regression.T @ flat(grouped))
        # and the groups are D^-1 b - regression x.
        grouped = transposed(self._roots) @ (self._roots @ grouped)
        grouped -= (regression @ core).reshape(grouped.shape)
        return pattern.join(core, grouped).reshape(right.shape)

    def log_determinant(self) -> float:
        """Return log|H|."""
        return 2 * np.log(self.factor.diagonal()).sum() + self._log_determinant

    def _core_root(self) -> Array:
        """Return R such that R'R is the core of V."""
        root = lapack.dtrtri(self.factor, lower=1)[0]
        if self.normals.shape[1]:
            root -= (root @ self.normals) @ self.normals.T
        if self.free is not None:
            root *= self.free[: len(root)]
        return root

    def variances(self) -> Array:
        """Return the diagonal of V."""
        if self.pattern.n_groups:
            return self.inverse().full_diagonal()
        root = self._core_root()
        return np.einsum("ij,ij->j", root, root)

    def inverse(self) -> Arrow:
        """Return the entries of V that lie in the arrow's pattern; V itself is dense."""
        root, regression = self._core_root(), self.regression
        core = root.T @ root
        if not self.pattern.n_groups:
            return Arrow(core, regression, self.noise, self.pattern)
        cross = (flat(regression) @ -core).reshape(regression.shape)
        return Arrow(core, cross, self.noise - cross @ transposed(regression), self.pattern)
