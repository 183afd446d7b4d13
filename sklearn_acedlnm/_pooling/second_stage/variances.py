"""Choose the variances of a hierarchical model by marginal likelihood, and allow for their error.

The Psi of each level is a sum of known components, v_j C_j, and groups of the pooled coefficients
share a variance. Every variance has a smooth prior under which it cannot be zero. So the optimum
lies inside, there is no rank to choose, and Newton's method from a fixed start is smooth in the
data.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._common.aliases import Array
from ..._common.linalg import square_root
from ..._terms.core import sd_prior
from ..meta_regression import (
    NestedGaussian,
    PooledCoefficients,
    deviance_gradient,
    level_dfs,
    scatter_covariance,
)
from .sample import SiteSample

# Every standard deviation starts at a tenth of its natural unit.
_START = np.log(0.1**2)
# Far from the optimum the evidence is nearly straight in log v, and a Newton step would overshoot.
_LONGEST_STEP = 3.0
# The search ends when a step promises to add less than this to the log evidence. The variances are
# then within a thousandth of their standard errors of the optimum.
_TOLERANCE = 1e-6
_MOST_STEPS, _MOST_HALVINGS = 200, 20
# Keeps a step finite where neither the data nor the prior bends the criterion.
_LEAST_CURVATURE = 0.01


@dataclass
class Structure:
    """The known parts of the priors.

    Attributes
    ----------
    groups : ndarray of shape (n_groups, p k)
        Which entries of B have each estimated variance, as ones. An entry is in at most one group.
    scale : ndarray of shape (p k,)
        Each entry's variance where v is one, as it is outside all groups.
    components : ndarray of shape (n_components, k, k)
        The C_j. All levels have the same ones, each with its own variances.
    """

    groups: Array
    scale: Array
    components: Array


class Optimum(NamedTuple):
    """The fit at the best variances."""

    fit: NestedGaussian
    structure: Structure
    log_variances: Array  # those of the groups, and then of each level, outermost first
    covariance: Array  # of those
    log_evidence: float  # with the variances integrated out, by Laplace's method
    coef_slopes: Array  # (p k, n_variances): the derivative of B in each log variance
    blup_slopes: Array  # (n_sites, k, n_variances)
    converged: bool


def best_variances(sample: SiteSample, structure: Structure, start: Array | None = None) -> Optimum:
    """Maximize the evidence times the prior of the log variances. NaN in ``start`` is the usual."""
    n_groups, n_levels = len(structure.groups), len(sample.levels)
    x = np.full(n_groups + n_levels * len(structure.components), _START)
    if start is not None:
        x = np.where(np.isnan(start), x, start)
    fit, converged = _fit_at(sample, structure, x), False
    for _ in range(_MOST_STEPS):
        # 1. The gradient is exact. The curvature is the average information (Gilmour, Thompson and
        #    Cullis 1995), plus the gradient's own part where that adds to it.
        gradient, information, coef_slopes, blup_slopes = _derivatives(fit, structure, x)
        prior, prior_slope, prior_curvature = _prior(x, n_groups)
        diagonal = np.maximum(-gradient, 0.0) + prior_curvature + _LEAST_CURVATURE
        covariance = np.linalg.inv(information + np.diag(diagonal))
        value, gradient = fit.log_evidence + prior, gradient + prior_slope
        step = covariance @ gradient
        if converged := bool(step @ gradient < _TOLERANCE):
            break

        # 2. Halve the step until it climbs. If none does, only rounding is left.
        step /= max(np.abs(step).max() / _LONGEST_STEP, 1.0)
        for _ in range(_MOST_HALVINGS):
            trial = _fit_at(sample, structure, x + step)
            if trial.log_evidence + _prior(x + step, n_groups)[0] > value:
                fit, x = trial, x + step
                break
            step /= 2
        else:
            converged = True
            break
    volume = np.linalg.slogdet(2 * np.pi * covariance)[1] / 2
    return Optimum(
        fit, structure, x, covariance, value + volume, coef_slopes, blup_slopes, converged
    )


def _fit_at(sample: SiteSample, structure: Structure, x: Array) -> NestedGaussian:
    n_groups, components = len(structure.groups), structure.components
    precision = np.exp(-x[:n_groups] @ structure.groups) / structure.scale
    variances = np.exp(x[n_groups:]).reshape(-1, len(components))
    return sample.fit(np.tensordot(variances, components, 1), precision)


def _prior(x: Array, n_groups: int) -> tuple[float, Array, Array]:
    """Return the log prior of the log variances, its gradient, and minus its second derivatives.

    Those of the pooled effect have the prior of a single fit, which expects some components to be
    all but absent. Sites never agree exactly, so the standard deviations between them are
    half-Cauchy (Gelman 2006, Bayesian Analysis 1:515). On the scale of log s that is s / (1 + s^2).
    """
    pooled, between = x[:n_groups], x[n_groups:]
    half_cauchy = between / 2 - np.logaddexp(0, between) - np.log(np.pi)
    value = sd_prior.log_density(-pooled).sum() + half_cauchy.sum()
    slope = np.concatenate([-sd_prior.slope(-pooled), 0.5 - special.expit(between)])
    curvature = special.expit(between) * special.expit(-between)
    return float(value), slope, np.concatenate([sd_prior.curvature(-pooled), curvature])


def _derivatives(
    fit: NestedGaussian, structure: Structure, x: Array
) -> tuple[Array, Array, Array, Array]:
    """Return the evidence's gradient and average information, and the slopes of B and the BLUPs.

    Let a_j be the part of the fitted theta_i that component j holds, and fit(a_j) the posterior
    mean if a_j were the data. A rise in log v_j moves theta by a_j - fit(a_j), and the average
    information is half of a_j' times the scores of that fit.
    """
    departures, n_groups = fit.departures, len(structure.groups)
    variances = np.exp(x[n_groups:]).reshape(-1, len(structure.components))

    # 1. The groups of B. The gradient is half of their scaled squares, less their edf.
    excess = fit.precision * (fit.coef**2 + fit.covariance.diagonal()) - 1
    gradients = [structure.groups @ excess / 2]
    of_coef = (structure.groups * fit.coef).T
    parts = [fit.means(of_coef)]

    # 2. The components of each level.
    by_level = zip(departures.levels, variances, deviance_gradient(fit), strict=True)
    for level, own, gradient in by_level:
        gradients.append(-own * np.tensordot(structure.components, gradient, 2) / 2)
        parts.append(own * (structure.components @ level.shared(fit.scores).T).T)

    # 3. Fit all the a_j at once.
    held = np.concatenate(parts, axis=2)
    refit = fit.solve(departures.weigh(held))
    information = np.tensordot(held, refit.scores, ((0, 1), (0, 1))) / 2
    coef_slopes = np.pad(of_coef, ((0, 0), (0, variances.size))) - refit.coef
    information = (information + information.T) / 2
    return np.concatenate(gradients), information, coef_slopes, held - refit.blups


def pooled_coefficients(optimum: Optimum, between_uncertainty: bool) -> PooledCoefficients:
    """Return B and the BLUPs with their errors. The variances count as known unless told."""
    fit, pooled = optimum.fit, PooledCoefficients.of(optimum.fit)
    if not between_uncertainty:
        return pooled

    # Add what the error in the variances does, to first order (Kass and Steffey 1989, JASA 84:717).
    # Of a BLUP's part, some arrives by way of B.
    root = square_root(optimum.covariance)
    of_coef, of_blups = optimum.coef_slopes @ root, optimum.blup_slopes @ root
    passed_on = fit.loadings @ of_coef
    own = pooled.own + of_blups @ of_blups.swapaxes(1, 2) - passed_on @ passed_on.swapaxes(1, 2)

    df = float(level_dfs(fit.departures.levels, fit.design)[0])
    covariances = [fit.covariance + of_coef @ of_coef.T, scatter_covariance(fit, df)]
    return replace(pooled, covariances=np.array(covariances), df=df, own=own)
