"""The mode of the penalized likelihood at given smoothing parameters."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ..algebra import MAX_TURN, SPHERE_RIDGE, Arrow, Spheres, TangentSystem
from ..likelihood import Expansion, Likelihood, NumericalFailure, Point

MAX_NEWTON_STEPS = 200
POOR_SHARE = 0.9  # of the promised gain; after a step that gains less, f is refitted
REFIT_SHARE, REFIT_DECREMENT = 0.03, 0.1  # the least worth a pass, after a step or a prediction
MAX_REFITTED_CURVES = 4
# Shares of the second-order part to try, until the Newton matrix is positive definite.
_EXACTNESS = np.array([1.0, 0.9, 0.6, 0.0])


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


def _objective(point: Point, precision: Array) -> float:
    return point.loglik - 0.5 * precision @ point.coef**2


def _definite(system: TangentSystem) -> TangentSystem:
    if not system.positive:
        raise NumericalFailure
    return system


@dataclass
class ModeFinder:
    """Newton steps with a backtracking line search (Nocedal and Wright 2006, section 3.4).

    The profile likelihood's Hessian is a Schur complement of the joint one, so once the linear
    coefficients are near their optimum, one joint step serves both levels.
    """

    likelihood: Likelihood
    spheres: Spheres

    def newton_system(
        self, expansion: Expansion, precision: Array, multipliers: Array
    ) -> tuple[TangentSystem, bool]:
        """Factor the exact Hessian, or the nearest blend with Gauss-Newton that is definite.

        Each group of coefficients has its own blend, so that one does not slow the others.
        """
        information, second = expansion.information, expansion.second
        if second is None:
            return _definite(TangentSystem(information, precision)), True
        pattern, ridge = information.pattern, SPHERE_RIDGE * self.spheres.mask
        normals, last = self.spheres.normals(expansion.point.coef), len(_EXACTNESS) - 1
        tries, group_tries = 0, np.zeros(pattern.n_groups, int)
        while tries <= last and group_tries.max(initial=0) <= last:
            share = _EXACTNESS[tries]
            matrix = information._replace(core=information.core + share * second.core)
            if pattern.n_groups:
                by_group = _EXACTNESS[group_tries][:, None, None]
                cross = information.cross + by_group * second.cross
                matrix = Arrow(
                    matrix.core, cross, information.within + by_group * second.within, pattern
                )
                by_slot = by_group.ravel()[pattern.places // pattern.n_slots]
                share = np.concatenate([np.full(pattern.n_core, share), by_slot])
            added = precision + share * multipliers + (1 - share) * ridge
            system = TangentSystem(matrix, added, normals)
            if system.positive:
                return system, not (tries or group_tries.any())
            if system.indefinite.any():
                group_tries += system.indefinite
            else:
                tries += 1
                group_tries = np.maximum(group_tries, tries)
        raise NumericalFailure

    def gauss_newton_system(self, expansion: Expansion, precision: Array) -> TangentSystem:
        """Factor J'WJ with its penalties."""
        added = precision + SPHERE_RIDGE * self.spheres.mask
        normals = self.spheres.normals(expansion.point.coef)
        return _definite(TangentSystem(expansion.information, added, normals))

    def held_system(self, expansion: Expansion, precision: Array, held: Array) -> TangentSystem:
        """Factor J'WJ with its penalties, for steps that leave the ``held`` coefficients alone."""
        return _definite(TangentSystem(expansion.information, precision, held=held))

    def solve(
        self, expansion: Expansion, precision: Array, tolerance: float, hold_weights: bool = False
    ) -> Mode:
        """Ascend from ``expansion`` until the Newton decrement is below ``tolerance``."""
        for _ in range(MAX_NEWTON_STEPS):
            point = expansion.point
            objective = _objective(point, precision)
            gradient = expansion.gradient - precision * point.coef
            if hold_weights:
                system, exact = self.held_system(expansion, precision, self.spheres.mask), True
            else:
                multipliers = self.spheres.multipliers(point.coef, gradient)
                system, exact = self.newton_system(expansion, precision, multipliers)
            step = system.solve(gradient)
            decrement = gradient @ step
            short = self.spheres.shortened(step)
            # Where the Hessian is indefinite, a small gradient may be a saddle's, so go on.
            converged = decrement < (tolerance if exact and short is step else 1e-10)
            mode = Mode(expansion, precision, objective, system, exact, step, decrement, converged)
            if converged:
                break
            if not gradient @ short > 0:  # the core has counted on a group's whole step
                short = step * (MAX_TURN / np.linalg.norm(step * self.spheres.mask))
            better = self._line_search(mode, short, gradient @ short)
            if better is None:
                return mode._replace(converged=decrement < 1e-6)
            expansion = better
        return mode

    def _line_search(self, mode: Mode, step: Array, slope: float) -> Expansion | None:
        start, fraction = mode.expansion.point, 1.0
        rounding = 1e-13 * abs(mode.objective)
        for _ in range(30):
            coef = self.spheres.move(start.coef, fraction * step)
            point = self.likelihood.evaluate(coef, start.psi, start)
            gain = _objective(point, mode.precision) - mode.objective
            if (
                mode.system.free is None
                and gain < POOR_SHARE * fraction * (1 - fraction / 2) * slope
            ):
                point = self.refit_curve(point, mode.precision, REFIT_SHARE * slope)
                gain = _objective(point, mode.precision) - mode.objective
            if gain > 1e-4 * fraction * slope - rounding:
                return self.likelihood.expand(point)
            fraction *= 0.4
        return None

    def refit_curve(self, point: Point, precision: Array, least: float) -> Point:
        """Refit an f to the weights of a trial point, if its decrement is above ``least``.

        A steep f must move with w, along a curved ridge that a straight step leaves. This is a
        second-order correction (Nocedal and Wright 2006, section 15.6), and needs no Hessian.
        """
        likelihood = self.likelihood
        cheap = likelihood.keeps_rows and len(likelihood.curves) <= MAX_REFITTED_CURVES
        if not (cheap and np.isfinite(point.loglik)):
            return point
        step, decrement = likelihood.curve_step(point, precision)
        if decrement <= least:
            return point
        refitted = likelihood.evaluate(point.coef + step, point.psi, point)
        return refitted if _objective(refitted, precision) > _objective(point, precision) else point

    def held_step(self, expansion: Expansion, precision: Array) -> Expansion:
        """Take one Newton step with the lag weights held."""
        point, system = expansion.point, self.held_system(expansion, precision, self.spheres.mask)
        gradient = expansion.gradient - precision * point.coef
        step, objective = system.solve(gradient), _objective(point, precision)
        mode = Mode(expansion, precision, objective, system, True, step, gradient @ step, False)
        return self._line_search(mode, step, mode.decrement) or expansion

    def point_at(
        self,
        coef: Array,
        parameters: Array,
        near: Point | None = None,
        precision: Array | None = None,
    ) -> Point:
        """Evaluate the likelihood; ``parameters`` end with those of the process, and psi.

        With their ``precision``, an f may be refitted.
        """
        process = parameters[-1 - self.likelihood.n_process_parameters : -1]
        point = self.likelihood.evaluate(coef, parameters[-1], near, process)
        return point if precision is None else self.refit_curve(point, precision, REFIT_DECREMENT)

    def predict(self, mode: Mode, precision: Array, force: Array | float) -> Array:
        """Return the mode of the old quadratic model, under a new penalty and a new ``force``.

        That is exact in the penalty, unlike a step that is linear in log lambda.
        """
        old, coef = mode.expansion, mode.expansion.point.coef
        multipliers = self.spheres.multipliers(coef, old.gradient - mode.precision * coef)
        system, _ = self.newton_system(old, precision, multipliers)
        step = system.solve(old.gradient + force - precision * coef)
        return self.spheres.move(coef, self.spheres.shortened(step))
