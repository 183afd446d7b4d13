"""The diagonal penalties S_j of all smoothing parameters, and the sums that LAML takes of them."""

import numpy as np
from scipy import sparse

from ..._common.aliases import Array
from .arrow import NO_GROUP, Arrow, Pattern, flat, transposed
from .tangent import TangentSystem


class Penalties:
    """A sparse matrix with a row for each penalty, which holds the diagonal of its S_j.

    Entry i puts ``values[i]`` on coefficient ``columns[i]`` in penalty ``rows[i]``; ``rows`` is
    sorted. The methods take other ``entries`` of shape (n_entries,) for the same places, such as
    those of lambda_j S_j or of lambda_j S_j b. Each row is then a diagonal matrix or a vector.

    With many levels of ``by``, most penalties miss most groups. So each group keeps a short list of
    the penalties that reach it, and sums over pairs of penalties are made list by list.

    Attributes
    ----------
    groups : ndarray of shape (n_penalties,)
        The group of each penalty that reaches just one, and otherwise `NO_GROUP`.
    """

    def __init__(
        self, rows: Array, columns: Array, values: Array, n_penalties: int, pattern: Pattern
    ) -> None:
        self.rows, self.columns, self.values = rows, columns, values
        self.n_penalties, self.pattern = n_penalties, pattern
        self._starts = np.searchsorted(rows, np.arange(n_penalties + 1))
        self._in_core = in_core = columns < pattern.n_core
        self._core_places = rows[in_core] * pattern.n_core + columns[in_core]  # flat, in `_core`
        self.groups = np.full(n_penalties, NO_GROUP)
        if pattern.n_groups:
            self._list_by_group(rows[~in_core], columns[~in_core])

    def _list_by_group(self, rows: Array, columns: Array) -> None:
        """Make each group's list, from the entries that lie outside the core."""
        pattern, n = self.pattern, self.n_penalties
        # 1. Find the distinct pairs of a group and a penalty, in the order of the groups.
        group, slot = pattern.locate(columns)
        pairs, pair_of_entry = np.unique(group * n + rows, return_inverse=True)
        pair_group, pair_penalty = np.divmod(pairs, max(n, 1))

        # 2. Write the lists, as (n_groups, longest list). Spare places hold penalty 0, harmlessly,
        #    since no entry is put there.
        rank = np.arange(len(pairs)) - np.searchsorted(pair_group, pair_group)
        longest = rank.max(initial=0) + 1
        self._listed = np.zeros((pattern.n_groups, longest), int)
        self._listed[pair_group, rank] = pair_penalty

        # 3. Note where each entry goes in `_grouped`, and how to add up the lists by penalty.
        place = pair_group * longest + rank
        self._group_places = place[pair_of_entry] * pattern.n_slots + slot
        self._collect = sparse.csr_array(
            (np.ones(len(pairs)), (pair_penalty, place)), shape=(n, self._listed.size)
        )

        # 4. A penalty spans groups if it is on several lists, as that of a random effect is.
        self._spanning = np.flatnonzero(np.bincount(pair_penalty, minlength=n) > 1)
        self.groups[pair_penalty] = pair_group
        self.groups[self._spanning] = NO_GROUP

    @classmethod
    def of(cls, diagonals: list[tuple[slice, Array]], pattern: Pattern) -> "Penalties":
        """Return the penalties with these diagonals, each on a run of coefficients."""
        if not diagonals:
            return cls(np.zeros(0, int), np.zeros(0, int), np.zeros(0), 0, pattern)
        columns = [run.start + np.flatnonzero(diagonal) for run, diagonal in diagonals]
        rows = np.repeat(np.arange(len(columns)), [len(each) for each in columns])
        values = np.concatenate([diagonal[diagonal != 0] for _, diagonal in diagonals], dtype=float)
        return cls(rows, np.concatenate(columns), values, len(columns), pattern)

    def entries_of(self, k: int) -> tuple[Array, Array]:
        """Return the coefficients that penalty ``k`` reaches, and its values on them."""
        run = slice(self._starts[k], self._starts[k + 1])
        return self.columns[run], self.values[run]

    def scaled(self, parameters: Array) -> Array:
        """Return the entries of each lambda_j S_j. ``parameters`` begin with the log lambdas."""
        return np.exp(parameters[: self.n_penalties])[self.rows] * self.values

    def by_coefficient(self, entries: Array) -> Array:
        """Add up the entries of each coefficient."""
        # With no entries, bincount gives integers.
        return np.bincount(self.columns, entries, self.pattern.n_coef).astype(float, copy=False)

    def by_penalty(self, entries: Array) -> Array:
        """Add up the entries of each penalty."""
        return np.bincount(self.rows, entries, self.n_penalties).astype(float, copy=False)

    def _core(self, entries: Array) -> Array:
        """Return the entries in the core, with the shape (n_penalties, n_core)."""
        core = np.zeros((self.n_penalties, self.pattern.n_core))
        core.reshape(-1)[self._core_places] = entries[self._in_core]
        return core

    def _grouped(self, entries: Array) -> Array:
        """Return the other entries, with the shape (n_groups, longest list, n_slots)."""
        grouped = np.zeros((*self._listed.shape, self.pattern.n_slots))
        grouped.reshape(-1)[self._group_places] = entries[~self._in_core]
        return grouped

    def _add_pairs(self, by_group: Array) -> Array:
        """Add up, over the groups, a number for each pair of the penalties that they list."""
        n = self.n_penalties
        pairs = self._listed[:, :, None] * n + self._listed[:, None]
        return np.bincount(pairs.ravel(), by_group.ravel(), n * n)[: n * n].reshape(n, n)

    def gram(self, entries: Array) -> Array:
        """Return a'b for each pair of rows."""
        core = self._core(entries)
        if not self.pattern.n_groups:
            return core @ core.T
        grouped = self._grouped(entries)
        return core @ core.T + self._add_pairs(grouped @ transposed(grouped))

    def quadratic_forms(self, entries: Array, system: TangentSystem) -> Array:
        """Return a'Vb for each pair of rows, where V is the inverse of ``system``.

        That is the form in the core, of a_core - regression' a_groups, plus that in the noise.
        """
        if not self.n_penalties:
            return np.zeros((0, 0))
        core = self._core(entries)
        if not self.pattern.n_groups:
            return core @ system.solve_core(core.T)
        grouped = self._grouped(entries)
        core -= self._collect @ flat(grouped @ system.regression)
        within = self._add_pairs(grouped @ system.noise @ transposed(grouped))
        return core @ system.solve_core(core.T) + within

    def trace_products(self, entries: Array, system: TangentSystem, inverse: Arrow) -> Array:
        """Return tr(V A V B) for each pair of rows, as diagonal matrices.

        That is the sum of a_i V_ij^2 b_j over all pairs of coefficients. Pairs in different groups
        are left out, unless both rows span groups. They are of the order of 1 / n_groups^2, and
        would make the cost quadratic.
        """
        # 1. Pairs within the core.
        core = self._core(entries)
        traces = core @ inverse.core**2 @ core.T
        if not self.pattern.n_groups:
            return traces

        # 2. Pairs between the core and a group, and pairs within one group.
        grouped = self._grouped(entries)
        mixed = self._collect @ flat(grouped @ inverse.cross**2) @ core.T
        traces += mixed + mixed.T
        traces += self._add_pairs(grouped @ inverse.within**2 @ transposed(grouped))

        # 3. Pairs in different groups. There V = G V_core G', for the regression G, so the sum over
        #    all pairs is tr(G'AG V_core G'BG V_core). Take away those within a group.
        through_core = (inverse.within - system.noise) ** 2
        rows = [np.einsum("gm,gmk->gk", self._listed == k, grouped) for k in self._spanning]
        low_rank = [(flat(system.regression).T * a.ravel()) @ flat(inverse.cross) for a in rows]
        for i, a, left in zip(self._spanning, rows, low_rank, strict=True):
            for j, b, right in zip(self._spanning, rows, low_rank, strict=True):
                within_groups = np.einsum("gi,gij,gj->", a, through_core, b)
                traces[i, j] += np.sum(left * right.T) - within_groups
        return traces
