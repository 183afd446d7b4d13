"""Screen the starts of a lag term on a working model of that term alone.

The log-likelihood is taken as quadratic in the linear predictor, and all other terms are profiled
out. That leaves the precision W - WS, where S is the smoother of those terms, with any strata and
latent process. WS is replaced by a Nystrom approximation GG' (Williams and Seeger, 2001, NIPS 13)
that is exact for the current fit, the smoothest lag integrals and some of their powers.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ..._splines import evaluate_curves
from ..._typing import Array
from ..kernels import aligned_zeros, as_slice, tall_gram, tall_product, widened
from ..likelihood import WorkingModel, outlier_limit, scaled_deviance
from ..optimize import LagBlocks, Problem, Start
from .multistart import Multistart
from .single_index import Estimate, SingleIndexModel, first_curve, own_parameters

N_SMOOTH_INTEGRALS = 8
# The landmarks: the term's values, a constant, six powers of indices and the smoothest integrals.
_EFFECT, _CONSTANT, _POWERS, _INTEGRALS = 0, 1, slice(2, 8), 8
MAX_OUTLIERS = 2
SMALLEST_SHARE = 0.02  # of a direction's information; less is not worth a column of G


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
    gram = tall_gram(columns, weight[:, None] * columns)
    scale = 1 / np.sqrt(gram.diagonal() + 1e-200)
    basis = scale[:, None] * _inverse_root(gram * np.outer(scale, scale))
    explained, squares = (basis.T @ tall_gram(x, weighted) @ basis for x in (columns, smoothed))
    values, vectors, _ = lapack.dsyevd(0.5 * (explained + explained.T) - squares)
    root = _inverse_root(squares + (vectors * np.maximum(values, 0.0)) @ vectors.T)
    shares, vectors, _ = lapack.dsyevd(root.T @ squares @ root)
    n_kept = (max(int((shares > SMALLEST_SHARE).sum()), 1) + 3) // 4 * 4  # padding is free
    kept = widened(basis @ root @ vectors[:, ::-1][:, :n_kept])
    return tall_product(weighted, kept, out=aligned_zeros(len(weighted), kept.shape[1]))


class TermScreen(Multistart):
    """The working model of one lag term, around a fit in which its values are ``effect``."""

    def __init__(
        self,
        problem: Problem,
        term: LagBlocks,
        base: Start,
        model: SingleIndexModel,
        rows: Array,
        effect: Array,
    ) -> None:
        super().__init__(model)
        self.term, self.rows, self.effect = term, rows, effect
        self.own = own_parameters(problem, term)
        self.runs = problem.slices[term.lag], problem.slices[term.curves[0]]
        self.current = base.expansion.point.coef[self.runs[0]], base.parameters[self.own]
        self.outliers: list[int] = []  # among its rows, the worst first

    @cached_property
    def current_value(self) -> float:
        """The working model's LAML at the current weights and smoothing."""
        path, _ = self.model.ascend(*self.current, enough=-np.inf)
        return self.model.estimate(path[0]).value if len(path) else np.inf

    def gain(self) -> float:
        """Return how much higher the best mode is."""
        return max([0.0, *(maximum.value - self.current_value for maximum in self.maxima)])


def _fill_landmarks(problem: Problem, term: LagBlocks, coef: Array, out: Array) -> None:
    """Write the term's rows of the columns on which G is exact, all but the constant."""
    rows, integrals = problem.rows_and_integrals(term)
    lag, curve = problem.lag_block(term), first_curve(problem, term)
    shapes = [lag.shapes["decay"], lag.shapes["flat"], coef[problem.slices[term.lag]]]
    indices = np.array(shapes) @ integrals[:, : lag.size].T
    spline = curve.basis @ coef[problem.slices[term.curves[0]]]
    own, smooth = as_slice(rows), integrals[:, :N_SMOOTH_INTEGRALS]
    out[own, _EFFECT] = evaluate_curves(indices[2:] + lag.origin, spline[None])[0]
    out[own, _INTEGRALS : _INTEGRALS + smooth.shape[1]] = smooth
    weight = problem.likelihood.outcome.weight[own]
    fast, slow, now = indices - (indices @ weight / weight.sum())[:, None]
    squares = [fast * fast, slow * slow, fast * slow, now * now]
    out[own, _POWERS] = np.transpose([*squares, fast * squares[0], slow * squares[1]])


