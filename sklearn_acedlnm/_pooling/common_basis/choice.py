"""Choose the common forms from the sites' own fits.

A basis that the user chose is kept, with its knots and bounds settled for all sites. A penalized
one gives way to a small natural spline, since shrunken estimates cannot be pooled without bias.

    Request            Common form
    `CrossBasis`       `CommonSurface`
    `DistributedLag`   `CommonSlopes`
    `MovingAverage`    `CommonIndex`, with fixed lag weights
    `Ace`              `CommonIndex`, in which each site may change the lag weights
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from ..._pipelines import regressor_of
from ..._state import record
from ..._terms import (
    Ace,
    CrossBasis,
    DistributedLag,
    FittedBasis,
    LagTerm,
    MovingAverage,
    SplineFunctions,
    lag_matrix,
)
from ..._typing import Array, Column
from ..first_stage import (
    EVENTS_PER_COEFFICIENT,
    CardinalSpline,
    CommonForm,
    CommonIndex,
    CommonSlopes,
    CommonSurface,
    SiteFit,
    SiteScale,
    lag_terms,
    results_of,
    split_by_form,
)
from ..meta_regression import Distribution
from .index_start import rejects_shape, weights_and_curve

# The sizes of the splines are judgements. Detail finer than a basis is lost for good, but every
# column is one more unpenalized coefficient that each site must estimate.
_USUAL_CURVE_COLUMNS = 8
_FEWEST_CURVE_COLUMNS = 3  # however few the events
_MOST_CURVE_COLUMNS = 12
# Columns for each degree of freedom of the sites' own curves: the pooled data show more detail.
_COLUMNS_PER_EDF = 1.5
# Columns along the lags. A surface has fewer, since there they multiply those of the curve, and the
# surface that only starts an `Ace` has fewer still.
_LAG_COLUMNS = 7
_SURFACE_LAG_COLUMNS = 6
_START_LAG_COLUMNS = 5

# Knots lie at quantiles that are given as normal scores. Even scores put more knots in the tails,
# where a curve bends most, than even percentiles would.
_OUTER_SCORE = 2.7  # the outer knots of a curve: the 0.35th and 99.65th percentiles
_START_SCORES = np.array([-2.3, -0.7, 0.7, 2.3])  # about the 1st, 25th, 75th and 99th
_LINE_SCORES = special.ndtri([0.1, 0.9])  # a line's two knots set only the units of its slope
# Knots within this share of their range count as tied. They would make the basis nearly singular.
_CLOSEST_KNOTS = 0.005

# Lag weights have settled if the new weighted mean of the lags shares all but this much of its
# variance with the old one. Without it, a large study would refit for changes that do not matter.
_SETTLED = 0.01


@record("common_forms")
@dataclass
class CommonForms:
    """The forms in which all sites are refitted.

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
    """

    requests: list[LagTerm]
    forms: list[CommonForm]
    bases: list[list[FittedBasis]]
    scale: SiteScale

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


def _is_penalized(request: LagTerm) -> bool:
    """Say whether a term is an `Ace`, or leaves one of the bases that it takes unchosen."""
    bases = [getattr(request, name) for name in ("basis", "lag_basis") if hasattr(request, name)]
    return isinstance(request, Ace) or any(basis is None for basis in bases)


class FormChooser:
    """Builds the common forms from the sites' fits, and moves an `Ace` to the pooled lag weights.

    Attributes
    ----------
    histories : ndarray of shape (n_histories, n_lags)
        A sample of all sites' exposure histories from lag 0, in the units of the pooled exposure.
    typical_rows, typical_size : float
        The medians over sites of the number of rows, and of `SiteFit.size`.
    """

    def __init__(
        self,
        fits: list[SiteFit],
        requests: list[LagTerm],
        exposure: Column | None,
        scale: SiteScale,
    ) -> None:
        self.fits, self.requests, self.exposure, self.scale = fits, requests, exposure, scale
        self.histories = np.vstack(
            [scale.to_pooled(fit.histories, site) for site, fit in enumerate(fits)]
        )
        n_rows = [regressor_of(fit.estimator).n_samples_fit_ for fit in fits]
        self.typical_rows = float(np.median(n_rows))
        self.typical_size = float(np.median([fit.size for fit in fits]))

    def initial_forms(self) -> CommonForms:
        """Return the forms, with a small cross-basis in place of each `Ace`."""
        return self._with_site_bases([self._initial_form(request) for request in self.requests])

    def linearized_forms(self, initial: CommonForms, pooled: Distribution) -> CommonForms:
        """Replace each `Ace`'s cross-basis by an index, given the pooled ``initial`` forms."""
        forms = list(initial.forms)
        parts = _by_form(initial.forms, pooled)
        for k, (request, form) in enumerate(zip(self.requests, initial.forms, strict=True)):
            if isinstance(request, Ace):
                assert isinstance(form, CommonSurface)
                weights, curve = weights_and_curve(form, parts[k])
                forms[k] = self._linearized_index(request, weights, form.basis, curve)
        return self._with_site_bases(forms)

    def relinearized_forms(self, common: CommonForms, pooled: Distribution) -> CommonForms | None:
        """Return forms linearized at the pooled effect, or None if they are close enough to it."""
        forms, any_moved = list(common.forms), False
        parts = _by_form(common.forms, pooled)
        for k, (form, part) in enumerate(zip(common.forms, parts, strict=True)):
            if isinstance(form, CommonIndex) and self._weights_have_moved(form, part):
                weights = form.to_weights() @ part.estimate
                curve = form.to_curve() @ part.estimate
                forms[k] = self._linearized_index(
                    self.requests[k], weights / weights.sum(), form.basis, curve
                )
                any_moved = True
        return self._with_site_bases(forms) if any_moved else None

    def _weights_have_moved(self, form: CommonIndex, pooled: Distribution) -> bool:
        """Say whether the pooled change in the lag weights is both significant and large."""
        if not form.has_free_weights:
            return False
        change = pooled.mapped(np.eye(form.size)[form.basis.n_columns :])
        wald = float(change.estimate @ np.linalg.solve(change.model_covariance, change.estimate))
        old_and_new = np.column_stack([form.lag_weights, form.to_weights() @ pooled.estimate])
        correlation = np.corrcoef((form.lags_of(self.histories) @ old_and_new).T)[0, 1]
        return rejects_shape(wald, len(change.estimate)) and 1 - correlation**2 > _SETTLED

    def _linearized_index(
        self, request: LagTerm, weights: Array, basis: FittedBasis, curve: Array
    ) -> CommonIndex:
        """Return an `Ace`'s form about these weights, and the ``curve`` in an earlier ``basis``."""
        index = self._index(request, 0, weights, free_weights=True)
        # New weights bring new knots. The curve's values at those are its new coefficients.
        assert isinstance(index.basis, CardinalSpline)
        values = basis.matrix(index.basis.knots) @ curve
        return index.linearized_at(values[1:] - values[0], index.lags_of(self.histories))

    def _initial_form(self, request: LagTerm) -> CommonForm:
        first, last = request._lags(self.histories.shape[1] - 1)
        exposures, n_lags = self.histories[:, 0], last + 1 - first
        if isinstance(request, Ace):
            curve = CardinalSpline(self._knots(exposures, _START_SCORES))
            return CommonSurface(0, last, curve, _lag_spline(last + 1, _START_LAG_COLUMNS))
        if isinstance(request, MovingAverage):
            return self._index(request, first, request._lag_weights()[first:], free_weights=False)

        assert isinstance(request, CrossBasis | DistributedLag)
        if request.lag_basis is not None:
            lag_basis = lag_matrix(request, first, last)
        elif isinstance(request, CrossBasis):
            _, n_asked = request.n_basis
            lag_basis = _lag_spline(n_lags, min(_SURFACE_LAG_COLUMNS, n_asked))
        else:
            lag_basis = _lag_spline(n_lags, _LAG_COLUMNS)
        if isinstance(request, DistributedLag):
            line = CardinalSpline(self._knots(exposures, _LINE_SCORES))
            return CommonSlopes(first, last, line, lag_basis, smooth=request.lag_basis is None)
        basis = self._curve_basis(request, exposures, lag_basis.shape[1])
        return CommonSurface(first, last, basis, lag_basis)

    def _index(
        self, request: LagTerm, first: int, weights: Array, free_weights: bool
    ) -> CommonIndex:
        """Return a curve of the lags' mean under these weights, which start at lag ``first``."""
        last = first + len(weights) - 1
        means = self.histories[:, first : last + 1] @ weights
        basis = self._curve_basis(request, means, n_lag_columns=1)
        # The weights may change by any spline that sums to zero. A spline of one column has none.
        lag_basis = _lag_spline(len(weights), _LAG_COLUMNS if free_weights else 1)
        turns = lag_basis @ linalg.null_space(lag_basis.sum(axis=0)[None])
        return CommonIndex(
            first,
            last,
            basis,
            smooth=free_weights,
            lag_weights=weights,
            turns=turns,
            guess=np.zeros(0),
            strength=np.zeros(0),
        )

    def _curve_basis(self, request: LagTerm, values: Array, n_lag_columns: int) -> FittedBasis:
        """Return the basis along exposure, for a curve that is evaluated at ``values``."""
        assert isinstance(request, Ace | CrossBasis | MovingAverage)
        chosen = getattr(request, "basis", None)
        if chosen is not None:
            return chosen._learn(values, False, f"all sites' {request.column!r}")
        # 1. Want the usual number of columns, or more if the sites' own curves are detailed.
        wanted = max(_USUAL_CURVE_COLUMNS, _COLUMNS_PER_EDF * self._typical_edf(request))
        # 2. Take no more than the user's own term has, or than a typical site's events can bear.
        asked = np.ravel(request.n_basis)[0] - 1
        affordable = self.typical_size // (EVENTS_PER_COEFFICIENT * n_lag_columns)
        at_one_site = min(wanted, asked, max(affordable, _FEWEST_CURVE_COLUMNS))
        # 3. Where the sites' ranges differ, each sees a part of the basis, so the whole needs more.
        n_columns = min(int(at_one_site * max(self.scale.breadth, 1.0)), _MOST_CURVE_COLUMNS)
        return CardinalSpline(self._knots(values, _OUTER_SCORE * np.linspace(-1, 1, n_columns + 1)))

    def _typical_edf(self, request: LagTerm) -> float:
        """Return the median degrees of freedom of the sites' own f, or zero for a surface."""
        found = []
        for fit in self.fits:
            if request in fit.requests:
                term = lag_terms(fit.estimator, self.exposure)[fit.requests.index(request)].term
                blocks = results_of(fit.estimator).fit.report.blocks
                found += [block.edf for block in blocks if block.label == f"f({term.name})"]
        return float(np.median(found)) if found else 0.0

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

    def _with_site_bases(self, forms: list[CommonForm]) -> CommonForms:
        bases = [
            [self._site_basis(site, k, form.basis) for k, form in enumerate(forms)]
            for site in range(len(self.fits))
        ]
        return CommonForms(self.requests, forms, bases, self.scale)

    def _site_basis(self, site: int, position: int, basis: FittedBasis) -> FittedBasis:
        """Return the basis of the form at this position, in a site's own units."""
        if not self.scale.percentile:
            return basis
        if isinstance(basis, CardinalSpline):
            return CardinalSpline(self.scale.to_site(basis.knots, site))
        # The site's own fit has already placed a chosen basis at its percentiles. That is the
        # margin of a cross-basis, or the spline of a moving average.
        form = lag_terms(self.fits[site].estimator, self.exposure)[position].term.form
        along_exposure = form.margin if hasattr(form, "margin") else form.spline
        return along_exposure.chosen


def _by_form(forms: list[CommonForm], pooled: Distribution) -> list[Distribution]:
    """Return the distribution of each form's own coefficients."""
    selectors = split_by_form(forms, np.eye(len(pooled.estimate)))
    return [pooled.mapped(selector.T) for selector in selectors]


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
