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

from .._common.aliases import Array
from .._design import Design
from .._fitting import Estimate
from .._frame.exposure import noted_axis
from .._pooling.meta_regression import SiteEstimates
from .._solver.covariance import BANDWIDTH, LEAST_WINDOWS, score_terms
from .._solver.likelihood import series_of, steps_of
from .._terms import PERIOD_DAYS, ProcessBlock, StrataBlock, of_kind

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
    between_spells : ndarray of shape (k, k)
        The covariances of an area's scores in different spells, summed over all. An intercept that
        spans several spells gives them a little.
    floor : float
        Information up to this is rounding error.
    """

    by_spell: Array
    information_by_spell: Array
    between_spells: Array
    floor: float

    @classmethod
    def of(
        cls, estimate: Estimate, columns: Array, areas: Array, held: Array, by_year: bool = False
    ) -> Self:
        """Add up the rows of a fit whose offset has the departures ``held``, of shape (n, k).

        With ``by_year``, an area's rows are only compared within a year, or a spell if that is
        longer. That loses some information, but no trend of the area's own can then count.
        """
        working, blocks = estimate.solution.working, list(estimate.design.blocks.values())
        (block,), processes = of_kind(StrataBlock, blocks), of_kind(ProcessBlock, blocks)
        strata, weight, (spells, years) = block.index, working.weight, _spells(estimate.design)
        (n_areas, k), n_spells = held.shape, len(years)
        floor = _ABSORBED * float(weight @ (columns**2).sum(axis=1)) / n_areas

        # 1. Take out of the columns what is the area's own. Its own process follows any trend.
        has_process = bool(processes) and _is_nested(series_of(processes[0].keys), areas)
        if has_process:
            scaled = working.inflation * weight[:, None] * columns
            net = columns - working.likelihood.latent_fit(working.point, scaled)
            terms = score_terms(working, net)
        else:
            if by_year:
                _, strata = np.unique(strata * n_spells + years[spells], return_inverse=True)
            means = _sums(strata, weight[:, None] * columns) / np.bincount(strata, weight)[:, None]
            net = columns - means[strata]
            terms = working.score[:, None] * net

        # 2. Add up by area and spell. A process also has a prior, which adds to the information.
        cells, weighted = areas * n_spells + spells, weight[:, None] * net
        information = _products(cells, weighted, net, n_areas * n_spells)
        information = information.reshape(n_areas, n_spells, k, k)
        if has_process:
            information = _rescaled(information, _products(areas, weighted, columns, n_areas))
        scores = _sums(cells, terms, n_areas * n_spells).reshape(n_areas, n_spells, k)
        scores += (information @ held[:, None, :, None])[..., 0]

        # 3. With c the weighted sum of X over a stratum's rows in a spell, that spell's score has
        #    variance H - c c' / (the stratum's weight). Yet the variance of their sum is all of H.
        _, firsts, parts = np.unique(strata * n_spells + spells, True, True)
        sums = _sums(parts, weighted)
        between = sums.T @ (sums / np.bincount(strata, weight)[strata[firsts], None])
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
            floor=self.floor / dispersion.max(),
        )


def _spells(design: Design) -> tuple[Array, Array]:
    """Return each row's spell, as long as a sandwich's bandwidth, and each spell's year from 0."""
    times, ranks = np.unique(steps_of(design.keys), return_inverse=True)
    n_spells = min(max(len(times) // BANDWIDTH, LEAST_WINDOWS), _MOST_SPELLS, len(times))
    of_times = np.arange(len(times)) * n_spells // len(times)

    axis = noted_axis(design.rows.table)
    days = 1.0 if axis is None else axis.grid.days or 1.0  # in a step; one, if that is not known
    middles = np.bincount(of_times, times - times[0]) / np.bincount(of_times)
    _, years = np.unique(middles * days // PERIOD_DAYS["year"], return_inverse=True)
    return of_times[ranks], years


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
