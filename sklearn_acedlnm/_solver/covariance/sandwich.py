"""The sandwich covariance, which allows for serial correlation (Newey and West 1987)."""

from dataclasses import replace

import numpy as np

from ..._jit import kernel
from ..._typing import Array
from ..algebra import diagonals, flat, transposed
from ..likelihood import WorkingModel, series_of
from .blocked import Covariance
from .innovations import coefficient_score_terms

BANDWIDTH = 30  # steps
LEAST_WINDOWS = 10  # with fewer times than this many bandwidths, the bandwidth shrinks
_SLAB = 1024  # windows at a time


@kernel
def _window_sums(
    scores: Array, order: Array, entered: Array, left: Array, roots: Array, out: Array
) -> None:
    """Write each window's sum times its root; it holds the rows ``order[left:entered]``."""
    running, first, stop = np.zeros(scores.shape[1]), left[0], left[0]
    for k in range(len(roots)):
        for i in range(stop, entered[k]):
            for j in range(len(running)):
                running[j] += scores[order[i], j]
        for i in range(first, left[k]):
            for j in range(len(running)):
                running[j] -= scores[order[i], j]
        first, stop = left[k], entered[k]
        for j in range(len(running)):
            out[k, j] = roots[k] * running[j]


def bartlett_gram(keys: Array, scores: Array, bandwidth: int) -> Array:
    """Return the sum over pairs of rows of their product, weighted by 1 - distance / bandwidth.

    That is the Gram matrix of the sums in a moving window, which change only where a row enters
    or leaves it.
    """
    order, scores = np.argsort(keys, kind="stable"), np.ascontiguousarray(scores)
    keys = keys[order]
    edges = np.sort(np.concatenate([keys, keys + bandwidth]), kind="stable")
    lengths = np.diff(edges)
    edges, roots = edges[:-1][lengths > 0], np.sqrt(lengths[lengths > 0] / bandwidth)
    entered, left = (np.searchsorted(keys, edges - lag, "right") for lag in (0, bandwidth))
    roots[entered == left] = 0.0  # a long gap would magnify the rounding error of an empty sum
    gram, space = np.zeros((scores.shape[1],) * 2), np.empty((_SLAB, scores.shape[1]))
    for first in range(0, len(roots), _SLAB):
        run = slice(first, first + _SLAB)
        windows = space[: len(roots[run])]
        _window_sums(scores, order, entered[run], left[run], roots[run], windows)
        gram += windows.T @ windows
    return gram


class _Meat:
    """Adds up `bartlett_gram` over ``clusters``, holding rows only until their cluster is whole."""

    def __init__(self, keys: Array, clusters: Array, bandwidth: int) -> None:
        self.keys, self.clusters, self.bandwidth = keys, clusters, bandwidth
        self.missing = np.bincount(clusters)
        self.waiting: list[tuple[Array, Array]] = []

    def add(self, rows: Array, scores: Array) -> Array | float:
        """Take more rows, and return the part of the meat that they complete."""
        self.waiting.append((rows, scores))
        np.subtract.at(self.missing, self.clusters[rows], 1)
        if self.missing[self.clusters[rows]].all():
            return 0.0
        whole = [self.missing[self.clusters[rows]] == 0 for rows, _ in self.waiting]
        pairs = list(zip(self.waiting, whole, strict=True))
        self.waiting = [(rows[~w], scores[~w]) for (rows, scores), w in pairs if not w.all()]
        keys = np.concatenate([self.keys[rows[w]] for (rows, _), w in pairs])
        scores = np.concatenate([scores if w.all() else scores[w] for (_, scores), w in pairs])
        return bartlett_gram(keys, scores, self.bandwidth)


def sandwich_covariance(
    working: WorkingModel, model: Covariance, keys: Array, edf: float
) -> Covariance:
    """Return V (meat + penalties) V, for the posterior covariance V in ``model``.

    The penalties' part makes it agree with V when the model holds. Apart from what they owe to
    the core, levels of ``by`` count as independent, and a large factor keeps the model's noise.
    """
    layout, keys = working.likelihood.layout, np.asarray(keys, dtype=np.int64)
    pattern, regression, n_core = layout.pattern, model.regression, layout.n_core
    bandwidth = int(np.clip(len(np.unique(keys)) // LEAST_WINDOWS, 1, BANDWIDTH))
    series = series_of(keys)
    groups = None if layout.partition.diagonal else layout.partition.of_rows

    # The columns are the core's scores with the groups eliminated, then those of a row's group.
    n_own = 0 if groups is None else pattern.n_slots
    own = np.broadcast_to(np.eye(pattern.n_slots, n_own), (*regression.shape[:2], n_own))
    columns = pattern.join(np.eye(n_core, n_core + n_own), np.concatenate([-regression, own], 2))
    whole, meat = _Meat(keys, series, bandwidth), np.zeros((n_core, n_core))
    if groups is not None:
        apart = _Meat(keys, groups - groups.min(), bandwidth)
        group_meats = np.zeros((pattern.n_groups, n_core + n_own, n_core + n_own))
    for rows, scores in coefficient_score_terms(working, columns):
        meat += whole.add(rows, scores[:, :n_core])
        if groups is not None:
            part, group = apart.add(rows, scores), groups[rows[0]]
            if 0 <= group < pattern.n_groups:
                group_meats[group] += part

    # Residuals are too small by the degrees of freedom, and add up to zero over all windows.
    n_rows = len(keys)
    share = bartlett_gram(keys, np.ones((n_rows, 1)), bandwidth)[0, 0] / n_rows**2
    correction = n_rows / max(n_rows - edf, 1.0) / (1 - min(share, 0.5))

    penalty = working.system.added / working.inflation
    shrunk = pattern.grouped(penalty)[..., None] * regression
    meat = correction * meat + np.diag(penalty[:n_core]) + flat(regression).T @ flat(shrunk)
    sandwich = replace(model, core=model.core @ meat @ model.core)
    if groups is not None:
        group_meats = correction * group_meats[:, n_core:]
        diagonals(group_meats[..., n_core:])[...] += pattern.grouped(penalty)
        sandwich.within = model.within @ group_meats[..., n_core:] @ transposed(model.within)
        sandwich.with_core = model.within @ (group_meats[..., :n_core] - shrunk) @ model.core
    return sandwich
