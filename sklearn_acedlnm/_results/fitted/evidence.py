"""The evidence for a form of the exposure's effect: the marginal likelihood of its fit.

LAML is not yet that. It holds the lambdas at their best values, and gives a flat prior to whatever
has no penalty. For the terms that two fits share, neither matters, since it cancels in their odds.
For the terms in which they differ, each lambda is integrated over the prior of `sd_prior`, and each
flat prior is made proper:

    log evidence = LAML + Σ log ∫ p(log λ) exp(LAML(λ) - LAML) d log λ + Σ log p(estimate).

The integrals are taken one lambda at a time, with the others held.
"""

import numpy as np
from scipy import stats

from ..._terms import AceForm, ExposureTerm, sd_prior
from ..._typing import Array
from .fit import Fit


def log_evidence(fit: Fit, terms: list[ExposureTerm], outcome_sd: float) -> float:
    """Return the log evidence, up to a constant that fits differing only in ``terms`` share.

    Each of those is an `Ace` or an adaptive `CrossBasis`, with no ``by`` or ``modifier``.
    """
    evidence = fit.posterior.laml
    for term in terms:
        if isinstance(term.form, AceForm):
            evidence += _of_ace(fit, term, outcome_sd)
        else:
            evidence += _of_surface(fit, term)
    return float(evidence)


def _lambdas_of(fit: Fit, term: ExposureTerm, label: str) -> list[int]:
    """Return the numbers of the lambdas of one block."""
    start, _ = term.spans[label]
    return [k for k, (block, _) in enumerate(fit.posterior.precisions) if block[0] == start]


def _of_surface(fit: Fit, term: ExposureTerm) -> float:
    """Integrate each component's lambda. LAML already holds its prior density at the estimate."""
    added = 0.0
    for number in _lambdas_of(fit, term, *term.main_labels(0)):
        log_lambda = np.log(fit.posterior.precisions[number][1].max())
        added += fit.posterior.log_occam_factor(number, log_lambda)
        added -= float(sd_prior.log_density(log_lambda))
    return added


def _of_ace(fit: Fit, term: ExposureTerm, outcome_sd: float) -> float:
    """Give w, the slope of f and the bend of f proper priors, on the scale of a surface's."""
    posterior, (of_weights, of_curve) = fit.posterior, term.main_labels(0)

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
