"""One lag term against a quadratic likelihood, where a start costs little to follow.

This is a penalized single-index model (Yu and Ruppert, 2002, JASA 97, 1042-1054).
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._splines import cubic_matrix, evaluate_curves
from ..._terms import CurveBlock
from ..._typing import Array
from ..algebra import MAX_TURN, SPHERE_RIDGE
from ..kernels import widened
from ..optimize import START_DF, LagBlocks, Problem, log_lambda_for
from . import single_index_steps as steps
from .basins import Basins
from .single_index_ascent import MAX_STEPS, Arrays, Profile, ascend, profile_curve
from .single_index_kernels import add_weighted_gram


class Estimate(NamedTuple):
    """The coefficients of w and f, their log lambdas, and the working model's LAML."""

    weights: Array
    curve: Array
    log_lambda: Array
    value: float


@cache
def _to_powers(n_splines: int) -> Array:
    """Return the map from B-spline coefficients to those of the powers in each piece."""
    inside = np.linspace(0.0, 1.0, 4)
    pieces = [(0, -inside)] + [(knot, inside) for knot in range(n_splines - 2)]
    return np.vstack(
        [
            np.linalg.solve(np.vander(u, increasing=True), cubic_matrix(knot + u, n_splines - 3))
            for knot, u in pieces
        ]
    )


def first_curve(problem: Problem, term: LagBlocks) -> CurveBlock:
    curve = problem.blocks[term.curves[0]]
    assert isinstance(curve, CurveBlock)
    return curve


def own_parameters(problem: Problem, term: LagBlocks) -> Array:
    """Return where the log lambda of w, if it has one, and that of the first f are."""
    owners = [term.lag] * len(problem.lag_block(term).penalties) + term.curves[:1]
    return np.searchsorted(problem.owners, owners)


class SingleIndexModel:
    """The log-likelihood b'F - F'(W - GG')F / 2 of the term's values F = f(D a).

    D is ``integrals``, W ``weight``, b ``linear`` and G ``factor``. The coefficients are those of
    w and then of f, and so are the log lambdas.
    """

    def __init__(
        self,
        problem: Problem,
        term: LagBlocks,
        integrals: Array,
        weight: Array,
        linear: Array,
        factor: Array,
    ) -> None:
        curve, own = first_curve(problem, term), own_parameters(problem, term)
        self.lag = lag = curve.lag
        self.n_lag = k = lag.size
        self.integrals, self.weight = widened(integrals), weight
        self.linear = np.ascontiguousarray(linear)
        self.factor = widened(factor.reshape(len(weight), -1))
        self.curve_basis, self.gram = curve.basis, self.weighted_gram(weight)
        runs = problem.slices[term.lag], problem.slices[term.curves[0]]
        ridge = np.concatenate([problem.criterion.ridge[run] for run in runs])
        penalties = np.zeros((len(lag.penalties) + 1, len(ridge)))
        penalties[:-1, :k], penalties[-1:, k:] = lag.penalties, curve.penalties
        self.arrays = Arrays(
            self.integrals, self.factor, widened(_to_powers(len(curve.basis)) @ curve.basis),
            weight, self.linear, float(lag.origin), self.gram.diagonal() / weight.sum(),
            penalties, (penalties > 0).sum(axis=1), ridge, problem.box.lower[own],
            problem.box.upper[own], SPHERE_RIDGE, MAX_TURN,
        )  # fmt: skip
        self.no_iterates = np.zeros((0, len(ridge) + len(own) + 1))

    def weighted_gram(self, weight: Array) -> Array:
        """Return D' diag(``weight``) D."""
        gram = np.zeros((self.integrals.shape[1],) * 2)
        add_weighted_gram(self.integrals, weight, gram)
        gram = gram[: self.n_lag, : self.n_lag]
        return np.where(np.tri(self.n_lag, dtype=bool), gram, gram.T)

    def _moderate_smoothing(self, profile: Profile, weights: Array, roughness: float) -> Array:
        """Return log lambdas that leave a few degrees of freedom to f, and then to w."""
        k, model = self.n_lag, self.arrays
        ratios = steps.penalized_information(
            profile.information, model.penalties[-1, k:], model.ridge[k:]
        )
        of_curve = log_lambda_for(lapack.dsyevd(ratios, compute_v=0)[0], START_DF)
        log_lambda = np.minimum(np.maximum(of_curve, model.lower), model.upper)
        if len(log_lambda) > 1:
            precision = np.exp(log_lambda).dot(model.penalties) + model.ridge
            curve, penalty = np.zeros(model.basis.shape[1]), model.penalties[0, :k]
            steps.fit_curve(profile.information, profile.score, weights, precision, curve)
            slopes = steps.lag_information(model.basis.dot(curve), profile.moments)
            ratios = slopes * model.mean_squares[penalty > 0] / penalty[penalty > 0]
            log_lambda[0] = log_lambda_for(ratios, START_DF)
        return np.minimum(np.maximum(log_lambda - roughness, model.lower), model.upper)

    def values(self, estimate: Estimate, slopes: bool = False) -> Array:
        """Return F, or its slope in the index."""
        positions = self.integrals[:, : self.n_lag] @ estimate.weights + self.lag.origin
        spline = self.curve_basis @ estimate.curve
        return evaluate_curves(positions[None], spline[None], slopes)[0]

    def extreme_rows(self, estimate: Estimate) -> Array:
        """Return the rows, the one where F stands out most first."""
        values = self.values(estimate)
        return np.argsort(-self.weight * (values - np.median(values)) ** 2)

    def rougher(self, log_lambda: Array, fall: float) -> Array:
        """Lower the log lambda of f by ``fall``, and that of w by less."""
        falls = fall * np.array([0.4, 1.0])[-len(log_lambda) :]
        return np.maximum(log_lambda - falls, self.arrays.lower)

    def share_of_extremes(self, estimate: Estimate) -> float:
        """Return the share of the information on w that lies in the top 1% of the rows."""
        squares = self.values(estimate, slopes=True) ** 2
        rank = int(0.99 * (len(squares) - 1))
        extreme = squares > np.partition(squares, rank)[rank]
        return self.weight[extreme] @ squares[extreme] / (self.weight @ squares + 1e-300)

    def estimate(self, iterate: Array) -> Estimate:
        """Name the parts of a row of a path."""
        k, size = self.n_lag, len(self.arrays.ridge)
        return Estimate(iterate[:k], iterate[k:size], iterate[size:-1], float(iterate[-1]))

    def ascend(
        self,
        weights: Array,
        log_lambda: Array | None = None,
        roughness: float = 0.0,
        basins: Basins | None = None,
        enough: float = np.inf,
    ) -> tuple[Array, bool]:
        """Return the path from these weights to a maximum, and whether it ends in the ``basins``.

        Without ``log_lambda``, the smoothing starts ``roughness`` below a moderate one. The path
        ends early at a LAML above ``enough``, and is empty if the first step fails.
        """
        coef, warm = np.zeros(len(self.arrays.ridge)), log_lambda is not None
        coef[: self.n_lag] = weights
        profile = profile_curve(self.arrays, weights := coef[: self.n_lag])
        if log_lambda is None:
            log_lambda = self._moderate_smoothing(profile, weights, roughness)
        path = np.empty((MAX_STEPS, self.no_iterates.shape[1]))
        basins = basins or Basins(self.no_iterates, self.no_iterates)
        n_steps, known = ascend(
            self.arrays, profile, coef, log_lambda.copy(), warm, basins, enough, path
        )
        return path[:n_steps].copy(), known
