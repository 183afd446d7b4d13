"""Starting points for the lag weights, whose likelihood often has several modes."""

import numpy as np
from scipy import linalg

from .._typing import Array
from .._terms.blocks import CurveBlock
from .likelihood import Point
from .problem import Problem, Start, log_lambda_for

Weights = list[Array]  # one unit vector for each lag term


def _unit(vector: Array, fallback: Array) -> Array:
    length = np.linalg.norm(vector)
    if not length > 0:
        return fallback
    return vector / length * (1.0 if vector @ fallback >= 0 else -1.0)


def _without_curves(problem: Problem, point: Point) -> Array:
    """Return the coefficients with every f flat, at the level that it had on average."""
    coef = point.coef.copy()
    for term in problem.lag_terms:
        for curve in term.curves:
            coef[problem.slices[curve]] = 0.0
    likelihood = problem.likelihood
    flat = likelihood.linear_predictor(likelihood.evaluate(coef, point.psi))
    shift = likelihood.linear_predictor(point) - flat
    coef[problem.slices[0]] += np.average(shift, weights=likelihood.outcome.weight)
    return coef


class Starts:
    """Makes starts that keep the covariates' fit from ``base`` and change the lag weights."""

    def __init__(self, problem: Problem, base: Start) -> None:
        self.problem, self.parameters = problem, base.parameters
        self.coef = _without_curves(problem, base.expansion.point)

    def shape(self, index: int) -> Weights:
        return [self.problem.lag_block(term).shapes[index] for term in self.problem.lag_terms]

    def random(self, rng: np.random.Generator) -> Weights:
        """Return smooth random weights: normal coordinates that shrink with their roughness."""
        weights = []
        for flat in self.shape(0):
            decay = (1.0 + np.arange(len(flat))) ** -rng.uniform(0.5, 2.0)
            weights.append(_unit(rng.normal(size=len(flat)) * decay, flat))
        return weights

    def linear_model(self, dfs: tuple[float, ...]) -> list[Weights]:
        """Return the weights of distributed lag models with these degrees of freedom.

        With every f a faint straight line, the Gauss-Newton system is that of the linear model.
        """
        problem, likelihood = self.problem, self.problem.likelihood
        coef, slope = self.coef.copy(), 1e-6
        precision = problem.criterion.precision(self.parameters)
        for term in problem.lag_terms:
            for index in term.curves:
                curve = problem.blocks[index]
                assert isinstance(curve, CurveBlock)
                line = np.arange(len(curve.basis)) - 1.0 - curve.lag.origin
                coef[problem.slices[index]] = slope * linalg.lstsq(curve.basis, line)[0]
        expansion = likelihood.expand(likelihood.evaluate(coef, self.parameters[-1]))
        lags = problem.finder.spheres.mask[: likelihood.n_core] > 0
        held = lags.copy()
        for term in problem.lag_terms:
            for index in term.curves:
                held[problem.slices[index]] = True
        system = problem.finder.held_system(expansion, precision, held)
        information = expansion.information
        cross = np.vstack([information.core[:, lags], information.cross[:, lags]])
        adjusted = system.solve(cross)
        gradient = expansion.gradient - precision * coef
        score = (expansion.gradient[: len(lags)][lags] - adjusted.T @ gradient) / slope
        gram = (cross[: len(lags)][lags] - cross.T @ adjusted) / slope**2
        return [self._ridge_weights(gram, score, lags, df) for df in dfs]

    def _ridge_weights(self, gram: Array, score: Array, lags: Array, df: float) -> Weights:
        problem = self.problem
        diagonal, precision = np.zeros((2, len(lags)))
        diagonal[lags] = np.maximum(gram.diagonal(), 1e-12 * np.abs(gram).max() + 1e-300)
        for term in problem.lag_terms:
            run, block = problem.slices[term.lag], problem.lag_block(term)
            precision[run] = 1e-6 * diagonal[run].max()
            for penalty in block.penalties:
                precision[run] += np.exp(log_lambda_for(diagonal[run], penalty, df)) * penalty
        solution = np.zeros(len(lags))
        solution[lags] = linalg.lstsq(gram + np.diag(precision[lags]), score)[0]
        return [
            _unit(solution[problem.slices[term.lag]], flat)
            for term, flat in zip(problem.lag_terms, self.shape(0), strict=True)
        ]

    def at(self, weights: Weights) -> Start:
        """Fit the linear coefficients at these weights, with moderate smoothing of w and f."""
        problem, likelihood = self.problem, self.problem.likelihood
        coef = self.coef.copy()
        for term, vector in zip(problem.lag_terms, weights, strict=True):
            coef[problem.slices[term.lag]] = vector
        expansion = likelihood.expand(likelihood.evaluate(coef, self.parameters[-1]))
        curves = [index for term in problem.lag_terms for index in term.curves]
        parameters = problem.moderate_smoothing(expansion, self.parameters, curves)
        precision = problem.criterion.precision(parameters)
        expansion = problem.finder.solve(expansion, precision, 0.5, True).expansion
        lags = [term.lag for term in problem.lag_terms]
        return Start(expansion, problem.moderate_smoothing(expansion, parameters, lags))
