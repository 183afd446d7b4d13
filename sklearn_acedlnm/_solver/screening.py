"""Screen the starts of a lag term on a working model of that term alone.

The log-likelihood is taken as quadratic in the linear predictor, and all other terms are profiled
out. That leaves the precision W - WS, where S is the smoother of those terms, with any strata and
latent process. WS is replaced by a Nystrom approximation GG' (Williams and Seeger, 2001, NIPS 13)
that is exact for the current fit, the smoothest lag integrals and some of their powers.
"""

from collections.abc import Iterable
from contextlib import suppress
from itertools import islice

import numpy as np
from scipy.linalg import lapack

from .._splines.cubic import evaluate_curves
from .._terms.blocks import CurveBlock
from .._typing import Array
from .inner import NumericalFailure
from .likelihood import Point
from .problem import LagTerm, Problem, Start
from .single_index import Estimate, SingleIndexModel, padded
from .starts import matched_filter, rows_of, starting_weights
from .working import WorkingModel

N_SMOOTH_INTEGRALS = 8
SMALLEST_SHARE = 0.02  # of a direction's information; less is not worth a column of G
SEED = [0, 1]  # fixed, so that a default fit does not depend on random_state
OUTLIER_ROUGHNESS = 3.0  # how far below moderate log lambdas a start at an outlier begins
SAME_COSINE = 0.98  # weights as alike as this belong to one mode
SAME_LAML = 0.3  # unless one is higher by more than this
SAME_PATH_COSINE, SAME_LOG_LAMBDA = 0.995, 0.7  # how near two ascents must pass to be one


def scaled_deviance(problem: Problem, point: Point) -> Array:
    """Return twice the log-likelihood that a perfect fit would gain, for one of each row."""
    family, likelihood = problem.family, problem.likelihood
    mean = family.mean(likelihood.linear_predictor(point))
    deviance = family.deviance(likelihood.outcome.y, mean, point.psi)
    return deviance * np.exp(-point.psi) if family.extra == "scale" else deviance


def outlier_limit(n_rows: int) -> float:
    """Return the scaled deviance that the largest of so many rows hardly reaches by chance."""
    return (np.sqrt(2 * np.log(n_rows)) + 1.5) ** 2


def _inverse_root(matrix: Array) -> Array:
    """Return R with R' ``matrix`` R = I, without the null space."""
    values, vectors, _ = lapack.dsyevd(matrix)
    keep = values > 1e-9 * values[-1]
    return vectors[:, keep] / np.sqrt(values[keep])


def nystrom_factor(columns: Array, smoothed: Array, weight: Array) -> Array:
    """Return G, with GG' near WS on the span of ``columns``, from S ``columns``.

    ``smoothed`` act as covariates under the penalty that S implies. That is made positive, so
    that W - GG' is too, even if the rows are only some of those on which S acts.
    """
    weighted = weight[:, None] * smoothed
    gram = columns.T @ (weight[:, None] * columns)
    scale = 1 / np.sqrt(gram.diagonal() + 1e-200)
    basis = scale[:, None] * _inverse_root(gram * np.outer(scale, scale))
    explained, squares = (basis.T @ (part.T @ weighted) @ basis for part in (columns, smoothed))
    values, vectors, _ = lapack.dsyevd(0.5 * (explained + explained.T) - squares)
    root = _inverse_root(squares + (vectors * np.maximum(values, 0.0)) @ vectors.T)
    shares, vectors, _ = lapack.dsyevd(root.T @ squares @ root)
    n_kept = int((shares > SMALLEST_SHARE).sum()) | 3  # the kernels' padding is free
    return weighted @ (basis @ root @ vectors[:, ::-1][:, :n_kept])


