"""Choose the variances of a `Hierarchy` by marginal likelihood, and allow for their error.

Psi and Phi are each a sum of known components, v_j C_j, and groups of the pooled coefficients
share a variance. Every variance has a smooth prior under which it cannot be zero. So the optimum
lies inside, there is no rank to choose, and Newton's method from a fixed start is smooth in the
data.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._linalg import square_root
from ..._terms import sd_prior
from ..._typing import Array
from ..meta_regression import PooledCoefficients
from .hierarchy import Hierarchy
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
        The C_j. Psi and Phi have the same ones, each with its own variances.
    """

    groups: Array
    scale: Array
    components: Array


class Optimum(NamedTuple):
    """The fit at the best variances."""

    fit: Hierarchy
    structure: Structure
    log_variances: Array  # those of the groups, then of Psi, and then of any Phi
    covariance: Array  # of those
    log_evidence: float  # with the variances integrated out, by Laplace's method
    coef_slopes: Array  # (p k, n_variances): the derivative of B in each log variance
    blup_slopes: Array  # (n_sites, k, n_variances)
    converged: bool


def best_variances(sample: SiteSample, structure: Structure, start: Array | None = None) -> Optimum:
    """Maximize the evidence times the prior of the log variances. NaN in ``start`` is the usual."""
    n_groups, n_levels = len(structure.groups), 1 if sample.clusters is None else 2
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


def _fit_at(sample: SiteSample, structure: Structure, x: Array) -> Hierarchy:
    n_groups, components = len(structure.groups), structure.components
    precision = np.exp(-x[:n_groups] @ structure.groups) / structure.scale
    between, *outer = np.tensordot(np.exp(x[n_groups:]).reshape(-1, len(components)), components, 1)
    return Hierarchy(sample, precision, between, outer[0] if outer else np.zeros_like(between))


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
    fit: Hierarchy, structure: Structure, x: Array
) -> tuple[Array, Array, Array, Array]:
    """Return the evidence's gradient and average information, and the slopes of B and the BLUPs.

    Let a_j be the part of the fitted theta_i that component j holds, and fit(a_j) the posterior
    mean if a_j were the data. A rise in log v_j moves theta by a_j - fit(a_j), and the average
    information is half of a_j' times the scores of that fit.
    """
    design, n_groups, k = fit.sample.design, len(structure.groups), len(fit.between)
    variances = np.exp(x[n_groups:]).reshape(-1, len(structure.components))
    scores = fit.effects.scores[..., 0]

    # 1. The groups of B. The gradient is half of their scaled squares, less their edf.
    excess = fit.precision * (fit.coef**2 + fit.covariance.diagonal()) - 1
    gradients = [structure.groups @ excess / 2]
    of_coef = (structure.groups * fit.coef).T
    parts = [np.tensordot(design, of_coef.reshape(design.shape[1], k, n_groups), 1)]

    # 2. The components of Psi, and of Phi.
    levels = [(fit.gradient_in_between(), scores)]
    if fit.sample.clusters is not None:
        levels.append((fit.gradient_in_clusters(), fit.by_cluster(scores)[fit.codes]))
    for own, (gradient, unit_scores) in zip(variances, levels, strict=True):
        gradients.append(own * np.tensordot(structure.components, gradient, 2))
        parts.append(own * (structure.components @ unit_scores.T).T)

    # 3. Fit all the a_j at once.
    held = np.concatenate(parts, axis=2)
    refit = fit.solve(fit.weights @ held)
    information = np.tensordot(held, refit.scores, ((0, 1), (0, 1))) / 2
    coef_slopes = np.pad(of_coef, ((0, 0), (0, variances.size))) - refit.coef
    information = (information + information.T) / 2
    return np.concatenate(gradients), information, coef_slopes, held - refit.blups


def pooled_coefficients(optimum: Optimum, between_uncertainty: bool) -> PooledCoefficients:
    """Return B and the BLUPs with their errors. The variances count as known unless told."""
    fit, sample = optimum.fit, optimum.fit.sample
    shrinkage, transposed = fit.shrinkage, fit.shrinkage.swapaxes(1, 2)

    # 1. Given B, a BLUP has the error A Psi, and A D_c A' from its cluster.
    loadings = np.array([shrinkage[site] @ fit.loading(site) for site in range(len(shrinkage))])
    own = shrinkage @ (fit.between + fit.of_clusters[fit.codes] @ transposed)
    covariances, df = [fit.covariance], np.inf

    if between_uncertainty:
        # 2. Add what the error in the variances does, to first order (Kass and Steffey 1989, JASA
        #    84:717). Of a BLUP's part, some arrives by way of B.
        root = square_root(optimum.covariance)
        of_coef, of_blups = optimum.coef_slopes @ root, optimum.blup_slopes @ root
        covariances, df = [fit.covariance + of_coef @ of_coef.T], sample.df
        passed_on = loadings @ of_coef
        own = own + of_blups @ of_blups.swapaxes(1, 2) - passed_on @ passed_on.swapaxes(1, 2)

        # 3. The components may be the wrong ones. A sandwich takes the units' scatter as it is.
        scores = np.einsum("ip,ik->ipk", sample.design, fit.effects.scores[..., 0])
        by_unit = np.eye(sample.units.max() + 1)[sample.units].T @ scores.reshape(len(own), -1)
        by_unit -= by_unit.mean(axis=0)
        meat = by_unit.T @ by_unit * len(by_unit) / df + np.diag(fit.precision)
        covariances.append(fit.covariance @ meat @ fit.covariance)

    between, blups = fit.between + fit.between_clusters, fit.effects.blups[..., 0]
    own = (own + own.swapaxes(1, 2)) / 2
    pooled = PooledCoefficients(
        fit.coef, np.array(covariances), float(df), between, blups, shrinkage, own
    )
    if sample.clusters is not None:
        pooled.by_level = np.array([fit.between_clusters, fit.between])
        pooled.loadings, pooled.clusters = loadings, sample.clusters
        pooled.cluster_roots = shrinkage @ square_root(fit.of_clusters)[fit.codes]
    return pooled
