"""The Laplace approximate marginal likelihood, its gradient and an approximate Hessian.

Let l be the log-likelihood, S = sum_j lambda_j S_j the penalty, b the mode of l - b'Sb / 2, and H
the information plus S. Then (Wood, Pya and Säfken 2016, section 3.1)

    LAML = l(b) - b'Sb / 2 + log|S|_+ / 2 - log|H| / 2 + n_flat log(2 pi) / 2,

where |S|_+ is the product of the positive eigenvalues, and n_flat the number of unpenalized
directions. Every S_j is diagonal. H and its inverse V are taken in the tangent space of the spheres
on which the lag weights lie. The lambdas of an adaptive surface add the log of their prior.

The gradient is exact. The curvature is that of the *working model*, in which the weights W and the
Jacobian J of the linear predictor do not change with b. For a linear Gaussian model that is exact.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._common.aliases import Array
from ..._terms.core import sd_prior
from ..algebra import Arrow, Penalties, TangentSystem
from ..likelihood import Expansion, Moments, NumericalFailure, Sensitivities
from .mode import Mode, ModeFinder
from .parameters import PSI

# The mode is taken to be linear in an extra parameter for this far, a factor of e. A prediction
# from further away could be a worse start than none.
LINEAR_REACH = 1.0


class Evaluation(NamedTuple):
    """LAML and its derivatives at ``parameters``, which the module `parameters` lays out."""

    parameters: Array  # (n_parameters,)
    mode: Mode
    value: float
    gradient: Array  # (n_parameters,)
    curvature: Array  # (n_parameters, n_parameters); minus the Hessian of the working model
    working_gradient: Array  # (n_parameters,); what taking logarithms adds to that Hessian
    penalized_df: Array  # (n_penalties,); the degrees of freedom that each could still remove
    elasticity: float  # d log(information) / d psi
    forces: Array  # (n_coef, n_extra); d (gradient in the coefficients) / d (extra parameter)
    system: TangentSystem  # H, factored
    inverse: Arrow  # V
    moments: Moments | None  # the posterior of the process, if there is one


class _PaperTerms(NamedTuple):
    """What the paper's criterion adds to log|H|."""

    value: float
    by_coef: Array  # (n_coef,); its derivative in the coefficients
    by_gradient: Array  # (n_coef,); its derivative in their gradient


