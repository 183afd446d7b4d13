"""Pool coefficients that have no prior, as dlnm with mixmeta does.

Each site has estimated theta_i, the coefficients of the common forms over exposure and lag. A
linear map T sums them over the lags, into the few coefficients c_i = T theta_i of the cumulative
curve: the effect of an exposure that is sustained over the whole window.

There are two meta-regressions. That of the c_i alone (Gasparrini and Armstrong 2013, BMC Medical
Research Methodology 13:1) gives the curve, which thus rests on no assumption about how the lags
vary between sites. That of the whole theta_i says only how the curve is spread over the lags.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np
from scipy import linalg

from ..._common.aliases import Array
from ..common_basis import CommonForms
from ..meta_regression import (
    Distribution,
    NestedGaussian,
    PooledCoefficients,
    SiteEstimates,
    nested_reml,
    reml,
    scatter_covariance,
    with_reml_errors,
)
from .sample import SiteSample
from .variances import Structure, best_variances, pooled_coefficients

# A ridge, as a share of the information on each coefficient. It is too small to move an estimate,
# but keeps a lag effect that no site can see from making the system singular.
_RIDGE = 1e-9

BetweenUncertainty: TypeAlias = bool | Literal["auto"]


def pool_curves(
    curves: SiteSample, between_uncertainty: BetweenUncertainty, blocks: Sequence[int] | None
) -> tuple[NestedGaussian, PooledCoefficients]:
    """Fit c_i ~ N(B' x_i, S_i + Psi) by REML, with an unstructured Psi for sites and clusters.

    "auto" takes a Psi of zero as known. ``blocks`` has the size of each exposure's part of c, if
    Psi is to have a structure instead.
    """
    if blocks is not None:
        # Sites differ in each exposure's strength, and in proportion to a typical site's errors.
        curves.estimates.require_determined(curves.design)
        mean, components = fixed_effect_mean(curves), []
        for own in np.repeat(np.eye(len(blocks)), blocks, axis=1):
            components.append(np.outer(own * mean.estimate, own * mean.estimate))
            components.append(np.outer(own, own) * len(curves.design) * mean.model_covariance)
        return _by_evidence(curves, components, bool(between_uncertainty))

    fit = nested_reml(curves.estimates, curves.design, curves.levels)
    if between_uncertainty == "auto":
        between_uncertainty = bool(fit.departures.between.any())
    return fit, with_reml_errors(fit) if between_uncertainty else PooledCoefficients.of(fit)


def _by_evidence(
    sample: SiteSample, components: list[Array], between_uncertainty: bool
) -> tuple[NestedGaussian, PooledCoefficients]:
    """Pool with a Psi at each level that is a sum of these components."""
    ridge = _ridge(sample.estimates, sample.design.shape[1])
    structure = Structure(np.zeros((0, len(ridge))), 1 / ridge, np.array(components))
    optimum = best_variances(sample, structure)
    return optimum.fit, pooled_coefficients(optimum, between_uncertainty)


def pool_whole_effects(
    sample: SiteSample,
    commons: Sequence[CommonForms],
    curve_between: Array,
    between_uncertainty: bool,
) -> tuple[NestedGaussian, PooledCoefficients]:
    """Pool all the coefficients theta_i, over exposure and lag.

    Twenty sites cannot estimate the covariances of a whole surface, so those are a sum of three
    known components. ``curve_between`` is the covariance between sites of each piece's curve.
    """
    estimates, mean = sample.estimates, fixed_effect_mean(sample)
    forms = [each.forms[p.form] for each in commons for p in each.layout.pieces_of(each.forms)]
    by_piece = np.split(mean.estimate, np.cumsum([form.size for form in forms])[:-1])
    over_lags = linalg.block_diag(
        *[form.from_curve(own) for form, own in zip(forms, by_piece, strict=True)]
    )
    components = [
        # 1. Sites differ as their curves do, with the difference spread over the lags as the mean
        #    effect is.
        over_lags @ curve_between @ over_lags.T,
        # 2. They differ in the strength of the whole effect.
        np.outer(mean.estimate, mean.estimate),
        # 3. They differ in every other way, in proportion to a typical site's sampling covariance.
        estimates.n_sites * mean.model_covariance,
    ]
    if len(sample.levels) > 1:
        return _by_evidence(sample, components, between_uncertainty)

    ridge = _ridge(estimates, sample.design.shape[1])
    fit, scaled = reml(estimates, sample.design, components, ridge)
    if not between_uncertainty:
        return fit, PooledCoefficients.of(fit)
    pooled = with_reml_errors(fit, scaled)
    pooled.covariances = np.array([pooled.model_covariance, scatter_covariance(fit, pooled.df)])
    return fit, pooled


def fixed_effect_mean(sample: SiteSample) -> Distribution:
    """Return the precision-weighted mean of the sites, with no moderators and Psi = 0.

    Its covariance is multiplied by Cochran's Q over its degrees of freedom, if that is above one.
    """
    estimates, k = sample.estimates, sample.estimates.size
    alike = replace(sample, design=sample.design[:, :1], levels=sample.levels[-1:])
    fit = alike.fit(np.zeros((1, k, k)), _ridge(estimates, 1))
    df = max(estimates.n_known - k, 1)
    inflation = max(fit.sum_of_squares / df, 1.0)
    return Distribution(fit.coef, inflation * fit.covariance[None])


def _ridge(estimates: SiteEstimates, p: int) -> Array:
    """Return the ridge on each entry of B. One of which no site says anything gets the largest."""
    information = estimates.total_precision()
    return _RIDGE * np.tile(np.where(information > 0, information, information.max()), p)
