"""Symmetric block-arrow matrices.

No row of the data has two levels of one factor, so the information between their coefficients is
zero. With a dense *core* of coefficients first, and then one *group* for each level, the matrix is

    [ core     cross_1'  cross_2'  ... ]
    [ cross_1  within_1                ]
    [ cross_2            within_2      ]
    [ ...                          ... ]

Only these blocks are stored, so memory and time are linear in the number of groups. Every group is
padded to the same number of *slots*, so that numpy can work on all of them at once.
"""

from typing import NamedTuple

import numpy as np

from ..._common.aliases import Array

NO_GROUP = -1  # in place of a group's number, for what lies in the core or spans several groups


class Pattern(NamedTuple):
    """A dense core of coefficients, then groups that meet only the core and themselves.

    A group is one level of a large factor, or all the coefficients of one level of ``by``.
    """

    n_core: int
    n_groups: int
    n_slots: int
    places: Array  # (n_coef - n_core,); group * n_slots + slot, of each coefficient after the core

    @property
    def n_coef(self) -> int:
        return self.n_core + len(self.places)

    @property
    def groups(self) -> Array:
        """The group of each coefficient after the core."""
        return self.places // self.n_slots

    def locate(self, index: Array) -> tuple[Array, Array]:
        """Return the group and the slot of the coefficients at ``index``, which follow the core."""
        return np.divmod(self.places[index - self.n_core], self.n_slots)

    def grouped(self, values: Array, padding: float = 0.0) -> Array:
        """Return the rows of ``values`` after the core, with the shape (n_groups, n_slots, ...)."""
        slots = np.full((self.n_groups * self.n_slots, *values.shape[1:]), padding)
        slots[self.places] = values[self.n_core :]
        return slots.reshape(self.n_groups, self.n_slots, *values.shape[1:])

    def join(self, core: Array, grouped: Array) -> Array:
        """Undo `grouped`: return one row for each coefficient."""
        return np.concatenate([core, flat(grouped)[self.places]])


def flat(grouped: Array) -> Array:
    """Merge the axes of groups and slots."""
    return grouped.reshape(grouped.shape[0] * grouped.shape[1], *grouped.shape[2:])


def transposed(stack: Array) -> Array:
    """Return a view of the transpose of each matrix."""
    return stack.swapaxes(-1, -2)


def diagonals(stack: Array) -> Array:
    """Return a writable view of the diagonal of each matrix."""
    return np.einsum("...ii->...i", stack)


class Arrow(NamedTuple):
    """The symmetric matrix [[core, cross'], [cross, block diagonal ``within``]]."""

    core: Array  # (n_core, n_core)
    cross: Array  # (n_groups, n_slots, n_core)
    within: Array  # (n_groups, n_slots, n_slots)
    pattern: Pattern

    def full_diagonal(self) -> Array:
        """Return the diagonal, with one entry for each coefficient."""
        return self.pattern.join(self.core.diagonal(), diagonals(self.within))

    def times(self, right: Array) -> Array:
        """Return the product with a vector or a matrix."""
        pattern, columns = self.pattern, right.reshape(len(right), -1)
        core, grouped = columns[: pattern.n_core], pattern.grouped(columns)
        top = self.core @ core + flat(self.cross).T @ flat(grouped)
        bottom = self.cross @ core + self.within @ grouped
        return pattern.join(top, bottom).reshape(right.shape)

    def submatrix(self, index: Array) -> Array:
        """Return the rows and columns at ``index``, with zeros between different groups."""
        in_core = index < self.pattern.n_core
        if in_core.all():
            return self.core[index][:, index]
        group, slot = self.pattern.locate(index[~in_core])
        same_group = group[:, None] == group
        within = self.within[group[:, None], slot[:, None], slot] * same_group
        if not in_core.any():
            return within
        # Assemble it with the core's coefficients first, and then restore the order of ``index``.
        cross = self.cross[group, slot][:, index[in_core]]
        matrix = np.block([[self.submatrix(index[in_core]), cross.T], [cross, within]])
        back = np.argsort(np.argsort(~in_core, kind="stable"))
        return matrix[back][:, back]
