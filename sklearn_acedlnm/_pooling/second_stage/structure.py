"""Meta-regressions with a structured covariance between sites.

Twenty sites cannot estimate the 36 covariances of eight coefficients, still less those of a whole
surface. So Psi is built from a few known components C_j, each one way in which sites are likely to
differ, and REML estimates only their variances: Psi = sum of v_j C_j. A component d d' lets each
site add a random multiple of d to its coefficients.
"""

import numpy as np
from scipy import linalg

from ..._typing import Array
from ..first_stage import CardinalSpline, CommonForm, split_by_form
from ..meta_regression import Distribution, GlsFit, RemlFit, SiteEstimates, reml

# Curves are compared at this many evenly spaced exposures, which is many to each pair of knots.
_GRID_POINTS = 201
# A ridge, as a share of the information on each coefficient. It is too small to move an estimate,
# but keeps a lag effect that no site can see from making the system singular.
_RIDGE = 1e-9
# In `_penalty_sparing`: the share of the rougher direction's penalty under which the other counts
# as free already, and the share of the trace under which an eigenvalue is a rounding error.
_ALREADY_FREE = 1e-6
_ZERO_EIGENVALUE = 1e-8


def pool_smooth_curves(
    curves: SiteEstimates, design: Array, forms: list[CommonForm], identified: Array, median: float
) -> RemlFit:
    """Pool cumulative curves, with a roughness penalty on the pooled one.

    With x the exposure less its median and f the pooled curve, site i's curve is

        f(x) + a_i x + g_i(x) + h_i(x) + b_i f(x) [x < 0] + c_i f(x) [x > 0] + d_i f(x).

    a_i is a random slope. g_i and h_i are random smooth curves, one on each side of the median,
    as for cold and for heat. b_i, c_i and d_i change the strength of the pooled curve, on each side
    and overall. Each of these six has its own variance.

    Parameters
    ----------
    curves : SiteEstimates
        The sites' estimates of the curve's k coefficients.
    design : ndarray of shape (n_sites, p)
        Their moderators.
    forms : list of CommonForm
        The forms, whose bases are all `CardinalSpline`.
    identified : ndarray of shape (n_columns, k)
        The map from the curve's coefficients to those of the forms' bases.
    median : float
        The median exposure.
    """
    # 1. Work with functions on a grid. `columns` takes coefficients to a function, and `to_coef`
    #    takes a function to the coefficients that fit it best, up to a constant.
    knots = np.concatenate([f.basis.knots for f in forms if isinstance(f.basis, CardinalSpline)])
    grid = np.linspace(knots.min(), knots.max(), _GRID_POINTS)
    columns = np.hstack([form.curve_matrix(grid) for form in forms]) @ identified
    to_coef = np.linalg.pinv(columns - columns.mean(axis=0))
    x = grid - median
    below, above = x < 0, x > 0

    # 2. The roughness of a curve is the sum of its squared second differences.
    curvature = np.diff(columns, 2, axis=0)
    roughness = curvature.T @ curvature

    # 3. Make the components of a_i, g_i and h_i. The smooth curves are integrated Wiener processes
    #    that leave the median with no value and no slope, as in the cubic smoothing spline's prior.
    #    At distances s <= t from it, their covariance is proportional to s^2 (3 t - s).
    slope = to_coef @ x
    components = [np.outer(slope, slope)]
    distance = np.abs(x)
    near, far = np.minimum.outer(distance, distance), np.maximum.outer(distance, distance)
    wiener = near**2 * (3 * far - near)
    for side in (below, above):
        components.append(to_coef @ (wiener * np.outer(side, side)) @ to_coef.T)

    # 4. The other three need f. Take it from a pilot fit with the components so far, at the mean
    #    of the moderators, and make it zero at the median.
    pilot = reml(curves, design, rank=0, components=components, roughness=roughness)
    f = columns @ pilot.gls.coef[: curves.size]
    f -= np.interp(0, x, f)
    strengths = to_coef @ np.column_stack([f * below, f * above, f])
    components += [np.outer(strength, strength) for strength in strengths.T]

    # 5. Let the penalty act on the shape of f alone. It spares the strength on each side, which it
    #    would otherwise shrink most where the sites differ most. Fit with all six components.
    roughness = _penalty_sparing(roughness, strengths[:, :2])
    best = reml(curves, design, rank=0, components=components, roughness=roughness)

    # 6. Add free factors to Psi, one by one, for as long as they lower the AIC. With many sites
    #    that leads to an unstructured covariance.
    for rank in range(1, curves.size + 1):
        larger = reml(curves, design, rank=rank, components=components, roughness=roughness)
        n_added = curves.size - rank + 1  # k loadings, less a rotation with each earlier factor
        if best.deviance - larger.deviance < 2 * n_added:
            break
        best = larger
    return best


def _penalty_sparing(penalty: Array, directions: Array) -> Array:
    """Return the penalty that remains when any multiples of ``directions`` are free.

    For a penalty K and directions D, the least of (b - D a)' K (b - D a) over a is
    b' (K - K D (D' K D)^+ D' K) b.
    """
    cross = penalty @ directions
    spared = cross @ np.linalg.pinv(directions.T @ cross, _ALREADY_FREE, hermitian=True) @ cross.T
    values, vectors = np.linalg.eigh(penalty - spared)
    # REML counts the penalty's rank, so what the subtraction leaves of a zero must be exactly zero.
    values = np.where(values > _ZERO_EIGENVALUE * np.trace(penalty), values, 0.0)
    return vectors * values @ vectors.T


def pool_whole_effects(
    estimates: SiteEstimates, design: Array, forms: list[CommonForm], curve_between: Array
) -> RemlFit:
    """Pool all the coefficients theta_i, over exposure and lag, with three components.

    ``curve_between`` is the estimated covariance between sites of the forms' cumulative curves.
    """
    mean = fixed_effect_mean(estimates)
    own_coefs = split_by_form(forms, mean.estimate)
    over_lags = linalg.block_diag(
        *[form.from_curve(coef) for form, coef in zip(forms, own_coefs, strict=True)]
    )
    components = [
        # 1. Sites differ as their curves do, with the difference spread over the lags as the mean
        #    effect is.
        over_lags @ curve_between @ over_lags.T,
        # 2. They differ in the strength of the whole effect.
        np.outer(mean.estimate, mean.estimate),
        # 3. They differ in every other way, in proportion to the pooled mean's covariance. That
        #    has the shape of a typical site's sampling covariance, and REML absorbs the factor.
        mean.model_covariance,
    ]
    return reml(estimates, design, rank=0, components=components, ridge=_RIDGE)


def fixed_effect_mean(estimates: SiteEstimates) -> Distribution:
    """Return the precision-weighted mean of the sites, with no moderators and Psi = 0.

    Its covariance is multiplied by Cochran's Q over its degrees of freedom, if that is above one.
    """
    ridge = _RIDGE * np.diag(estimates.total_precision())
    intercept = np.ones((estimates.n_sites, 1))
    fit = GlsFit(estimates, intercept, between=np.zeros_like(ridge), penalty=ridge)
    df = max(estimates.n_known - estimates.size, 1)
    inflation = max(fit.sum_of_squares / df, 1.0)
    return Distribution(fit.coef, inflation * fit.covariance[None])
