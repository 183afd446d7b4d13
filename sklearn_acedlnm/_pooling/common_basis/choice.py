"""Choose the common forms from the sites' own fits.

A chosen basis is kept, with its knots and bounds settled for all sites. A penalized one gives
way to a small natural spline, since shrunken estimates cannot be pooled without bias.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, special

from ..._pipelines import final_step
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
from ..._typing import Array
from ..first_stage import (
    EVENTS_PER_COEFFICIENT,
    CardinalSpline,
    CommonForm,
    Index,
    Scale,
    SiteFit,
    Slopes,
    Surface,
    lag_terms,
    split,
)
from ..meta_regression import Distribution
from .index_start import rejects, weights_and_curve

_CURVE_COLUMNS, _MOST_CURVE_COLUMNS = 8, 12
_COLUMNS_PER_EDF = 1.5  # the pooled data show more detail than one site's
_LAG_COLUMNS, _SURFACE_LAG_COLUMNS, _START_LAG_COLUMNS = 7, 6, 5
_START_SCORES = np.array([-2.3, -0.7, 0.7, 2.3])
_OUTER_SCORE = 2.7  # knots lie at even normal scores, out to the 0.35th and 99.65th percentiles
_CLOSEST_KNOTS = 0.005  # of their range
_SETTLED = 0.01  # the share of the index's variance by which new lag weights may differ


@record("common_forms")
@dataclass
class CommonForms:
    """One form for each of ``requests``, in the pooled units. ``bases[i]`` has site i's own."""

    requests: list[LagTerm]
    forms: list[CommonForm]
    bases: list[list[FittedBasis]]
    scale: Scale

    def at(self, site: int) -> list[CommonForm]:
        return [replace(f, basis=b) for f, b in zip(self.forms, self.bases[site], strict=True)]

    def of_sites(self, sites: list[int]) -> "CommonForms":
        return replace(self, bases=[self.bases[site] for site in sites])

    @property
    def chosen(self) -> bool:
        """Say whether the user chose every basis, so that this is the classical analysis."""
        settings = [
            getattr(r, name, True) for r in self.requests for name in ("basis", "lag_basis")
        ]
        return all(settings) and not any(isinstance(request, Ace) for request in self.requests)


