"""One mode of the posterior, averaged over the smoothing parameters that a quantity involves."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..._terms import Linearization
from ..._typing import Array
from .smoothing import N_NODES, PAIRING, Nodes, Profile

EXPOSURE_ROLES = ("lag weights", "exposure")
# A misfit is trivial, however significant, if it moves no result by this share of the largest:
# the change-in-estimate criterion (Maldonado and Greenland 1993).
CHANGE = 0.1
MOST_COEFFICIENTS = 500  # a random effect with more levels pins its lambda down


class Spread(NamedTuple):
    """Each value's mean and variance at every node, and its variance at the estimate."""

    means: Array
    variances: Array
    conditional: Array


@dataclass
class Mode:
    """The fields are those of `Posterior`, for the estimate or for a rival."""

    coef: Array
    covariance: Any
    precisions: list[tuple[Array, Array]]
    roles: list[str]
    estimated: Array
    allows_lines: bool = False  # whether an exposure's curve may be taken as straight
    _nodes: dict[int, Nodes] = field(default_factory=dict, init=False)

    def nodes(self, number: int) -> Nodes:
        if number not in self._nodes:
            profile, role = self._profile(number), self.roles[number]
            if role == "lag weights":
                prior = profile.lag_prior()
            else:
                prior = profile.curve_prior()
                if self.allows_lines and role == "exposure" and self._is_straight(number, profile):
                    prior = profile.line_prior()
            self._nodes[number] = profile.nodes(prior)
        return self._nodes[number]

    def _profile(self, number: int) -> Profile:
        block, penalty = self.precisions[number]
        shared = [
            p for k, (at, p) in enumerate(self.precisions) if k != number and at[0] == block[0]
        ]
        at, active = block[penalty > 0], penalty > 0
        others = sum(shared, start=np.zeros(len(block)))[active]
        return Profile(at, self.covariance.of(at), self.coef[at], penalty[active], others)

    def _is_straight(self, number: int, profile: Profile) -> bool:
        """Say whether the data rule out a bend that matters beside the curve's best line."""
        (block, penalty), straight = self.precisions[number], profile.nodes(profile.line_prior())
        cross, free = self.covariance.of(block)[penalty == 0], penalty == 0
        loadings = cross[:, ~free] @ straight.directions
        line = self.coef[block[free]] + loadings @ straight.shifts[0]
        covariance = cross[:, free] + loadings * straight.growths[0] @ loadings.T
        steepness = np.sqrt(np.abs(line @ np.linalg.pinv(covariance) @ line))  # in standard errors
        return bool(profile.largest_bend() < CHANGE * steepness)

    def counted(self, index: Array, uncertainty: bool | str) -> list[int]:
        """Return the lambdas that count for a quantity of the coefficients at ``index``."""
        if not uncertainty:
            return []
        involved = np.zeros(len(self.coef), bool)
        involved[index] = True
        return [
            number
            for number, (block, penalty) in enumerate(self.precisions)
            if self.estimated[number]
            and 0 < np.count_nonzero(penalty) <= MOST_COEFFICIENTS
            and (
                involved[block].any()
                if self.roles[number] in EXPOSURE_ROLES
                else uncertainty is True
            )
        ]

    def span(self, index: Array, counted: list[int]) -> Array:
        """Return ``index`` with the positions that the counted lambdas penalize, in order."""
        return np.unique(np.concatenate([index, *(self.nodes(k).positions for k in counted)]))

    def loadings(self, cross: Array, span: Array, number: int) -> Array:
        """Return the G of `Nodes` for values whose covariance with ``span`` is ``cross``."""
        nodes = self.nodes(number)
        return cross[:, np.searchsorted(span, nodes.positions)] @ nodes.directions

    def _cross(self, linear: Linearization, counted: list[int]) -> tuple[Array, Array, Array]:
        span = self.span(linear.index, counted)
        own = np.searchsorted(span, linear.index)
        return linear.jacobian @ self.covariance.of(span)[own], span, own

    def spread(self, linear: Linearization, uncertainty: bool | str) -> Spread:
        """Return the components of each value's posterior; ``linear`` is merged.

        A value that involves one or two lambdas of exposure terms gets a component for each point
        of their lattice. Of any other lambdas it gets the mean and the variance that they add.
        """
        counted = self.counted(linear.index, uncertainty)
        cross, span, own = self._cross(linear, counted)
        with_own = cross if len(own) == len(span) else cross.take(own, axis=1)
        conditional = np.einsum("ij,ij->i", with_own, linear.jacobian).clip(0.0)
        if not counted:
            return Spread(linear.value[None], conditional[None], conditional)

        involving = dict(self._involving(linear, counted))
        n_involved, n_placed = np.zeros((2, len(linear)), int)
        for rows in involving.values():
            n_involved[rows] += 1
        shift, growth, fall = np.zeros((3, N_NODES, len(linear)))
        for number in counted:
            nodes, rows = self.nodes(number), involving.get(number, slice(None))
            loadings = self.loadings(cross[rows], span, number)
            moved, change = nodes.shifts @ loadings.T, nodes.growths @ (loadings**2).T
            pooled = (n_involved[rows] > 2) | (number not in involving)
            if pooled.any():
                change = np.where(pooled, change.mean(axis=0) + moved.var(axis=0), change)
                moved = np.where(pooled, moved.mean(axis=0), moved)
            if (second := n_placed[rows] == 1).any():
                moved, change = (np.where(second, x[PAIRING], x) for x in (moved, change))
            n_placed[rows] += number in involving
            shift[:, rows] += moved
            growth[:, rows] += change.clip(0.0)
            # Falls in variance add up as precisions, so that several cannot make it negative.
            lost = -change.clip(max=0.0)
            fall[:, rows] += lost / np.maximum(conditional[rows] - lost, 1e-9 * lost + 1e-300)
        return Spread(linear.value + shift, conditional / (1 + fall) + growth, conditional)

    def _involving(self, linear: Linearization, counted: list[int]) -> Iterator[tuple[int, Any]]:
        """Yield each lambda of an exposure term, with the values that depend on its block."""
        for number in counted:
            if self.roles[number] in EXPOSURE_ROLES:
                block = self.precisions[number][0]
                columns = slice(*np.searchsorted(linear.index, [block[0], block[-1] + 1]))
                depends = linear.jacobian[:, columns].any(axis=1)
                yield number, slice(None) if depends.all() else np.flatnonzero(depends)

    def added_root(self, linear: Linearization, uncertainty: bool | str) -> Array:
        """Return R such that the lambdas add R R' to the mean square about the estimate."""
        counted = self.counted(linear.index, uncertainty)
        cross, span, _ = self._cross(linear, counted)
        parts = [np.zeros((len(linear), 0))]
        for number in counted:
            nodes, loadings = self.nodes(number), self.loadings(cross, span, number)
            parts.append(loadings @ nodes.shifts.T / np.sqrt(N_NODES))
            parts.append(loadings * np.sqrt(nodes.growths.mean(axis=0).clip(0.0)))
        return np.hstack(parts)

    def mixed(self, steps: Array, span: Array, counted: list[int], rng: Any) -> Array:
        """Turn normal deviations of the coefficients at ``span`` into draws of the mixture."""
        covariance, draws = self.covariance.of(span), steps.copy()
        for number in counted:
            nodes, chosen = self.nodes(number), rng.permutation(len(steps)) % N_NODES
            along = self.loadings(steps, span, number) * nodes.stretches[chosen]
            draws += (along + nodes.shifts[chosen]) @ self.loadings(covariance, span, number).T
        return draws
