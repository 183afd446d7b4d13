"""The inner iteration: the mode of the penalized likelihood at given smoothing parameters.

The objective is loglik(b) - b'Sb / 2, where the diagonal of S is called ``precision``, and the
coefficients of each w have unit length. Its negative Hessian, in the spheres' tangent space, is

    J'WJ + S  +  second + multipliers.

The first two terms are the Gauss-Newton matrix. ``second`` comes from the second derivatives of the
linear predictor in w and f, and ``multipliers`` from the curvature of the spheres. These two can
make the Hessian indefinite away from a mode.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._common.aliases import Array
from ..algebra import MAX_TURN, SPHERE_RIDGE, Arrow, Spheres, TangentSystem
from ..likelihood import Expansion, Likelihood, LikelihoodPoint, NumericalFailure
from .parameters import PSI

MAX_NEWTON_STEPS = 200  # a safeguard; from a warm start a few are enough
# Shares of the Hessian's second-order part to try, until the matrix is positive definite. The first
# is Newton's method, which is fast near a mode, and the last is Gauss-Newton, which is safe.
_EXACTNESS = np.array([1.0, 0.9, 0.6, 0.0])
# Where the Hessian is indefinite, a small gradient may be a saddle's. Go on until it all but
# vanishes, which gives the iteration time to slide off.
SADDLE_DECREMENT = 1e-10
STALLED_DECREMENT = 1e-6  # below this, a line search that fails is put down to rounding error

# The line search.
ARMIJO_SHARE = 1e-4  # of the first-order gain, that a step must achieve; the textbook's value
BACKTRACKING = 0.4  # each try is this share of the one before
MAX_BACKTRACKS = 30  # the last step is then about 1e-12 of the first
OBJECTIVE_ROUNDING = 1e-13  # the relative error allowed for in a sum over the rows

# Refitting f costs passes over the rows, though no Hessian. These say when that is likely to pay.
POOR_SHARE = 0.9  # try it after a step that gains less than this share of what it promised,
REFIT_SHARE = 0.03  # and keep on if f's decrement is over this share of the step's slope,
REFIT_DECREMENT = 0.1  # or over this, at a predicted mode
MAX_REFITTED_CURVES = 4  # every f is examined and just one refitted, so with many it does not pay


class Mode(NamedTuple):
    """Where Newton's method stopped, with the step that it would have taken next."""

    expansion: Expansion
    precision: Array  # (n_coef,); the diagonal of the penalty
    objective: float  # the penalized log-likelihood
    system: TangentSystem  # the negative Hessian, factored
    exact: bool  # whether that is Newton's, and not a blend with Gauss-Newton's
    step: Array  # (n_coef,)
    decrement: float  # gradient times step, which is twice what the step is expected to gain
    converged: bool


def _objective(point: LikelihoodPoint, precision: Array) -> float:
    return point.loglik - 0.5 * precision @ point.coef**2


def _definite(system: TangentSystem) -> TangentSystem:
    if not system.positive:
        raise NumericalFailure
    return system


def _blend(
    information: Arrow, second: Arrow, core_share: float, group_shares: Array
) -> tuple[Arrow, Array | float]:
    """Return ``information`` plus shares of ``second``, and the share of each coefficient."""
    pattern = information.pattern
    core = information.core + core_share * second.core
    if not pattern.n_groups:
        return information._replace(core=core), core_share
    by_group = group_shares[:, None, None]
    cross = information.cross + by_group * second.cross
    within = information.within + by_group * second.within
    shares = np.concatenate([np.full(pattern.n_core, core_share), group_shares[pattern.groups]])
    return Arrow(core, cross, within, pattern), shares


