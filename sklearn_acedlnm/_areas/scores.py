"""What each area's rows say of its departure s_i, to second order about a fit of all areas.

Let X hold the effects of the directions, less what the area's own intercepts and process take up.
With the score u and the weight W of each row there, area i has

    g_i = X'u,    H_i = X'WX,

over its rows. The terms that all areas share are held. They can only take up what is common to the
areas, and the common fit answers for that.

The sums are kept by *spell* of time. Different spells are taken as independent, whatever else is
correlated, and that is what the robust variance and the test rest on.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._fitting import Estimate
from .._pooling.meta_regression import SiteEstimates
from .._solver.covariance import BANDWIDTH, LEAST_WINDOWS, score_terms
from .._solver.likelihood import series_of, steps_of
from .._terms import ProcessBlock, StrataBlock, of_kind
from .._typing import Array

_MOST_SPELLS = 60  # a longer study gets longer spells, which bounds the memory
# Information under this share of what the direction has before the intercepts is rounding error.
_ABSORBED = 1e-9


@dataclass
class AreaScores:
    """The score and the information of n areas for k directions, by spell.

    Attributes
    ----------
    by_spell : ndarray of shape (n, k, n_spells)
        The score of the quadratic at s_i = 0, which is g_i + H_i s_i at the fit's s_i.
    information_by_spell : ndarray of shape (n, n_spells, k, k)
        H_i.
    between_spells : ndarray of shape (n, k, k)
        The covariances of the scores of different spells, summed. An intercept that spans several
        spells gives them a little.
    floor : float
        Information up to this is rounding error.
    """

    by_spell: Array
    information_by_spell: Array
    between_spells: Array
    floor: float

    @classmethod
    def of(cls, estimate: Estimate, columns: Array, areas: Array, departures: Array) -> Self:
        """Add up the rows of a fit whose offset holds the ``departures``, of shape (n, k)."""
        working, blocks = estimate.solution.working, list(estimate.design.blocks.values())
        (strata,), processes = of_kind(StrataBlock, blocks), of_kind(ProcessBlock, blocks)
        weight, n_areas, spells = working.weight, len(departures), _spells(estimate.design.keys)
        floor = _ABSORBED * float(weight @ (columns**2).sum(axis=1)) / n_areas

        # 1. Take out of the columns what is the area's own.
        if processes and _is_nested(series_of(processes[0].keys), areas):
            scaled = working.inflation * weight[:, None] * columns
            net = columns - working.likelihood.latent_fit(working.point, scaled)
            terms = score_terms(working, net)
            partner = columns  # X'WX less what a prior lets the process take is net' W X
        else:
            means = _sums(strata.index, weight[:, None] * columns)
            net = partner = (
                columns - (means / np.bincount(strata.index, weight)[:, None])[strata.index]
            )
            terms = working.score[:, None] * net

        # 2. Add up by area and spell.
        shape, weighted = (n_areas, spells.max() + 1), weight[:, None] * net
        cells = np.ravel_multi_index((areas, spells), shape)
        information = _products(cells, weighted, net, np.prod(shape)).reshape(
            *shape, -1, net.shape[1]
        )
        if partner is not net:
            information = _rescaled(information, _products(areas, weighted, partner, n_areas))
        scores = _sums(cells, terms, np.prod(shape)).reshape(*shape, -1)
        scores += (information @ departures[:, None, :, None])[..., 0]

        # 3. With c the weighted sum of X over a stratum's rows in a spell, that spell's score has
        #    variance H - c c' / (the stratum's weight). Yet the variance of their sum is all of H.
        _, firsts, parts = np.unique(strata.index * shape[1] + spells, True, True)
        sums = _sums(parts, weighted)
        shares = sums / np.bincount(strata.index, weight)[strata.index[firsts], None]
        between = _products(areas[firsts], sums, shares, n_areas)
        return cls(scores.swapaxes(1, 2), information, between, floor)

    @cached_property
    def information(self) -> Array:
        return self.information_by_spell.sum(axis=1)

    @cached_property
    def estimates(self) -> SiteEstimates:
        """The same as z_i = R_i s_i + N(0, I), with R_i' R_i = H_i and R_i' z_i the score."""
        values, vectors = np.linalg.eigh(self.information)
        seen = values > self.floor
        roots = np.sqrt(np.where(seen, values, 1.0))
        turned = np.einsum("iab,ia->ib", vectors, self.by_spell.sum(axis=2))
        return SiteEstimates(
            (vectors * (seen * roots)[:, None]).swapaxes(1, 2), seen * turned / roots
        )

    def less(self, departures: Array) -> Array:
        """Return the scores by spell at these s_i."""
        expected = self.information_by_spell @ departures[:, None, :, None]
        return self.by_spell - expected[..., 0].swapaxes(1, 2)

    def discounted(self, dispersion: Array) -> Self:
        """Return the scores of areas whose variance is ``dispersion`` times the model's."""
        factor = 1 / dispersion[:, None, None]
        return replace(
            self,
            by_spell=factor * self.by_spell,
            information_by_spell=factor[..., None] * self.information_by_spell,
            between_spells=factor * self.between_spells,
            floor=self.floor / dispersion.max(),
        )


def _spells(keys: Array) -> Array:
    """Return each row's spell, which is as long as the bandwidth of a sandwich."""
    times, ranks = np.unique(steps_of(keys), return_inverse=True)
    n_spells = min(max(len(times) // BANDWIDTH, LEAST_WINDOWS), _MOST_SPELLS, len(times))
    return ranks * n_spells // len(times)


def _is_nested(inner: Array, outer: Array) -> bool:
    example = np.zeros(inner.max() + 1, outer.dtype)
    example[inner] = outer
    return np.array_equal(example[inner], outer)


def _sums(codes: Array, columns: Array, size: int = 0) -> Array:
    return np.column_stack([np.bincount(codes, column, size) for column in columns.T])


def _products(codes: Array, first: Array, second: Array, size: int) -> Array:
    """Return first' second over the rows of each code, as symmetric matrices."""
    products = np.stack([_sums(codes, column[:, None] * second, size) for column in first.T], 1)
    return (products + products.swapaxes(1, 2)) / 2


def _rescaled(by_spell: Array, whole: Array) -> Array:
    """Return matrices that add up to ``whole``, of which each spell has its share of the trace."""
    traces = np.einsum("isaa->is", by_spell)
    shares = traces / traces.sum(axis=1, keepdims=True).clip(1e-300)
    return shares[..., None, None] * whole[:, None]
