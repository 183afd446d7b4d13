"""Choose the common forms, from the exposures of all sites.

A basis that the user chose is kept, with its knots and bounds settled for all sites. A penalized
curve has two common forms. Its *adaptive* form is what is pooled: a line and ramps, whose prior the
second stage supplies. Its *plain* form is the small natural spline of the usual practice, with no
prior. That serves Cochran's Q and the tests, and starts an `Ace`.

    Request            Plain form                        Adaptive form
    `CrossBasis`       `CommonSurface`                   `CommonComponents`
    `DistributedLag`   `CommonSlopes`                    the same
    `MovingAverage`    `CommonIndex` of fixed weights    the same, on ramps
    `Ace`              `CommonSurface`                   `CommonIndex` of free weights
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import linalg, special

from ..._common.aliases import Array, Column
from ..._saving.fingerprint import fingerprint
from ..._saving.state import encode, record
from ..._terms import (
    Ace,
    AdaptiveSurface,
    CrossBasis,
    DistributedLag,
    FittedBasis,
    LagTerm,
    MovingAverage,
    SplineFunctions,
    exposure_parts,
    lag_matrix,
)
from ..first_stage import (
    CardinalSpline,
    CommonComponents,
    CommonForm,
    CommonIndex,
    CommonSlopes,
    CommonSurface,
    PooledLayout,
    RampBasis,
    SiteFit,
    SiteScale,
    chosen_basis,
    lag_terms,
)
from .requests import has_penalized_curve

# Unpenalized columns along the lags. A surface has fewer, since there they multiply those of the
# curve, and the plain form of a penalized one has as many as is usual with dlnm.
_LAG_COLUMNS = 7
_SURFACE_LAG_COLUMNS = 6
_PLAIN_LAG_COLUMNS = 5
# The ramps on each side of a curve of one index: as many as a default `CrossBasis` has.
_INDEX_KNOTS = 7
# The second stage costs the cube of its coefficients. With many levels of ``by``, each surface is
# cut down to keep them to about the first number, but not below the second.
_MOST_COEFFICIENTS = 400
_LEAST_SURFACE = 40

# Knots lie at quantiles that are given as normal scores. A plain curve has those of Gasparrini and
# others (2015, Lancet 386:369): the 10th, 75th and 90th percentiles, between the extremes.
_PLAIN_SCORES = special.ndtri([0, 0.1, 0.75, 0.9, 1])
_LINE_SCORES = special.ndtri([0.1, 0.9])  # a line's two knots set only the units of its slope
# Where ramps line the sites up exactly: from the 0.5th to the 99.5th percentile, densest in the
# tails. More would pass the noise in a site's quantiles on to its curve.
_MATCHED_SCORES = special.ndtri([0.005, 0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975, 0.995])
# Knots within this share of their range count as tied. They would make the basis nearly singular.
_CLOSEST_KNOTS = 0.005


@record("common_forms")
@dataclass
class CommonForms:
    """The forms in which all sites' effects are estimated.

    Attributes
    ----------
    requests : list of LagTerm
        The terms that are pooled.
    forms : list of CommonForm
        One form for each, in the units of the pooled exposure.
    bases : list of list of FittedBasis
        For each site, each form's basis in that site's units. Only on the percentile scale do they
        differ from the forms' own.
    scale : SiteScale
        How the sites are lined up.
    layout : PooledLayout
        The forms' copies for ``by`` and for a modifier.
    """

    requests: list[LagTerm]
    forms: list[CommonForm]
    bases: list[list[FittedBasis]]
    scale: SiteScale
    layout: PooledLayout = field(default_factory=PooledLayout)

    def at_site(self, site: int) -> list[CommonForm]:
        """Return the forms in the units of the site at this position."""
        pairs = zip(self.forms, self.bases[site], strict=True)
        return [replace(form, basis=basis) for form, basis in pairs]

    def of_sites(self, sites: list[int]) -> "CommonForms":
        """Return a copy with the bases of only these sites. The scale stays that of all."""
        return replace(self, bases=[self.bases[site] for site in sites])

    @property
    def all_chosen(self) -> bool:
        """Whether the user chose every basis, so that this is the classical analysis."""
        return not any(_is_penalized(request) for request in self.requests)


def selections(exposures: Sequence[CommonForms]) -> list[Array]:
    """Return the map from the theta of all these exposures to that of each."""
    ends = np.cumsum([each.layout.pieces_of(each.forms)[-1].run.stop for each in exposures])
    return np.split(np.eye(ends[-1]), ends[:-1])


def _is_penalized(request: LagTerm) -> bool:
    """Say whether a term is an `Ace`, or leaves one of the bases that it takes unchosen."""
    bases = [getattr(request, name) for name in ("basis", "lag_basis") if hasattr(request, name)]
    return isinstance(request, Ace) or any(basis is None for basis in bases)


class FormChooser:
    """Builds the common forms from the sites' fits.

    Attributes
    ----------
    outcome_sd : float
        The median over sites of the outcome's standard deviation on the link scale.
    """

    def __init__(self, fits: list[SiteFit], exposure: Column | None, percentile: bool) -> None:
        self.fits, self.exposure = fits, exposure
        terms = [[pair.term for pair in lag_terms(fit.estimator, exposure)] for fit in fits]
        seen = [own[0].exposure for own in terms]
        mean = float(np.mean([each.mean for each in seen]))
        self.scale = SiteScale(np.array([each.quantiles for each in seen]), percentile, mean)
        self.layout = PooledLayout.of(terms, self.scale)
        self.outcome_sd = float(np.median([fit.outcome_sd for fit in fits]))

    @cached_property
    def histories(self) -> Array:
        """A sample of all sites' exposure histories from lag 0, in the pooled units."""
        return self._in_pooled_units(slice(None))

    @cached_property
    def exposures(self) -> Array:
        """Their lag 0, which is all that most forms need."""
        return self._in_pooled_units(slice(1))[:, 0]

    def _in_pooled_units(self, lags: slice) -> Array:
        by_site = enumerate(fit.histories[:, lags] for fit in self.fits)
        return np.vstack([self.scale.to_pooled(own, site) for site, own in by_site])

    def plain_forms(self, requests: list[LagTerm]) -> CommonForms:
        """Return forms that are small enough to need no penalty."""
        return self.with_site_bases(requests, [self._plain_form(each) for each in requests])

    def adaptive_form(self, request: LagTerm) -> CommonForm:
        """Return the form in which a term other than an `Ace` is pooled."""
        plain = self._plain_form(request)
        if not has_penalized_curve(request):
            return plain
        if isinstance(plain, CommonIndex):
            index = plain.curve_arguments(plain.lags_of(self.histories))
            return replace(plain, basis=self.ramps(index))

        assert isinstance(request, CrossBasis) and isinstance(plain, CommonSurface)
        along_exposure, first, last = request._size_along_exposure(), plain.first, plain.last
        size = along_exposure * request._size_along_lag(last + 1 - first)
        size = min(size, max(_MOST_COEFFICIENTS // self.layout.n_copies, _LEAST_SURFACE))
        basis = self.ramps(self.exposures, n_knots=along_exposure - 3)
        surface = AdaptiveSurface.of(
            first, last, basis.parts, size, outcome_sd=1.0, n_leads=plain.n_leads
        )
        lag_basis = surface.lag_basis
        if request.lag_basis is not None:  # keep to the shapes that the user allows
            lag_basis = plain.lag_basis @ np.linalg.lstsq(plain.lag_basis, lag_basis, rcond=None)[0]
        kept = surface.along_exposure * lag_basis.shape[1] + surface.along_lag
        components = [surface.names[code] for code in surface.components]
        return CommonComponents(
            first, last, basis, lag_basis, kept, components, n_leads=plain.n_leads
        )

    def ramps(self, values: Array, n_knots: int = _INDEX_KNOTS) -> RampBasis:
        """Return the adaptive basis of a curve that is evaluated at ``values``."""
        parts = exposure_parts(values, np.ones(len(values)), n_knots)
        knots = self._knots(self.scale.pooled, _MATCHED_SCORES)
        return RampBasis(parts, self.outcome_sd, knots, knots)

    def _plain_form(self, request: LagTerm) -> CommonForm:
        first, last = request._lags(self.fits[0].histories.shape[1] - 1)
        exposures, n_lags = self.exposures, last + 1 - first
        if isinstance(request, MovingAverage):
            average = self.histories[:, : last + 1] @ request._lag_weights()
            return CommonIndex.of_average(request, self._plain_basis(request, average))

        assert isinstance(request, Ace | CrossBasis | DistributedLag)
        n_leads = request._n_leads()
        if not isinstance(request, Ace) and request.lag_basis is not None:
            lag_basis = lag_matrix(request, first - n_leads, last)
        else:  # each lead has a column of its own
            lag_basis = linalg.block_diag(
                np.eye(n_leads), _lag_spline(n_lags, _n_lag_columns(request))
            )

        if isinstance(request, DistributedLag):
            line, smooth = (
                CardinalSpline(self._knots(exposures, _LINE_SCORES)),
                request.lag_basis is None,
            )
            return CommonSlopes(first, last, line, lag_basis, smooth=smooth, n_leads=n_leads)
        basis = self._plain_basis(request, exposures)
        return CommonSurface(first, last, basis, lag_basis, n_leads=n_leads)

    def _plain_basis(self, request: LagTerm, values: Array) -> FittedBasis:
        """Return the unpenalized basis of a curve that is evaluated at ``values``."""
        chosen = getattr(request, "basis", None)
        if chosen is None:
            return CardinalSpline(self._knots(values, _PLAIN_SCORES))
        return chosen._learn(values, False, f"all sites' {request.column!r}")

    def _knots(self, values: Array, scores: Array) -> Array:
        """Return quantiles at these normal scores, or the two extremes if those are all tied."""
        quantiles = np.quantile(values, special.ndtr(scores), method="inverted_cdf")
        for candidates in (quantiles, np.array([values.min(), values.max()])):
            knots = self._without_ties(candidates)
            if len(knots) > 1:
                return knots
        raise ValueError(
            'The exposure has too few distinct values to line the sites up. Use scale="absolute".'
        )

    def _without_ties(self, knots: Array) -> Array:
        """From the highest knot down, keep those that at every site are clear of the last kept."""
        by_site = np.array([self.scale.to_site(knots, site) for site in range(len(self.fits))])
        closest = _CLOSEST_KNOTS * np.ptp(by_site, axis=1)
        kept = [len(knots) - 1]
        for k in reversed(range(len(knots) - 1)):
            if (by_site[:, kept[0]] - by_site[:, k] > closest).all():
                kept.insert(0, k)
        return knots[kept]

    def with_site_bases(self, requests: list[LagTerm], forms: list[CommonForm]) -> CommonForms:
        """Return the forms of these terms, with their bases in each site's units."""
        bases = [
            [self._site_basis(site, k, form.basis) for k, form in enumerate(forms)]
            for site in range(len(self.fits))
        ]
        return CommonForms(requests, forms, bases, self.scale, self.layout)

    def _site_basis(self, site: int, position: int, basis: FittedBasis) -> FittedBasis:
        """Return the basis of the form at this position, in a site's own units."""
        if not self.scale.percentile:
            return basis
        if isinstance(basis, CardinalSpline):
            return CardinalSpline(self.scale.to_site(basis.knots, site))
        if isinstance(basis, RampBasis):
            return replace(basis, knots=self.scale.to_site(basis.targets, site))
        # The site's own fit has already placed a chosen basis at its percentiles.
        own = chosen_basis(lag_terms(self.fits[site].estimator, self.exposure)[position].term)
        if own is None:
            raise ValueError(
                "A site's exposures have too many ties to place the chosen basis at its own "
                'percentiles. Use fewer knots, or scale="absolute".'
            )
        return own

    def is_own(self, common: CommonForms, site: int) -> bool:
        """Say whether the own estimate of the site at this position is in these forms."""
        own = chosen_basis(lag_terms(self.fits[site].estimator, self.exposure)[0].term)
        return own is common.bases[site][0] or _digest(own) == _digest(common.bases[site][0])


def _digest(basis: FittedBasis | None) -> str:
    return fingerprint(encode(basis))


def _n_lag_columns(request: LagTerm) -> int:
    if has_penalized_curve(request):
        return _PLAIN_LAG_COLUMNS
    if isinstance(request, CrossBasis):
        return min(_SURFACE_LAG_COLUMNS, request.n_basis[1])
    return _LAG_COLUMNS


def _lag_spline(n_lags: int, n_columns: int) -> Array:
    """Return a natural spline at the whole lags, with up to ``n_columns`` columns.

    Effects change fastest at the first lags. So the knots start a lag apart, and the remaining
    lags are shared out between them along a cubic.
    """
    if n_columns >= n_lags:
        return np.eye(n_lags)
    if n_columns == 1:
        return np.ones((n_lags, 1))
    knots = np.arange(n_columns) + (n_lags - n_columns) * np.linspace(0, 1, n_columns) ** 3
    return SplineFunctions(knots, 3, natural=True, intercept=True).matrix(np.arange(n_lags))
