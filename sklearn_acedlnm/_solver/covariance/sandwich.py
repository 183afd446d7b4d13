"""The sandwich covariance, which allows for serial correlation (Newey and West 1987).

With V the model's posterior covariance, S the penalty and u_i the term of row i in the score,

    sandwich = V (c meat + S) V,    meat = sum_ij max(1 - |t_i - t_j| / bandwidth, 0) u_i u_j',

where c corrects for small samples. S makes it agree with V when the model holds. ``keys`` are the
times t, numbered so that different series lie further apart than any bandwidth.
"""

from dataclasses import replace

import numpy as np

from ..._typing import Array
from ..algebra import diagonals, flat, transposed
from ..likelihood import WorkingModel, series_of
from .bartlett import bartlett_gram
from .blocked import Covariance
from .innovations import RowsWithMatrix, coefficient_score_terms

# In steps, so a month of daily data. A longer one would miss less of the correlation, and would
# give a noisier covariance.
BANDWIDTH = 30
LEAST_WINDOWS = 10  # with fewer times than this many bandwidths, the bandwidth shrinks
MOST_LOST_SHARE = 0.5  # the correction for the weights' own bias at most doubles the meat


class _Meat:
    """Adds up `bartlett_gram` over ``clusters``, holding rows only until their cluster is whole."""

    def __init__(self, keys: Array, clusters: Array, bandwidth: int) -> None:
        self.keys, self.clusters, self.bandwidth = keys, clusters, bandwidth
        self.missing = np.bincount(clusters)  # by cluster, the rows that are yet to come
        self.waiting: list[RowsWithMatrix] = []

    def add(self, rows: Array, scores: Array) -> Array | float:
        """Take more rows, and return the part of the meat that they complete."""
        self.waiting.append((rows, scores))
        np.subtract.at(self.missing, self.clusters[rows], 1)
        if self.missing[self.clusters[rows]].all():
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


def _small_sample_correction(keys: Array, bandwidth: int, edf: float) -> float:
    """Return c, which makes up for two ways in which the meat is too small.

    Residuals are short by the degrees of freedom. They also add up to zero, which takes from the
    meat a share equal to the mean of Bartlett's weights over all pairs of rows.
    """
    n_rows = len(keys)
    lost = bartlett_gram(keys, np.ones((n_rows, 1)), bandwidth)[0, 0] / n_rows**2
    return n_rows / max(n_rows - edf, 1.0) / (1 - min(lost, MOST_LOST_SHARE))


def sandwich_covariance(
    working: WorkingModel, model: Covariance, keys: Array, edf: float
) -> Covariance:
    """Return the sandwich, for the posterior covariance V in ``model``.

    Apart from what they owe to the core, levels of ``by`` count as independent, and the levels of
    a large factor keep the model's noise.
    """
    layout, keys = working.likelihood.layout, np.asarray(keys, dtype=np.int64)
    pattern, regression, n_core = layout.pattern, model.regression, layout.n_core
    bandwidth = int(np.clip(len(np.unique(keys)) // LEAST_WINDOWS, 1, BANDWIDTH))
    # The level of ``by`` of each row, if the groups are such levels.
    levels = None if layout.partition.diagonal else layout.partition.of_rows

    # 1. Choose the scores. First come the core's with the groups eliminated, u_core - regression'
    #    u_group, and then those of the row's own level. In these V is block diagonal.
    n_own = 0 if levels is None else pattern.n_slots
    width = n_core + n_own
    own = np.broadcast_to(np.eye(pattern.n_slots, n_own), (*regression.shape[:2], n_own))
    columns = pattern.join(np.eye(n_core, width), np.concatenate([-regression, own], axis=2))

    # 2. In one pass, add up the core's meat over the series, and each level's over its own rows.
    by_series, meat = _Meat(keys, series_of(keys), bandwidth), np.zeros((n_core, n_core))
    if levels is not None:
        by_level = _Meat(keys, levels - levels.min(), bandwidth)
        level_meats = np.zeros((pattern.n_groups, width, width))
    for rows, scores in coefficient_score_terms(working, columns):
        meat += by_series.add(rows, scores[:, :n_core])
        if levels is not None:
            part, level = by_level.add(rows, scores), levels[rows[0]]
            if 0 <= level < pattern.n_groups:  # other rows have no coefficients of their own
                level_meats[level] += part

    # 3. Correct the core's meat, add the penalty in the same coordinates, and apply V.
    correction = _small_sample_correction(keys, bandwidth, edf)
    penalty = working.system.added / working.inflation
    shrunk = pattern.grouped(penalty)[..., None] * regression
    meat = correction * meat + np.diag(penalty[:n_core]) + flat(regression).T @ flat(shrunk)
    sandwich = replace(model, core=model.core @ meat @ model.core)

    # 4. Do the same for each level's noise, and for its covariance with the core.
    if levels is not None:
        level_meats = correction * level_meats[:, n_core:]
        with_core, within = level_meats[..., :n_core], level_meats[..., n_core:]
        diagonals(within)[...] += pattern.grouped(penalty)
        sandwich.within = model.within @ within @ transposed(model.within)
        sandwich.with_core = model.within @ (with_core - shrunk) @ model.core
    return sandwich
