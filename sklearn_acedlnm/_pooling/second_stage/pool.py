"""The steps of the second stage, for unpenalized forms and for adaptive ones."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._common.aliases import Array
from ..common_basis import CommonForms, FormPrior, selections
from ..first_stage import PooledLayout
from ..meta_regression import Heterogeneity, cochran_test
from .adaptive import AdaptiveFit, pool_adaptive
from .curves import CurveMap, curve_map
from .effect import PooledEffect
from .sample import SiteSample
from .shared_errors import overcount, shared_errors
from .unpenalized import BetweenUncertainty, pool_curves, pool_whole_effects
from .variances import pooled_coefficients
from .wald import CurveTests

# An unstructured covariance of this size has 78 entries, more than most studies have sites, and the
# cost of its search grows with the sixth power of the size.
_MOST_UNSTRUCTURED = 12


def pool_unpenalized(
    sample: SiteSample,
    commons: Sequence[CommonForms],
    between_uncertainty: BetweenUncertainty,
    robust: bool,
) -> PooledEffect:
    """Pool the sites' estimates in forms with no prior. ``robust`` is the sites' covariance."""
    # 1. Reduce each site's estimate to that of its cumulative curve, c_i = T theta_i, and pool it.
    maps = [curve_map(common) for common in commons]
    to_curve = linalg.block_diag(*[each.to_curve for each in maps])
    identified = linalg.block_diag(*[each.identified for each in maps])
    curves = sample.reduced(to_curve)
    uncertainty = between_uncertainty
    if uncertainty == "auto" and not all(common.all_chosen for common in commons):
        uncertainty = True
    blocks = _blocks(commons, maps)
    try:
        curve_fit, curve = pool_curves(curves, uncertainty, blocks)
    except np.linalg.LinAlgError:
        raise ValueError(
            "The sites' exposures overlap too little to estimate one curve, or its change along "
            'the moderators. Use scale="percentile", a smaller basis, or fewer moderators.'
        ) from None

    # 2. The errors allow for that in Psi, and for what the sites share. But "auto" leaves a
    #    classical analysis that finds Psi = 0 as mixmeta has it, unless its covariance is robust.
    allow_for_psi = bool(np.isfinite(curve.df))
    allow_for_dates = allow_for_psi or (robust and between_uncertainty == "auto")
    curve_excess = shared_errors(curves, curve_fit) if allow_for_dates else None

    # 3. If theta_i holds more than the curve, fit a second meta-regression to all of it. When asked
    #    for a result, `PooledEffect` conditions that on T theta being the curve of step 1. Effects
    #    by lag therefore add up to the overall ones.
    whole = whole_excess = None
    if sample.estimates.size > curves.estimates.size:
        curve_between = identified @ curve.between @ identified.T
        whole_fit, whole = pool_whole_effects(sample, commons, curve_between, allow_for_psi)
        whole_excess = shared_errors(sample, whole_fit) if allow_for_dates else None

    return PooledEffect(
        curve=curve,
        whole=whole,
        to_curve=to_curve,
        design=sample.design,
        heterogeneity=cochran_test(curves.estimates, sample.design),
        structured=blocks is not None,
        unpenalized=None,
        first_stage=(curves.estimates.root, curves.estimates.whitened),
        curve_excess=curve_excess,
        whole_excess=whole_excess,
        tests=CurveTests.of(curve, curve_excess, maps[0].changes) if len(maps) == 1 else None,
        streams=_streams(sample) if sample.dated or len(sample.levels) > 1 else None,
    )


def _blocks(commons: Sequence[CommonForms], maps: Sequence[CurveMap]) -> list[int] | None:
    """Return the size of each exposure's curves, or None if their Psi is to be unstructured.

    It is at any size in the classical analysis: one exposure, with at most one straight modifier.
    """
    sizes = [len(each.to_curve) for each in maps]
    is_classical = len(commons) == 1 and len(commons[0].layout.changes) <= 1
    return None if is_classical or sum(sizes) <= _MOST_UNSTRUCTURED else sizes


class PlainCurves(NamedTuple):
    """What the plain forms say of how the cumulative curves differ."""

    heterogeneity: Heterogeneity
    tests: CurveTests | None


def compare_curves(
    sample: SiteSample,
    plain: Sequence[CommonForms],
    exposure: int,
    between_uncertainty: BetweenUncertainty,
) -> PlainCurves:
    """Return Cochran's Q and the tests of one exposure, from estimates in the plain forms.

    An adaptive form has many directions in which no site has information, and a prior that shrinks
    what is tested. Either would take a statistic away from its distribution.
    """
    to_curve, _, changes = own = curve_map(plain[exposure])
    curves, tests = sample.reduced(to_curve @ selections(plain)[exposure]), None
    shortfall = overcount(curves) if between_uncertainty else 0.0
    heterogeneity = cochran_test(curves.estimates, sample.design, shortfall)
    if changes or sample.design.shape[1] > 1:
        try:
            blocks = _blocks([plain[exposure]], [own])
            fit, pooled = pool_curves(curves, bool(between_uncertainty), blocks)
        except np.linalg.LinAlgError:  # the sites overlap too little, which a test will say
            return PlainCurves(heterogeneity, None)
        excess = shared_errors(curves, fit) if between_uncertainty else None
        tests = CurveTests.of(pooled, excess, changes)
    return PlainCurves(heterogeneity, tests)


def pool_penalized(
    sample: SiteSample,
    exposures: Sequence[tuple[Sequence[FormPrior], PooledLayout]],
    plain: PlainCurves,
    between_uncertainty: BetweenUncertainty,
) -> tuple[PooledEffect, AdaptiveFit]:
    """Pool the sites' estimates in adaptive forms, in one hierarchical model of all of theta."""
    found = pool_adaptive(sample, exposures)
    optimum = found.optimum
    curve = pooled_coefficients(optimum, bool(between_uncertainty))
    curve.covariances = curve.covariances + found.doubt @ found.doubt.T
    excess = (
        shared_errors(found.sample, optimum.fit, found.modelled) if between_uncertainty else None
    )
    effect = PooledEffect(
        curve=curve,
        whole=None,
        to_curve=np.linalg.pinv(found.to_effect),
        design=sample.design,
        heterogeneity=plain.heterogeneity,
        structured=True,
        unpenalized=None,
        first_stage=None,
        curve_excess=excess,
        tests=plain.tests,
        streams=_streams(sample),
    )
    return effect, found


def _streams(sample: SiteSample) -> Array:
    """Number the sites by the strength of their own evidence, which their names cannot change."""
    return np.sum(sample.estimates.whitened**2, axis=1).argsort().argsort()


def design_effect(sample: SiteSample) -> float:
    """Return how many times the sites' evidence is overstated, if they count as independent."""
    return 1 + overcount(sample) / (sample.design.shape[1] * sample.estimates.size)
