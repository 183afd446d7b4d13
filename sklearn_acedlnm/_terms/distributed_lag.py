"""`DistributedLag`: linear in the exposure, with a curve along lag."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar, Protocol

import numpy as np

from .._docstrings import shared_docs
from .._frame.exposure import Exposure, Window
from .._splines import gram_matrix, unit_integrals, unit_splines, weight_basis
from .._state import public, record
from .._typing import Array, Column
from .adaptive_surface import Smoothness, check_smoothness, lag_parts
from .base import Sample
from .blocks import Block, DenseBlock, penalty_if_any
from .chosen_bases import ChosenBasis
from .exposure_term import ExposureTerm
from .form import Form, SingleIndexForm
from .lag import DEFAULT_LAG_BASIS, LagTerm, lag_words
from .linearization import Linearization
from .spline import basis_words, checked_basis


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
        The shortest lag.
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
    modifier: Column | None = None
    first_lag: int = 0
    smoothness: Smoothness = "uniform"

    @property
    def _is_adaptive(self) -> bool:
        return self.smoothness == "adaptive" and self.lag_basis is None

    def _form(self, exposure: Exposure, sample: Sample) -> Form:
        check_smoothness(self.smoothness)
        first, last = self._window(exposure)
        if self._is_adaptive:
            return _adaptive_form(exposure, sample, first, last)
        if self.lag_basis is None:
            basis, penalty = weight_basis(exposure.columns.n_integrals or DEFAULT_LAG_BASIS)
        else:
            basis = lag_matrix(self, first, last)
            penalty = np.zeros(basis.shape[1])
        penalties = penalty_if_any(penalty)
        form = LinearLagForm(first, last, np.zeros(1), basis, penalties, self.lag_basis is None)

        # Centre the features, and scale the basis to their spread.
        features, weight = form.features(exposure.window(sample.rows)), sample.weight
        mean = weight @ features / weight.sum()
        spread = np.sqrt(weight @ ((features - mean) ** 2).sum(axis=1) / weight.sum())
        return replace(form, mean_features=mean, lag_basis=basis / spread, spread=float(spread))

    def _words(self, fitted: ExposureTerm) -> str:
        along_lag = basis_words(self.lag_basis, len(fitted.form.lag_basis))
        if self._is_adaptive:
            speeds = (
                "a fast, a slow and a delayed" if fitted.exposure.of_people else "a fast and a slow"
            )
            along_lag = f"{speeds} Gaussian process"
        return f"a linear distributed lag term over {lag_words(fitted)}, with {along_lag} along lag"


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

    symbols: ClassVar[tuple[str, ...]] = ("w",)
    title: ClassVar[str] = "Distributed lag model"

    def features(self, window: Window) -> Array:
        if self.continuous:
            return window.integrals(self.first, self.last, len(self.lag_basis))
        return window.lags(self.first, self.last)

    def design(self, features: Array) -> Array:
        return (features - self.mean_features) @ self.lag_basis

    def blocks(self, features: Array) -> list[Block]:
        design = self.design(features)
        if not self.continuous and len(self.penalties):  # adaptive, since a chosen basis has none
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
            basis = self.lag_basis[np.clip(since.astype(int), 0, n_lags - 1)]
        return Linearization.linear(basis * (since >= 0)[:, None], coef)

    def _unit_weights(self, coef: Array) -> tuple[Array, Array]:
        """Return the coefficients of v = w / ‖w‖, and the gradient of the slope of f.

        The sign of ‖w‖ is chosen to give v a positive integral. The effect is then ‖w‖ times the
        cumulative exposure. That slope is ∫vw, which at a fixed v is linear in the coefficients.
        """
        size, n_lags = len(self.lag_basis), self.last + 1 - self.first
        metric, integrals = np.eye(size), np.ones(size)
        if self.continuous:
            metric, integrals = n_lags * gram_matrix(size, 0), unit_integrals(size)
        weights = self.lag_basis @ coef
        norm = np.copysign(np.sqrt(weights @ metric @ weights), integrals @ weights)
        return coef / norm, weights @ metric @ self.lag_basis / norm

    def cumulative(self, features: Array, coef: Array) -> Array:
        return features @ (self.lag_basis @ self._unit_weights(coef)[0])

    def curve(self, cumulative: Array, coef: Array, anchor: Array) -> Linearization:
        return Linearization.linear(np.outer(cumulative, self._unit_weights(anchor)[1]), coef)
