"""Maximize LAML over the smoothing parameters and psi, from one start."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from .._typing import Array
from .inner import NumericalFailure
from .laml import Criterion, Evaluation
from .likelihood import Expansion

MAX_STEP = 3.0
MAX_STEP_TO_LIMIT = 8.0
NEAR_LIMIT_DF = 0.3  # a penalty with fewer degrees of freedom left is near lambda = infinity
NEAR_LIMIT_SHARE = 0.1  # theta is near infinity when mu / (mu + theta) is less than this


@dataclass
class Box:
    """Limits for the parameters; one whose limits are equal is fixed."""

    lower: Array
    upper: Array


class Ascent:
    """Newton steps on LAML with the working model's Hessian and a secant correction.

    Near lambda or theta = infinity, LAML is flat in the logarithm but close to quadratic in the
    reciprocal. Steps are taken in the reciprocal there, so a limit is reached in one or two
    steps, and left again if the data come to ask for that.
    """

    def __init__(
        self, criterion: Criterion, box: Box, start: Expansion, parameters: Array, tol: float
    ) -> None:
        self.criterion, self.box, self.tol = criterion, box, tol
        self.n_iter, self.radius, self.stuck = 0, 1.0, False
        self.correction = np.zeros((len(parameters), len(parameters)))
        mode = criterion.finder.solve(start, criterion.precision(parameters), 1e-1)
        self.current = criterion.evaluate(parameters, mode)
        self._plan()

    @property
    def converged(self) -> bool:
        mode = self.current.mode
        return mode.converged and mode.decrement < self.tol and (self.gain < self.tol or self.stuck)

    @property
    def finished(self) -> bool:
        return self.stuck or self.converged

    def advance(self) -> None:
        """Take one step, or learn that the step was too long."""
        self.n_iter += 1
        current, finder = self.current, self.criterion.finder
        step = self.radius * self.step
        tolerance = float(np.clip(0.01 * self.radius * self.gain, 1e-3 * self.tol, 0.1))
        if current.mode.decrement > 100 * tolerance and (self.radius < 1 or self.gain < self.tol):
            self._tighten(tolerance)
            return
        parameters = current.parameters + step
        precision = self.criterion.precision(parameters)
        try:
            start = finder.predict(current.mode, precision, parameters[-1], current.elasticity)
            trial = self.criterion.evaluate(parameters, finder.solve(start, precision, tolerance))
        except NumericalFailure:
            trial = None
        if trial is not None and trial.mode.converged and trial.value > current.value - 1e-9:
            self._learn(current, trial)
            self.current, self.radius = trial, min(1.0, 2 * self.radius)
            self._plan()
        else:
            self.radius *= 0.3
            self.stuck = self.radius * self.gain < 0.1 * self.tol

    def _tighten(self, tolerance: float) -> None:
        current = self.current
        try:
            mode = self.criterion.finder.solve(
                current.mode.expansion, current.mode.precision, tolerance
            )
            self.current = self.criterion.evaluate(current.parameters, mode)
            self.stuck = not mode.converged
        except NumericalFailure:
            self.stuck = True
        self._plan()

    def _plan(self) -> None:
        """Set the next step and the gain in LAML that it promises."""
        current = self.current
        gradient, parameters = current.gradient, current.parameters
        near_limit = self._near_limit(current)
        curvature = self._working_curvature(current, near_limit)
        scale = self._scale(current, curvature)
        curvature = curvature / np.outer(scale, scale) + self.correction

        # Bounds on the step, which near a limit is the relative fall of the reciprocal.
        longest = np.where(near_limit, MAX_STEP_TO_LIMIT, MAX_STEP)
        high = np.minimum(self.box.upper - parameters, longest)
        low = np.maximum(self.box.lower - parameters, -longest)
        df = np.maximum(np.append(current.penalized_df, current.elasticity), 1e-12)
        back = np.minimum(np.log(df), -1.0)  # no further than to one degree of freedom
        high = np.where(near_limit, -np.expm1(-high), high)
        low = np.where(near_limit, -np.expm1(-np.maximum(self.box.lower - parameters, back)), low)
        high[near_limit & (df < 1e-2 * self.tol)] = 0.0

        step = _bounded_newton(curvature, gradient / scale, low * scale, high * scale) / scale
        self.gain = max(gradient @ step, 0.0)
        step[near_limit] = -np.log1p(-step[near_limit])
        self.step = step

    def _near_limit(self, evaluation: Evaluation) -> Array:
        is_theta = self.criterion.finder.likelihood.family.extra == "theta"
        theta = is_theta and evaluation.elasticity < NEAR_LIMIT_SHARE
        return np.append(evaluation.penalized_df < NEAR_LIMIT_DF, theta)

    @staticmethod
    def _working_curvature(evaluation: Evaluation, near_limit: Array) -> Array:
        curvature = evaluation.curvature - np.diag(near_limit * evaluation.working_gradient)
        floor = np.append(np.minimum(evaluation.penalized_df, 0.5) ** 2 / 4, 0.0) + 1e-30
        np.fill_diagonal(curvature, np.maximum(np.abs(curvature.diagonal()), floor))
        return curvature

    @staticmethod
    def _scale(evaluation: Evaluation, curvature: Array) -> Array:
        return np.sqrt(curvature.diagonal())

    def _learn(self, before: Evaluation, after: Evaluation) -> None:
        """Update the correction so that it explains what the working Hessian missed."""
        step = after.parameters - before.parameters
        usable = ~(self._near_limit(before) | self._near_limit(after))
        usable &= self.box.lower < self.box.upper
        self.correction *= np.outer(usable, usable)
        if not usable.any() or np.abs(step[usable]).max() > 1.0:
            self.correction[:] = 0.0
            return
        scale = self._scale(after, self._working_curvature(after, ~usable))
        working = 0.5 * (before.curvature + after.curvature)
        missed = usable * (before.gradient - after.gradient - working @ step) / scale
        step = usable * step * scale
        length = step @ step
        if length > 1e-14:
            residual = missed - self.correction @ step
            update = np.outer(residual - 0.5 * (residual @ step) / length * step, step / length)
            self.correction += update + update.T


def _bounded_newton(curvature: Array, gradient: Array, low: Array, high: Array) -> Array:
    """Maximize a quadratic, made concave, within a box, by an active-set method."""
    free = low < high
    values, vectors, _ = lapack.dsyevd(curvature * np.outer(free, free) + np.diag(~free))
    matrix = (vectors * np.maximum(np.abs(values), 0.05)) @ vectors.T
    step = np.zeros(len(gradient))
    free &= np.where(gradient > 0, high > 0, low < 0)
    while free.any():
        index = np.flatnonzero(free)
        slope = (gradient - matrix @ step)[index]
        direction = lapack.dposv(matrix[index][:, index], slope)[1]
        distance = np.where(direction > 0, high[index], low[index]) - step[index]
        room = np.abs(distance) / np.maximum(np.abs(direction), 1e-200)
        first = room.argmin()
        step[index] += min(room[first], 1.0) * direction
        if room[first] >= 1.0:
            break
        free[index[first]] = False
    return step