class Chooser:
    """Builds the common forms from the fits, and moves an `Index` to the pooled lag weights."""

    def __init__(self, fits: list[SiteFit], requests: list[LagTerm], exposure: Any, scale: Scale):
        self.fits, self.requests, self.exposure, self.scale = fits, requests, exposure, scale
        self.histories = np.vstack([scale.to_pooled(f.histories, i) for i, f in enumerate(fits)])
        self.n_rows = np.median([final_step(fit.estimator)[0].n_samples_fit_ for fit in fits])
        self.size = float(np.median([fit.size for fit in fits]))

    def first(self) -> CommonForms:
        """Return the forms, with a small cross-basis in place of each `Ace`."""
        return self._placed([self._form(request) for request in self.requests])

    def started(self, common: CommonForms, pooled: Distribution) -> CommonForms:
        """Return the `first` forms with an `Index` for each `Ace`, given their pooled estimate."""
        forms: list[Any] = list(common.forms)
        for k, part in enumerate(_parts(common.forms, pooled)):
            if isinstance(self.requests[k], Ace):
                forms[k] = self._linearized(k, forms[k].basis, *weights_and_curve(forms[k], part))
        return self._placed(forms)

    def moved(self, common: CommonForms, pooled: Distribution) -> CommonForms | None:
        """Return forms linearized at the pooled effect, or None if they are close enough to it."""
        forms = list(common.forms)
        for k, (form, part) in enumerate(zip(common.forms, _parts(forms, pooled), strict=True)):
            if isinstance(form, Index) and form.turns.size and self._has_turned(form, part):
                weights, curve = form.to_weights() @ part.estimate, form.to_curve() @ part.estimate
                forms[k] = self._linearized(k, form.basis, weights / weights.sum(), curve)
        same = all(new is old for new, old in zip(forms, common.forms, strict=True))
        return None if same else self._placed(forms)

    def _linearized(self, position: int, basis: FittedBasis, weights: Array, curve: Array) -> Index:
        index = self._index(self.requests[position], 0, weights, True)
        values = basis.matrix(index.basis.knots) @ curve
        return index.linearized_at(values[1:] - values[0], index.of(self.histories))

    def _has_turned(self, form: Index, pooled: Distribution) -> bool:
        turn = pooled.mapped(np.eye(form.size)[form.basis.n_columns :])
        statistic = float(turn.estimate @ np.linalg.solve(turn.covariances[0], turn.estimate))
        both = np.column_stack([form.lag_weights, form.to_weights() @ pooled.estimate])
        agreement = np.corrcoef((form.of(self.histories) @ both).T)[0, 1]
        return rejects(statistic, len(turn.estimate)) and 1 - agreement**2 > _SETTLED

    def _placed(self, forms: list[CommonForm]) -> CommonForms:
        bases = [
            [self._site_basis(site, k, form.basis) for k, form in enumerate(forms)]
            for site in range(len(self.fits))
        ]
        return CommonForms(self.requests, forms, bases, self.scale)

    def _site_basis(self, site: int, position: int, basis: FittedBasis) -> FittedBasis:
        if not self.scale.percentile:
            return basis
        if isinstance(basis, CardinalSpline):
            return CardinalSpline(self.scale.to_site(basis.knots, site))
        form = lag_terms(self.fits[site].estimator, self.exposure)[position][1].form
        return (form.margin if hasattr(form, "margin") else form.spline).chosen

    def _form(self, request: Any) -> CommonForm:
        first, last = request._lags(self.histories.shape[1] - 1)
        if isinstance(request, Ace):
            knots = self._knots(self.histories[:, 0], _START_SCORES)
            return Surface(0, last, CardinalSpline(knots), _lag_basis(last + 1, _START_LAG_COLUMNS))
        if isinstance(request, MovingAverage):
            return self._index(request, first, request._lag_weights()[first:], False)
        values, n_lags = self.histories[:, 0], last + 1 - first
        if request.lag_basis is not None:
            lag_basis = lag_matrix(request, first, last)
        elif isinstance(request, CrossBasis):
            lag_basis = _lag_basis(n_lags, min(_SURFACE_LAG_COLUMNS, request.n_basis[1]))
        else:
            lag_basis = _lag_basis(n_lags, _LAG_COLUMNS)
        if isinstance(request, DistributedLag):
            line = CardinalSpline(self._knots(values, special.ndtri([0.1, 0.9])))
            return Slopes(first, last, line, lag_basis, request.lag_basis is None)
        return Surface(first, last, self._curve(request, values, lag_basis.shape[1]), lag_basis)

    def _curve(self, request: Any, values: Array, n_lag_columns: int) -> FittedBasis:
        if getattr(request, "basis", None) is not None:
            return request.basis._learn(values, False, f"all sites' {request.column!r}")
        affordable = max(self.size // (EVENTS_PER_COEFFICIENT * n_lag_columns), 3)
        wanted = max(_CURVE_COLUMNS, _COLUMNS_PER_EDF * self._curve_edf(request))
        own = min(wanted, np.ravel(request.n_basis)[0] - 1, affordable)
        size = min(int(own * max(self.scale.breadth, 1.0)), _MOST_CURVE_COLUMNS)
        return CardinalSpline(self._knots(values, _OUTER_SCORE * np.linspace(-1, 1, size + 1)))

    def _curve_edf(self, request: LagTerm) -> float:
        """Return the median degrees of freedom of the sites' own f, or zero for a surface."""
        found = []
        for fit in (fit for fit in self.fits if request in fit.requests):
            term = lag_terms(fit.estimator, self.exposure)[fit.requests.index(request)][1]
            blocks = final_step(fit.estimator)[0]._results().fit.report.blocks
            found += [block.edf for block in blocks if block.label == f"f({term.name})"]
        return float(np.median(found or [0.0]))

    def _knots(self, values: Array, scores: Array) -> Array:
        """Return quantiles at these normal scores, without those that are tied at any site."""
        wanted = np.quantile(values, special.ndtr(scores), method="inverted_cdf")
        for knots in (wanted, np.array([values.min(), values.max()])):
            placed = np.array([self.scale.to_site(knots, site) for site in range(len(self.fits))])
            kept, closest = [len(knots) - 1], _CLOSEST_KNOTS * np.ptp(placed, axis=1)
            for k in reversed(range(len(knots) - 1)):
                if (placed[:, kept[0]] - placed[:, k] > closest).all():
                    kept.insert(0, k)
            if len(kept) > 1:
                return knots[kept]
        raise ValueError(
            'The exposure has too few distinct values to line the sites up. Use scale="absolute".'
        )

    def _index(self, request: LagTerm, first: int, weights: Array, adaptive: bool) -> Any:
        last = first + len(weights) - 1
        basis = self._curve(request, self.histories[:, first : last + 1] @ weights, 1)
        lag_basis = _lag_basis(len(weights), _LAG_COLUMNS if adaptive else 1)
        turns = lag_basis @ linalg.null_space(lag_basis.sum(axis=0)[None])
        return Index(first, last, basis, adaptive, weights, turns, np.zeros(0), np.zeros(0))


def _parts(forms: list[CommonForm], pooled: Distribution) -> list[Distribution]:
    return [pooled.mapped(own.T) for own in split(forms, np.eye(len(pooled.estimate)))]


def _lag_basis(n_lags: int, size: int) -> Array:
    """Return a natural spline whose knots start a lag apart and then spread out."""
    if size >= n_lags or size == 1:
        return np.eye(n_lags) if size >= n_lags else np.ones((n_lags, 1))
    knots = np.arange(size) + (n_lags - size) * np.linspace(0, 1, size) ** 3
    return SplineFunctions(knots, 3, natural=True, intercept=True).matrix(np.arange(n_lags))
