"""The sandwich covariance, which allows for serial correlation (Newey and West 1987).

With V the model's posterior covariance, S the penalty and u_i the term of row i in the score,

    sandwich = V (c meat + S) V,    meat = sum_ij max(1 - |t_i - t_j| / bandwidth, 0) u_i u_j',

where c corrects for small samples. S makes it agree with V when the model holds. ``keys`` are the
times t, numbered so that different series lie further apart than any bandwidth. To cluster by
series instead, give all rows of a series the same time.

Where series share their shocks, the meat also has products between series (`shared_shocks`), and S
has products between the levels of ``by`` (`shared_prior`). With such levels, both are kept as a
root R, which adds R R'. It has few columns, so the cost stays linear in the rows and in the levels.
"""

from dataclasses import replace

import numpy as np

from ..._common.aliases import Array
from ..._terms import Block
from ..algebra import diagonals, flat, transposed
from ..latent import kalman
from ..likelihood import WorkingModel, series_of, steps_of
from .bandwidth import BANDWIDTH, bandwidth_for, kept_share
from .bartlett import bartlett_gram
from .blocked import Covariance
from .innovations import RowsWithMatrix, coefficient_score_terms
from .over_series import OverSeries
from .shared_prior import split_penalty
from .shared_shocks import shared_weight


class _Meat:
    """Adds up `bartlett_gram` over ``clusters``, holding rows only until their cluster is whole."""

    def __init__(self, keys: Array, clusters: Array, bandwidth: int) -> None:
        self.keys, self.clusters, self.bandwidth = keys, clusters, bandwidth
        self.missing = np.bincount(clusters)  # by cluster, the rows that are yet to come
        self.waiting: list[RowsWithMatrix] = []
        # Where each cluster lies at one time, as a cohort's people do, only its sum need be held.
        one_key = np.zeros(len(self.missing), keys.dtype)
        one_key[clusters] = keys
        self.sums_suffice = bool((one_key[clusters] == keys).all())
        self.sums = np.zeros((0, 0))

    def _merged(self, rows: Array, scores: Array) -> RowsWithMatrix:
        """Add up the rows that share a key, as thousands of areas may. One stands for them all."""
        _, firsts, codes = np.unique(self.keys[rows], return_index=True, return_inverse=True)
        if 2 * len(firsts) > len(rows):
            return rows, scores
        sums = np.zeros((len(firsts), scores.shape[1]))
        kalman.add_weighted(codes, np.ones(len(rows)), np.ascontiguousarray(scores), sums)
        return rows[firsts], sums

    def add(self, rows: Array, scores: Array) -> Array | float:
        """Take more rows, and return the part of the meat that they complete."""
        own = self.clusters[rows]
        np.subtract.at(self.missing, own, 1)
        if self.sums_suffice:
            if not self.sums.size:
                self.sums = np.zeros((len(self.missing), scores.shape[1]))
            kalman.add_weighted(own, np.ones(len(own)), np.ascontiguousarray(scores), self.sums)
            whole = self.sums[np.unique(own[self.missing[own] == 0])]
            return whole.T @ whole
        self.waiting.append(self._merged(rows, scores))
        if self.missing[own].all():
            return 0.0
        waiting, self.waiting = self.waiting, []
        ready_keys, ready_scores = [], []
        for held_rows, held_scores in waiting:
            ready = self.missing[self.clusters[held_rows]] == 0
            ready_keys.append(self.keys[held_rows[ready]])
            if ready.all():
                ready_scores.append(held_scores)
            else:
                ready_scores.append(held_scores[ready])
                self.waiting.append((held_rows[~ready], held_scores[~ready]))
        return bartlett_gram(
            np.concatenate(ready_keys), np.concatenate(ready_scores), self.bandwidth
        )


