"""`MovingAverage`: a curve of a fixed average of the lags."""

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from ..._common.aliases import Array, Column
from ..._common.arguments import check_integer
from ..._common.docstrings import shared_docs
from ..._frame.exposure import Exposure, Rows, Window
from ..._frame.table import MAX_BASIS, MAX_LAG
from ..._saving.state import public, record
from ..core.base import Sample
from ..core.basis import Basis
from ..core.blocks import Block
from ..core.linearization import Linearization
from ..curves.chosen_bases import ChosenBasis
from ..curves.spline import (
    FEWEST_FUNCTIONS,
    SplineBasis,
    UnpenalizedBasis,
    learn_chosen,
)
from .form import Form, SingleIndexForm
from .lag import LagTerm, Modifiers
from .modifier import LaggedMean

# Below these shares of their terms' size, a sum of weights and a range of averages are taken to
# be rounding error. The first is the looser, since dividing by a tiny sum would be the worse slip.
_ZERO_SUM = 1e-9
_ZERO_RANGE = 1e-12


@public
@shared_docs
@dataclass(frozen=True, repr=False)
class MovingAverage(LagTerm):
    """A curve of the exposure's mean over a window that you fix.

    Parameters
    ----------
    {lag_column}
    lags : (int, int), default=(0, 0)
        The first and the last lag of the average, both included.
    basis : one of `bases`, default=None
        An unpenalized basis, such as ``Polynomial(1)`` for a slope. None is a penalized spline.
    n_basis : int, default=20
        The number of basis functions of the penalized spline.
    weights : array-like, default=None
        Fixed weights for lags 0, 1, 2, ..., instead of ``lags``. They are scaled to sum to one,
        unless they sum to zero.
    {by_and_modifier}
    {first_lag}

    Examples
    --------
    >>> from sklearn_acedlnm import MovingAverage
    >>> MovingAverage("pm10", lags=(0, 1))
    MovingAverage('pm10', lags=(0, 1))
    """

    lags: Sequence[int] = (0, 0)
    basis: ChosenBasis | None = None
    _: KW_ONLY
    n_basis: int = 20
    weights: ArrayLike | None = None
    by: Column | None = None
    modifier: Modifiers = None
    first_lag: int = 0

    def _lag_weights(self) -> Array:
        """Return the weights from lag 0 to the last that is listed."""
        if np.shape(self.lags) != (2,):
            raise ValueError(f"lags must be (first, last), such as (0, 7); got {self.lags!r}.")
        if self.weights is None:
            first = check_integer(self.lags[0], f"The first lag of {self!r}", 0, MAX_LAG)
            last = check_integer(self.lags[1], f"The last lag of {self!r}", first, MAX_LAG)
            weights = np.where(np.arange(last + 1) >= first, 1.0, 0.0)
        elif tuple(self.lags) != (0, 0):
            raise ValueError("Give either lags or weights, not both.")
        else:
            weights = np.array(self.weights, dtype=float, ndmin=1)
            if weights.ndim > 1 or not (np.isfinite(weights).all() and weights.any()):
                raise ValueError(f"weights must be finite, and not all zero; got {self.weights!r}.")
        total = weights.sum()
        return weights / total if abs(total) > _ZERO_SUM * np.abs(weights).sum() else weights

    def _lags(self, longest: int) -> tuple[int, int]:
        weights = self._lag_weights()
        return int(np.flatnonzero(weights)[0]), len(weights) - 1

    def _window(self, exposure: Exposure) -> tuple[int, int]:
        n_lags = exposure.columns.n_lags
        if self.weights is not None and len(self._lag_weights()) > n_lags:
            raise ValueError(
                f"weights must be at most {n_lags} numbers, one for each lag of {exposure.name!r} "
                f"up to max_lag; got {len(self._lag_weights())}."
            )
        return super()._window(exposure)

    def _identity(self, rows: Rows) -> Hashable:
        return super()._identity(rows), cast(Hashable, self.weights)  # by now a tuple

    def _average(self, rows: Rows) -> LaggedMean:
        exposure = rows.exposures[self.column]
        self._window(exposure)
        return LaggedMean([exposure.name], False, exposure=exposure, weights=self._lag_weights())

    def _form(self, exposure: Exposure, sample: Sample) -> Form:
        last = exposure.columns.max_lag
        weights = np.pad(self._lag_weights(), (0, last - self._window(exposure)[1]))
        everywhere = exposure.window(sample.rows.everything).lags(0, last) @ weights
        average = sample.rows.take(everywhere)
        if np.ptp(average) <= _ZERO_RANGE * np.abs(exposure.quantiles).max():
            raise ValueError(f"The average of {exposure.name!r} is constant. Choose other lags.")
        if self.basis is None:
            n_basis = check_integer(
                self.n_basis, f"n_basis of {self!r}", FEWEST_FUNCTIONS, MAX_BASIS
            )
            curve: Basis = SplineBasis.learn(average, sample.weight, n_basis, "linear")
        else:
            fitted = learn_chosen(self.basis, everywhere, f"basis of {self!r}")
            curve = UnpenalizedBasis.learn(fitted, average, sample.weight)
        return AverageForm(0, last, weights, curve)


@record("average_form")
@dataclass
class AverageForm(SingleIndexForm):
    """A curve, ``spline``, of the fixed average Σ lag_weights[l] X(t - l)."""

    lag_weights: Array  # (last + 1,): they span the exposure's whole window
    spline: Basis

    symbols: ClassVar[tuple[str, ...]] = ("f",)
    title: ClassVar[str] = "GAM of a fixed average"

    @property
    def span(self) -> tuple[int, int]:
        used = np.flatnonzero(self.lag_weights)
        return int(used[0]), int(used[-1])

    @property
    def penalties(self) -> Array:  # type: ignore[override]
        return self.spline.penalties

    def features(self, window: Window) -> Array:
        return window.lags(self.first, self.last) @ self.lag_weights

    def window_means(self, window: Window) -> Array:
        return np.array([-np.inf, np.inf])  # the range of the average itself says more

    def design(self, features: Array) -> Array:
        return self.spline.design(features)

    def blocks(self, features: Array) -> list[Block]:
        return [replace(self.spline.blocks(features)[0], role="exposure")]

    def effect(self, features: Array, coef: Array) -> Array:
        return self.spline.effect(features, coef)

    def curve_matrix(self, values: Array) -> Array:
        return self.design(values * self.lag_weights.sum()) / self.unit()

    def unit(self) -> float:
        return self.spline.unit()

    def straight_beyond(self) -> Self:
        return replace(self, spline=self.spline.straight_beyond())

    def ace_scale(self) -> float:
        return 1 / float(np.linalg.norm(self.lag_weights))

    def weights(self, lags: Array, coef: Array, anchor: Array) -> Linearization:
        steps = np.minimum(lags.astype(int), self.last)
        return Linearization.of(self.ace_scale() * self.lag_weights[steps])

    def cumulative(self, features: Array, coef: Array) -> Array:
        return features

    def curve(self, cumulative: Array, coef: Array, anchor: Array) -> Linearization:
        return self.linearize(cumulative, coef)
