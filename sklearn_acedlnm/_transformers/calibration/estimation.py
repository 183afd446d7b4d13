"""The parameters of the `chains` and of the readings' mean, by maximum likelihood.

With ε at the expected states, minus the log-likelihood of the readings is, up to a constant,

    ε'ε / 2 + log |H| / 2 - Σ log c[0].

Newton's method takes the average information (Gilmour, Thompson and Cullis 1995) as its Hessian.
The readings come with a standard deviation of one, to which the priors refer.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from ..._common.aliases import Array
from .chains import FIRST_MONITOR, Chains, Smoother, as_matrix

# Normal priors, in rows for the slow chain, the fast one and each monitor. They keep the chains
# apart, and matter only where the readings are silent. The fast chain's correlations are those
# of daily pollutants: near 0.5, and then near -0.1. A spread of 0 fixes a parameter.
_PRIOR_MEANS = np.array([[-1.2, 2.5, 0.0], [-0.4, 0.5, -0.1], [-1.0, 0.0, 0.0]])
_PRIOR_SPREADS = np.array([[1.5, 1.0, 0.0], [1.5, 0.2, 0.1], [2.0, 0.7, 0.0]])
_START_PERSISTENCE = 0.3  # at 0, the likelihood of a monitor with gaps is flat in it
LEAST_SD = 1e-4  # stands for no error at all, and keeps H finite
_BOUNDS = np.array([[np.log(LEAST_SD), -4.0, -4.0], [3.0, 4.0, 4.0]])  # tanh(4) is 0.9993

_MOST_STEPS, _MOST_HALVINGS, _LONGEST_STEP = 60, 8, 1.5
_SMALL_GAIN = 0.005  # in the log-likelihood: a step of a tenth of a standard error
_NUDGE = 1e-5  # for the derivatives of the coefficients, by central differences


class CalibrationEstimates(NamedTuple):
    """The fitted model. Column k of ``shifts`` is how z moves with the kth independent error."""

    parameters: Array  # (n_chains, 3)
    coef: Array  # (n_monitors + n_columns,): the monitors' levels, then the design's
    shifts: Array  # (n_steps, n_errors)
    objective: float


class _CalibrationPoint:
    """The likelihood of ``y`` at some parameters."""

    def __init__(self, chains: Chains, parameters: Array, y: Array) -> None:
        self.smoother = smoother = Smoother(chains, parameters)
        self.values = chains.Z @ smoother.mean(y) - y
        self.innovations = smoother.A @ self.values
        self.objective = (
            self.innovations @ self.innovations / 2
            + np.log(smoother.factor[0]).sum()
            - np.log(smoother.coefficients[0]).sum()
        )

    def derivatives(self, free: Array) -> tuple[Array, Array, Array]:
        """Return the gradient in the ``free`` parameters, the information, and the states' slopes.

        With Σ the covariance of ξ given the readings, the gradient is

            ε' dA ξ + tr(dA Σ A') - Σ dc[0] / c[0].

        The information is W'(I - B H⁻¹ B') W / 2, where W has the columns dA ξ + A'⁻¹ dA' ε.
        """
        smoother = self.smoother
        chains, parameters, c = smoother.chains, smoother.parameters, smoother.coefficients
        lagged = smoother.chain_covariances()
        # Row k holds the covariance of ε[i] with ξ[i - k].
        with_innovation = np.array(
            [sum(c[j] * np.roll(lagged[abs(j - k)], min(j, k)) for j in range(3)) for k in range(3)]
        )
        gradient, working = np.zeros(parameters.shape), np.zeros((len(self.values), 3))
        for k, nudge in enumerate(_NUDGE * np.eye(3)):  # the kth parameter of all chains at once
            dc = chains.coefficients(parameters + nudge) - chains.coefficients(parameters - nudge)
            dc /= 2 * _NUDGE
            dA = as_matrix(dc)
            change = dA @ self.values
            by_value = self.innovations * change + (dc * with_innovation).sum(0) - dc[0] / c[0]
            gradient[:, k] = np.bincount(chains.chain, by_value, len(parameters))
            back, _ = linalg.lapack.dtbtrs(c[::-1], dA.T @ self.innovations)
            working[:, k] = change + back

        columns = (3 * chains.chain[:, None] + np.arange(3)).ravel()
        starts = 3 * np.arange(len(working) + 1)
        W = sparse.csr_array((working.ravel(), columns, starts))[:, np.flatnonzero(free)]
        loads = (smoother.B.T @ W).toarray()
        slopes = smoother.solve(loads)
        return gradient[free], ((W.T @ W).toarray() - loads.T @ slopes) / 2, slopes


def _regress(smoother: Smoother, y: Array, design: Array) -> tuple[Array, Array, Array]:
    """Return the generalized least squares estimate, its information, and the states' slopes.

    Each coefficient has a standard normal prior, which settles the season of a few summers.
    """
    whitened = smoother.A @ np.column_stack([design, y])
    loads = smoother.B.T @ whitened
    slopes = smoother.solve(loads)
    products = whitened.T @ whitened - loads.T @ slopes
    information = products[:-1, :-1] + np.eye(design.shape[1])
    return linalg.solve(information, products[:-1, -1]), information, -slopes[:, :-1]


def estimate(
    readings: Array, design: Array, error_sd: float | None, persists: bool
) -> CalibrationEstimates:
    """Fit ``readings``, (n_steps, n_monitors), whose mean is a level plus a part of ``design``.

    A given ``error_sd`` is not estimated. Errors are independent unless it ``persists``.
    """
    n_monitors = readings.shape[1]
    chains = Chains(~np.isnan(readings))
    y, is_monitor = chains.of_readings(readings), chains.chain >= FIRST_MONITOR
    levels = chains.chain[:, None] == FIRST_MONITOR + np.arange(n_monitors)
    columns = np.column_stack([levels, design[chains.step] * is_monitor[:, None]])

    # 1. Set the priors and the start.
    means, spreads = (
        np.repeat(each, [1, 1, n_monitors], axis=0) for each in (_PRIOR_MEANS, _PRIOR_SPREADS)
    )
    if error_sd is not None:
        means[FIRST_MONITOR:, 0], spreads[FIRST_MONITOR:, 0] = np.log(max(error_sd, LEAST_SD)), 0.0
    start = means.copy()
    if persists:
        start[FIRST_MONITOR:, 1] = _START_PERSISTENCE
    else:
        spreads[FIRST_MONITOR:, 1] = 0.0

    # 2. The mean hardly depends on the chains, so it is fitted only before them and after.
    coef, _, _ = _regress(Smoother(chains, start), y, columns)
    point, objective, information, slopes = _descend(
        chains, y - columns @ coef, start, means, spreads
    )
    coef, of_coef, coef_slopes = _regress(point.smoother, y, columns)

    # 3. Carry the errors of both kinds of parameter to z, with its mean.
    by_coef = coef_slopes[1::2]
    by_coef[:, n_monitors:] += design
    shifts = [
        linalg.solve_triangular(linalg.cholesky(precision, lower=True), each.T, lower=True).T
        for precision, each in ((information, slopes[1::2]), (of_coef, by_coef))
    ]
    return CalibrationEstimates(point.smoother.parameters, coef, np.hstack(shifts), objective)


def _descend(
    chains: Chains, y: Array, start: Array, means: Array, spreads: Array
) -> tuple[_CalibrationPoint, float, Array, Array]:
    """Return the posterior mode, its objective, and the information and the slopes there."""
    free = spreads > 0
    precisions = spreads[free] ** -2.0

    def penalized(point: _CalibrationPoint) -> float:
        return point.objective + precisions @ (point.smoother.parameters - means)[free] ** 2 / 2

    point = _CalibrationPoint(chains, start, y)
    for _ in range(_MOST_STEPS):
        parameters = point.smoother.parameters
        gradient, information, slopes = point.derivatives(free)
        gradient += precisions * (parameters - means)[free]
        information += np.diag(precisions)
        step = np.zeros(start.shape)
        step[free] = -linalg.solve(information, gradient)
        if -gradient @ step[free] / 2 < _SMALL_GAIN:
            break
        step *= min(1.0, _LONGEST_STEP / np.abs(step).max())
        trials = (
            _CalibrationPoint(chains, np.clip(parameters + step / 2**k, *_BOUNDS), y)
            for k in range(_MOST_HALVINGS)
        )
        better = next((each for each in trials if penalized(each) < penalized(point)), None)
        if better is None:
            break
        point = better
    return point, penalized(point), information, slopes
