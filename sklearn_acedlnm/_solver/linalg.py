"""Symmetric systems on the tangent space of the unit spheres, with a diagonal tail."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._typing import Array


class Arrow(NamedTuple):
    """The symmetric matrix [[core, cross'], [cross, diag(diagonal)]].

    The tail holds a large factor or random effect. Eliminating it keeps the cost linear in
    the number of its levels.
    """

    core: Array
    cross: Array
    diagonal: Array

    def full_diagonal(self) -> Array:
        return np.concatenate([self.core.diagonal(), self.diagonal])


class TangentSystem:
    """The Cholesky factor of an arrow matrix, restricted to directions orthogonal to ``normals``.

    The normals are orthonormal columns in the core. Each is made an eigenvector, with a
    harmless eigenvalue, so no basis of the tangent space is needed.
    """

    def __init__(self, core: Array, matrix: Arrow, added: Array, normals: Array) -> None:
        """Factor ``matrix`` with ``core`` as its core and ``added`` on its diagonal."""
        self.n_core = n_core = len(core)
        self.normals = normals
        self.tail = matrix.diagonal + added[n_core:]
        self.regression = matrix.cross
        self.schur = schur = core.copy()
        schur.reshape(-1)[:: n_core + 1] += added[:n_core]
        if len(self.tail):
            self.regression = matrix.cross / self.tail[:, None]
            schur -= self.regression.T @ matrix.cross
        self.filler = np.ones(0)
        if normals.shape[1]:
            image = schur @ normals
            inner = normals.T @ image
            self.filler = np.abs(inner.diagonal()) + 1.0
            update = (image - normals @ (0.5 * (inner + np.diag(self.filler)))) @ normals.T
            schur = schur - update - update.T
        self.factor, failed = lapack.dpotrf(schur.T, lower=1)
        self.positive = not failed and bool(np.isfinite(self.factor[-1, -1]))

    def solve(self, right: Array) -> Array:
        """Return the tangent solution, for a vector or for each column of a matrix."""
        core, tail = right[: self.n_core], right[self.n_core :]
        if len(tail):
            core = core - self.regression.T @ tail
        core = lapack.dpotrs(self.factor, core - self.normals @ (self.normals.T @ core), lower=1)[0]
        if not len(tail):
            return core
        return np.concatenate([core, (tail.T / self.tail).T - self.regression @ core])

    def log_determinant(self) -> float:
        core = 2 * np.log(self.factor.diagonal()).sum() - np.log(self.filler).sum()
        return core + np.log(self.tail).sum()

    def root(self) -> Array:
        """Return R such that R'R is the core of the inverse."""
        root = lapack.dtrtri(self.factor, lower=1)[0]
        return root - (root @ self.normals) @ self.normals.T

    def inverse(self) -> Arrow:
        """Return the entries of the inverse that lie in the arrow's pattern."""
        root = self.root()
        core = root.T @ root
        cross = -self.regression @ core
        return Arrow(core, cross, 1 / self.tail - np.einsum("ij,ij->i", cross, self.regression))

    def trace_products(self, inverse: Arrow, diagonals: Array) -> Array:
        """Return tr(V A V B) for each pair A, B of diagonal matrices, given as rows."""
        core, tail = diagonals[:, : self.n_core], diagonals[:, self.n_core :]
        traces = core @ inverse.core**2 @ core.T
        if len(self.tail):
            mixed = tail @ inverse.cross**2 @ core.T
            traces += mixed + mixed.T
            traces += (tail * ((2 * inverse.diagonal - 1 / self.tail) / self.tail)) @ tail.T
            active = np.flatnonzero(tail.any(axis=1))
            low_rank = {k: (self.regression.T * tail[k]) @ inverse.cross for k in active}
            for i in active:
                for j in active:
                    traces[i, j] += np.sum(low_rank[i] * low_rank[j].T)
        return traces
