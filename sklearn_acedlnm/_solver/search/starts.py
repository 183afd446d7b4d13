"""Starting values for the lag weights, whose likelihood often has several modes.

The `starting_weights` are smooth. Rough weights that single out a few extreme days can have a
higher LAML, but they describe those days and not the exposure. So `matched_filters` serve only
to report such a mode, or to improve on a fit that has no outliers left.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.linalg import lapack

from ..._terms import LagBlock
from ..._typing import Array
from ..optimize import START_DF, LagBlocks, Problem, Start, log_lambda_for
from .single_index import SingleIndexModel

Weights = list[Array]  # one unit vector for each lag term
MAX_OFFSET_ROWS = 50_000
FILTER_DF = 6.0


def _unit(vector: Array, lag: LagBlock) -> Array:
    """Return ``vector`` at unit length, on the side of the flat weights."""
    length, flat = np.linalg.norm(vector), lag.shapes["flat"]
    return vector / np.copysign(length, vector @ flat) if length > 0 else flat


def _covariance_root(model: SingleIndexModel, factor: Array, df: float) -> Array:
    """Return R, where RR' is the covariance of a distributed lag model smoothed to ``df``."""
    lag, nuisance = model.lag, factor.T @ model.integrals[:, : model.n_lag]
    gram = model.gram - nuisance.T @ nuisance
    diagonal = np.maximum(gram.diagonal(), 1e-12 * np.abs(gram).max() + 1e-200)
    precision = np.full(lag.size, 1e-6 * diagonal.max())
    for penalty in lag.penalties:
        ratios = diagonal[penalty > 0] / penalty[penalty > 0]
        precision += np.exp(log_lambda_for(ratios, df)) * penalty
    values, vectors, _ = lapack.dsyevd(gram + np.diag(precision))
    return vectors / np.sqrt(np.maximum(values, precision.min()))


def matched_filters(model: SingleIndexModel, rows: Iterable[int]) -> Iterator[Array]:
    """Yield, for each row, the weights under which it stands out most from the others."""
    integrals, total = model.integrals[:, : model.n_lag], model.weight.sum()
    root = _covariance_root(model, model.weight[:, None] / np.sqrt(total), FILTER_DF)
    mean = model.weight @ integrals / total
    for row in rows:
        yield _unit(root @ ((integrals[row] - mean) @ root), model.lag)


def starting_weights(model: SingleIndexModel, seed: int | list[int]) -> Iterator[Array]:
    """Yield six deterministic starts, the most often useful first, and then random ones."""
    lag, integrals = model.lag, model.integrals[:, : model.n_lag]
    yield lag.shapes["decay"]
    yield lag.shapes["flat"]

    score, factor = model.linear, model.factor
    root = _covariance_root(model, factor, START_DF)
    linear = root @ (score @ integrals @ root)
    yield _unit(linear, lag)  # the weights of a linear distributed lag model

    # The principal Hessian direction finds a U-shaped f (Li, 1992, JASA 87, 1025-1039).
    fitted = integrals @ linear
    residual = score - model.weight * fitted + factor @ (fitted @ factor)
    curvature = root.T @ model.weighted_gram(residual) @ root
    values, vectors, _ = lapack.dsyevd(curvature)
    yield _unit(root @ vectors[:, np.abs(values).argmax()], lag)

    yield lag.shapes["rebound"]
    yield lag.shapes["immediate"]
    rng = np.random.default_rng(seed)
    while True:  # normal coordinates that shrink with their roughness
        decay = (1.0 + np.arange(lag.size)) ** -rng.uniform(0.5, 2.0)
        yield _unit(rng.normal(size=lag.size) * decay, lag)


class Starts:
    """Starts for the whole model, which change the weights of ``terms`` and keep the rest."""

    def __init__(self, problem: Problem, base: Start, terms: list[LagBlocks] | None = None) -> None:
        self.problem, self.base, self.terms = problem, base, terms or problem.lag_terms
        self.curves = [curve for term in self.terms for curve in term.curves]
        # Every f starts flat, at the level that it had on average.
        likelihood, before = problem.likelihood, base.expansion.point.coef
        self.coef = before.copy()
        for curve in self.curves:
            self.coef[problem.slices[curve]] = 0.0
        self.effect = likelihood.fixed_predictor(before) - likelihood.fixed_predictor(self.coef)
        self.level = np.average(self.effect, weights=likelihood.outcome.weight)
        self.coef[problem.slices[0]] += 0.0 if problem.has_strata else self.level

    def shape(self, name: str) -> Weights:
        return [self.problem.lag_block(term).shapes[name] for term in self.terms]

    def offset_models(self) -> list[SingleIndexModel]:
        """Return a crude model of each term, with one f and all other terms as an offset."""
        problem, point = self.problem, self.base.expansion.point
        weight = problem.likelihood.by_row(point, "weight")
        score = problem.likelihood.by_row(point, "score") + weight * (self.effect - self.level)
        models = []
        for term in self.terms:
            rows = problem.rows_of(term)
            if len(rows) > MAX_OFFSET_ROWS:  # at random, since a stride could meet a cycle
                rows = np.sort(np.random.default_rng(0).choice(rows, MAX_OFFSET_ROWS, False))
            own, integrals = weight[rows], problem.lag_block(term).integrals(rows)
            total = own.sum() + 1e-300
            centred = score[rows] - own * (score[rows].sum() / total)
            models.append(
                SingleIndexModel(problem, term, integrals, own, centred, own / total**0.5)
            )
        return models

    def at(self, weights: Weights) -> Start:
        """Fit the linear coefficients at these weights, with moderate smoothing of w and f."""
        problem, coef, parameters = self.problem, self.coef.copy(), self.base.parameters
        for term, vector in zip(self.terms, weights, strict=True):
            coef[problem.slices[term.lag]] = vector
        expansion = problem.expand_at(coef, parameters, self.base.expansion.point)
        parameters = problem.moderate_smoothing(expansion, parameters, self.curves)
        expansion = problem.finder.held_step(expansion, problem.criterion.precision(parameters))
        lags = [term.lag for term in self.terms]
        parameters = problem.moderate_smoothing(expansion, parameters, lags)
        return Start(expansion, np.clip(parameters, problem.box.lower, problem.box.upper))
