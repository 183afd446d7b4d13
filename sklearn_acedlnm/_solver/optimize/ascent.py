"""Maximize LAML over the smoothing parameters and psi, from one start."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._typing import Array
from ..likelihood import Expansion, NumericalFailure
from .laml import Evaluation
from .quadratic import bfgs_update, bounded_newton, made_definite

if TYPE_CHECKING:
    from .problem import Problem

MAX_STEP = 3.0
MAX_LEVEL_STEP = 1.5  # shorter, since one level that overshoots wastes the step of all
MAX_LAG_STEP = 1.5  # likewise, since w follows the lambdas of its term along a curve
MAX_STEP_TO_LIMIT = 8.0
NEAR_LIMIT_DF = 0.3  # a penalty with fewer degrees of freedom left is near lambda = infinity
NEAR_LIMIT_SHARE = 0.1  # theta is near infinity when mu / (mu + theta) is less than this
ROUNDING_DF = 1e-10  # with no more than this, the data say nothing of a penalty
SECANT_REACH = 1.0  # gradients from further away say little about the curvature here
SMALLEST_RADIUS = 1e-4
LOOSEST_DECREMENT = 0.3  # of a mode, while LAML is far from its maximum
JUMP = 100.0  # times the Newton decrement; a refinement that loses more LAML has changed modes


@dataclass
class Box:
    """Limits for the parameters; one whose limits are equal is fixed."""

    lower: Array
    upper: Array


class _SecantPoint(NamedTuple):
    parameters: Array
    gradient: Array
    curvature: Array


class Ascent:
    """Trust-region Newton steps on LAML: the working model's Hessian, with secant updates.

    See Nocedal and Wright (2006), chapters 4 and 6. The lambdas of one level of ``by`` hardly
    interact with those of another, so they form an element with its own radius and secants. All
    other parameters are element 0.

    Near lambda or theta = infinity, LAML is flat in the logarithm but close to quadratic in the
    reciprocal. Steps are taken in the reciprocal there, so a limit is reached in one or two
    steps, and left again if the data come to ask for that.
    """

    step: Array
    gain: float
    length: Array  # by element, like `radius`

    def __init__(self, problem: "Problem", start: Expansion, parameters: Array, tol: float) -> None:
        criterion, box = problem.criterion, problem.box
        self.criterion, self.box, self.tol = criterion, box, tol
        self.groups = np.full(len(parameters), -1)
        self.groups[: criterion.penalties.n_rows] = criterion.penalties.groups
        self.turns_weights = np.zeros(len(parameters), bool)
        self.turns_weights[problem.lag_term_penalties] = True
        self.turns_weights &= self.groups < 0
        self.groups, self.elements = np.unique(self.groups, return_inverse=True)
        self.longest = np.where(self.groups < 0, MAX_STEP, MAX_LEVEL_STEP)
        self.n_iter, self.radius, self.failed = 0, self.longest, False
        self.loosest = LOOSEST_DECREMENT
        self.secant_points: list[_SecantPoint] = []
        mode = criterion.finder.solve(start, criterion.precision(parameters), self.loosest)
        self.current = criterion.evaluate(parameters, mode)
        self._propose_step()

    @property
    def converged(self) -> bool:
        """Say whether no step can gain ``tol``.

        LAML jumps where a mode of the likelihood ceases to exist, and its maximum can lie on
        that edge; the trust region then closes. The paper's criterion is infinite there.
        """
        mode = self.current.mode
        if not mode.converged or mode.decrement > self.tol:
            return False
        closed = self.radius < SMALLEST_RADIUS
        if self.criterion.poles is not None and closed.any():
            return self.gain < 1e-3 * self.radius.min()
        gains = np.bincount(self.elements, self.current.gradient * self.step)
        cut_short = self.length >= 0.99 * self.radius
        gains[cut_short] = np.abs(gains * MAX_STEP / self.radius)[cut_short]
        return bool(gains[~closed].sum() < self.tol)

    @property
    def finished(self) -> bool:
        return self.failed or self.converged or self.radius.max() < 0.01 * SMALLEST_RADIUS

    def advance(self) -> None:
        """Take one step, or learn that the step was too long."""
        self.n_iter += 1
        current, finder = self.current, self.criterion.finder
        tolerance = min(max(0.03 * self.gain, 1e-3 * self.tol), self.loosest)
        if current.mode.decrement > max(self.gain, self.tol) or not current.mode.converged:
            self._refine_mode(tolerance)
            return
        parameters = current.parameters + self.step
        precision = self.criterion.precision(parameters)
        try:
            start = self.criterion.warm_start(current, parameters)
            trial = self.criterion.evaluate(parameters, finder.solve(start, precision, tolerance))
        except NumericalFailure:
            trial = None
        if trial is not None and trial.mode.converged and trial.value > current.value - 1e-9:
            self._keep_for_secant(current)
            grown = np.minimum(self.longest, 2.5 * self.radius)
            if len(grown) > 1:  # one level's loss can hide behind the gains of the others
                grown = np.where(
                    self._gains_to(trial) < -0.01 * self.gain, 0.35 * self.length, grown
                )
                grown = np.where(
                    self._is_closed(), self.radius, np.maximum(grown, 0.1 * self.radius)
                )
            self.current, self.radius = trial, grown
        else:
            self.radius = np.where(self._at_fault(trial), 0.35 * self.length, self.radius)
            if trial is not None and trial.value > current.value - 10 * self.gain:
                self._keep_for_secant(trial)  # a larger fall is a jump to another mode
            if current.mode.decrement > 0.01 * self.gain:
                self._refine_mode(1e-3 * self.gain)  # the fault may lie in the current value
        self._propose_step()

    def _is_closed(self) -> Array:
        return (self.radius < SMALLEST_RADIUS) & (self.groups >= 0)

    def _gains_to(self, trial: Evaluation) -> Array:
        """Return each element's part of the change in LAML, by the trapezoidal rule."""
        return 0.5 * np.bincount(
            self.elements, (self.current.gradient + trial.gradient) * self.step
        )

    def _at_fault(self, trial: Evaluation | None) -> Array:
        """Return the elements whose steps were too long."""
        moved = self.length > 0
        if trial is None or len(moved) == 1:
            return moved | (len(moved) == 1)
        gains = self._gains_to(trial)
        if gains.sum() < 0.5 * (trial.value - self.current.value):
            fault = gains < 0.1 * gains.min()
        else:  # the gradients do not explain the fall, so some weights jumped to another mode
            spheres = self.criterion.finder.spheres
            change = trial.mode.expansion.point.coef - self.current.mode.expansion.point.coef
            turns = spheres.pattern.grouped(spheres.mask * change**2).sum(axis=1)[self.groups]
            fault = (turns > 0.25 * turns[1:].max()) & (self.groups >= 0)
        fault &= moved
        return fault if fault.any() else moved

    def _keep_for_secant(self, evaluation: Evaluation) -> None:
        earlier = _SecantPoint(evaluation.parameters, evaluation.gradient, evaluation.curvature)
        self.secant_points = [*self.secant_points[-3:], earlier]

    def _refine_mode(self, tolerance: float) -> None:
        """Go on with the inner iteration.

        Just beyond where a mode ceases to exist, the decrement is small all the same. An ascent
        that stops there falls to another mode when it is refined, and would climb back for ever.
        So after one such fall, every mode is found closely.
        """
        rough, mode = self.current, self.current.mode
        try:
            mode = self.criterion.finder.solve(mode.expansion, mode.precision, tolerance)
            self.current = self.criterion.evaluate(rough.parameters, mode)
            self.failed = not mode.converged
            if rough.value - self.current.value > JUMP * rough.mode.decrement + self.tol:
                self.loosest = 1e-3 * self.tol
        except NumericalFailure:
            self.failed = True
        self._propose_step()

    def _propose_step(self) -> None:
        """Set the next step, its length, and the gain in LAML that it promises."""
        current, parameters = self.current, self.current.parameters
        is_theta = self.criterion.finder.likelihood.family.extra == "theta"
        df = np.append(current.penalized_df, current.elasticity)
        if current.moments is not None:
            # The like figure for the process is its variance over the standard error of that.
            ratio = np.sqrt(2 * abs(current.curvature[-3, -3]))
            df = np.insert(df, -1, [ratio, np.inf])
        df = np.maximum(df, 1e-12)
        near_limit = df < NEAR_LIMIT_DF
        near_limit[-1] = is_theta and df[-1] < NEAR_LIMIT_SHARE

        # Near a limit the coordinate is the relative fall of the reciprocal: 1 - exp(-step).
        radius = np.where(self._is_closed(), 1e-300, self.radius)[self.elements]
        up = np.where(
            near_limit & (radius == self.longest[self.elements]), MAX_STEP_TO_LIMIT, radius
        )
        down = np.where(near_limit, np.maximum(-np.log(df), 1.0) * radius / MAX_STEP, up)
        share = np.where(self.turns_weights & ~near_limit, MAX_LAG_STEP / MAX_STEP, 1.0)
        up, down = share * up, share * down
        high = np.minimum(self.box.upper - parameters, up)
        low = np.maximum(self.box.lower - parameters, -down)
        enough = np.log(df / (0.05 * self.tol))  # any further, and nothing would change
        high[near_limit] = np.minimum(high, np.where(enough > 1, enough, 0.0))[near_limit]
        high[near_limit], low[near_limit] = (
            -np.expm1(-high[near_limit]),
            -np.expm1(-low[near_limit]),
        )

        high[:-1], low[:-1] = (side[:-1] * (df[:-1] > ROUNDING_DF) for side in (high, low))

        matrix, scale = self._quadratic_model(near_limit, df)
        gradient = current.gradient / scale
        step = bounded_newton(matrix, gradient, low * scale, high * scale)
        self.gain = max(float(gradient @ step), 0.0)
        step /= scale
        step[near_limit] = -np.log1p(-step[near_limit])
        self.step = step
        reach = np.where(step > 0, up, down)
        parts = current.gradient * step
        counted = np.abs(parts) > 1e-3 * np.abs(np.bincount(self.elements, parts))[self.elements]
        self.length = self._largest(radius * np.abs(step / reach) * counted)

    def _largest(self, values: Array) -> Array:
        largest = np.zeros(len(self.groups))
        np.maximum.at(largest, self.elements, values)
        return largest

    def _quadratic_model(self, near_limit: Array, df: Array) -> tuple[Array, Array]:
        """Return a positive definite curvature, in units of ``scale``, and that scale."""
        current, free = self.current, self.box.lower < self.box.upper
        curvature = current.curvature - np.diag(near_limit * current.working_gradient)
        floor = np.minimum(df, 0.5) ** 2 / 4
        # Where LAML levels off, its curvature is about its slope, and a floor would slow the way.
        floor = np.clip(np.abs(current.gradient), 0.02 * floor, floor)
        scale = np.sqrt(np.maximum(np.abs(curvature.diagonal()), floor))
        curvature *= np.outer(free / scale, free / scale)
        np.fill_diagonal(curvature, 1.0)
        matrix = made_definite(curvature)

        for earlier in self.secant_points:
            offset = earlier.parameters - current.parameters
            at_limit = near_limit & (df * np.exp(-np.minimum(offset, 0.0)) < 0.05)
            near = self._largest(np.abs(offset) * ~at_limit) <= SECANT_REACH
            if not near[0]:
                continue
            # The secant gives the mean curvature along the way; allow for its known change.
            drift = 0.5 * (current.curvature - earlier.curvature) @ (offset * ~near_limit)
            gradient = np.where(
                near_limit, earlier.gradient * np.exp(offset), earlier.gradient - drift
            )
            step = np.where(near_limit, -np.expm1(-offset), offset) * scale
            change = free * (current.gradient - gradient) / scale
            matrix = bfgs_update(matrix, step, change, self.elements, near)
        return matrix if len(self.groups) == 1 else made_definite(matrix, 1e-3), scale
