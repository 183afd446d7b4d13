"""The evidence for a form of the exposure's effect: the marginal likelihood of its fit.

LAML is not yet that. It holds the lambdas at their best values, and gives a flat prior to whatever
has no penalty. For the terms that two fits share, neither matters, since it cancels in their odds.
For the terms in which they differ, each lambda is integrated over the prior of `sd_prior`, and each
flat prior is made proper:

    log evidence = LAML + Σ log ∫ p(log λ) exp(LAML(λ) - LAML) d log λ + Σ log p(estimate).

The integrals are taken one lambda at a time, with the others held.

Evidence judges a form together with its priors. `log_predictive_score` judges the form alone.
"""

import numpy as np
from scipy import stats

from ..._common.aliases import Array
from ..._terms import AceForm, ExposureTerm
from ..._terms.core import sd_prior
from .fit import Fit


def log_evidence(fit: Fit, terms: list[ExposureTerm], outcome_sd: float) -> float:
    """Return the log evidence, up to a constant that fits differing only in ``terms`` share.

    Each of those is an `Ace` or an adaptive `CrossBasis`, with no ``by`` or ``modifier``.
    """
    evidence = fit.laplace.laml
    for term in terms:
        if isinstance(term.form, AceForm):
            evidence += _of_ace(fit, term, outcome_sd)
        else:
            evidence += _of_surface(fit, term)
    return float(evidence)


def log_predictive_score(fit: Fit, term: ExposureTerm) -> float:
    """Return minus half of the AIC of one term, with all others integrated out.

    Let b be the term's coefficients, S their prior precision and V their covariance. LAML is the
    log-likelihood l(b), so integrated, plus the term's own Occam factor:

        l(b) - b'Sb / 2 + log|S|_+ / 2 + log|V| / 2 + n_flat log(2 pi) / 2 + log p(log λ).

    This takes that factor out, and charges the degrees of freedom tr(I - (VS)^2) in its place.
    Unlike the whole model's AIC, it does not swing with the degrees of freedom of a latent process.
    """
    posterior, index = fit.laplace, term.index(term.main_labels(0))
    coef, covariance = fit.coef[index], posterior.model.of(index)
    precision, log_prior = np.zeros(len(index)), 0.0
    for (block, own), role in zip(posterior.precisions, posterior.roles, strict=True):
        if block[0] in index:
            precision[np.searchsorted(index, block)] += own
            if role == "components":
                log_prior += float(sd_prior.log_density(np.log(own.max())))

    # Lag weights w have unit length, so V w = 0. Adding w w' leaves that direction out of |V|.
    weights, n_free = np.zeros(len(index)), len(index)
    if isinstance(term.form, AceForm):
        n_weights = term.form.lag_basis.shape[1]
        weights[:n_weights], n_free = coef[:n_weights], n_free - 1
    _, log_volume = np.linalg.slogdet(covariance + np.outer(weights, weights))
    log_volume += np.log(precision[precision > 0]).sum()
    log_volume += (n_free - np.count_nonzero(precision)) * np.log(2 * np.pi)
    occam = 0.5 * (log_volume - precision @ coef**2) + log_prior

    shrinkage = covariance * precision
    return float(posterior.laml - occam - (n_free - np.sum(shrinkage * shrinkage.T)))


def _lambdas_of(fit: Fit, term: ExposureTerm, label: str) -> list[int]:
    """Return the numbers of the lambdas of one block."""
    start, _ = term.spans[label]
    return [k for k, (block, _) in enumerate(fit.laplace.precisions) if block[0] == start]


def _of_surface(fit: Fit, term: ExposureTerm) -> float:
    """Integrate each component's lambda. LAML already holds its prior density at the estimate."""
    added = 0.0
    for number in _lambdas_of(fit, term, *term.main_labels(0)):
        log_lambda = np.log(fit.laplace.precisions[number][1].max())
        added += fit.laplace.log_occam_factor(number, log_lambda)
        added -= float(sd_prior.log_density(log_lambda))
    return added


def _of_ace(fit: Fit, term: ExposureTerm, outcome_sd: float) -> float:
    """Give w, the slope of f and the bend of f proper priors, on the scale of a surface's."""
    posterior, (of_weights, of_curve) = fit.laplace, term.main_labels(0)

    # 1. w has a flat prior around a circle of straight lines, on which w and -w are one model.
    added = -np.log(np.pi)
    # The prior standard deviation of its bend is measured against its length, which is one.
    for number in _lambdas_of(fit, term, of_weights):
        _, precision = posterior.precisions[number]
        variance = (1 / precision[precision > 0]).sum()
        added += posterior.log_occam_factor(number, -np.log(variance))

    # 2. Split the functions of f into a line and the rest, over the cumulative exposures seen, and
    #    in units of the outcome's standard deviation.
    (number,) = _lambdas_of(fit, term, of_curve)
    block, precision = posterior.precisions[number]
    functions = _curve_functions(term, fit.coef) / outcome_sd
    line, bends = functions[:, precision == 0][:, 0], functions[:, precision > 0]
    bends = bends - np.outer(line, line @ bends / (line @ line))

    # 3. The effect of one standard deviation of the cumulative exposure is standard normal. That
    #    is wide, as it must be to agree with the flat prior under which the Ace is estimated.
    slope = line @ functions @ fit.coef[block] / (line @ line)
    added += stats.norm.logpdf(slope * line.std()) + np.log(line.std())

    # 4. The bend's prior variance is its mean square over those exposures.
    variance = (bends.var(axis=0) / precision[precision > 0]).sum()
    return added + posterior.log_occam_factor(number, -np.log(max(variance, _NO_BEND)))


_NO_BEND = 1e-30  # stands in for the variance of the bend if the exposure has only two values


def _curve_functions(term: ExposureTerm, coef: Array) -> Array:
    """Return the centred design of f, at evenly spaced quantiles of the cumulative exposure."""
    form, own = term.form, term.own(coef, 0)
    weights, _ = form.splines(own)
    cumulative = form.sign(own) * term.cumulative_quantiles[0]
    functions = form.design(form.position(cumulative, weights))
    return functions - functions.mean(axis=0)