@dataclass
class Criterion:
    """LAML for diagonal ``penalties``.

    Attributes
    ----------
    ridge : ndarray of shape (n_coef,)
        A fixed, negligible precision that keeps collinear terms solvable.
    components : ndarray of int
        The penalties whose lambdas have the prior of `sd_prior`.
    poles : ndarray of shape (n_coef,) or None
        The coordinates of the constant w on each sphere. With them this is the paper's criterion,
        whose H is the exact Hessian in the paper's coordinates phi, and not Gauss-Newton's.
    """

    finder: ModeFinder
    penalties: Penalties
    ridge: Array
    components: Array
    poles: Array | None = None

    def precision(self, parameters: Array) -> Array:
        """Return the diagonal of S, with the ridge."""
        return self.penalties.by_coefficient(self.penalties.scaled(parameters)) + self.ridge

    def warm_start(self, current: Evaluation, parameters: Array) -> Expansion:
        """Expand the likelihood where the mode for ``parameters`` is expected."""
        precision = self.precision(parameters)
        change = (parameters - current.parameters)[self.penalties.n_penalties :]
        limited = np.clip(change, -LINEAR_REACH, LINEAR_REACH)
        # The process's parameters, if there are any, shift the gradient in the coefficients.
        force = current.forces[:, :PSI] @ limited[:PSI]
        if current.moments is None:
            # psi multiplies the information, which acts as if it divided every lambda.
            relative_precision = precision * np.exp(-current.elasticity * change[PSI])
        else:  # beside a process it does not, so it too shifts the gradient
            relative_precision = precision
            force += current.forces[:, PSI] * limited[PSI]
        coef = self.finder.predict(current.mode, relative_precision, force)
        point = self.finder.point_at(coef, parameters, current.mode.expansion.point, precision)
        return self.finder.likelihood.expand(point)

    def evaluate(self, parameters: Array, mode: Mode) -> Evaluation:
        """Return LAML at a mode, corrected to first order for the Newton step not taken."""
        likelihood, spheres, penalties = self.finder.likelihood, self.finder.spheres, self.penalties
        point, columns = mode.expansion.point, penalties.columns

        # 1. Find log|H|, and its derivative in b, which takes one pass over the rows.
        system = self.laplace_system(mode)
        inverse = system.inverse()
        variances = inverse.full_diagonal()
        rows = likelihood.differentiate(point, inverse, self.poles is not None)
        log_determinant = system.log_determinant() + rows.log_determinant
        determinant_by_coef, shift = rows.by_coef, mode.step
        if spheres.slices:
            turning = spheres.turning(point.coef, system, inverse)
            determinant_by_coef = determinant_by_coef - 2 * turning
        if self.poles is not None:
            paper = self._paper_terms(self.poles, mode, variances)
            log_determinant += paper.value
            determinant_by_coef = determinant_by_coef + paper.by_coef
            shift = shift - 0.5 * paper.by_gradient

        # 2. The value. The step not taken would add half the decrement, and would move log|H|.
        scaled = penalties.scaled(parameters)  # the entries of each lambda_j S_j
        prior = penalties.by_coefficient(scaled)  # the diagonal of S
        penalized = prior > 0
        n_flat = likelihood.size - len(spheres.slices) - penalized.sum()
        value = mode.objective + 0.5 * (
            mode.decrement
            + np.log(prior[penalized]).sum()
            - (log_determinant + determinant_by_coef @ mode.step)
            + n_flat * np.log(2 * np.pi)
        )

        # 3. The slope in log lambda_j of the working model:
        #        (tr(S^- lambda_j S_j) - tr(V lambda_j S_j) - b' lambda_j S_j b) / 2.
        shares = scaled / prior[columns]  # the entries of each S^- lambda_j S_j
        pulls = scaled * point.coef[columns]  # and of each lambda_j S_j b
        ranks = penalties.by_penalty(shares)
        traces = penalties.by_penalty(scaled * variances[columns])
        roughness = penalties.by_penalty(pulls * point.coef[columns])
        working = 0.5 * (ranks - traces - roughness)

        # 4. Add the effect through the mode. A parameter that changes the gradient in b by a force
        #    F moves b by Hessian^-1 F, and LAML by adjoint'F. One solve thus serves all parameters.
        #    The force of log lambda_j is -lambda_j S_j b.
        adjoint = shift - 0.5 * mode.system.solve(determinant_by_coef)
        through_mode = penalties.by_penalty(pulls * adjoint[columns])
        gradient = np.concatenate([working - through_mode, rows.gradient + adjoint @ rows.forces])
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            raise NumericalFailure

        # 5. The curvature in the lambdas. With A = lambda_j S_j and B = lambda_k S_k, it is
        #        (tr(S^- A S^- B) - tr(V A V B)) / 2 - [j = k] slope_j - b'A Hessian^-1 B b.
        n = penalties.n_penalties
        products = penalties.trace_products(scaled, system, inverse)
        curvature = np.empty((len(parameters), len(parameters)))
        curvature[:n, :n] = 0.5 * (penalties.gram(shares) - products) - np.diag(working)
        curvature[:n, :n] -= penalties.quadratic_forms(pulls, mode.system)

        # 6. The curvature in the extra parameters.
        self._fill_extra_curvature(curvature, mode, rows, pulls)
        weight, weight_by_psi = likelihood.weight_sums(point)
        elasticity = weight_by_psi / weight
        extra_working = np.zeros(len(rows.gradient))
        if rows.average_information is None:
            # With no process, psi acts on log|H| as if it divided every lambda by a common factor.
            shared = 0.5 * (traces - products.sum(axis=1))
            curvature[:n, PSI] = curvature[PSI, :n] = curvature[:n, PSI] - elasticity * shared
            curvature[PSI, PSI] += elasticity**2 * shared.sum()
            extra_working[PSI], _ = point.loglik_by_psi

        # 7. The prior of the components' lambdas.
        at = self.components
        value += sd_prior.log_density(parameters[at]).sum()
        gradient[at] += sd_prior.slope(parameters[at])
        curvature[at, at] += sd_prior.curvature(parameters[at])

        return Evaluation(
            parameters=parameters,
            mode=mode,
            value=value,
            gradient=gradient,
            curvature=curvature,
            working_gradient=np.concatenate([working, extra_working]),
            penalized_df=ranks - traces,
            elasticity=elasticity,
            forces=rows.forces,
            system=system,
            inverse=inverse,
            moments=rows.moments,
        )

    def _fill_extra_curvature(
        self, curvature: Array, mode: Mode, rows: Sensitivities, pulls: Array
    ) -> None:
        """Fill in the rows and columns of the extra parameters, without the part of log|H|.

        That is the curvature with b held, less F' Hessian^-1 F for the forces F, since b follows.
        """
        penalties, n = self.penalties, self.penalties.n_penalties
        moves = mode.system.solve(rows.forces)
        if rows.average_information is None:
            _, second_derivative = mode.expansion.point.loglik_by_psi
            held = np.array(-second_derivative)
        else:
            held = rows.average_information
            moves *= 0.5  # the average information is half of such a quadratic form
        curvature[n:, :n] = [
            penalties.by_penalty(pulls * move[penalties.columns]) for move in moves.T
        ]
        curvature[:n, n:] = curvature[n:, :n].T
        curvature[n:, n:] = held - rows.forces.T @ moves

    def laplace_system(self, mode: Mode) -> TangentSystem:
        """Factor H, the matrix whose determinant enters LAML.

        With lag weights that is the Gauss-Newton matrix, since the exact Hessian is singular where
        two modes meet, and LAML would have a spike there. Without them the two are the same.
        """
        if self.poles is None and self.finder.spheres.slices:
            return self.finder.gauss_newton_system(mode.expansion, mode.precision)
        if not mode.exact:
            raise NumericalFailure
        return mode.system

    def _paper_terms(self, poles: Array, mode: Mode, variances: Array) -> _PaperTerms:
        """Return what the spheres' curvature and the change to phi add to log|H|."""
        expansion, spheres = mode.expansion, self.finder.spheres
        assert expansion.second is not None
        # On each sphere, the exact H has the Lagrange multiplier b'gradient on its diagonal. So
        # log|H| moves with the gradient by b times the sphere's total variance, and the gradient
        # moves with b by minus the Hessian.
        by_gradient = expansion.point.coef * spheres.sums(variances)
        by_coef = -expansion.information.times(by_gradient) - expansion.second.times(by_gradient)
        by_coef -= mode.precision * by_gradient
        # phi is the gnomonic projection from the pole, whose Jacobian is cosine ** dimension.
        cosines = (poles * expansion.point.coef) @ spheres.membership
        powers = 2.0 * spheres.sizes
        by_coef += poles * (spheres.membership @ (powers / cosines))
        return _PaperTerms(powers @ np.log(np.abs(cosines)), by_coef, by_gradient)
