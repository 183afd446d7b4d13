"""`DistributedLag`: linear in the exposure, with a curve along lag."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar, Protocol

import numpy as np
from scipy import linalg

from ..._common.aliases import Array, Column
from ..._common.docstrings import shared_docs
from ..._frame.exposure import Exposure, Window
from ..._saving.state import public, record
from ..._splines import gram_matrix, natural_operator, unit_integrals, unit_splines, weight_basis
from ..core.base import Sample
from ..core.blocks import Block, DenseBlock, penalty_if_any
from ..core.linearization import Linearization
from ..curves.chosen_bases import ChosenBasis
from ..curves.spline import checked_basis
from .adaptive_surface import Smoothness, check_smoothness, lag_parts
from .form import Form, SingleIndexForm
from .lag import DEFAULT_LAG_BASIS, LagTerm, Modifiers


@public
@shared_docs
@dataclass(frozen=True, repr=False)
class DistributedLag(LagTerm):
    """A distributed lag model: each lag has its own slope, w(l), and the slopes add up.

    Parameters
    ----------
    {lag_column}
    {max_lag}
    min_lag : int, default=0
        The shortest lag. A negative one adds leads, as negative controls: `rate_ratio` shows them
        by lag, and overall ratios and burdens leave them out. Unless ``lag_basis`` spans them,
        they are not smoothed towards the lags.
    lag_basis : one of `bases`, default=None
        An unpenalized basis over the whole lags, such as ``Unconstrained()``. None takes a
        penalized spline in continuous lag, whose size `LagIntegralTransformer` sets.
    {by_and_modifier}
    {first_lag}
    smoothness : {"uniform", "adaptive"}, default="uniform"
        "uniform" is that penalized spline. "adaptive" gives each whole lag a slope, under the prior
        of `CrossBasis`: early lags may be large and rough, and the effect is expected to fade
        towards ``max_lag``. It has no effect beside a chosen basis.

    Examples
    --------
    >>> from sklearn_acedlnm import DistributedLag
    >>> DistributedLag("o3", max_lag=7)
    DistributedLag('o3', max_lag=7)
    """

    max_lag: int | None = None
    min_lag: int = 0
    lag_basis: ChosenBasis | None = None
    _: KW_ONLY
    by: Column | None = None
    modifier: Modifiers = None
    first_lag: int = 0
    smoothness: Smoothness = "uniform"

    _takes_leads = True

    @property
    def _is_adaptive(self) -> bool:
        return self.smoothness == "adaptive" and self.lag_basis is None

    def _form(self, exposure: Exposure, sample: Sample) -> Form:
        check_smoothness(self.smoothness)
        first, last = self._window(exposure)
        n_leads = self._n_leads()
        if self._is_adaptive:
            form = _adaptive_form(exposure, sample, first, last)
            return _with_free_leads(form, exposure, sample, n_leads)
        if self.lag_basis is not None:
            basis = lag_matrix(self, first - n_leads, last)
            no_penalty = np.zeros((0, basis.shape[1]))
            form = LinearLagForm(
                first, last, np.zeros(1), basis, no_penalty, False, n_leads=n_leads
            )
            return _standardized(form, exposure, sample)
        basis, penalty = weight_basis(exposure.columns.n_integrals or DEFAULT_LAG_BASIS)
        form = LinearLagForm(first, last, np.zeros(1), basis, penalty_if_any(penalty))
        if n_leads:
            # The exposure's spline feels the step after it, which would bias the first lead. So
            # the lags are joined by their own spline, and each has a slope.
            by_lag = natural_operator(last + 1 - first, len(basis)) @ basis
            form = replace(form, lag_basis=by_lag, continuous=False, is_spline=True)
        return _with_free_leads(_standardized(form, exposure, sample), exposure, sample, n_leads)


def _standardized(form: "LinearLagForm", exposure: Exposure, sample: Sample) -> "LinearLagForm":
    """Centre the features, and scale the basis to their spread."""
    features, weight = form.features(exposure.window(sample.rows)), sample.weight
    mean = weight @ features / weight.sum()
    spread = float(np.sqrt(weight @ ((features - mean) ** 2).sum(axis=1) / weight.sum()))
    return replace(form, mean_features=mean, lag_basis=form.lag_basis / spread, spread=spread)


def _with_free_leads(
    form: "LinearLagForm", exposure: Exposure, sample: Sample, n_leads: int
) -> "LinearLagForm":
    """Give each lead a free slope. A penalty would shrink it to the zero that is hoped for."""
    if not n_leads:
        return form
    leads = exposure.window(sample.rows).leads(n_leads)[:, ::-1]
    return replace(
        form,
        n_leads=n_leads,
        mean_features=np.append(np.average(leads, 0, sample.weight), form.mean_features),
        lag_basis=linalg.block_diag(np.eye(n_leads) / form.spread, form.lag_basis),
        penalties=np.pad(form.penalties, ((0, 0), (n_leads, 0))),
    )


def _adaptive_form(exposure: Exposure, sample: Sample, first: int, last: int) -> "LinearLagForm":
    """Return the line of an adaptive surface: a component for each of its parts along lag."""
    lags, weight = exposure.window(sample.rows).lags(first, last), sample.weight
    mean = weight @ lags / weight.sum()
    sd = np.sqrt(np.mean(weight @ (lags - mean) ** 2) / weight.sum())
    by_name = lag_parts(last + 1 - first, first, exposure.of_people)
    parts = [each[:, :DEFAULT_LAG_BASIS] for each in by_name.values()]
    spread = float(sd * np.sqrt(len(parts)) / sample.outcome_sd)  # the unit of `sd_prior`
    ridges = np.repeat(np.eye(len(parts)), parts[0].shape[1], axis=1)
    basis = np.hstack(parts) / spread
    return LinearLagForm(first, last, mean, basis, ridges, continuous=False, spread=spread)


class HasLagBasis(Protocol):
    """A lag term with the setting ``lag_basis``."""

    @property
    def lag_basis(self) -> ChosenBasis | None: ...


def lag_matrix(term: HasLagBasis, first: int, last: int) -> Array:
    """Return a term's chosen lag basis, one row for each lag."""
    subject = f"lag_basis of {term!r}"
    return checked_basis(term.lag_basis, subject)._along_lag(np.arange(first, last + 1.0), subject)


