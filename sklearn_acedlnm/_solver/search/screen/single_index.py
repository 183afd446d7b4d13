"""One lag term against a quadratic likelihood: the model on which starts are followed.

This is a penalized single-index model (Yu and Ruppert 2002, JASA 97, 1042-1054).
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ...._common.aliases import Array
from ...._splines import cubic_matrix, evaluate_curves
from ...._terms import CurveBlock
from ...algebra import MAX_TURN, SPHERE_RIDGE
from ...kernels import add_gram, widened
from ...optimize import START_DF, LagBlocks, Problem, log_lambda_for
from ..basins import Basins, IterateTable
from .compiled_ascent import MAX_STEPS, AscentRoom, AscentRules, ascend
from .derivatives import (
    N_POWERS,
    CurveEquations,
    QuadraticLikelihood,
    curve_equations,
    squared_slopes,
)
from .steps import TermPrior, penalized_information

# The rows above this quantile of f'^2 count as extreme: about 50 days of a series of 14 years.
EXTREME_QUANTILE = 0.99
# Among the log lambdas of a term, that of f is the last. Before it comes one for each penalized w.
OF_CURVE = -1
_GRAM_ROWS = 1024  # are weighted at a time, so that they are still in the cache for their product


class TermEstimate(NamedTuple):
    """One point of an ascent on a `SingleIndexModel`."""

    weights: Array  # a, (n_weights,)
    curve: Array  # c, (n_curve,)
    log_lambda: Array  # (n_lambdas,)
    laml: float


class AscentPath(NamedTuple):
    """What an ascent passed. It has no iterates if the first step failed."""

    iterates: IterateTable
    is_known: bool  # whether it stopped in the basin of an earlier ascent


@cache
def _splines_to_powers(n_splines: int) -> Array:
    """Return the map from B-spline coefficients to those of 1, u, u^2 and u^3 in each piece.

    Four values fix a cubic, so each piece's block solves a Vandermonde system.
    """
    n_intervals = n_splines - 3
    forward = np.linspace(0.0, 1.0, N_POWERS)
    # Each piece's knot, and distances from it. The first piece runs backwards from knot 0.
    pieces = [(0, -forward)] + [(knot, forward) for knot in range(n_intervals + 1)]
    blocks = [
        np.linalg.solve(np.vander(u, increasing=True), cubic_matrix(knot + u, n_intervals))
        for knot, u in pieces
    ]
    return np.vstack(blocks)


def first_curve(problem: Problem, term: LagBlocks) -> CurveBlock:
    """Return the block of the term's f, or of its first one if levels share its weights."""
    curve = problem.blocks[term.curves[0]]
    assert isinstance(curve, CurveBlock)
    return curve


def own_parameters(problem: Problem, term: LagBlocks) -> Array:
    """Return where the term's log lambdas are, among the parameters of the whole model."""
    blocks = term.lag, term.curves[0]
    return np.concatenate([np.flatnonzero(problem.owners == block) for block in blocks])


def _term_prior(problem: Problem, term: LagBlocks) -> TermPrior:
    """Return the whole model's penalties on w and on the first f, and their limits."""
    lag, curve = problem.lag_block(term), first_curve(problem, term)
    runs = problem.slices[term.lag], problem.slices[term.curves[0]]
    ridge = np.concatenate([problem.criterion.ridge[run] for run in runs])
    penalties = np.zeros((len(lag.penalties) + 1, len(ridge)))
    penalties[:OF_CURVE, : lag.size] = lag.penalties
    penalties[OF_CURVE:, lag.size :] = curve.penalties
    own = own_parameters(problem, term)
    return TermPrior(
        n_weights=lag.size,
        penalties=penalties,
        ranks=(penalties > 0).sum(axis=1),
        ridge=ridge,
        lower=problem.box.lower[own],
        upper=problem.box.upper[own],
        sphere_ridge=SPHERE_RIDGE,
    )


