"""Numbers that depend on the coefficients, with their derivatives: the delta method's algebra."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._common.aliases import Array
from ..._saving.state import record


@record("linearization")
@dataclass
class Linearization:
    """Some values, and their Jacobian in the coefficients at ``index``.

    Near the estimates, value(coef + d) = value + jacobian @ d[index]. Sums and multiples follow
    the rules of derivatives, so a result is written as its formula. An index may repeat, and its
    columns then add up.
    """

    value: Array  # (n_values,)
    jacobian: Array  # (n_values, n_involved)
    index: Array  # (n_involved,): positions among the coefficients

    __array_ufunc__ = None  # makes NumPy leave ``array @ self`` to `__rmatmul__`

    @classmethod
    def of(cls, value: Array, jacobian: Array | None = None) -> "Linearization":
        """Return values with derivatives in the first coefficients, or in none."""
        jacobian = np.zeros((len(value), 0)) if jacobian is None else jacobian
        return cls(value, jacobian, np.arange(jacobian.shape[1]))

    @classmethod
    def linear(cls, design: Array, coef: Array) -> "Linearization":
        """Return ``design @ coef``, whose Jacobian is the design."""
        return cls.of(design @ coef, design)

    @classmethod
    def gather(cls, parts: Sequence[tuple[Array, "Linearization"]], size: int) -> "Linearization":
        """Return ``size`` values, made of each part at its own positions."""
        index = np.concatenate([part.index for _, part in parts])
        whole, start = cls(np.zeros(size), np.zeros((size, len(index))), index), 0
        for positions, part in parts:
            whole.value[positions] = part.value
            whole.jacobian[positions, start : start + len(part.index)] = part.jacobian
            start += len(part.index)
        return whole

    def within(self, index: Array) -> "Linearization":
        """Renumber from a term's own coefficients to the model's, where they stand at ``index``."""
        return Linearization(self.value, self.jacobian, index[self.index])

    def merged(self) -> "Linearization":
        """Return the same with an index that increases, and so does not repeat."""
        if (np.diff(self.index) > 0).all():
            return self
        order = np.argsort(self.index, kind="stable")
        index, starts = np.unique(self.index[order], return_index=True)
        jacobian = self.jacobian.take(order, axis=1)
        if len(index) < len(order):
            jacobian = np.add.reduceat(jacobian, starts, axis=1)
        return Linearization(self.value, jacobian, index)

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, which: Array | slice | list[int]) -> "Linearization":
        return Linearization(self.value[which], self.jacobian[which], self.index)

    def __add__(self, other: "Linearization") -> "Linearization":
        value = self.value + other.value
        if np.array_equal(self.index, other.index):
            return Linearization(value, self.jacobian + other.jacobian, self.index)
        return total([self, other])

    def __mul__(self, factor: Array | float) -> "Linearization":
        jacobian = self.jacobian * np.expand_dims(factor, -1)
        return Linearization(self.value * factor, jacobian, self.index)

    def __sub__(self, other: "Linearization") -> "Linearization":
        return self + other * -1.0

    def mapped(self, matrix: Array | sparse.sparray) -> "Linearization":
        """Return a dense or sparse matrix times the values."""
        return Linearization(matrix @ self.value, matrix @ self.jacobian, self.index)

    __rmatmul__ = mapped

    def centred(self) -> "Linearization":
        """Return each value less their mean."""
        return self - np.full((1, len(self)), 1 / len(self)) @ self


def total(parts: Sequence[Linearization]) -> Linearization:
    """Return the sum; a part with a single value adds to every one."""
    if len(parts) == 1:
        return parts[0]
    value = np.sum(np.broadcast_arrays(*(part.value for part in parts)), axis=0)
    jacobians = [np.broadcast_to(part.jacobian, (len(value), len(part.index))) for part in parts]
    return Linearization(value, np.hstack(jacobians), np.concatenate([p.index for p in parts]))