class TermScreen:
    """The working model of one lag term, and the local maxima found on it."""

    model: SingleIndexModel

    def __init__(self, problem: Problem, term: LagTerm, base: Start) -> None:
        self.problem, self.term, self.lag = problem, term, problem.lag_block(term)
        (number,) = term.curves
        curve, coef = problem.blocks[number], base.expansion.point.coef
        assert isinstance(curve, CurveBlock)
        self.curve, self.runs = curve, (problem.slices[term.lag], problem.slices[number])
        self.own = np.searchsorted(problem.owners, [term.lag] * len(self.lag.penalties) + [number])
        self.rows = rows_of(self.lag, len(problem.likelihood.outcome.y))
        self.counts = problem.likelihood.outcome.weight[self.rows]
        self.integrals = padded(self.lag.integrals(self.rows))
        self.current = coef[self.runs[0]], base.parameters[self.own]
        position = self.integrals @ padded(self.current[0]) + self.lag.origin
        self.effect = evaluate_curves(position[None], (curve.basis @ coef[self.runs[1]])[None])[0]
        self.maxima: list[Estimate] = []
        self.iterates: list[Estimate] = []
        self.visited = np.zeros((0, self.lag.size + len(self.own)))

    def landmarks(self) -> Array:
        """Return the columns on which the Nystrom approximation is exact."""
        shapes = np.array([self.lag.shapes["decay"], self.lag.shapes["flat"], self.current[0]])
        indices = padded(shapes) @ self.integrals.T
        fast, slow, now = indices - (indices @ self.counts / self.counts.sum())[:, None]
        powers = [
            fast * fast,
            slow * slow,
            fast * slow,
            now * now,
            fast * fast * fast,
            slow * slow * slow,
        ]
        smooth = self.integrals[:, :N_SMOOTH_INTEGRALS].T
        return np.vstack([np.ones(len(now)), self.effect, smooth, *powers]).T

    def set_likelihood(self, score: Array, weight: Array, factor: Array) -> None:
        """Make the model from the score at the current fit, W and G."""
        lag, curve, box = self.lag, self.curve, self.problem.box
        linear = score + weight * self.effect - factor @ (self.effect @ factor)
        penalties = np.zeros((len(self.own), lag.size + curve.size))
        penalties[:-1, : lag.size], penalties[-1:, lag.size :] = lag.penalties, curve.penalties
        ridge = np.concatenate([self.problem.criterion.ridge[run] for run in self.runs])
        self.squared_residuals = score**2 / np.maximum(weight * self.counts, 1e-300)
        self.model = SingleIndexModel(
            self.integrals, lag.origin, curve.basis, weight,
            padded(np.column_stack([linear, factor])), penalties, ridge,
            (box.lower[self.own], box.upper[self.own]),
        )  # fmt: skip

    def follow(self, weights: Array, log_lambda: Array | None = None) -> list[Estimate]:
        """Ascend to a maximum, or until an earlier ascent's path is joined; return the path."""
        path, k, joined = [], len(weights), False
        with suppress(NumericalFailure):
            for estimate in self.model.ascend(weights, log_lambda):
                path.append(estimate)
                alike = self.visited[
                    np.abs(self.visited[:, :k] @ estimate.weights) > SAME_PATH_COSINE
                ]
                distances = np.abs(alike[:, k:] - estimate.log_lambda).max(axis=1)
                joined = bool((distances < SAME_LOG_LAMBDA).any())
                if joined:
                    break
        points = [np.concatenate([each.weights, each.log_lambda]) for each in path]
        self.iterates += path
        self.visited = np.vstack([self.visited, *points])
        if path and not joined:
            self.maxima.append(max(path, key=lambda estimate: estimate.value))
        return path

    def follow_starts(self, first: int, stop: int) -> None:
        """Follow these of the `starting_weights`."""
        model, integrals = self.model, self.integrals[:, : self.lag.size]
        starts = starting_weights(self.lag, integrals, model.weight, model.columns, SEED)
        for weights in islice(starts, first, stop):
            self.follow(weights)

    def outlier_mode(self) -> float:
        """Return the LAML that rough weights reach by singling out the worst outlier, if any."""
        row, value = int(self.squared_residuals.argmax()), -np.inf
        if self.squared_residuals[row] > outlier_limit(len(self.rows)):
            integrals = self.integrals[:, : self.lag.size]
            weights = matched_filter(self.lag, integrals, self.model.weight, row)
            with suppress(NumericalFailure):
                for estimate in self.model.ascend(weights, roughness=OUTLIER_ROUGHNESS):
                    value = max(value, estimate.value)
        return value

    def best_start(self) -> Estimate:
        """Return the least smoothed iterate that is about as good as the best mode.

        LAML levels off as lambda grows, so an ascent from there could not see a maximum below.
        """
        best = self.modes()[0]
        near = [
            each
            for each in self.iterates
            if each.value > best.value - SAME_LAML
            and abs(each.weights @ best.weights) > SAME_COSINE
        ]
        return min(near, key=lambda each: each.log_lambda[0])

    def modes(self) -> list[Estimate]:
        """Return the maxima with distinct weights, the highest first."""
        modes: list[Estimate] = []
        for maximum in sorted(self.maxima, key=lambda estimate: -estimate.value):
            if all(abs(maximum.weights @ mode.weights) < SAME_COSINE for mode in modes):
                modes.append(maximum)
        return modes


