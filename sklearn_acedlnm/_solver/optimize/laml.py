"""The Laplace approximate marginal likelihood, its gradient and an approximate Hessian.

See Wood, Pya and Säfken (2016), section 3.1.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ..algebra import Arrow, Penalties, TangentSystem
from ..likelihood import Expansion, Moments, NumericalFailure, Sensitivities
from .mode import Mode, ModeFinder

LINEAR_REACH = 1.0  # how far the mode is taken to be linear in the process's parameters


class Evaluation(NamedTuple):
    """LAML at ``parameters``: every log lambda, those of the process if there is one, then psi."""

    parameters: Array
    mode: Mode
    value: float
    gradient: Array
    curvature: Array  # minus the Hessian of the working model, in which W and J are fixed
    working_gradient: Array  # the part of ``curvature`` that comes from taking logarithms
    penalized_df: Array  # for each penalty, the degrees of freedom that it could still remove
    elasticity: float  # d log(information) / d psi
    forces: Array  # d (gradient in the coefficients) / d (each parameter after the lambdas)
    system: TangentSystem
    inverse: Arrow
    moments: Moments | None


@dataclass
class Criterion:
    """LAML for diagonal ``penalties``.

    ``ridge`` is a fixed, negligible precision that keeps collinear terms solvable. With
    ``poles``, the coordinates of the constant w on each sphere, this is the paper's criterion:
    the exact Hessian, in the coordinates phi.
    """

    finder: ModeFinder
    penalties: Penalties
    ridge: Array
    poles: Array | None = None

    def precision(self, parameters: Array) -> Array:
        return self.penalties.by_coefficient(self.penalties.scaled(parameters)) + self.ridge

    def warm_start(self, current: Evaluation, parameters: Array) -> Expansion:
        """Expand the likelihood where the mode for ``parameters`` is expected."""
        change = (parameters - current.parameters)[self.penalties.n_rows :]
        # psi acts nearly as if it divided every lambda by a common factor.
        precision = self.precision(parameters) * np.exp(-current.elasticity * change[-1])
        force = current.forces[:, :-1] @ np.clip(change[:-1], -LINEAR_REACH, LINEAR_REACH)
        if current.moments is not None:
            precision = self.precision(parameters)
            force += current.forces[:, -1] * np.clip(change[-1], -LINEAR_REACH, LINEAR_REACH)
        coef = self.finder.predict(current.mode, precision, force)
        near = current.mode.expansion.point
        point = self.finder.point_at(coef, parameters, near, self.precision(parameters))
        return self.finder.likelihood.expand(point)

    def evaluate(self, parameters: Array, mode: Mode) -> Evaluation:
        """Return LAML at a mode, corrected to first order for the Newton step not taken."""
        likelihood, spheres, penalties = self.finder.likelihood, self.finder.spheres, self.penalties
        point, system = mode.expansion.point, self.laplace_system(mode)
        inverse = system.inverse()
        rows = likelihood.differentiate(point, inverse, self.poles is not None)
        variances = inverse.full_diagonal()
        log_determinant = system.log_determinant() + rows.log_determinant
        by_coef, shift = rows.by_coef, mode.step
        if spheres.slices:
            by_coef = by_coef - 2 * spheres.turning(point.coef, system, inverse)
        if self.poles is not None:
            added, added_by_coef, weighted = self._paper_terms(mode, variances)
            log_determinant += added
            by_coef, shift = by_coef + added_by_coef, shift - 0.5 * weighted

        scaled, columns = penalties.scaled(parameters), penalties.columns
        prior = penalties.by_coefficient(scaled)
        penalized = prior > 0
        n_free = likelihood.size - len(spheres.slices) - penalized.sum()
        value = mode.objective + 0.5 * (
            mode.decrement
            + np.log(prior[penalized]).sum()
            - (log_determinant + by_coef @ mode.step)
            + n_free * np.log(2 * np.pi)
        )

        # One adjoint solve gives the effect of every parameter through the mode.
        adjoint = shift - 0.5 * mode.system.solve(by_coef)
        shares, pulls = scaled / prior[columns], scaled * point.coef[columns]
        ranks, traces = (
            penalties.by_penalty(shares),
            penalties.by_penalty(scaled * variances[columns]),
        )
        working = 0.5 * (ranks - traces - penalties.by_penalty(pulls * point.coef[columns]))
        through_mode = penalties.by_penalty(pulls * adjoint[columns])
        gradient = np.concatenate([working - through_mode, rows.gradient + adjoint @ rows.forces])
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            raise NumericalFailure

        weight, weight_by_psi = likelihood.weight_sums(point)
        elasticity, n = weight_by_psi / weight, penalties.n_rows
        products = penalties.trace_products(scaled, system, inverse)
        curvature = np.empty((len(parameters),) * 2)
        curvature[:n, :n] = 0.5 * (penalties.gram(shares) - products) - np.diag(working)
        curvature[:n, :n] -= penalties.quadratic_forms(pulls, mode.system)
        self._extra_curvature(curvature, mode, rows, pulls)
        by_psi = np.zeros(len(rows.gradient))
        if rows.average_information is None:
            # In the determinant, psi acts as if it divided every lambda by a common factor.
            shared = 0.5 * (traces - products.sum(axis=1))
            curvature[:n, -1] = curvature[-1, :n] = curvature[:n, -1] - elasticity * shared
            curvature[-1, -1] += elasticity**2 * shared.sum()
            by_psi[0] = point.loglik_by_psi[0]
        return Evaluation(
            parameters, mode, value, gradient, curvature, np.concatenate([working, by_psi]),
            ranks - traces, elasticity, rows.forces, system, inverse, rows.moments,
        )  # fmt: skip

    def _extra_curvature(self, out: Array, mode: Mode, rows: Sensitivities, pulls: Array) -> None:
        """Fill in the rows and columns of the parameters after the lambdas, but for traces."""
        penalties, n = self.penalties, self.penalties.n_rows
        moves, own = mode.system.solve(rows.forces), rows.average_information
        if own is None:
            own = np.array(-mode.expansion.point.loglik_by_psi[1])
        else:
            moves *= 0.5
        out[n:, :n] = [penalties.by_penalty(pulls * move[penalties.columns]) for move in moves.T]
        out[:n, n:] = out[n:, :n].T
        out[n:, n:] = own - rows.forces.T @ moves

    def laplace_system(self, mode: Mode) -> TangentSystem:
        """Factor the matrix whose determinant enters LAML."""
        if self.poles is not None or not self.finder.spheres.slices:
            if not mode.exact:
                raise NumericalFailure
            return mode.system
        return self.finder.gauss_newton_system(mode.expansion, mode.precision)

    def _paper_terms(self, mode: Mode, variances: Array) -> tuple[float, Array, Array]:
        """Return what the spheres' curvature and the change to phi add to the log determinant.

        That is its value, its derivative in the coefficients, and its derivative in their gradient.
        """
        expansion, spheres = mode.expansion, self.finder.spheres
        assert self.poles is not None and expansion.second is not None
        weighted = expansion.point.coef * spheres.sums(variances)
        by_coef = -expansion.information.times(weighted) - expansion.second.times(weighted)
        by_coef -= mode.precision * weighted
        # phi is the gnomonic projection from the pole, whose Jacobian is cosine ** dimension.
        cosines = (self.poles * expansion.point.coef) @ spheres.membership
        powers = 2.0 * spheres.sizes
        by_coef += self.poles * (spheres.membership @ (powers / cosines))
        return powers @ np.log(np.abs(cosines)), by_coef, weighted
