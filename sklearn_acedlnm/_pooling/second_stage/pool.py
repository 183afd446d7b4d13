"""Pool the sites' coefficients: first the cumulative curve, then its spread over the lags.

Each site has estimated theta_i, the coefficients of the common forms over exposure and lag. A
linear map T sums them over the lags, into the few coefficients c_i = T theta_i of the cumulative
curve: the effect of an exposure that is sustained over the whole window.

There are two meta-regressions. That of the c_i alone (Gasparrini and Armstrong 2013, BMC Medical
Research Methodology 13:1) gives the curve, which thus rests on no assumption about how the lags
vary between sites. That of the whole theta_i says only how the curve is spread over the lags.
"""

from typing import Literal, TypeAlias

import numpy as np
from scipy import linalg

from ..._typing import Array
from ..common_basis import CommonForms
from ..first_stage import CardinalSpline, CommonForm
from ..meta_regression import GlsFit, PooledCoefficients, SiteEstimates, cochran_test, reml
from .effect import PooledEffect
from .structure import pool_smooth_curves, pool_whole_effects

BetweenUncertainty: TypeAlias = bool | Literal["auto"]

# A curve of up to two coefficients has at most three covariances between sites, which is fewer
# than the variances of the structure that would replace them.
_MOST_UNSTRUCTURED = 2
# A combination of several forms' curves whose singular value is under this share of the largest
# cancels in their sum, but for rounding.
_CANCELLING = 1e-8


def pool_sites(
    estimates: SiteEstimates,
    design: Array,
    common: CommonForms,
    between_uncertainty: BetweenUncertainty,
) -> PooledEffect:
    """Run the second stage.

    Parameters
    ----------
    estimates : SiteEstimates
        The sites' unpenalized estimates of theta_i.
    design : ndarray of shape (n_sites, p)
        An intercept and the moderators, x_i.
    common : CommonForms
        The forms of which theta_i are the coefficients.
    between_uncertainty : bool or "auto"
        As in `TwoStageModel`.
    """
    forms, quantiles = common.forms, common.scale.pooled

    # 1. Reduce each site's estimate to that of its cumulative curve, c_i = T theta_i.
    identified = _identified_directions(forms, quantiles)
    to_curve = identified.T @ linalg.block_diag(*[form.to_curve() for form in forms])
    curves = estimates.reduced(to_curve)

    # 2. Fit c_i ~ N(B' x_i, S_i + Psi) by REML, where S_i is known from the first stage.
    #    With a basis that the user chose, Psi is unstructured
    #    and B has no penalty, as in mixmeta. A `CardinalSpline` stands in for a penalized curve:
    #    the penalty that the sites' refits left out now acts on B, and Psi gets a structure.
    stands_in = all(isinstance(form.basis, CardinalSpline) for form in forms)
    structured = stands_in and curves.size > _MOST_UNSTRUCTURED
    try:
        if structured:
            curve_fit = pool_smooth_curves(curves, design, forms, identified, np.median(quantiles))
        else:
            curve_fit = reml(curves, design, rank=curves.size)
        # 3. Test Psi = 0, by Cochran's Q.
        heterogeneity = cochran_test(curves, design)
    except np.linalg.LinAlgError:
        raise ValueError(
            "The sites' exposures overlap too little to estimate one curve, or its change along "
            'the moderators. Use scale="percentile", a smaller basis, or fewer moderators.'
        ) from None

    # 4. Find the BLUPs of the c_i, and the errors of those and of B. They allow for the error in
    #    Psi, but "auto" leaves a classical analysis that finds Psi = 0 as mixmeta has it.
    if between_uncertainty == "auto":
        allow_for_psi = not common.all_chosen or bool(curve_fit.gls.between.any())
    else:
        allow_for_psi = bool(between_uncertainty)
    curve = PooledCoefficients.of(curve_fit, allow_for_psi, sandwich=structured)

    # 5. If B was penalized, fit it once more at the same Psi without the penalty. Tests of the
    #    moderators use that fit. Its covariance is also a floor for the intervals, since the
    #    penalized one covers on average along the curve, but not at a sharp bend.
    #    ``covariances`` lists alternatives, of which each result takes the largest variance.
    if structured:
        plain = GlsFit(curves, design, curve.between)
        unpenalized = (plain.coef, plain.covariance)
        curve.covariances = np.concatenate([curve.covariances, plain.covariance[None]])
    else:
        unpenalized = (curve.coef, curve.model_covariance)

    # 6. If theta_i holds more than the curve, fit a second meta-regression to all of it.
    whole = None
    if estimates.size > curves.size:
        curve_between = identified @ curve.between @ identified.T
        whole_fit = pool_whole_effects(estimates, design, forms, curve_between)
        whole = PooledCoefficients.of(whole_fit, allow_for_psi, sandwich=True)

    # 7. When asked for a result, `PooledEffect` conditions the theta of step 6 on T theta being
    #    the curve of step 4. Effects by lag therefore add up to the overall ones.
    return PooledEffect(
        curve=curve,
        whole=whole,
        to_curve=to_curve,
        design=design,
        heterogeneity=heterogeneity,
        structured=structured,
        unpenalized=unpenalized,
        first_stage=(curves.root, curves.whitened),
    )


def _identified_directions(forms: list[CommonForm], exposures: Array) -> Array:
    """Return orthonormal directions of the forms' curve coefficients that their sum determines.

    The cumulative curve of several forms is the sum of theirs. If two can each be a straight line,
    for example, the sum shows only the total of the two slopes. The shape is (the columns of all
    the forms' bases, the coefficients of the cumulative curve).
    """
    if len(forms) == 1:
        return np.eye(forms[0].basis.n_columns)
    columns = np.hstack([form.curve_matrix(exposures) for form in forms])
    _, singular, directions = np.linalg.svd(columns - columns.mean(axis=0), full_matrices=False)
    return directions[singular > _CANCELLING * singular[0]].T
