"""The unit spheres on which lag weights lie (Absil, Mahony and Sepulchre 2008, chapter 6).

Each w has an orthonormal basis, so the constraint that w^2 integrates to one says that its
coefficients have unit length. They are thus also the sphere's normal. A step is taken in the
tangent space, and the result is scaled back to unit length.
"""

import numpy as np
from scipy import sparse

from ..._common.aliases import Array
from .arrow import NO_GROUP, Arrow, Pattern, transposed
from .tangent import Normals, TangentSystem

# A sphere is bounded, so the variance on it must be: this precision is added in the tangent
# space wherever the Gauss-Newton matrix is used. It does not move the mode.
SPHERE_RIDGE = 1.0
# The longest tangent step, in radians to first order. It turns w by 27 degrees; much further, and
# the tangent plane says little about the sphere.
MAX_TURN = 0.5
_DENSE_MEMBERSHIP = 100_000  # up to this many entries, avoid the overhead of a sparse product
_NO_COLUMN = -1  # for a coefficient that lies on no sphere


class Spheres:
    """The runs of coefficients, ``slices``, that are held to unit length.

    Attributes
    ----------
    sizes : ndarray of shape (n_spheres,)
        The number of coefficients on each.
    membership : ndarray or sparse array of shape (n_coef, n_spheres)
        One where the coefficient lies on the sphere.
    mask : ndarray of shape (n_coef,)
        One where the coefficient lies on any sphere.
    """

    def __init__(self, slices: list[slice], pattern: Pattern) -> None:
        self.slices, self.pattern = slices, pattern
        n_coef, n_core = pattern.n_coef, pattern.n_core
        self.sizes = np.array([run.stop - run.start for run in slices], dtype=int)
        self.mask = np.zeros(n_coef)
        sphere_of = np.zeros(n_coef, int)
        for sphere, run in enumerate(slices):
            self.mask[run], sphere_of[run] = 1.0, sphere
        members = np.flatnonzero(self.mask)
        membership = sparse.csr_array(
            (np.ones(len(members)), (members, sphere_of[members])), shape=(n_coef, len(slices))
        )
        small = n_coef * len(slices) <= _DENSE_MEMBERSHIP
        self.membership = membership.toarray() if small else membership

        # In `Normals`, a sphere takes the next free column of its group, or of the core.
        group_of = np.concatenate([np.full(n_core, NO_GROUP), pattern.groups])
        groups = [int(group_of[run.start]) for run in slices]
        self._groups = np.array(groups, dtype=int)
        column = np.full(n_coef, _NO_COLUMN)
        for sphere, run in enumerate(slices):
            column[run] = groups[:sphere].count(groups[sphere])
        # True where `normals` has a coefficient.
        self._columns = Normals(
            _indicators(column[:n_core]), _indicators(pattern.grouped(column, _NO_COLUMN))
        )

    def normals(self, coef: Array) -> Normals:
        """Return each sphere's normal at ``coef``."""
        core, grouped = self._columns
        if grouped.size:
            grouped = grouped * self.pattern.grouped(coef)[..., None]
        return Normals(core * coef[: len(core), None], grouped)

    def sums(self, values: Array) -> Array:
        """Return, for each coefficient, the sum of ``values`` over its sphere; zero off them."""
        return self.membership @ (values @ self.membership)

    def multipliers(self, coef: Array, gradient: Array) -> Array:
        """Return the diagonal that the spheres' curvature adds to the negative Hessian.

        On each sphere that is the Lagrange multiplier, coef'gradient.
        """
        return self.sums(coef * gradient)

    def shortened(self, step: Array) -> Array:
        """Return ``step`` itself, or a shorter one that turns no sphere by more than `MAX_TURN`.

        A group is shortened by itself, so that one level of ``by`` does not hold back the others.
        A sphere in the core shortens everything.
        """
        turns = np.sqrt((step * step) @ self.membership)
        if not turns.max(initial=0.0) > MAX_TURN:
            return step
        # The largest turn in each group, and then in the core, which `NO_GROUP` indexes.
        largest = np.full(self.pattern.n_groups + 1, MAX_TURN)
        np.maximum.at(largest, self._groups, turns)
        in_core = np.full(self.pattern.n_core, largest[NO_GROUP])
        in_groups = np.maximum(largest[self.pattern.groups], largest[NO_GROUP])
        return step * (MAX_TURN / np.concatenate([in_core, in_groups]))

    def move(self, coef: Array, step: Array) -> Array:
        """Take a step, and scale each w back to unit length."""
        moved = coef + step
        lengths = np.sqrt(self.sums(moved * moved) + (1 - self.mask))  # one, off the spheres
        return moved / lengths

    def turning(self, coef: Array, system: TangentSystem, inverse: Arrow) -> Array:
        """Return V H n on the sphere of each normal n, where V is the ``inverse`` of H.

        The tangent space turns with the weights. That adds minus twice this vector to the
        derivative of log|H| in the coefficients.
        """
        core = ((inverse.core @ system.normal_image) * self._columns.core).sum(axis=1)
        normals, matrix = self.normals(coef).grouped, system.matrix
        if not normals.size:
            return np.concatenate([core, np.zeros(len(self.pattern.places))])
        # For a normal in a group, H n has a part in that group and a part in the core.
        own = matrix.within @ normals + self.pattern.grouped(system.added)[..., None] * normals
        in_core = transposed(matrix.cross) @ normals
        grouped = inverse.within @ own + inverse.cross @ in_core
        return self.pattern.join(core, (grouped * self._columns.grouped).sum(axis=2))


def _indicators(columns: Array) -> Array:
    """Add a last axis, which is true at each entry's column, and nowhere for `_NO_COLUMN`."""
    return columns[..., None] == np.arange(columns.max(initial=_NO_COLUMN) + 1)
