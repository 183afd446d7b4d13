"""The diagonal penalties of all smoothing parameters, as one sparse matrix."""

import numpy as np
from scipy import sparse

from ..._typing import Array
from .arrow import Arrow, Pattern, TangentSystem, flat, transposed


class Penalties:
    """Entry i puts ``values[i]`` on coefficient ``columns[i]`` in penalty ``rows[i]``.

    The methods take other ``entries`` in the same places, each row being a vector or the
    diagonal of a matrix. ``rows`` is sorted.
    """

    def __init__(
        self, rows: Array, columns: Array, values: Array, n_rows: int, pattern: Pattern
    ) -> None:
        self.rows, self.columns, self.values = rows, columns, values
        self.n_rows, self.pattern = n_rows, pattern
        self._starts = np.searchsorted(rows, np.arange(n_rows + 1))
        self._in_core = in_core = columns < pattern.n_core
        self._core_places = rows[in_core] * pattern.n_core + columns[in_core]
        self.groups = np.full(n_rows, -1)  # of each penalty that lies within one
        if not pattern.n_groups:
            return
        # Each group keeps a short list of the penalties that reach it.
        group, slot = np.divmod(pattern.places[columns[~in_core] - pattern.n_core], pattern.n_slots)
        pairs, pair = np.unique(group * n_rows + rows[~in_core], return_inverse=True)
        pair_group, pair_row = np.divmod(pairs, max(n_rows, 1))
        rank = np.arange(len(pairs)) - np.searchsorted(pair_group, pair_group)
        self._listed = np.zeros((pattern.n_groups, rank.max(initial=0) + 1), int)
        self._listed[pair_group, rank] = pair_row
        listed = pair_group * self._listed.shape[1] + rank
        self._group_places = listed[pair] * pattern.n_slots + slot
        self._collect = sparse.csr_array(
            (np.ones(len(pairs)), (pair_row, listed)), shape=(n_rows, self._listed.size)
        )
        self._spanning = np.flatnonzero(np.bincount(pair_row, minlength=n_rows) > 1)
        self.groups[pair_row] = pair_group
        self.groups[self._spanning] = -1

    @classmethod
    def of(cls, diagonals: list[tuple[slice, Array]], pattern: Pattern) -> "Penalties":
        """Return the penalties with these diagonals, each on a run of coefficients."""
        columns = [run.start + np.flatnonzero(diagonal) for run, diagonal in diagonals]
        rows = np.repeat(np.arange(len(columns)), [len(each) for each in columns])
        values = np.concatenate([[], *(diagonal[diagonal != 0] for _, diagonal in diagonals)])
        return cls(rows, np.concatenate([rows[:0], *columns]), values, len(columns), pattern)

    def row(self, k: int) -> tuple[Array, Array]:
        """Return the coefficients that one penalty reaches, and its values on them."""
        run = slice(self._starts[k], self._starts[k + 1])
        return self.columns[run], self.values[run]

    def scaled(self, log_lambdas: Array) -> Array:
        """Return the entries of lambda S."""
        return np.exp(log_lambdas[: self.n_rows])[self.rows] * self.values

    def by_coefficient(self, entries: Array) -> Array:
        size = self.pattern.n_core + len(self.pattern.places)
        return np.bincount(self.columns, entries, size).astype(float, copy=False)

    def by_penalty(self, entries: Array) -> Array:
        return np.bincount(self.rows, entries, self.n_rows).astype(float, copy=False)

    def _core(self, entries: Array) -> Array:
        core = np.zeros((self.n_rows, self.pattern.n_core))
        core.reshape(-1)[self._core_places] = entries[self._in_core]
        return core

    def _grouped(self, entries: Array) -> Array:
        grouped = np.zeros((*self._listed.shape, self.pattern.n_slots))
        grouped.reshape(-1)[self._group_places] = entries[~self._in_core]
        return grouped

    def _add_pairs(self, by_group: Array) -> Array:
        """Add up, over the groups, a number for each pair of the penalties that they list."""
        n = self.n_rows
        pairs = self._listed[:, :, None] * n + self._listed[:, None]
        return np.bincount(pairs.ravel(), by_group.ravel(), n * n)[: n * n].reshape(n, n)

    def gram(self, entries: Array) -> Array:
        """Return the dot product of each pair of rows."""
        core = self._core(entries)
        if not self.pattern.n_groups:
            return core @ core.T
        grouped = self._grouped(entries)
        return core @ core.T + self._add_pairs(grouped @ transposed(grouped))

    def quadratic_forms(self, entries: Array, system: TangentSystem) -> Array:
        """Return a' V b for each pair of rows, where V is the inverse of ``system``."""
        core = self._core(entries)
        if not self.n_rows:
            return np.zeros((0, 0))
        if not self.pattern.n_groups:
            return core @ system.solve_core(core.T)
        grouped = self._grouped(entries)
        core -= self._collect @ flat(grouped @ system.regression)
        within = self._add_pairs(grouped @ system.noise @ transposed(grouped))
        return core @ system.solve_core(core.T) + within

    def trace_products(self, entries: Array, system: TangentSystem, inverse: Arrow) -> Array:
        """Return tr(V A V B) for each pair of rows, as diagonal matrices.

        Between different groups, terms are left out unless both rows span groups. They are of
        the order of 1 / groups^2, and would make the cost quadratic.
        """
        core = self._core(entries)
        traces = core @ inverse.core**2 @ core.T
        if not self.pattern.n_groups:
            return traces
        grouped = self._grouped(entries)
        mixed = self._collect @ flat(grouped @ inverse.cross**2) @ core.T
        traces += mixed + mixed.T
        traces += self._add_pairs(grouped @ inverse.within**2 @ transposed(grouped))
        through_core = (inverse.within - system.noise) ** 2
        rows = [np.einsum("gm,gmk->gk", self._listed == k, grouped) for k in self._spanning]
        low_rank = [(flat(system.regression).T * a.ravel()) @ flat(inverse.cross) for a in rows]
        for i, a, left in zip(self._spanning, rows, low_rank, strict=True):
            for j, b, right in zip(self._spanning, rows, low_rank, strict=True):
                counted = np.einsum("gi,gij,gj->", a, through_core, b)
                traces[i, j] += np.sum(left * right.T) - counted
        return traces
