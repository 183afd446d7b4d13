"""Starting points for the lag weights, whose likelihood often has several modes."""

import numpy as np
from scipy import linalg

from .._terms.blocks import CurveBlock
from .._typing import Array
from .likelihood import Point
from .problem import Problem, Start, log_lambda_for

Weights = list[Array]  # one unit vector for each lag term
_SMALL_SLOPE, _SMALL_CURVATURE = 1e-6, 1e-12
_DIRECTION_DF = 2.0


def _unit(vector: Array, flat: Array) -> Array:
    """Return ``vector`` at unit length, on the side of the flat weights."""
    length = np.linalg.norm(vector)
    return vector / np.copysign(length, vector @ flat) if length > 0 else flat


def _without_curves(problem: Problem, point: Point) -> Array:
    """Return the coefficients with every f flat, at the level that it had on average."""
    coef, likelihood = point.coef.copy(), problem.likelihood
    for curve in problem.curves:
        coef[problem.slices[curve]] = 0.0
    flat = likelihood.linear_predictor(likelihood.evaluate(coef, point.psi))
    shift = likelihood.linear_predictor(point) - flat
    coef[problem.slices[0]] += np.average(shift, weights=likelihood.outcome.weight)
    return coef


class Starts:
    """Makes starts that keep the covariates' fit from ``base`` and change the lag weights."""

    def __init__(self, problem: Problem, base: Start) -> None:
        self.problem, self.parameters = problem, base.parameters
        self.coef = _without_curves(problem, base.expansion.point)

    def shape(self, name: str) -> Weights:
        return [self.problem.lag_block(term).shapes[name] for term in self.problem.lag_terms]

    def random(self, rng: np.random.Generator) -> Weights:
        """Return smooth random weights: normal coordinates that shrink with their roughness."""
        weights = []
        for flat in self.shape("flat"):
            decay = (1.0 + np.arange(len(flat))) ** -rng.uniform(0.5, 2.0)
            weights.append(_unit(rng.normal(size=len(flat)) * decay, flat))
        return weights

    def at(self, weights: Weights) -> Start:
        """Fit the linear coefficients at these weights, with moderate smoothing of w and f."""
        problem, likelihood = self.problem, self.problem.likelihood
        coef = self.coef.copy()
        for term, vector in zip(problem.lag_terms, weights, strict=True):
            coef[problem.slices[term.lag]] = vector
        expansion = likelihood.expand_at(coef, self.parameters[-1])
        parameters = problem.moderate_smoothing(expansion, self.parameters, problem.curves)
        precision = problem.criterion.precision(parameters)
        expansion = problem.finder.held_step(expansion, precision)
        lags = [term.lag for term in problem.lag_terms]
        parameters = problem.moderate_smoothing(expansion, parameters, lags)
        return Start(expansion, np.clip(parameters, problem.box.lower, problem.box.upper))


class ScoreDirections:
    """Weights that the data suggest, all from one pass in which every f is a nearly flat parabola.

    The Gauss-Newton system is then that of the linear distributed lag model, and the
    second-order part holds the residuals' covariance with each pair of lag integrals.
    """

    def __init__(self, starts: Starts) -> None:
        self.problem = problem = starts.problem
        self.flat, likelihood = starts.shape("flat"), problem.likelihood
        self.lags = lags = problem.finder.spheres.mask[: likelihood.n_core] > 0
        coef, held = starts.coef.copy(), lags.copy()
        precision = problem.criterion.precision(starts.parameters)
        for index in problem.curves:
            held[problem.slices[index]] = True
        null = likelihood.expand_at(coef, starts.parameters[-1])
        system = problem.finder.held_system(null, precision, held)
        coef += system.solve(null.gradient - precision * coef)
        for index in problem.curves:
            curve = problem.blocks[index]
            assert isinstance(curve, CurveBlock)
            x = np.arange(len(curve.basis)) - 1.0 - curve.lag.origin
            with_level = np.column_stack([curve.basis, np.ones(len(x))])
            parabola = np.linalg.solve(with_level, _SMALL_SLOPE * x + _SMALL_CURVATURE * x**2)
            coef[problem.slices[index]] = parabola[:-1]
        expansion = likelihood.expand_at(coef, null.point.psi)
        information = expansion.information
        self.information, self.second = information.core, expansion.second
        cross = np.vstack([information.core[:, lags], information.cross[:, lags]])
        adjusted = problem.finder.held_system(expansion, precision, held).solve(cross)
        gradient = expansion.gradient - precision * coef
        self.score = expansion.gradient[: len(lags)][lags] - adjusted.T @ gradient
        self.gram = cross[: len(lags)][lags] - cross.T @ adjusted

    def _smoothed(self, gram: Array) -> Array:
        """Return ``gram`` of all lag coefficients, with penalties that smooth each term."""
        diagonal, precision = np.zeros((2, len(self.lags)))
        diagonal[self.lags] = np.maximum(gram.diagonal(), 1e-12 * np.abs(gram).max() + 1e-200)
        for term in self.problem.lag_terms:
            run = self.problem.slices[term.lag]
            precision[run] = 1e-6 * diagonal[run].max()
            for penalty in self.problem.lag_block(term).penalties:
                ratios = diagonal[run][penalty > 0] / penalty[penalty > 0]
                precision[run] += np.exp(log_lambda_for(ratios, _DIRECTION_DF)) * penalty
        whole = np.diag(precision)
        whole[np.ix_(self.lags, self.lags)] += gram
        return whole

    def linear(self) -> Weights:
        """Return the weights of a linear distributed lag model."""
        matrix = self._smoothed(self.gram)[np.ix_(self.lags, self.lags)]
        solution = np.zeros(len(self.lags))
        solution[self.lags] = linalg.lstsq(matrix, self.score, check_finite=False)[0]
        terms = zip(self.problem.lag_terms, self.flat, strict=True)
        return [_unit(solution[self.problem.slices[term.lag]], flat) for term, flat in terms]

    def quadratic(self) -> Weights:
        """Return the weights along which the outcome bends most: principal Hessian directions.

        They find a U-shaped f, which a linear model cannot see (Li, 1992, JASA 87, 1025-1039).
        """
        gram = self.information[np.ix_(self.lags, self.lags)]
        metric, weights = self._smoothed(gram), []
        for term, flat in zip(self.problem.lag_terms, self.flat, strict=True):
            run = self.problem.slices[term.lag]
            bend = self.second[run, run]
            values, vectors = linalg.eigh(bend, metric[run, run], check_finite=False)
            weights.append(_unit(vectors[:, np.abs(values).argmax()], flat))
        return weights