def sandwich_covariance(
    working: WorkingModel, model: Covariance, blocks: list[Block], keys: Array, edf: Array
) -> Covariance:
    """Return the sandwich, for the posterior covariance V in ``model``.

    ``edf`` has each coefficient's degrees of freedom. The levels of a large factor keep the model's
    noise. Levels of ``by`` are independent, but for what they owe to the core and to shared shocks.
    """
    layout, keys = working.likelihood.layout, np.asarray(keys, dtype=np.int64)
    pattern, regression, n_core = layout.pattern, model.regression, layout.n_core
    bandwidth = bandwidth_for(len(np.unique(keys)))
    # The level of ``by`` of each row, if the groups are such levels.
    levels = None if layout.partition.diagonal else layout.partition.of_rows
    shared = shared_weight(working, blocks, keys)

    # 1. Choose the scores. First come the core's with the groups eliminated, u_core - regression'
    #    u_group, and then those of the row's own level. In these V is block diagonal.
    n_own = 0 if levels is None else pattern.n_slots
    width = n_core + n_own
    own = np.broadcast_to(np.eye(pattern.n_slots, n_own), (*regression.shape[:2], n_own))
    columns = pattern.join(np.eye(n_core, width), np.concatenate([-regression, own], axis=2))

    # 2. In one pass, add up the core's meat within each series, each level's over its own rows, and
    #    the scores over all series.
    by_series, meat = _Meat(keys, series_of(keys), bandwidth), np.zeros((n_core, n_core))
    if levels is not None:
        by_level = _Meat(keys, levels - levels.min(), bandwidth)
        level_meats = np.zeros((pattern.n_groups, width, width))
    over_series = OverSeries(keys, pattern, levels) if shared else None
    for rows, scores in coefficient_score_terms(working, columns):
        meat += by_series.add(rows, scores[:, :n_core])
        if levels is not None:
            part, level = by_level.add(rows, scores), levels[rows[0]]
            if 0 <= level < pattern.n_groups:  # other rows have no coefficients of their own
                level_meats[level] += part
        if over_series:
            over_series.add(rows, scores)

    # 3. Weigh the two meats. Residuals are short by the degrees of freedom, and add up to zero.
    correction = len(keys) / max(len(keys) - edf.sum(), 1.0)
    of_within, of_all = correction * (1 - shared) / kept_share(keys, bandwidth), correction * shared

    # 4. Add the penalty in the same coordinates: the levels' own part, and a root of the rest.
    added = working.system.added / working.inflation
    penalty, root = split_penalty(blocks, layout.slices, added, working.point.coef, edf, shared)
    if root.size:
        root[:n_core] -= flat(regression).T @ flat(pattern.grouped(root))
    shrunk = pattern.grouped(penalty)[..., None] * regression
    meat = of_within * meat + np.diag(penalty[:n_core]) + flat(regression).T @ flat(shrunk)

    # 5. Apply V. Without levels, all that the series share fits into the dense core.
    if over_series and levels is None:
        meat += of_all * over_series.core_meat() + root[:n_core] @ root[:n_core].T
    sandwich = replace(model, core=model.core @ meat @ model.core, shared_weight=shared)
    if levels is None:
        return sandwich

    # 6. Do the same for each level's noise, for its covariance with the core, and for the root.
    level_meats = of_within * level_meats[:, n_core:]
    with_core, within = level_meats[..., :n_core], level_meats[..., n_core:]
    diagonals(within)[...] += pattern.grouped(penalty)
    sandwich.within = model.within @ within @ transposed(model.within)
    sandwich.with_core = model.within @ (with_core - shrunk) @ model.core
    if over_series:
        root = np.hstack([np.sqrt(of_all) * over_series.root(), root])
        of_core = model.core @ root[:n_core]
        root = pattern.join(of_core, model.within @ pattern.grouped(root) - regression @ of_core)
        # The triangular root is no larger, and shows nothing of any one period's outcomes.
        sandwich.shared_root = np.transpose(np.linalg.qr(root.T, mode="r"))
    return sandwich


def score_covariance(keys: Array, terms: Array, shared: float, longest: int = BANDWIDTH) -> Array:
    """Return the meat of the rows' ``terms`` of some scores, given the weight of shared shocks."""
    meat = bartlett_gram(keys, terms, bandwidth_for(len(keys), longest))
    if not shared:
        return meat
    steps = steps_of(keys)
    bandwidth = bandwidth_for(len(np.unique(steps)), longest)
    return (1 - shared) * meat + shared * bartlett_gram(steps, terms, bandwidth)
