"""From a fit of the whole model to the screen of a lag term, and back.

`screens_at` is steps 1 and 2 of the package's outline, and `start_at` is step 6.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...._common.aliases import Array
from ...._splines import evaluate_curves
from ...kernels import as_slice
from ...likelihood import WorkingModel, outlier_limit, scaled_deviance
from ...optimize import LagBlocks, Problem, Start
from .multistart import Multistart
from .nystrom import nystrom_factor
from .single_index import SingleIndexModel, TermEstimate, first_curve, own_parameters

# The landmarks are the columns C on which GG' is exact. They should span the values F that the term
# may come to take. There are 16, and each costs the other terms one more column to smooth:
_EFFECT = 0  # the term's current values
_CONSTANT = 1
_POWERS = slice(2, 8)  # squares and cubes of likely indices, for a curved f
_INTEGRALS = slice(8, 16)  # the smoothest columns of D, for a straight f with any smooth w
_N_LANDMARKS = _INTEGRALS.stop

MAX_OUTLIERS = 2  # the worst rows, at each of which rough starts are aimed
# What a row may promise beyond its deviance. It leaves ordinary rows, whose deviance is near one,
# with their own working weight.
_DEVIANCE_ALLOWANCE = 2.0
_TINY = 1e-300  # keeps a row without weight from a division by zero


class TermScreen(Multistart):
    """The starts of one lag term, on its model around a fit ``base`` of the whole model.

    Attributes
    ----------
    term : LagBlocks
        Which lag term.
    rows : ndarray of shape (n_rows,)
        The rows of the whole model on which it acts.
    effect : ndarray of shape (n_rows,)
        Its values there, in ``base``.
    outliers : list of int
        The positions in ``rows`` of the worst outliers of ``base``, the worst first.
    weights_run, curve_run : slice
        Where a and c are, among the coefficients of the whole model.
    own_parameters : ndarray of shape (n_lambdas,)
        Where its log lambdas are, among the parameters of the whole model.
    base_weights, base_log_lambda : ndarray
        Its a and its log lambdas in ``base``.
    """

    def __init__(
        self,
        problem: Problem,
        term: LagBlocks,
        base: Start,
        model: SingleIndexModel,
        rows: Array,
        effect: Array,
        outliers: list[int],
    ) -> None:
        super().__init__(model)
        self.term, self.rows, self.effect, self.outliers = term, rows, effect, outliers
        self.weights_run, self.curve_run = problem.slices[term.lag], problem.slices[term.curves[0]]
        self.own_parameters = own_parameters(problem, term)
        self.base_weights = base.expansion.point.coef[self.weights_run]
        self.base_log_lambda = base.parameters[self.own_parameters]

    @cached_property
    def base_laml(self) -> float:
        """The screen's LAML at the base. If that fails it is infinite, so that nothing gains."""
        # Any LAML is enough, so this ascent ends at its start.
        path, _ = self.model.ascend(self.base_weights, self.base_log_lambda, enough=-np.inf)
        return float(path.laml[0]) if len(path.laml) else np.inf

    def follow_base(self) -> None:
        """Ascend from the base, which gives `base_laml` on the way."""
        lamls = self.follow(self.base_weights, self.base_log_lambda)
        self.base_laml = float(lamls[0]) if len(lamls) else np.inf

    def gain(self) -> float:
        """Return how much higher the best mode is than the base, or else zero."""
        return max(0.0, self.best_mode().laml - self.base_laml) if self.n_maxima else 0.0


class _Landmarks(NamedTuple):
    """What one pass of the other terms' smoother gives, for all rows of the whole model."""

    columns: Array  # C, (n_rows, 16)
    smoothed: Array  # SC, (n_rows, 16)
    move: Array  # of the linear predictor, as the other terms go to their optimum, (n_rows,)


def _fill_landmarks(problem: Problem, term: LagBlocks, coef: Array, out: Array) -> None:
    """Write the term's rows of the landmarks to ``out``, all but the constant."""
    rows, integrals = problem.rows_and_integrals(term)
    lag, own = problem.lag_block(term), as_slice(rows)
    # The index D a under decaying weights, flat ones and the current ones.
    shapes = [lag.shapes["decay"], lag.shapes["flat"], coef[problem.slices[term.lag]]]
    indices = np.array(shapes) @ integrals[:, : lag.size].T

    _, _, current_index = indices
    spline = first_curve(problem, term).basis @ coef[problem.slices[term.curves[0]]]
    out[own, _EFFECT] = evaluate_curves(current_index[None] + lag.origin, spline[None])[0]

    weight = problem.likelihood.outcome.weight[own]
    decay, flat, current = indices - (indices @ weight / weight.sum())[:, None]
    decay_squared, flat_squared = decay * decay, flat * flat
    squares = [decay_squared, flat_squared, decay * flat, current * current]
    cubes = [decay * decay_squared, flat * flat_squared]
    out[own, _POWERS] = np.transpose(squares + cubes)

    smoothest = integrals[:, : _INTEGRALS.stop - _INTEGRALS.start]  # a small basis has fewer
    out[own, _INTEGRALS.start : _INTEGRALS.start + smoothest.shape[1]] = smoothest


