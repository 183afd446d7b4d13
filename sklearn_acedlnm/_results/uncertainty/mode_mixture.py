"""One mode of the posterior, as a mixture over the smoothing parameters that a quantity involves.

`smoothing` says how the mode and its covariance move with one lambda, the others held. Here the
moves of several lambdas are added up. A lambda is known by its number, its place in ``precisions``.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._common.aliases import Array
from ..._common.linalg import TINY
from ..._terms import Linearization
from .interface import CovarianceLike
from .smoothing import N_NODES, PAIRING, SmoothingNodes, SmoothingPath

EXPOSURE_ROLES = ("lag weights", "exposure", "components")  # those of the blocks of lag terms
# A misfit is trivial, however significant, if it moves no result by this share of the largest:
# the change-in-estimate criterion (Maldonado and Greenland 1993).
TRIVIAL_CHANGE = 0.1
MOST_COEFFICIENTS = 500  # a random effect with more levels pins its lambda down
_LATTICE_DIMENSIONS = 2  # the lambdas that `PAIRING` can combine
_ALONG_WEIGHTS = 1e-12  # a unit vector has no variance along itself, but for rounding of this share
_LEAST_VARIANCE_LEFT = 1e-9  # the share of a variance that is left if rounding would take it all


class NodeMoments(NamedTuple):
    """Some values' normal posteriors at each node. With no lambda that counts there is one node."""

    means: Array  # (n_nodes, n_values)
    variances: Array  # (n_nodes, n_values)
    conditional: Array  # (n_values,): the variances with every lambda at its estimate


def _to_both_sides(nodes: SmoothingNodes) -> SmoothingNodes:
    """Return the nodes of a surface's component with every other shift reversed.

    The components overlap, so if one variance is smaller than its estimate, others are larger.
    With those held, each component's mean shift points towards no effect, and their sum would count
    that several times. So the shifts add their mean square, and do not move the interval.
    """
    signs = (-1.0) ** np.arange(N_NODES)
    return nodes._replace(shifts=signs[:, None] * nodes.shifts)


