"""Symmetric block-arrow systems, on the tangent space of the unit spheres.

The groups are eliminated first, and the core is solved through its Schur complement (Boyd and
Vandenberghe 2004, appendix C.4). The cost is then linear in the number of groups.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from ..._jit import kernel
from ..._typing import Array


class Pattern(NamedTuple):
    """A dense core of coefficients, then groups that meet only the core and themselves.

    A group is one level of a large factor, or all the coefficients of one level of ``by``.
    ``places`` is the group times ``n_slots`` plus the slot, for each coefficient after the core.
    """

    n_core: int
    n_groups: int
    n_slots: int
    places: Array

    def grouped(self, values: Array, padding: float = 0.0) -> Array:
        """Return the rows of ``values`` after the core, by group and slot."""
        slots = np.full((self.n_groups * self.n_slots, *values.shape[1:]), padding)
        slots[self.places] = values[self.n_core :]
        return slots.reshape(self.n_groups, self.n_slots, *values.shape[1:])

    def join(self, core: Array, grouped: Array) -> Array:
        """Undo `grouped`."""
        return np.concatenate([core, flat(grouped)[self.places]])


def flat(grouped: Array) -> Array:
    """Merge the axes of groups and slots."""
    return grouped.reshape(grouped.shape[0] * grouped.shape[1], *grouped.shape[2:])


def transposed(stack: Array) -> Array:
    return stack.swapaxes(-1, -2)


def diagonals(stack: Array) -> Array:
    """Return a writable view of the diagonal of each matrix."""
    return np.einsum("...ii->...i", stack)


class Arrow(NamedTuple):
    """The symmetric matrix [[core, cross'], [cross, block diagonal ``within``]]."""

    core: Array
    cross: Array  # groups x slots x core
    within: Array  # groups x slots x slots
    pattern: Pattern

    def full_diagonal(self) -> Array:
        return self.pattern.join(self.core.diagonal(), diagonals(self.within))

    def times(self, right: Array) -> Array:
        """Return the product with a vector or a matrix."""
        pattern, columns = self.pattern, right.reshape(len(right), -1)
        core, grouped = columns[: pattern.n_core], pattern.grouped(columns)
        top = self.core @ core + flat(self.cross).T @ flat(grouped)
        return pattern.join(top, self.cross @ core + self.within @ grouped).reshape(right.shape)

    def submatrix(self, index: Array) -> Array:
        """Return the rows and columns at ``index``, with zeros between different groups."""
        pattern = self.pattern
        inner = index < pattern.n_core
        if inner.all():
            return self.core[index][:, index]
        group, slot = np.divmod(pattern.places[index[~inner] - pattern.n_core], pattern.n_slots)
        within = self.within[group[:, None], slot[:, None], slot] * (group[:, None] == group)
        if not inner.any():
            return within
        cross = self.cross[group, slot][:, index[inner]]
        matrix = np.block([[self.submatrix(index[inner]), cross.T], [cross, within]])
        back = np.argsort(np.argsort(~inner, kind="stable"))
        return matrix[back][:, back]


class Normals(NamedTuple):
    """Orthonormal columns in the core and in each group; a group's may be zero."""

    core: Array
    grouped: Array


@kernel
def invert_root(matrix: Array) -> float:
    """Replace a lower triangle by the inverse of its Cholesky factor.

    Return the log determinant, or NaN if the matrix is indefinite.
    """
    size, total = len(matrix), 0.0
    row = np.empty(size)
    for i in range(size):  # the bordering form (Golub and Van Loan 2013, section 4.2)
        pivot = matrix[i, i]
        for j in range(i):
            entry = 0.0
            for k in range(j + 1):
                entry += matrix[j, k] * matrix[i, k]
            row[j] = entry
            pivot -= entry * entry
        if not pivot > 0.0:
            return np.nan
        total += np.log(pivot)
        scale = 1.0 / np.sqrt(pivot)
        for k in range(size):
            matrix[i, k] = 0.0
        for j in range(i):
            factor = scale * row[j]
            for k in range(j + 1):
                matrix[i, k] -= factor * matrix[j, k]
        matrix[i, i] = scale
    return total


@kernel
def _inverse_roots(stack: Array, log_determinants: Array) -> None:
    for g in range(len(stack)):
        log_determinants[g] = invert_root(stack[g])


@kernel
def _deflate(stack: Array, normals: Array) -> float:
    """Make each normal an eigenvector, in place, and return the log of their eigenvalues.

    A normal is zero off its sphere, so only those rows and columns change.
    """
    n_groups, size, n_normals = normals.shape
    update, total = np.empty(size), 0.0
    for g in range(n_groups):
        matrix = stack[g]
        for k in range(n_normals):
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
            eigenvalue = abs(along) + 1.0
            total += np.log(eigenvalue)
            for i in range(size):
                update[i] -= 0.5 * (along + eigenvalue) * normal[i]
            for i in range(size):
                entry = normal[i]
                if entry != 0.0:
                    for j in range(size):
                        matrix[i, j] -= entry * update[j]
                    for j in range(size):
                        matrix[j, i] -= entry * update[j]
    return total


def _hold(matrix: Array, free: Array) -> None:
    """Put the identity in the rows and columns that are not ``free``."""
    held = free == 0
    matrix[held] = transposed(matrix)[held] = 0.0
    diagonals(matrix)[held] = 1.0


class TangentSystem:
    """The Cholesky factor of an arrow matrix with ``added`` on its diagonal.

    It is restricted to directions that are orthogonal to ``normals`` and leave the ``held``
    coefficients alone. No basis of that space is needed.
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
        self.normals = normals.core if normals else np.zeros((n_core, 0))
        self.free = None if held is None else 1.0 - held
        self.regression, self._roots = matrix.cross, matrix.within
        self.indefinite = np.zeros(self.pattern.n_groups, bool)
        self._log_determinant, self.positive = 0.0, False
        schur = matrix.core.copy()
        schur.reshape(-1)[:: n_core + 1] += added[:n_core]
        if self.pattern.n_groups:
            self._eliminate_groups(schur, normals)
            if self.indefinite.any():
                return
        self.normal_image = schur @ self.normals
        if self.normals.shape[1]:
            self._log_determinant -= _deflate(schur[None], self.normals[None])
        if self.free is not None:
            _hold(schur, self.free[:n_core])
        self.factor, failed = lapack.dpotrf(schur.T, lower=1, overwrite_a=1)
        self.positive = not failed and bool(np.isfinite(self.factor[-1, -1]))

    def _eliminate_groups(self, schur: Array, normals: Normals | None) -> None:
        pattern, roots = self.pattern, self.matrix.within.copy()
        diagonals(roots)[...] += pattern.grouped(self.added, 1.0)
        tangent = normals.grouped if normals and normals.grouped.size else None
        if tangent is not None:
            self._log_determinant -= _deflate(roots, tangent)
        if self.free is not None:
            _hold(roots, pattern.grouped(self.free))
        log_determinants = np.empty(len(roots))
        _inverse_roots(roots, log_determinants)
        self.indefinite = np.isnan(log_determinants)
        if self.indefinite.any():
            return
        self._log_determinant += log_determinants.sum()
        if tangent is not None:
            roots -= roots @ tangent @ transposed(tangent)
        if self.free is not None:
            roots *= pattern.grouped(self.free)[:, None]
        product = np.multiply if pattern.n_slots == 1 else np.matmul
        whitened = product(roots, self.matrix.cross)
        schur -= flat(whitened).T @ flat(whitened)
        self.regression = product(transposed(roots), whitened)
        self._roots = roots

    @cached_property
    def noise(self) -> Array:
        """The inverse within each group, given the core."""
        product = np.multiply if self.pattern.n_slots == 1 else np.matmul
        return product(transposed(self._roots), self._roots)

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
        """Return the tangent solution, for a vector or for each column of a matrix."""
        pattern = self.pattern
        if not pattern.n_groups:
            return self.solve_core(right)
        columns, regression = right.reshape(len(right), -1), flat(self.regression)
        grouped = pattern.grouped(columns)
        core = self.solve_core(columns[: pattern.n_core] - regression.T @ flat(grouped))
        grouped = transposed(self._roots) @ (self._roots @ grouped)
        grouped -= (regression @ core).reshape(grouped.shape)
        return pattern.join(core, grouped).reshape(right.shape)

    def log_determinant(self) -> float:
        return 2 * np.log(self.factor.diagonal()).sum() + self._log_determinant

    def root(self) -> Array:
        """Return R such that R'R is the core of the inverse."""
        root = lapack.dtrtri(self.factor, lower=1)[0]
        if self.normals.shape[1]:
            root -= (root @ self.normals) @ self.normals.T
        if self.free is not None:
            root *= self.free[: len(root)]
        return root

    def variances(self) -> Array:
        """Return the diagonal of the inverse."""
        if self.pattern.n_groups:
            return self.inverse().full_diagonal()
        root = self.root()
        return np.einsum("ij,ij->j", root, root)

    def inverse(self) -> Arrow:
        """Return the entries of the inverse that lie in the arrow's pattern."""
        root, regression = self.root(), self.regression
        core = root.T @ root
        if not self.pattern.n_groups:
            return Arrow(core, regression, self.noise, self.pattern)
        cross = (flat(regression) @ -core).reshape(regression.shape)
        return Arrow(core, cross, self.noise - cross @ transposed(regression), self.pattern)