def _smooth_landmarks(
    problem: Problem, terms: list[LagBlocks], others: WorkingModel, gradient: Array
) -> _Landmarks:
    """Smooth the landmarks by the other terms, whose penalized ``gradient`` is given."""
    columns = np.zeros((len(others.weight), _N_LANDMARKS))
    for term in terms:
        _fill_landmarks(problem, term, others.point.coef, columns)
    # The intercept smooths a constant to itself. So that column of the pass is free, and is lent
    # to the other terms' Newton step.
    forces = np.zeros((len(gradient), _N_LANDMARKS))
    forces[:, _CONSTANT] = gradient
    smoothed = others.smooth(columns, forces=forces)
    move = smoothed[:, _CONSTANT].copy()
    columns[:, _CONSTANT] = smoothed[:, _CONSTANT] = 1.0
    return _Landmarks(columns, smoothed, move)


def _worst_outliers(deviance: Array) -> list[int]:
    """Return the positions of the few largest scaled deviances, if they are beyond chance."""
    outliers = np.flatnonzero(deviance > outlier_limit(len(deviance)))
    return outliers[np.argsort(-deviance[outliers])][:MAX_OUTLIERS].tolist()


def screens_at(problem: Problem, terms: list[LagBlocks], base: Start) -> list[TermScreen]:
    """Return a screen for each of ``terms``, which share no rows, around the fit ``base``.

    Let F0 be a term's values in ``base``, and s the score of each row. As the term moves to F and
    the other terms follow, the log-likelihood changes by about

        s'(F - F0) - (F - F0)'P(F - F0) / 2,  where P = W - WS ~ W - GG'.

    Up to a constant that is b'F - F'PF / 2, with b = s + P F0. The smoother S includes any strata
    and latent process.
    """
    likelihood, expansion, point = problem.likelihood, base.expansion, base.expansion.point

    # 1. Hold the coefficients of these terms. The rest make up the smoother S.
    held = np.zeros(likelihood.size, bool)
    for term in terms:
        held[problem.slices[term.lag]] = held[problem.slices[term.curves[0]]] = True
    precision = problem.criterion.precision(base.parameters)
    system = problem.finder.held_system(expansion, precision, held)
    others = WorkingModel(likelihood, point, system, 1.0)

    # 2. Smooth the landmarks, and find s as it would be with the other terms at their optimum.
    gradient = ~held * (expansion.gradient - precision * point.coef)
    landmarks = _smooth_landmarks(problem, terms, others, gradient)
    score = others.score - others.weight * landmarks.move

    # 3. By the quadratic, a perfect fit to one row gains s^2 / 2W. In truth it gains half the row's
    #    deviance, which for an outlier is far less. Raise W there until the two nearly agree.
    deviance = scaled_deviance(likelihood, point)
    allowed = np.maximum(likelihood.outcome.weight * (deviance + _DEVIANCE_ALLOWANCE), _TINY)
    weight = np.maximum(others.weight, others.score**2 / allowed)

    # 4. On each term's own rows, find G and then b.
    screens = []
    for term in terms:
        rows, integrals = problem.rows_and_integrals(term)
        own = as_slice(rows)
        factor = nystrom_factor(landmarks.columns[own], landmarks.smoothed[own], others.weight[own])
        effect = landmarks.columns[own, _EFFECT].copy()
        linear = score[own] + weight[own] * effect - factor @ (effect @ factor)
        model = SingleIndexModel(problem, term, integrals, weight[own], linear, factor)
        outliers = _worst_outliers(deviance[own])
        screens.append(TermScreen(problem, term, base, model, rows, effect, outliers))
    return screens


def start_at(
    problem: Problem,
    base: Start,
    choices: Iterable[tuple[TermScreen, TermEstimate]],
    new_dispersion: bool = False,
) -> Start:
    """Return a start for the whole model: ``base`` with these estimates, and the rest refitted.

    With ``new_dispersion``, psi is estimated afresh, unless a process shares the dispersion.
    """
    likelihood, finder, expansion = problem.likelihood, problem.finder, base.expansion
    coef, parameters = expansion.point.coef.copy(), base.parameters.copy()

    # 1. Put in each estimate, and note how it changes the linear predictor.
    held = finder.spheres.mask > 0  # the weights of every lag term
    change = np.zeros(len(likelihood.outcome.y))
    for screen, estimate in choices:
        coef[screen.weights_run], coef[screen.curve_run] = estimate.weights, estimate.curve
        parameters[screen.own_parameters] = estimate.log_lambda
        held[screen.curve_run] = True
        change[screen.rows] = screen.model.values(estimate) - screen.effect

    # 2. The other terms make way by one Newton step. In the quadratic at the base, the change takes
    #    J'W change from their gradient and leaves their Hessian, so no new one is needed.
    precision = problem.criterion.precision(parameters)
    lost_score = (likelihood.by_row(expansion.point, "weight") * change)[:, None]
    gradient = expansion.gradient - likelihood.transpose_times(expansion.point, lost_score)[:, 0]
    coef += finder.held_system(expansion, precision, held).solve(gradient - precision * coef)
    point = finder.point_at(coef, parameters, expansion.point, precision)

    # 3. A term that now explains extreme rows leaves less dispersion. psi is the last parameter.
    if new_dispersion and not likelihood.n_process_parameters:
        mean, outcome = problem.family.mean(likelihood.linear_predictor(point)), likelihood.outcome
        psi = problem.family.initial_psi(outcome.y, mean, outcome.weight)
        parameters[-1] = np.clip(psi, problem.box.lower[-1], problem.box.upper[-1])
        point = finder.point_at(point.coef, parameters, point, precision)
    return Start(likelihood.expand(point), parameters)
