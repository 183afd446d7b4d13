"""Starts for the whole model from given lag weights, for terms that are not screened."""

from collections.abc import Sequence

import numpy as np

from ..._common.aliases import Array
from ..optimize import LagBlocks, Problem, Start
from .screen import SingleIndexModel

# An offset model only suggests starting weights, so a sample of this many rows will do. It bounds
# the time and the memory that the model takes.
MAX_OFFSET_ROWS = 50_000
_INTERCEPT = 0  # its position among the blocks
_TINY = 1e-300  # keeps a level without weight from a division by zero


class Starts:
    """Starts that change the weights of ``terms``, by default all, and keep the rest of ``base``.

    Attributes
    ----------
    coef : ndarray of shape (n_coef,)
        The coefficients of ``base``, with each f of these terms flat.
    effect : ndarray of shape (n_rows,)
        What those f added to the linear predictor.
    mean_effect : float
        Its mean, which goes to the intercept unless strata take its place.
    """

    def __init__(self, problem: Problem, base: Start, terms: list[LagBlocks] | None = None) -> None:
        self.problem, self.base, self.terms = problem, base, terms or problem.lag_terms
        self.curves = [curve for term in self.terms for curve in term.curves]
        likelihood, before = problem.likelihood, base.expansion.point.coef
        self.coef = before.copy()
        for curve in self.curves:
            self.coef[problem.slices[curve]] = 0.0
        self.effect = likelihood.fixed_predictor(before) - likelihood.fixed_predictor(self.coef)
        self.mean_effect = np.average(self.effect, weights=likelihood.outcome.weight)
        if not problem.has_strata:
            self.coef[problem.slices[_INTERCEPT]] += self.mean_effect

    def shape(self, name: str) -> list[Array]:
        """Return the weights of each term that have a named shape, such as "decay"."""
        return [self.problem.lag_block(term).shapes[name] for term in self.terms]

    def offset_models(self) -> list[SingleIndexModel]:
        """Return a crude model of each term, with one f and all other terms as an offset.

        Unlike a screen it profiles out only an intercept, so G = W1 / sqrt(1'W1).
        """
        problem, point = self.problem, self.base.expansion.point
        all_weights = problem.likelihood.by_row(point, "weight")
        # The score of each row, as it would be with these terms flat.
        score = problem.likelihood.by_row(point, "score")
        score = score + all_weights * (self.effect - self.mean_effect)
        models = []
        for term in self.terms:
            rows = problem.rows_of(term)
            if len(rows) > MAX_OFFSET_ROWS:  # at random, since a stride could meet a cycle
                rng = np.random.default_rng(0)
                rows = np.sort(rng.choice(rows, MAX_OFFSET_ROWS, replace=False))
            weight, integrals = all_weights[rows], problem.lag_block(term).integrals(rows)
            total = weight.sum() + _TINY
            centred = score[rows] - weight * (score[rows].sum() / total)
            factor = weight / total**0.5
            models.append(SingleIndexModel(problem, term, integrals, weight, centred, factor))
        return models

    def at(self, weights: Sequence[Array]) -> Start:
        """Return the start at these weights, which are one unit vector for each term."""
        problem, coef, parameters = self.problem, self.coef.copy(), self.base.parameters
        for term, vector in zip(self.terms, weights, strict=True):
            coef[problem.slices[term.lag]] = vector
        expansion = problem.expand_at(coef, parameters, self.base.expansion.point)

        # 1. Smooth each f moderately, and fit all but the weights by one Newton step.
        parameters = problem.moderate_smoothing(expansion, parameters, self.curves)
        expansion = problem.finder.held_step(expansion, problem.criterion.precision(parameters))

        # 2. Only now that f has a slope do the data say anything of w. Smooth that moderately too.
        lags = [term.lag for term in self.terms]
        parameters = problem.moderate_smoothing(expansion, parameters, lags)
        return Start(expansion, np.clip(parameters, problem.box.lower, problem.box.upper))
