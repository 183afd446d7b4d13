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
from .likelihood import NumericalFailure, Point
from .outer import Box
from .problem import LagTerm, Problem, Start
from .single_index import Estimate, SingleIndexModel, padded
from .starts import matched_filter, rows_by_term, starting_weights
from .working import WorkingModel

N_SMOOTH_INTEGRALS = 8
SMALLEST_SHARE = 0.02  # of a direction's information; less is not worth a column of G
COMPETING_LAML = 20.0  # a mode further below the best does not call for more starts
HOP_LENGTH = 0.6
SEED = [0, 1]  # fixed, so that a default fit does not depend on random_state
OUTLIER_ROUGHNESS = 3.0  # how far below moderate log lambdas a start at an outlier begins
SAME_COSINE = 0.98  # weights as alike as this belong to one mode
SAME_LAML = 0.3  # unless one is higher by more than this
NEAR_GAIN = 3.0  # beyond this, the predicted gain says little about where an ascent ends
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

    def __init__(self, problem: Problem, term: LagTerm, rows: Array, base: Start) -> None:
        self.problem, self.term, self.lag = problem, term, problem.lag_block(term)
        (number,) = term.curves
        curve, coef = problem.blocks[number], base.expansion.point.coef
        assert isinstance(curve, CurveBlock)
        self.curve, self.runs = curve, (problem.slices[term.lag], problem.slices[number])
        self.own = np.searchsorted(problem.owners, [term.lag] * len(self.lag.penalties) + [number])
        self.rows = rows
        self.counts = problem.likelihood.outcome.weight[self.rows]
        self.integrals = padded(self.lag.integrals(self.rows))
        self.current = coef[self.runs[0]], base.parameters[self.own]
        position = self.integrals @ padded(self.current[0]) + self.lag.origin
        self.effect = evaluate_curves(position[None], (curve.basis @ coef[self.runs[1]])[None])[0]
        self.maxima: list[Estimate] = []
        self.iterates: list[Estimate] = []
        self.visited = np.zeros((0, self.lag.size))  # the weights of those iterates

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
        linear = score + weight * self.effect - factor @ (self.effect @ factor)
        columns = padded(np.column_stack([linear, factor]))
        ridge = np.concatenate([self.problem.criterion.ridge[run] for run in self.runs])
        box = Box(self.problem.box.lower[self.own], self.problem.box.upper[self.own])
        self.model = SingleIndexModel(self.curve, self.integrals, weight, columns, ridge, box)
        self.squared_residuals = score**2 / np.maximum(weight * self.counts, 1e-300)

    def follow(self, weights: Array, log_lambda: Array | None = None) -> list[Estimate]:
        """Ascend to a maximum, unless it is bound for a known one; return the path."""
        path, known = [], False
        with suppress(NumericalFailure):
            for estimate in self.model.ascend(weights, log_lambda):
                path.append(estimate)
                if known := self._is_bound_for_known_maximum(estimate):
                    break
        self.iterates += path
        self.visited = np.vstack([self.visited, *(each.weights for each in path)])
        if path and not known:
            self.maxima.append(max(path, key=lambda estimate: estimate.value))
        return path

    def _is_bound_for_known_maximum(self, estimate: Estimate) -> bool:
        """Say whether an earlier ascent passed here, or ended nearby and no lower."""
        for number in np.flatnonzero(np.abs(self.visited @ estimate.weights) > SAME_PATH_COSINE):
            if (
                np.abs(self.iterates[number].log_lambda - estimate.log_lambda).max()
                < SAME_LOG_LAMBDA
            ):
                return True
        return estimate.gain < NEAR_GAIN and any(
            estimate.value + estimate.gain < maximum.value + SAME_LAML
            and abs(estimate.weights @ maximum.weights) > SAME_COSINE
            for maximum in self.maxima
        )

    def follow_starts(self, first: int, stop: int) -> None:
        """Follow these of the `starting_weights`."""
        model, integrals = self.model, self.integrals[:, : self.lag.size]
        starts = starting_weights(self.lag, integrals, model.weight, model.columns, SEED)
        for weights in islice(starts, first, stop):
            self.follow(weights)

    def has_many_modes(self) -> bool:
        """Say whether modes compete, or the best rests on a few extreme rows, as near ones will."""
        modes = self.modes()
        if len(modes) > 1 and modes[1].value > modes[0].value - COMPETING_LAML:
            return True
        return bool(modes) and self.model.share_of_extremes(modes[0]) > 0.5

    def hop(self, n_hops: int) -> None:
        """Follow perturbations of the best mode: basin hopping (Wales and Doye, 1997)."""
        rng, size = np.random.default_rng(SEED), self.lag.size
        for _ in range(n_hops):
            best, turn = self.modes()[0], rng.normal(size=size) / np.sqrt(1.0 + np.arange(size))
            weights = best.weights + HOP_LENGTH * turn / np.linalg.norm(turn)
            self.follow(weights / np.linalg.norm(weights), best.log_lambda)

    def outlier_mode(self, enough: float) -> float:
        """Return the LAML that rough weights reach by singling out the worst outlier, if any."""
        row, value = int(self.squared_residuals.argmax()), -np.inf
        if self.squared_residuals[row] > outlier_limit(len(self.rows)):
            integrals = self.integrals[:, : self.lag.size]
            weights = matched_filter(self.lag, integrals, self.model.weight, row)
            with suppress(NumericalFailure):
                for estimate in self.model.ascend(weights, roughness=OUTLIER_ROUGHNESS):
                    value = max(value, estimate.value)
                    if value > enough:
                        break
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
    screens = [TermScreen(problem, term, rows, base) for term, rows in rows_by_term(problem, terms)]
    precision, held = problem.criterion.precision(base.parameters), np.zeros(likelihood.size, bool)
    for screen in screens:
        held[screen.runs[0]] = held[screen.runs[1]] = True
    system = problem.finder.held_system(expansion, precision, held)
    others = WorkingModel(likelihood, point, system, 1.0)

    # The score as it would be with the other terms at their optimum.
    weight, gradient = others.weight, ~held * (expansion.gradient - precision * point.coef)
    score = others.score - weight * others.sensitivity(np.arange(len(held)), gradient)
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
    if not problem.has_strata:
        coef[problem.slices[0]] -= np.average(change, weights=problem.likelihood.outcome.weight)
    expansion = problem.expand_at(coef, parameters, point)
    precision = problem.criterion.precision(parameters)
    return Start(problem.finder.held_step(expansion, precision), parameters)