@dataclass
class ModeMixture:
    """The estimate or a rival mode. Its first seven fields are as in `Posterior`."""

    coef: Array
    covariance: CovarianceLike
    precisions: list[tuple[Array, Array]]
    roles: list[str]
    estimated: Array
    spheres: list[tuple[int, int]]
    curves: list[int]
    allows_lines: bool = False  # whether an exposure's curve may be taken as straight
    _nodes: dict[int, SmoothingNodes] = field(default_factory=dict, init=False)

    def nodes(self, number: int) -> SmoothingNodes:
        """Return the nodes of one lambda, under the prior that suits its block."""
        if number not in self._nodes:
            path, role = self.path(number), self.roles[number]
            if role == "lag weights":
                prior = path.lag_prior()
            elif role == "components":
                prior = path.sd_prior(log_lambda=np.log(self.precisions[number][1].max()))
            elif self.allows_lines and role == "exposure" and self._is_straight(number, path):
                prior = path.line_prior()
            else:
                prior = path.curve_prior()
            nodes = path.nodes(prior, is_proper=role == "components")
            self._nodes[number] = _to_both_sides(nodes) if role == "components" else nodes
        return self._nodes[number]

    def path(self, number: int) -> SmoothingPath:
        """Return how LAML and the posterior change along one lambda."""
        block, penalty = self.precisions[number]
        others = np.zeros(len(block))  # a surface has a penalty for each margin
        for other, (other_block, other_penalty) in enumerate(self.precisions):
            if other != number and other_block[0] == block[0]:
                others += other_penalty
        penalized = penalty > 0
        at = block[penalized]
        parts = self.coef[at], penalty[penalized], others[penalized]
        path = SmoothingPath(at, self.covariance.of(at), *parts)
        if number in self.curves and path.rises_again().any():
            path.correct_by(SmoothingPath(at, self._given_weights(at), *parts))
        return path

    def _given_weights(self, at: Array) -> Array:
        """Return the covariance of the coefficients ``at``, were all lag weights known."""
        weights = np.concatenate([np.arange(*sphere) for sphere in self.spheres])
        index = np.union1d(weights, at)
        covariance, own = self.covariance.of(index), np.isin(index, at)
        of_weights, cross = covariance[np.ix_(~own, ~own)], covariance[np.ix_(own, ~own)]
        inverse = linalg.pinvh(of_weights, rtol=_ALONG_WEIGHTS)
        return covariance[np.ix_(own, own)] - cross @ inverse @ cross.T

    def _is_straight(self, number: int, path: SmoothingPath) -> bool:
        """Say whether the data rule out a bend that matters beside the curve's best line."""
        block, penalty = self.precisions[number]
        free = penalty == 0  # the line's coefficients

        # The best line and its covariance are those at an infinite lambda.
        straight = path.nodes(path.line_prior())
        cross = self.covariance.of(block)[free]
        loadings = cross[:, ~free] @ straight.directions
        line = self.coef[block[free]] + loadings @ straight.shifts[0]
        covariance = cross[:, free] + loadings * straight.growths[0] @ loadings.T

        steepness = np.sqrt(np.abs(line @ np.linalg.pinv(covariance) @ line))  # in standard errors
        return bool(path.largest_bend() < TRIVIAL_CHANGE * steepness)

    def counted(self, index: Array, uncertainty: bool | str) -> list[int]:
        """Return the lambdas that count for a quantity of the coefficients at ``index``.

        With "auto" they are those of the lag terms that it involves. True adds the covariates'.
        """
        if not uncertainty:
            return []
        involved = np.zeros(len(self.coef), bool)
        involved[index] = True
        counted = []
        for number, (block, penalty) in enumerate(self.precisions):
            if not (self.estimated[number] and 0 < np.count_nonzero(penalty) <= MOST_COEFFICIENTS):
                continue
            if self.roles[number] in EXPOSURE_ROLES:
                if involved[block].any():
                    counted.append(number)
            elif uncertainty is True:
                counted.append(number)
        return counted

    def needed(self, index: Array, counted: list[int]) -> Array:
        """Return ``index`` with the positions that the counted lambdas penalize, in order."""
        return np.unique(np.concatenate([index, *(self.nodes(k).positions for k in counted)]))

    def _loadings(self, cross: Array, needed: Array, number: int) -> Array:
        """Return the G of `SmoothingNodes` for some values.

        ``cross`` is their covariance with the coefficients at ``needed``.
        """
        nodes = self.nodes(number)
        return cross[:, np.searchsorted(needed, nodes.positions)] @ nodes.directions

    def _cross_covariance(self, linear: Linearization, needed: Array) -> Array:
        """Return the covariance of the values with the coefficients at ``needed``."""
        return linear.jacobian @ self.covariance.of(needed)[np.searchsorted(needed, linear.index)]

    def moments(self, linear: Linearization, uncertainty: bool | str) -> NodeMoments:
        """Return the components of each value's posterior; ``linear`` is merged.

        A value that involves one or two lambdas of exposure terms gets a component for each point
        of their lattice. Of any other lambdas it gets the mean and the variance that they add.
        """
        # 1. The variances with every lambda at its estimate: the diagonal of J V J'.
        counted = self.counted(linear.index, uncertainty)
        needed = self.needed(linear.index, counted)
        cross = self._cross_covariance(linear, needed)
        with_own = cross
        if len(needed) != len(linear.index):
            with_own = cross.take(np.searchsorted(needed, linear.index), axis=1)
        conditional = np.einsum("ij,ij->i", with_own, linear.jacobian).clip(0.0)
        if not counted:
            return NodeMoments(linear.value[None], conditional[None], conditional)

        # 2. Count the lambdas of exposure terms that each value involves.
        dependents = self._dependents(linear, counted)
        n_involved = np.zeros(len(linear), int)
        for values in dependents.values():
            n_involved[values] += 1

        n_placed = np.zeros(len(linear), int)  # how many of those have had their turn
        shift, growth, added_precision = np.zeros((3, N_NODES, len(linear)))
        for number in counted:
            # 3. Find how this lambda alone changes the means and the variances, at each node.
            nodes, values = self.nodes(number), dependents.get(number, slice(None))
            loadings = self._loadings(cross[values], needed, number)
            moved = nodes.shifts @ loadings.T
            change = nodes.growths @ (loadings**2).T

            # 4. Where it gets no axis of the lattice, give all nodes its first two moments.
            averaged = (n_involved[values] > _LATTICE_DIMENSIONS) | (number not in dependents)
            if averaged.any():
                change = np.where(averaged, change.mean(axis=0) + moved.var(axis=0), change)
                moved = np.where(averaged, moved.mean(axis=0), moved)

            # 5. Where it is a value's second lambda, pair its nodes with those of the first.
            is_second = n_placed[values] == 1
            if is_second.any():
                moved = np.where(is_second, moved[PAIRING], moved)
                change = np.where(is_second, change[PAIRING], change)
            if number in dependents:
                n_placed[values] += 1

            # 6. Add up. Falls in variance add as precisions, relative to the conditional one, so
            #    that several cannot make it negative.
            shift[:, values] += moved
            growth[:, values] += change.clip(0.0)
            lost = -change.clip(max=0.0)
            left = np.maximum(conditional[values] - lost, _LEAST_VARIANCE_LEFT * lost + TINY)
            added_precision[:, values] += lost / left

        variances = conditional / (1 + added_precision) + growth
        return NodeMoments(linear.value + shift, variances, conditional)

    def _dependents(self, linear: Linearization, counted: list[int]) -> dict[int, Array | slice]:
        """Return, for each lambda of an exposure term, the values that depend on its block."""
        dependents: dict[int, Array | slice] = {}
        for number in counted:
            if self.roles[number] in EXPOSURE_ROLES:
                block, _ = self.precisions[number]
                start, stop = np.searchsorted(linear.index, [block[0], block[-1] + 1])
                depends = linear.jacobian[:, start:stop].any(axis=1)
                # A slice saves the copies that indexing by an array makes.
                dependents[number] = slice(None) if depends.all() else np.flatnonzero(depends)
        return dependents

    def added_root(self, linear: Linearization, uncertainty: bool | str) -> Array:
        """Return R such that the lambdas add R R' to the mean square about the estimate.

        Each adds the mean square of its shifts, and the mean growth of the covariance in the
        directions where that is positive.
        """
        counted = self.counted(linear.index, uncertainty)
        needed = self.needed(linear.index, counted)
        cross = self._cross_covariance(linear, needed)
        columns = [np.zeros((len(linear), 0))]
        for number in counted:
            nodes, loadings = self.nodes(number), self._loadings(cross, needed, number)
            columns.append(loadings @ nodes.shifts.T / np.sqrt(N_NODES))
            columns.append(loadings * np.sqrt(nodes.growths.mean(axis=0).clip(0.0)))
        return np.hstack(columns)

    def mixed(self, steps: Array, needed: Array, nodes_of: dict[int, Array]) -> Array:
        """Turn normal deviations from the mode, of shape (n_draws, n_needed), into the mixture's.

        ``nodes_of`` has, for each lambda that counts, the node to which each draw was dealt. The
        draws are stretched and shifted as `SmoothingNodes` says.
        """
        covariance, draws = self.covariance.of(needed), steps.copy()
        for number, dealt in nodes_of.items():
            nodes = self.nodes(number)
            stretch = self._loadings(steps, needed, number) * nodes.stretches[dealt]
            draws += (stretch + nodes.shifts[dealt]) @ self._loadings(covariance, needed, number).T
        return draws
