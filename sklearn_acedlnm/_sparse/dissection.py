"""Fronts for a sparse pattern, by nested dissection (George 1973).

Cut the graph in two by a small set of nodes, the *separator*. The halves no longer meet, so each is
eliminated apart, cut in the same way, and the separator comes last. On a map of n areas a separator
has about sqrt(n) of them, so the factor takes n log n in memory and n^1.5 in time.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._common.aliases import Array
from .frontal import Front, FrontalFactor

# A part with no more nodes is left whole. Smaller fronts would spend their time in Python.
_LEAF_NODES = 48


class Dissection:
    """The fronts of symmetric matrices that have a k by k block at each entry of a pattern.

    ``pattern`` includes the diagonal. Blocks are given and returned in the order of its entries,
    as (n_entries, k, k), and the unknowns are numbered node by node.
    """

    def __init__(self, pattern: sparse.csr_array, k: int) -> None:
        self.k, self._n_entries = k, pattern.nnz
        n_nodes = pattern.shape[0]
        groups: list[Array] = []
        parents: list[int | None] = []
        _dissect(pattern, np.arange(n_nodes), groups, parents)

        # 1. A group's border is what it, or the borders of its children, meet of later groups.
        group_of = np.empty(n_nodes, int)
        for number, own in enumerate(groups):
            group_of[own] = number
        met = [[pattern[own].indices] for own in groups]
        borders = []
        for number, parent in enumerate(parents):
            nodes = np.unique(np.concatenate(met[number]))
            borders.append(nodes[group_of[nodes] > number])
            if parent is not None:
                met[parent].append(borders[number])

        # 2. An entry is put on the front of whichever of its two nodes is eliminated first.
        rows, columns = np.repeat(np.arange(n_nodes), np.diff(pattern.indptr)), pattern.indices
        homes = np.minimum(group_of[rows], group_of[columns])
        by_front = np.split(np.argsort(homes, kind="stable"), np.bincount(homes).cumsum()[:-1])

        def places(number: int, nodes: Array) -> Array:
            members = np.concatenate([groups[number], borders[number]])
            order = np.argsort(members)
            return order[np.searchsorted(members, nodes, sorter=order)]

        self.fronts: list[Front] = []
        self._entries: list[tuple[Array, Array, Array]] = []  # each front's, with their places
        for number, (parent, entries) in enumerate(zip(parents, by_front, strict=True)):
            border = borders[number]
            in_parent = border if parent is None else places(parent, border)
            own, border, in_parent = map(self._unknowns, (groups[number], border, in_parent))
            self.fronts.append(Front(own, border, parent, in_parent))
            self._entries.append(
                (entries, places(number, rows[entries]), places(number, columns[entries]))
            )

    def _unknowns(self, nodes: Array) -> Array:
        return (self.k * nodes[:, None] + np.arange(self.k)).ravel()

    def factor(self, blocks: Array) -> FrontalFactor:
        """Factor the matrix that has these blocks."""

        def matrices() -> Iterator[Array]:
            for front, (entries, rows, columns) in zip(self.fronts, self._entries, strict=True):
                matrix = np.zeros((len(front.own) + len(front.border),) * 2)
                self._by_node(matrix)[rows, :, columns] = blocks[entries]
                yield matrix

        return FrontalFactor(self.fronts, matrices())

    def inverse(self, factor: FrontalFactor) -> Array:
        """Return the blocks of the inverse at the entries of the pattern."""
        blocks = np.empty((self._n_entries, self.k, self.k))
        for number, inverse in factor.inverses():
            entries, rows, columns = self._entries[number]
            blocks[entries] = self._by_node(inverse)[rows, :, columns]
        return blocks

    def _by_node(self, matrix: Array) -> Array:
        n_nodes = len(matrix) // self.k
        return matrix.reshape(n_nodes, self.k, n_nodes, self.k)


def _dissect(
    pattern: sparse.csr_array, nodes: Array, groups: list[Array], parents: list[int | None]
) -> list[int]:
    """Append the groups of these nodes, and return the numbers of those that have no parent yet."""
    separator, halves = nodes, []
    if len(nodes) > _LEAF_NODES:
        side = _sides(pattern[nodes][:, nodes])
        separator, halves = nodes[side == 0], [nodes[side < 0], nodes[side > 0]]

    roots = [
        root for half in halves if len(half) for root in _dissect(pattern, half, groups, parents)
    ]
    if not len(separator):
        return roots
    for root in roots:
        parents[root] = len(groups)
    groups.append(separator)
    parents.append(None)
    return [len(groups) - 1]


def _sides(graph: sparse.csr_array) -> Array:
    """Return -1 or 1 for the nodes of two halves that do not meet, and 0 for the separator."""
    # 1. Pieces that are apart need no separator. Deal them out, from the largest down.
    n_pieces, pieces = csgraph.connected_components(graph, directed=False)
    if n_pieces > 1:
        return 2 * (np.argsort(np.argsort(np.bincount(pieces)))[pieces] % 2) - 1

    # 2. Count the steps from a node on the rim. Those at the median distance make a separator.
    def steps_from(node: int) -> Array:
        return csgraph.dijkstra(graph, indices=node, unweighted=True)

    steps = steps_from(int(steps_from(0).argmax()))
    side = np.sign(steps - np.quantile(steps, 0.5, method="lower"))

    # 3. Of those, only the ones that touch the far half are needed.
    if (side > 0).any():
        side[(side == 0) & (graph @ (side > 0) == 0)] = -1
    return side
