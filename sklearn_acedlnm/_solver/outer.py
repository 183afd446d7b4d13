"""Maximize LAML over the smoothing parameters and psi, from one start."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._typing import Array
from .laml import Criterion, Evaluation
from .likelihood import Expansion, NumericalFailure

MAX_STEP = 3.0
MAX_STEP_TO_LIMIT = 8.0
NEAR_LIMIT_DF = 0.3  # a penalty with fewer degrees of freedom left is near lambda = infinity
NEAR_LIMIT_SHARE = 0.1  # theta is near infinity when mu / (mu + theta) is less than this
ROUNDING_DF = 1e-10  # with no more than this, the data say nothing of a penalty
SECANT_REACH = 1.0  # gradients from further away say little about the curvature here
SMALLEST_RADIUS = 1e-4
LEAST_EIGENVALUE = 0.02  # of the curvature, scaled to a unit diagonal
FEW_PARAMETERS = 20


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

    See Nocedal and Wright (2006), chapters 4 and 6, and section 18.3 for the damping.

    Near lambda or theta = infinity, LAML is flat in the logarithm but close to quadratic in the
    reciprocal. Steps are taken in the reciprocal there, so a limit is reached in one or two
    steps, and left again if the data come to ask for that.
    """

    step: Array
    gain: float
    length: float

    def __init__(
        self, criterion: Criterion, box: Box, start: Expansion, parameters: Array, tol: float
    ) -> None:
        self.criterion, self.box, self.tol = criterion, box, tol
        self.n_iter, self.radius, self.failed = 0, MAX_STEP, False
        self.secant_points: list[_SecantPoint] = []
        mode = criterion.finder.solve(start, criterion.precision(parameters), 0.3)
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
        if self.radius < SMALLEST_RADIUS:
            return self.criterion.poles is None or self.gain < 1e-3 * self.radius
        return self.gain < self.tol and (
            self.length < 0.99 * self.radius or self.radius == MAX_STEP
        )

    @property
    def finished(self) -> bool:
        return self.failed or self.converged or self.radius < 0.01 * SMALLEST_RADIUS

    def advance(self) -> None:
        """Take one step, or learn that the step was too long."""
        self.n_iter += 1
        current, finder = self.current, self.criterion.finder
        tolerance = min(max(0.03 * self.gain, 1e-3 * self.tol), 0.3)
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
            self.current, self.radius = trial, min(MAX_STEP, 2.5 * self.radius)
        else:
            self.radius = 0.35 * self.length
            if trial is not None and trial.value > current.value - 10 * self.gain:
                self._keep_for_secant(trial)  # a larger fall is a jump to another mode
            if current.mode.decrement > 0.01 * self.gain:
                self._refine_mode(1e-3 * self.gain)  # the fault may lie in the current value
        self._propose_step()

    def _keep_for_secant(self, evaluation: Evaluation) -> None:
        earlier = _SecantPoint(evaluation.parameters, evaluation.gradient, evaluation.curvature)
        self.secant_points = [*self.secant_points[-3:], earlier]

    def _refine_mode(self, tolerance: float) -> None:
        parameters, mode = self.current.parameters, self.current.mode
        try:
            mode = self.criterion.finder.solve(mode.expansion, mode.precision, tolerance)
            self.current = self.criterion.evaluate(parameters, mode)
            self.failed = not mode.converged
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
        full = self.radius == MAX_STEP
        up = np.where(near_limit & full, MAX_STEP_TO_LIMIT, self.radius)
        down = np.where(near_limit, np.maximum(-np.log(df), 1.0) * self.radius / MAX_STEP, up)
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
        step = _bounded_newton(matrix, gradient, low * scale, high * scale)
        self.gain = max(float(gradient @ step), 0.0)
        step /= scale
        step[near_limit] = -np.log1p(-step[near_limit])
        self.step = step
        reach = np.where(step > 0, up, down)
        self.length = self.radius * np.abs(step / reach)[
            np.abs(current.gradient * step) > 1e-3 * self.gain
        ].max(initial=0.0)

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
        matrix = curvature
        if lapack.dpotrf(curvature - LEAST_EIGENVALUE * np.eye(len(scale)))[1]:
            values, vectors, _ = lapack.dsyevd(curvature)
            matrix = (vectors * np.maximum(np.abs(values), LEAST_EIGENVALUE)) @ vectors.T

        for earlier in self.secant_points:
            offset = earlier.parameters - current.parameters
            at_limit = near_limit & (df * np.exp(-np.minimum(offset, 0.0)) < 0.05)
            if np.abs(offset[~at_limit]).max(initial=0.0) > SECANT_REACH:
                continue
            # The secant gives the mean curvature along the way; allow for its known change.
            drift = 0.5 * (current.curvature - earlier.curvature) @ (offset * ~near_limit)
            gradient = np.where(
                near_limit, earlier.gradient * np.exp(offset), earlier.gradient - drift
            )
            step = np.where(near_limit, -np.expm1(-offset), offset) * scale
            matrix = _bfgs_update(matrix, step, free * (current.gradient - gradient) / scale)
        return matrix, scale


def _bfgs_update(matrix: Array, step: Array, change: Array) -> Array:
    """Return the BFGS update, with Powell's damping to keep it positive definite."""
    image = matrix @ step
    expected, seen = step @ image, step @ change
    if not expected > 1e-14:
        return matrix
    if seen < 0.2 * expected:
        share = 0.8 * expected / (expected - seen)
        change, seen = share * change + (1 - share) * image, 0.2 * expected
    return matrix + np.outer(change, change / seen) - np.outer(image, image / expected)


def _bounded_newton(matrix: Array, gradient: Array, low: Array, high: Array) -> Array:
    """Maximize a concave quadratic within a box, fixing each coordinate that reaches its side."""
    step = np.zeros(len(gradient))
    index = np.flatnonzero(np.where(gradient > 0, high > 0, low < 0))
    while len(index):
        slope = (gradient - matrix @ step)[index]
        direction = lapack.dposv(matrix[index][:, index], slope)[1]
        distance = np.where(direction > 0, high[index], low[index]) - step[index]
        room = np.abs(distance) / np.maximum(np.abs(direction), 1e-200)
        first = room.argmin()
        if len(index) > FEW_PARAMETERS and room[first] < 1.0:
            # Fix many at once, by a projected search (Moré and Toraldo 1991).
            own = matrix[index][:, index]
            shares = [share for share in (1, 0.5, 0.25, 0.1) if share > room[first]] + [room[first]]
            moves = [np.minimum(room, share) * direction for share in shares]
            best = np.argmax([slope @ move - 0.5 * move @ own @ move for move in moves])
            step[index] += moves[best]
            index = index[room > shares[best]]
            continue
        step[index] += min(room[first], 1.0) * direction
        if room[first] >= 1.0:
            break
        index = index[index != index[first]]
    return step
