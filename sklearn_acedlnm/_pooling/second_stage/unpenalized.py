"""Pool coefficients that have no prior, as dlnm with mixmeta does.

Each site has estimated theta_i, the coefficients of the common forms over exposure and lag. A
linear map T sums them over the lags, into the few coefficients c_i = T theta_i of the cumulative
curve: the effect of an exposure that is sustained over the whole window.

There are two meta-regressions. That of the c_i alone (Gasparrini and Armstrong 2013, BMC Medical
Research Methodology 13:1) gives the curve, which thus rests on no assumption about how the lags
vary between sites. That of the whole theta_i says only how the curve is spread over the lags.
"""

import numpy as np
from scipy import linalg

from ..._typing import Array
from ..common_basis import CommonForms
from ..meta_regression import (
    Distribution,
    GlsFit,
    NestedFit,
    PooledCoefficients,
    SiteEstimates,
    nested_reml,
    reml,
)
from .hierarchy import Hierarchy
from .sample import SiteSample
from .shared_errors import SharedErrors, shared_errors
from .variances import Structure, best_variances, pooled_coefficients

# A ridge, as a share of the information on each coefficient. It is too small to move an estimate,
# but keeps a lag effect that no site can see from making the system singular.
_RIDGE = 1e-9


def pool_curves(curves: SiteSample) -> NestedFit:
    """Fit c_i ~ N(B' x_i, S_i + Psi) by REML, with an unstructured Psi for sites and clusters."""
    if curves.clusters is None:
        return nested_reml(curves.estimates, curves.design)
    levels = [curves.clusters, np.arange(len(curves.design))]
    return nested_reml(curves.estimates, curves.design, levels)


def pool_whole_effects(
    sample: SiteSample, common: CommonForms, curve_between: Array, between_uncertainty: bool
) -> PooledCoefficients:
    """Pool all the coefficients theta_i, over exposure and lag.

    Twenty sites cannot estimate the covariances of a whole surface, so those are a sum of three
    known components. ``curve_between`` is the covariance between sites of each piece's curve.
    """
    estimates, mean, forms = sample.estimates, fixed_effect_mean(sample.estimates), common.forms
    pieces = common.layout.pieces_of(forms)
    over_lags = linalg.block_diag(*[forms[p.form].from_curve(mean.estimate[p.run]) for p in pieces])
    components = [
        # 1. Sites differ as their curves do, with the difference spread over the lags as the mean
        #    effect is.
        over_lags @ curve_between @ over_lags.T,
        # 2. They differ in the strength of the whole effect.
        np.outer(mean.estimate, mean.estimate),
        # 3. They differ in every other way, in proportion to a typical site's sampling covariance.
        estimates.n_sites * mean.model_covariance,
    ]
    ridge = _ridge(estimates, sample.design.shape[1])
    if sample.clusters is None:
        found = reml(estimates, sample.design, components, ridge)
        return PooledCoefficients.of(found, between_uncertainty)
    structure = Structure(np.zeros((0, len(ridge))), 1 / ridge, np.array(components))
    return pooled_coefficients(best_variances(sample, structure), between_uncertainty)


def shared_errors_of(sample: SiteSample, pooled: PooledCoefficients) -> SharedErrors | None:
    """Return the excess covariances of a meta-regression of this sample."""
    outer, between = np.zeros_like(pooled.between), pooled.between
    if pooled.by_level is not None:
        outer, between = pooled.by_level
    precision = _ridge(sample.estimates, sample.design.shape[1])
    return shared_errors(Hierarchy(sample, precision, between, outer))


def fixed_effect_mean(estimates: SiteEstimates) -> Distribution:
    """Return the precision-weighted mean of the sites, with no moderators and Psi = 0.

    Its covariance is multiplied by Cochran's Q over its degrees of freedom, if that is above one.
    """
    ridge = np.diag(_ridge(estimates, 1))
    intercept = np.ones((estimates.n_sites, 1))
    fit = GlsFit(estimates, intercept, between=np.zeros_like(ridge), penalty=ridge)
    df = max(estimates.n_known - estimates.size, 1)
    inflation = max(fit.sum_of_squares / df, 1.0)
    return Distribution(fit.coef, inflation * fit.covariance[None])


def _ridge(estimates: SiteEstimates, p: int) -> Array:
    """Return the ridge on each entry of B. One of which no site says anything gets the largest."""
    information = estimates.total_precision()
    return _RIDGE * np.tile(np.where(information > 0, information, information.max()), p)
