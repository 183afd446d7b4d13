"""The unit spheres on which lag weights lie (Absil, Mahony and Sepulchre 2008, chapter 6)."""

from typing import Any

import numpy as np
from scipy import sparse

from ..._typing import Array
from .arrow import Arrow, Normals, Pattern, TangentSystem, transposed

# A sphere is bounded, so the variance on it must be: this precision is added in the tangent
# space wherever the Gauss-Newton matrix is used. It does not move the mode.
SPHERE_RIDGE = 1.0
MAX_TURN = 0.5  # the longest tangent step, in radians to first order
_DENSE_MEMBERSHIP = 100_000  # entries


class Spheres:
    """The runs of coefficients that are held to unit length.

    ``membership`` has a column for each, and ``mask`` is one on all of them.
    """

    def __init__(self, slices: list[slice], pattern: Pattern) -> None:
        self.slices, self.pattern = slices, pattern
        size, n_core = pattern.n_core + len(pattern.places), pattern.n_core
        self.sizes = np.array([run.stop - run.start for run in slices], dtype=int)
        members = np.concatenate([self.sizes[:0], *(np.r_[run] for run in slices)])
        sphere = np.repeat(np.arange(len(slices)), self.sizes)
        self.membership: Any = sparse.csr_array(
            (np.ones(len(members)), (members, sphere)), shape=(size, len(slices))
        )
        if size * len(slices) <= _DENSE_MEMBERSHIP:
            self.membership = self.membership.toarray()
        self.mask = np.zeros(size)
        self.mask[members] = 1.0

        # A sphere's normal is the next column of its group, or of the core, which is group -1.
        groups = [
            pattern.places[run.start - n_core] // pattern.n_slots if run.start >= n_core else -1
            for run in slices
        ]
        self._groups = np.array(groups, dtype=int)
        ranks = np.array([groups[:k].count(group) for k, group in enumerate(groups)], dtype=int)
        column = np.full(size, -1)
        column[members] = ranks[sphere]
        core, grouped = column[:n_core, None], pattern.grouped(column, -1)[..., None]
        self._columns = Normals(
            *(part == np.arange(part.max(initial=-1) + 1) for part in (core, grouped))
        )

    def normals(self, coef: Array) -> Normals:
        core, grouped = self._columns
        if grouped.size:
            grouped = grouped * self.pattern.grouped(coef)[..., None]
        return Normals(core * coef[: len(core), None], grouped)

    def sums(self, values: Array) -> Array:
        """Return, for each coefficient, the sum of ``values`` over its sphere."""
        return self.membership @ (values @ self.membership)

    def multipliers(self, coef: Array, gradient: Array) -> Array:
        """Return the diagonal that the spheres' curvature adds to the negative Hessian."""
        return self.sums(coef * gradient)

    def shortened(self, step: Array) -> Array:
        """Return ``step``, or a shorter one that turns no sphere by more than `MAX_TURN`.

        A group is shortened by itself, so that one level of ``by`` does not hold back the others.
        """
        turns = np.sqrt((step * step) @ self.membership)
        if not turns.max(initial=0.0) > MAX_TURN:
            return step
        pattern, longest = self.pattern, np.full(self.pattern.n_groups + 1, MAX_TURN)
        np.maximum.at(longest, self._groups, turns)
        by_group = np.maximum(longest[pattern.places // pattern.n_slots], longest[-1])
        return step * (MAX_TURN / np.append(np.full(pattern.n_core, longest[-1]), by_group))

    def move(self, coef: Array, step: Array) -> Array:
        """Take a step, and retract to the spheres."""
        moved = coef + step
        return moved / np.sqrt(self.sums(moved * moved) + (1 - self.mask))

    def turning(self, coef: Array, system: TangentSystem, inverse: Arrow) -> Array:
        """Return V H n on the sphere of each normal n.

        The tangent space turns with the weights, which moves log det H by minus twice this.
        """
        core = ((inverse.core @ system.normal_image) * self._columns.core).sum(axis=1)
        normals, matrix = self.normals(coef).grouped, system.matrix
        if not normals.size:
            return np.concatenate([core, np.zeros(len(self.pattern.places))])
        image = matrix.within @ normals + self.pattern.grouped(system.added)[..., None] * normals
        grouped = inverse.within @ image + inverse.cross @ (transposed(matrix.cross) @ normals)
        return self.pattern.join(core, (grouped * self._columns.grouped).sum(axis=2))