def _smoothed_landmarks(
    problem: Problem, terms: list[LagBlocks], others: WorkingModel, gradient: Array
) -> tuple[Array, Array, Array]:
    """Return the landmarks, S times them, and how eta moves as the other terms follow ``gradient``.

    The intercept smooths a constant to itself, so that column of the pass carries the gradient.
    """
    landmarks = np.zeros((len(others.weight), _INTEGRALS + N_SMOOTH_INTEGRALS))
    for term in terms:
        _fill_landmarks(problem, term, others.point.coef, landmarks)
    forces = np.zeros((len(gradient), landmarks.shape[1]))
    forces[:, _CONSTANT] = gradient
    smoothed = others.smooth(landmarks, forces=forces)
    move = smoothed[:, _CONSTANT].copy()
    landmarks[:, _CONSTANT] = smoothed[:, _CONSTANT] = 1.0
    return landmarks, smoothed, move


def screens_at(problem: Problem, terms: list[LagBlocks], base: Start) -> list[TermScreen]:
    """Return the working models of ``terms``, which share no rows, around the fit ``base``."""
    likelihood, expansion, point = problem.likelihood, base.expansion, base.expansion.point
    precision, held = problem.criterion.precision(base.parameters), np.zeros(likelihood.size, bool)
    for term in terms:
        held[problem.slices[term.lag]] = held[problem.slices[term.curves[0]]] = True
    system = problem.finder.held_system(expansion, precision, held)
    others = WorkingModel(likelihood, point, system, 1.0)

    weight, gradient = others.weight, ~held * (expansion.gradient - precision * point.coef)
    landmarks, smoothed, move = _smoothed_landmarks(problem, terms, others, gradient)
    score = others.score - weight * move  # as it would be with the other terms at their optimum
    # A quadratic promises too much for an outlier: allow it little more than its deviance.
    deviance = scaled_deviance(likelihood, point)
    allowed = np.maximum(likelihood.outcome.weight * (deviance + 2.0), 1e-300)
    capped = np.maximum(weight, others.score**2 / allowed)

    screens = []
    for term in terms:
        rows, integrals = problem.rows_and_integrals(term)
        own = as_slice(rows)
        effect = landmarks[own, _EFFECT].copy()
        factor = nystrom_factor(landmarks[own], smoothed[own], weight[own])
        linear = score[own] + capped[own] * effect - factor @ (effect @ factor)
        model = SingleIndexModel(problem, term, integrals, capped[own], linear, factor)
        screens.append(screen := TermScreen(problem, term, base, model, rows, effect))
        outliers = np.flatnonzero(deviance[rows] > outlier_limit(len(rows)))
        screen.outliers = outliers[np.argsort(-deviance[rows[outliers]])][:MAX_OUTLIERS].tolist()
    return screens


def start_at(
    problem: Problem,
    base: Start,
    choices: Iterable[tuple[TermScreen, Estimate]],
    new_dispersion: bool = False,
) -> Start:
    """Return a start for the whole model: ``base`` with these estimates, and the rest refitted.

    With ``new_dispersion`` psi is estimated afresh, unless a process shares the dispersion.
    """
    likelihood, finder, expansion = problem.likelihood, problem.finder, base.expansion
    near, parameters, held = expansion.point, base.parameters.copy(), finder.spheres.mask > 0
    coef, change = near.coef.copy(), np.zeros(len(likelihood.outcome.y))
    for screen, estimate in choices:
        coef[screen.runs[0]], coef[screen.runs[1]] = estimate.weights, estimate.curve
        parameters[screen.own], held[screen.runs[1]] = estimate.log_lambda, True
        change[screen.rows] = screen.model.values(estimate) - screen.effect
    # The other terms make way as in the quadratic model at the base, which needs no new Hessian.
    precision = problem.criterion.precision(parameters)
    scores = (likelihood.by_row(near, "weight") * change)[:, None]
    gradient = expansion.gradient - likelihood.transpose_times(near, scores)[:, 0]
    coef += finder.held_system(expansion, precision, held).solve(gradient - precision * coef)
    point = finder.point_at(coef, parameters, near, precision)
    if new_dispersion and not likelihood.n_process_parameters:
        mean, outcome = problem.family.mean(likelihood.linear_predictor(point)), likelihood.outcome
        psi = problem.family.initial_psi(outcome.y, mean, outcome.weight)
        parameters[-1] = np.clip(psi, problem.box.lower[-1], problem.box.upper[-1])
        point = finder.point_at(point.coef, parameters, point, precision)
    return Start(likelihood.expand(point), parameters)