@dataclass
class ModeFinder:
    """Newton steps with a backtracking line search (Nocedal and Wright 2006, section 3.4).

    The paper profiles out the linear coefficients, and steps in w alone. But that profile's Hessian
    is a Schur complement of the joint one, so once the linear coefficients are near their optimum,
    one joint step serves both levels.
    """

    likelihood: Likelihood
    spheres: Spheres

    def solve(
        self, expansion: Expansion, precision: Array, tolerance: float, hold_weights: bool = False
    ) -> Mode:
        """Ascend from ``expansion`` until the Newton decrement is below ``tolerance``."""
        for _ in range(MAX_NEWTON_STEPS):
            # 1. Find the penalized gradient g, and factor the negative Hessian H.
            point = expansion.point
            objective = _objective(point, precision)
            gradient = expansion.gradient - precision * point.coef
            if hold_weights:
                system, exact = self.held_system(expansion, precision, self.spheres.mask), True
            else:
                multipliers = self.spheres.multipliers(point.coef, gradient)
                system, exact = self.newton_system(expansion, precision, multipliers)

            # 2. The step is H^-1 g, and the decrement g'H^-1 g. No w may turn too far at once.
            step = system.solve(gradient)
            decrement = gradient @ step
            short = self.spheres.shortened(step)

            # 3. Stop, if the decrement is small and the quadratic model can be trusted.
            trusted = exact and short is step
            converged = decrement < (tolerance if trusted else SADDLE_DECREMENT)
            mode = Mode(expansion, precision, objective, system, exact, step, decrement, converged)
            if converged:
                break

            # 4. Search along the step. If only some groups were shortened it may point downhill,
            #    since the core has counted on their whole steps. Then shorten all of it alike.
            if not gradient @ short > 0:
                short = step * (MAX_TURN / np.linalg.norm(step * self.spheres.mask))
            better = self._line_search(mode, short, gradient @ short)
            if better is None:
                return mode._replace(converged=decrement < STALLED_DECREMENT)
            expansion = better
        return mode

    def newton_system(
        self, expansion: Expansion, precision: Array, multipliers: Array
    ) -> tuple[TangentSystem, bool]:
        """Factor the exact Hessian, or the nearest blend with Gauss-Newton that is definite.

        Each group of coefficients has its own blend, so that one does not slow the others.
        Also say whether the result is the exact Hessian.
        """
        information, second = expansion.information, expansion.second
        if second is None:
            return _definite(TangentSystem(information, precision)), True
        normals = self.spheres.normals(expansion.point.coef)
        ridge = SPHERE_RIDGE * self.spheres.mask
        # How far the core and each group have gone down `_EXACTNESS`.
        core_tries, group_tries = 0, np.zeros(information.pattern.n_groups, int)
        while max(core_tries, group_tries.max(initial=0)) < len(_EXACTNESS):
            matrix, share = _blend(
                information, second, _EXACTNESS[core_tries], _EXACTNESS[group_tries]
            )
            added = precision + share * multipliers + (1 - share) * ridge
            system = TangentSystem(matrix, added, normals)
            if system.positive:
                return system, core_tries == 0 and not group_tries.any()
            if system.indefinite.any():
                group_tries += system.indefinite
            else:  # the core is indefinite, to which every group contributes
                core_tries += 1
                group_tries = np.maximum(group_tries, core_tries)
        raise NumericalFailure

    def gauss_newton_system(self, expansion: Expansion, precision: Array) -> TangentSystem:
        """Factor J'WJ with its penalties."""
        added = precision + SPHERE_RIDGE * self.spheres.mask
        normals = self.spheres.normals(expansion.point.coef)
        return _definite(TangentSystem(expansion.information, added, normals))

    def held_system(self, expansion: Expansion, precision: Array, held: Array) -> TangentSystem:
        """Factor J'WJ with its penalties, for steps that leave the ``held`` coefficients alone."""
        return _definite(TangentSystem(expansion.information, precision, held=held))

    def _line_search(self, mode: Mode, step: Array, slope: float) -> Expansion | None:
        """Backtrack until Armijo's condition holds; ``slope`` is the gradient times ``step``."""
        start, fraction = mode.expansion.point, 1.0
        rounding = OBJECTIVE_ROUNDING * abs(mode.objective)
        weights_move = mode.system.free is None
        for _ in range(MAX_BACKTRACKS):
            coef = self.spheres.move(start.coef, fraction * step)
            point = self.likelihood.evaluate(coef, start.psi, start)
            gain = _objective(point, mode.precision) - mode.objective
            # For a fraction t of Newton's step, the quadratic model promises t (1 - t / 2) slope.
            if weights_move and gain < POOR_SHARE * fraction * (1 - fraction / 2) * slope:
                point = self.refit_curve(point, mode.precision, REFIT_SHARE * slope)
                gain = _objective(point, mode.precision) - mode.objective
            if gain > ARMIJO_SHARE * fraction * slope - rounding:
                return self.likelihood.expand(point)
            fraction *= BACKTRACKING
        return None

    def refit_curve(
        self, point: LikelihoodPoint, precision: Array, least: float
    ) -> LikelihoodPoint:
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
        """Take one Newton step with the lag weights held, or none if it cannot gain."""
        point, system = expansion.point, self.held_system(expansion, precision, self.spheres.mask)
        gradient = expansion.gradient - precision * point.coef
        step = system.solve(gradient)
        mode = Mode(
            expansion,
            precision,
            _objective(point, precision),
            system,
            exact=True,
            step=step,
            decrement=gradient @ step,
            converged=False,
        )
        better = self._line_search(mode, step, mode.decrement)
        return expansion if better is None else better

    def point_at(
        self,
        coef: Array,
        parameters: Array,
        near: LikelihoodPoint | None = None,
        precision: Array | None = None,
    ) -> LikelihoodPoint:
        """Evaluate the likelihood at ``coef`` and the extra ones among ``parameters``.

        A point ``near`` saves work on a process. Given the ``precision``, an f may be refitted.
        """
        process = parameters[PSI - self.likelihood.n_process_parameters : PSI]
        point = self.likelihood.evaluate(coef, parameters[PSI], near, process)
        return point if precision is None else self.refit_curve(point, precision, REFIT_DECREMENT)

    def predict(self, mode: Mode, precision: Array, force: Array | float) -> Array:
        """Return the old quadratic model's mode, under a new penalty and an added gradient.

        ``force`` is what is added to the gradient. The result is exact in the penalty, unlike a
        step that is linear in log lambda.
        """
        old, coef = mode.expansion, mode.expansion.point.coef
        multipliers = self.spheres.multipliers(coef, old.gradient - mode.precision * coef)
        system, _ = self.newton_system(old, precision, multipliers)
        step = system.solve(old.gradient + force - precision * coef)
        return self.spheres.move(coef, self.spheres.shortened(step))
