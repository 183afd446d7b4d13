"""The Laplace approximate marginal likelihood, its gradient and an approximate Hessian."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._typing import Array
from .inner import Mode, ModeFinder, NumericalFailure
from .linalg import Arrow, TangentSystem


class Evaluation(NamedTuple):
    """LAML at ``parameters``: every log lambda, then psi."""

    parameters: Array
    mode: Mode
    value: float
    gradient: Array
    curvature: Array  # minus the Hessian of the working model, in which W and J are fixed
    working_gradient: Array
    penalized_df: Array  # for each penalty, the degrees of freedom that it could still remove
    elasticity: float  # d log(information) / d psi
    coef_by_parameter: Array
    system: TangentSystem
    inverse: Arrow


@dataclass
class Criterion:
    """LAML for diagonal ``penalties``, one row for each smoothing parameter.

    ``ridge`` is a fixed, negligible precision that keeps collinear terms solvable. With
    ``poles``, the coordinates of the constant w on each sphere, this is the paper's criterion:
    the exact Hessian, in the coordinates phi.
    """

    finder: ModeFinder
    penalties: Array
    ridge: Array
    poles: Array | None = None

    def precision(self, parameters: Array) -> Array:
        return np.exp(parameters[:-1]) @ self.penalties + self.ridge

    def evaluate(self, parameters: Array, mode: Mode) -> Evaluation:
        """Return LAML at a mode, corrected to first order for the Newton step not taken."""
        likelihood, spheres = self.finder.likelihood, self.finder.spheres
        point = mode.expansion.point
        system = self._laplace_system(mode)
        inverse = system.inverse()
        paper = self.poles is not None
        by_coef, gradient_by_psi, by_psi = likelihood.differentiate(point, inverse, paper)

        scaled = np.exp(parameters[:-1, None]) * self.penalties
        prior = scaled.sum(axis=0)
        penalized = prior > 0
        shares = scaled[:, penalized] / prior[penalized]
        forces = np.vstack([-scaled * point.coef, gradient_by_psi]).T  # d gradient / d parameter
        coef_by_parameter = mode.system.solve(forces)

        # The tangent space turns with the weights.
        turning = inverse.core @ (system.schur @ system.normals)
        by_coef[: spheres.n_core] -= 2 * (turning * spheres.membership[: spheres.n_core]).sum(1)
        log_determinant = system.log_determinant()
        variances = inverse.full_diagonal()
        traces = scaled @ variances
        explicit = np.append(traces, by_psi)
        if paper:
            log_determinant += self._add_paper_terms(mode, variances, forces, by_coef, explicit)

        n_free = likelihood.size - len(spheres.slices) - penalized.sum()
        value = mode.objective + 0.5 * (
            mode.decrement
            + np.log(prior[penalized]).sum()
            - (log_determinant + by_coef @ mode.step)
            + n_free * np.log(2 * np.pi)
        )
        roughness, ranks = scaled @ point.coef**2, shares.sum(axis=1)
        direct = np.append(0.5 * (ranks - roughness), point.loglik_by_psi[0]) + mode.step @ forces
        gradient = direct - 0.5 * (explicit + by_coef @ coef_by_parameter)
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            raise NumericalFailure

        # In the determinant, psi acts as if it divided every lambda by a common factor.
        elasticity = likelihood.weight_elasticity(point)
        chain = np.hstack([np.eye(len(scaled)), np.full((len(scaled), 1), -elasticity)])
        products = system.trace_products(inverse, scaled)
        curvature = 0.5 * chain.T @ (np.diag(traces) - products) @ chain
        curvature[:-1, :-1] += 0.5 * (np.diag(roughness - ranks) + shares @ shares.T)
        curvature[-1, -1] -= point.loglik_by_psi[1]
        curvature -= forces.T @ coef_by_parameter
        working_gradient = np.append(0.5 * (ranks - roughness - traces), point.loglik_by_psi[0])
        return Evaluation(
            parameters, mode, value, gradient, curvature, working_gradient, ranks - traces,
            elasticity, coef_by_parameter, system, inverse,
        )  # fmt: skip

    def _laplace_system(self, mode: Mode) -> TangentSystem:
        spheres = self.finder.spheres
        if self.poles is not None or not spheres.slices:
            if not mode.exact:
                raise NumericalFailure
            return mode.system
        return self.finder.gauss_newton_system(mode.expansion, mode.precision)

    def _add_paper_terms(
        self, mode: Mode, variances: Array, forces: Array, by_coef: Array, explicit: Array
    ) -> float:
        """Add the spheres' curvature and the change to phi; return the log Jacobian term."""
        assert self.poles is not None
        expansion, spheres = mode.expansion, self.finder.spheres
        coef, n_core = expansion.point.coef, spheres.n_core
        weighted = coef * (spheres.membership @ (variances @ spheres.membership))
        explicit += weighted @ forces
        hessian = expansion.information.core + expansion.second
        by_coef[:n_core] -= hessian @ weighted[:n_core]
        by_coef[n_core:] -= expansion.information.cross @ weighted[:n_core]
        by_coef -= mode.precision * weighted
        # phi is the gnomonic projection from the pole, whose Jacobian is cosine ** dimension.
        cosines = (self.poles * coef) @ spheres.membership
        powers = 2 * spheres.membership.sum(axis=0)
        by_coef += self.poles * (spheres.membership @ (powers / cosines))
        return powers @ np.log(np.abs(cosines))
