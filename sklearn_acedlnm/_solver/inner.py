"""The mode of the penalized likelihood at given smoothing parameters."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._typing import Array
from .likelihood import Expansion, Likelihood
from .linalg import TangentSystem

# A sphere is bounded, so the variance on it must be: this precision is added in the tangent
# space wherever the Gauss-Newton matrix is used. It does not move the mode.
SPHERE_RIDGE = 1.0
MAX_TURN = 0.5  # the longest tangent step, in radians to first order
MAX_NEWTON_STEPS = 200
# Shares of the second-order part to try, until the Newton matrix is positive definite.
_EXACTNESS = (1.0, 0.9, 0.6, 0.0)


class Spheres:
    """The runs of coefficients that are held to unit length."""

    def __init__(self, slices: list[slice], n_core: int, size: int) -> None:
        self.slices, self.n_core = slices, n_core
        self.membership = np.zeros((size, len(slices)))
        for k, run in enumerate(slices):
            self.membership[run, k] = 1.0
        self.mask = self.membership.sum(axis=1)

    def normals(self, coef: Array) -> Array:
        return self.membership[: self.n_core] * coef[: self.n_core, None]

    def multipliers(self, coef: Array, gradient: Array) -> Array:
        """Return the diagonal that the spheres' curvature adds to the negative Hessian."""
        return self.membership @ ((coef * gradient) @ self.membership)

    def longest_fraction(self, step: Array) -> float:
        """Return the share of ``step`` that turns no sphere by more than `MAX_TURN`."""
        turn = np.sqrt(((step * step) @ self.membership).max(initial=0.0))
        return 1.0 if turn <= MAX_TURN else MAX_TURN / turn

    def move(self, coef: Array, step: Array) -> Array:
        moved = coef + step
        for run in self.slices:
            moved[run] /= np.sqrt(moved[run] @ moved[run])
        return moved


class Mode(NamedTuple):
    """Where Newton's method stopped, with the step that it would have taken next."""

    expansion: Expansion
    precision: Array
    objective: float
    system: TangentSystem
    exact: bool
    step: Array
    decrement: float
    converged: bool


class NumericalFailure(ArithmeticError):
    """The likelihood or its Hessian cannot be evaluated at a trial point."""


@dataclass
class ModeFinder:
    """Safeguarded Newton steps on all coefficients at once.

    The profile likelihood's Hessian is a Schur complement of the joint one, so once the linear
    coefficients are near their optimum, one joint step serves both levels.
    """

    likelihood: Likelihood
    spheres: Spheres

    def newton_system(
        self, expansion: Expansion, precision: Array, multipliers: Array
    ) -> tuple[TangentSystem, bool]:
        """Factor the exact Hessian, or the nearest blend with Gauss-Newton that is definite."""
        information = expansion.information
        normals = self.spheres.normals(expansion.point.coef)
        for share in _EXACTNESS if self.spheres.slices else (1.0,):
            added = precision + share * multipliers + (1 - share) * SPHERE_RIDGE * self.spheres.mask
            core = information.core + share * expansion.second
            system = TangentSystem(core, information, added, normals)
            if system.positive:
                return system, share == 1.0
        raise NumericalFailure

    def gauss_newton_system(self, expansion: Expansion, precision: Array) -> TangentSystem:
        """Factor J'WJ with its penalties."""
        information, added = expansion.information, precision + SPHERE_RIDGE * self.spheres.mask
        normals = self.spheres.normals(expansion.point.coef)
        system = TangentSystem(information.core, information, added, normals)
        if not system.positive:
            raise NumericalFailure
        return system

    def held_system(self, expansion: Expansion, precision: Array, held: Array) -> TangentSystem:
        """Factor J'WJ with its penalties, for steps that leave the ``held`` coefficients alone."""
        information = expansion.information
        system = TangentSystem(information.core, information, precision, np.eye(len(held))[:, held])
        if not system.positive:
            raise NumericalFailure
        return system

    def solve(
        self, expansion: Expansion, precision: Array, tolerance: float, hold_weights: bool = False
    ) -> Mode:
        """Climb from ``expansion`` until the Newton decrement is below ``tolerance``."""
        for _ in range(MAX_NEWTON_STEPS):
            point = expansion.point
            objective = point.loglik - 0.5 * precision @ point.coef**2
            gradient = expansion.gradient - precision * point.coef
            if hold_weights:
                lags = self.spheres.mask[: self.spheres.n_core] > 0
                system, exact = self.held_system(expansion, precision, lags), True
            else:
                multipliers = self.spheres.multipliers(point.coef, gradient)
                system, exact = self.newton_system(expansion, precision, multipliers)
            step = system.solve(gradient)
            decrement = gradient @ step
            fraction = self.spheres.longest_fraction(step)
            # Where the Hessian is indefinite, a small gradient may be a saddle's: press on.
            converged = decrement < (tolerance if exact and fraction == 1.0 else 1e-10)
            mode = Mode(expansion, precision, objective, system, exact, step, decrement, converged)
            if converged:
                break
            better = self._line_search(mode, fraction)
            if better is None:
                return mode._replace(converged=decrement < 1e-6)
            expansion = better
        return mode

    def _line_search(self, mode: Mode, fraction: float) -> Expansion | None:
        start = mode.expansion.point
        rounding = 1e-13 * abs(mode.objective)
        for _ in range(30):
            coef = self.spheres.move(start.coef, fraction * mode.step)
            point = self.likelihood.evaluate(coef, start.psi)
            gain = point.loglik - 0.5 * mode.precision @ coef**2 - mode.objective
            if gain > 1e-4 * fraction * mode.decrement - rounding:
                return self.likelihood.expand(point)
            fraction *= 0.4
        return None

    def held_step(self, expansion: Expansion, precision: Array) -> Expansion:
        """Take one Newton step with the lag weights held."""
        point, lags = expansion.point, self.spheres.mask[: self.spheres.n_core] > 0
        system = self.held_system(expansion, precision, lags)
        gradient = expansion.gradient - precision * point.coef
        step, objective = system.solve(gradient), point.loglik - 0.5 * precision @ point.coef**2
        mode = Mode(expansion, precision, objective, system, True, step, gradient @ step, False)
        return self._line_search(mode, 1.0) or expansion

    def predict(self, mode: Mode, precision: Array, psi: float, elasticity: float) -> Expansion:
        """Return a start for new parameters: a Newton step on the old quadratic model.

        That is exact in the penalty, unlike a step that is linear in log lambda.
        """
        old = mode.expansion
        coef = old.point.coef
        relative = precision * np.exp(elasticity * (old.point.psi - psi))
        multipliers = self.spheres.multipliers(coef, old.gradient - mode.precision * coef)
        system, _ = self.newton_system(old, relative, multipliers)
        step = system.solve(old.gradient - relative * coef)
        moved = self.spheres.move(coef, self.spheres.longest_fraction(step) * step)
        point = self.likelihood.evaluate(moved, psi)
        if not np.isfinite(point.loglik):
            raise NumericalFailure
        return self.likelihood.expand(point)