class SingleIndexModel:
    """The log-likelihood b'F - F'(W - GG')F / 2 of a term's values F = f(D a), with its penalties.

    Parameters
    ----------
    problem : Problem
        The whole model, which has the term's bases and penalties.
    term : LagBlocks
        Which lag term.
    integrals : ndarray of shape (n_rows, n_weights)
        D. It may be padded.
    weight, linear : ndarray of shape (n_rows,)
        The diagonal of W, and b.
    factor : ndarray of shape (n_rows, n_factors) or (n_rows,)
        G.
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
        curve = first_curve(problem, term)
        self.lag, self.curve_basis = curve.lag, curve.basis
        self.prior = _term_prior(problem, term)
        self._padded_integrals = widened(integrals)
        self.integrals = self._padded_integrals[:, : self.lag.size]
        self.gram = self.weighted_gram(weight)  # D'WD
        self.likelihood = QuadraticLikelihood(
            integrals=self._padded_integrals,
            origin=float(self.lag.origin),
            to_powers=widened(_splines_to_powers(len(curve.basis)) @ curve.basis),
            linear=np.ascontiguousarray(linear),
            weight=weight,
            factor=widened(factor.reshape(len(weight), -1)),
            mean_squares=self.gram.diagonal() / weight.sum(),
        )
        self._room = AscentRoom.empty(self.likelihood, self.prior)
        nowhere = self._empty_table(0)
        self.no_basins = Basins(nowhere, nowhere, np.array([0]), np.array([self.lag.size]))

    def _empty_table(self, n_iterates: int) -> IterateTable:
        n_lambdas, n_coef = self.prior.penalties.shape
        return IterateTable.empty(n_iterates, n_coef, n_lambdas)

    def weighted_gram(self, weight: Array) -> Array:
        """Return D' diag(``weight``) D."""
        size, padded = self.lag.size, self._padded_integrals.shape[1]
        sums = np.zeros((padded, padded))
        for first in range(0, len(weight), _GRAM_ROWS):
            rows = slice(first, first + _GRAM_ROWS)
            integrals = self._padded_integrals[rows]
            add_gram(weight[rows, None] * integrals, integrals, 0, padded, sums)
        lower = sums[:size, :size]
        return np.where(np.tri(size, dtype=bool), lower, lower.T)

    def ascend(
        self,
        weights: Array,
        log_lambda: Array | None = None,
        *,
        loosening: float = 0.0,
        basins: Basins | None = None,
        enough: float = np.inf,
    ) -> AscentPath:
        """Ascend from these lag weights to a maximum of LAML.

        Parameters
        ----------
        weights : ndarray of shape (n_weights,)
            A unit vector.
        log_lambda : ndarray of shape (n_lambdas,), optional
            The smoothing of an earlier fit. Without it the start is a new one: its smoothing is
            moderate, and may not grow until the weights have settled.
        loosening : float, default=0.0
            How far below the moderate log lambdas a new start begins.
        basins : Basins, optional
            Earlier ascents, in whose basins this one stops.
        enough : float, default=inf
            It also stops at a LAML above this.
        """
        coef = np.zeros(len(self.prior.ridge))
        coef[: self.lag.size] = weights
        equations = self._room.equations
        curve_equations(self.likelihood, coef[: self.lag.size], equations)
        rules = AscentRules(settled=log_lambda is not None, max_turn=MAX_TURN, enough=float(enough))
        if log_lambda is None:
            log_lambda = self._within_limits(self._moderate_smoothing(equations) - loosening)
        if basins is None:
            basins = self.no_basins
        path = self._empty_table(MAX_STEPS)
        end = ascend(
            self.likelihood, self.prior, self._room, coef, log_lambda.copy(), rules, basins, path
        )
        return AscentPath(path.rows(0, end.n_iterates), end.is_known)

    def _moderate_smoothing(self, equations: CurveEquations) -> Array:
        """Return log lambdas that leave `START_DF` degrees of freedom to f, and as many to w."""
        likelihood, prior, n_weights = self.likelihood, self.prior, self.lag.size

        # 1. That of f follows from its information. For now w shares it.
        relative = penalized_information(
            equations.information, prior.penalties[OF_CURVE, n_weights:], prior.ridge[n_weights:]
        )
        ratios, _, _ = lapack.dsyevd(relative, compute_v=0)
        log_lambda = self._within_limits(log_lambda_for(ratios, START_DF))
        if not len(self.lag.penalties):
            return log_lambda

        # 2. The information on w grows with the slope of f, so fit f with that smoothing.
        precision = (np.exp(log_lambda).dot(prior.penalties) + prior.ridge)[n_weights:]
        own = slice(len(precision))  # without the padding
        information = equations.information[own, own] + np.diag(precision)
        _, curve, failed = lapack.dposv(information, equations.score[own])

        # 3. That of w follows from the rough diagonal of its information.
        polynomials = likelihood.to_powers[:, own].dot(curve)
        slopes = 0.0 if failed else squared_slopes(polynomials, equations.moments)
        for k, penalty in enumerate(self.lag.penalties):
            ratios = slopes * likelihood.mean_squares[penalty > 0] / penalty[penalty > 0]
            log_lambda[k] = log_lambda_for(ratios, START_DF)
        return log_lambda

    def _within_limits(self, log_lambda: Array | float) -> Array:
        return np.minimum(np.maximum(log_lambda, self.prior.lower), self.prior.upper)

    def estimate(self, table: IterateTable, row: int) -> TermEstimate:
        """Return one row of a table of this model's iterates."""
        weights, curve = table.coef[row, : self.lag.size], table.coef[row, self.lag.size :]
        return TermEstimate(weights, curve, table.log_lambda[row], float(table.laml[row]))

    def values(self, estimate: TermEstimate, slopes: bool = False) -> Array:
        """Return F at each row, or with ``slopes`` f' there."""
        positions = self.integrals @ estimate.weights + self.lag.origin
        spline = self.curve_basis @ estimate.curve
        return evaluate_curves(positions[None], spline[None], slopes)[0]

    def extreme_rows(self, estimate: TermEstimate) -> Array:
        """Return all rows, in order of how far F stands out from its median."""
        values = self.values(estimate)
        return np.argsort(-self.likelihood.weight * (values - np.median(values)) ** 2)

    def share_of_extremes(self, estimate: TermEstimate) -> float:
        """Return the share of the information on w, W f'^2, in the rows where f is steepest."""
        weight, squares = self.likelihood.weight, self.values(estimate, slopes=True) ** 2
        rank = int(EXTREME_QUANTILE * (len(squares) - 1))
        extreme = squares > np.partition(squares, rank)[rank]
        whole = weight @ squares
        return weight[extreme] @ squares[extreme] / whole if whole > 0 else 0.0