@record("linear_lag_form")
@dataclass
class LinearLagForm(SingleIndexForm):
    """A linear effect of each lag: (features - mean_features) @ lag_basis @ coef.

    w is the effect of one unit of exposure. If ``continuous``, it is a spline and the features are
    the lag integrals; else it has one value for each lag, and the features are the lags.

    The cumulative exposure uses w scaled as in the ACE model, so that f is a straight line.
    ``lag_basis`` has been divided by ``spread``, to keep the coefficients near one.
    """

    mean_features: Array  # (n_features,)
    lag_basis: Array  # (n_features, n_coef)
    penalties: Array  # (n_penalties, n_coef), with no row for a chosen basis
    continuous: bool = True
    spread: float = 1.0
    is_spline: bool = False  # whether a w of whole lags is a penalized spline all the same

    symbols: ClassVar[tuple[str, ...]] = ("w",)
    title: ClassVar[str] = "Distributed lag model"

    @property
    def _without_leads(self) -> Array:
        """The rows of ``lag_basis`` that make w."""
        return self.lag_basis[self.n_leads :]

    def features(self, window: Window) -> Array:
        if self.continuous:
            return window.integrals(self.first, self.last, len(self.lag_basis))
        return super().features(window)

    def design(self, features: Array) -> Array:
        return (features - self.mean_features) @ self.lag_basis

    def blocks(self, features: Array) -> list[Block]:
        design = self.design(features)
        if len(self.penalties) and not (self.continuous or self.is_spline):  # adaptive
            names = ["fast", "slow", "delayed"][: len(self.penalties)]
            return [DenseBlock(self.penalties, design, role="components", penalty_names=names)]
        return [DenseBlock(self.penalties, design, role="lag weights")]

    def unit(self) -> float:
        return 1 / self.spread

    def curve_matrix(self, values: Array) -> Array:
        return values[:, None]

    def weights(self, lags: Array, coef: Array, anchor: Array) -> Linearization:
        n_lags, since = self.last + 1 - self.first, lags - self.first
        if self.continuous:
            basis = unit_splines(len(self.lag_basis))(since / n_lags) @ self.lag_basis
        else:
            basis = self._without_leads[np.clip(since.astype(int), 0, n_lags - 1)]
        return Linearization.linear(basis * (since >= 0)[:, None], coef)

    def _unit_weights(self, coef: Array) -> tuple[Array, Array]:
        """Return the coefficients of v = w / ‖w‖, and the gradient of the slope of f.

        The sign of ‖w‖ is chosen to give v a positive integral. The effect is then ‖w‖ times the
        cumulative exposure. That slope is ∫vw, which at a fixed v is linear in the coefficients.
        """
        size, n_lags = len(self._without_leads), self.last + 1 - self.first
        metric, integrals = np.eye(size), np.ones(size)
        if self.continuous:
            metric, integrals = n_lags * gram_matrix(size, 0), unit_integrals(size)
        weights = self._without_leads @ coef
        norm = np.copysign(np.sqrt(weights @ metric @ weights), integrals @ weights)
        return coef / norm, weights @ metric @ self._without_leads / norm

    def cumulative(self, features: Array, coef: Array) -> Array:
        return features[:, self.n_leads :] @ (self._without_leads @ self._unit_weights(coef)[0])

    def curve(self, cumulative: Array, coef: Array, anchor: Array) -> Linearization:
        return Linearization.linear(np.outer(cumulative, self._unit_weights(anchor)[1]), coef)