def screens_at(problem: Problem, terms: list[LagTerm], base: Start) -> list[TermScreen]:
    """Return the working models of ``terms``, which share no rows, around the fit ``base``."""
    likelihood, expansion, point = problem.likelihood, base.expansion, base.expansion.point
    screens = [TermScreen(problem, term, base) for term in terms]
    precision, free = problem.criterion.precision(base.parameters), np.ones(likelihood.size)
    for screen in screens:
        free[screen.runs[0]] = free[screen.runs[1]] = 0.0
    holding = 1e7 * (1 - free) * (expansion.information.full_diagonal() + 1.0)
    system = problem.finder.gauss_newton_system(expansion, precision + holding)
    others = WorkingModel(likelihood, point, system, 1.0)

    # The score as it would be with the other terms at their optimum.
    weight, gradient = others.weight, free * (expansion.gradient - precision * point.coef)
    score = others.score - weight * others.sensitivity(np.arange(len(free)), gradient)
    # A quadratic promises too much for an outlier: allow it little more than its deviance.
    allowed = likelihood.outcome.weight * (scaled_deviance(problem, point) + 2.0)
    capped = np.maximum(weight, others.score**2 / np.maximum(allowed, 1e-300))

    parts = [screen.landmarks() for screen in screens]
    landmarks = np.zeros((len(weight), parts[0].shape[1]))
    for screen, part in zip(screens, parts, strict=True):
        landmarks[screen.rows] = part
    smoothed = landmarks - others.residualize(landmarks) / np.maximum(weight, 1e-300)[:, None]
    for screen, part in zip(screens, parts, strict=True):
        rows = screen.rows
        factor = nystrom_factor(part, smoothed[rows], weight[rows])
        screen.set_likelihood(score[rows], capped[rows], factor)
    return screens


def start_at(
    problem: Problem, base: Start, choices: Iterable[tuple[TermScreen, Estimate]]
) -> Start:
    """Return a start for the whole model: ``base`` with these estimates, and the rest refitted."""
    point, parameters = base.expansion.point, base.parameters.copy()
    coef, change = point.coef.copy(), np.zeros(len(problem.likelihood.outcome.y))
    for screen, estimate in choices:
        coef[screen.runs[0]], coef[screen.runs[1]] = estimate.weights, estimate.curve
        parameters[screen.own] = estimate.log_lambda
        change[screen.rows] = screen.model.values(estimate) - screen.effect
    coef[problem.slices[0]] -= np.average(change, weights=problem.likelihood.outcome.weight)
    expansion = problem.expand_at(coef, parameters, point)
    precision = problem.criterion.precision(parameters)
    return Start(problem.finder.held_step(expansion, precision), parameters)
