"""`Ace`: f of the integral of w X, with both w and f estimated."""

from dataclasses import KW_ONLY, dataclass, replace
from functools import lru_cache, partial
from typing import Any, ClassVar

import numpy as np

from .._arguments import check_integer
from .._docstrings import shared_docs
from .._frame.exposure import Exposure, Window
from .._frame.table import MAX_LAG_BASIS
from .._splines import (
    cubic_matrix,
    cubic_rows,
    diagonalize,
    evaluate_curves,
    gauss_legendre,
    orthogonal_complement,
    roughness_matrix,
    unit_breaks,
    unit_integrals,
    unit_splines,
    weight_basis,
)
from .._state import public, record
from .._typing import Array
from .base import Sample
from .blocks import MANY_ROWS, Block, ComputedRows, CurveBlock, LagBlock, mean_spline_row
from .lag import DEFAULT_LAG_BASIS, Form, LagTerm, SingleIndexForm
from .linearization import Linearization
from .spline import even_knots


@public
@shared_docs
@dataclass(frozen=True, repr=False)
class Ace(LagTerm):
    """Adaptive cumulative exposure: f(∫ w(l) X(t - l) dl), with smooth w and f both estimated.

    One set of lag weights serves every level of the exposure. For heat and cold together, use
    `CrossBasis`, or a fast and a slow ``Ace`` on the same column.

    Parameters
    ----------
    {lag_column}
    {max_lag}
    n_basis : int, default=20
        The number of basis functions for f. `LagIntegralTransformer` sets that for w.
    {by_and_modifier}
    shared_weights : bool, default=True
        With ``by``, whether the levels share their lag weights.
    fade : bool, default=False
        Hold w and its slope to zero at the end of the window.
    bounds : (float, float), default=None
        Fixes f's outer knots, on the scale of the cumulative exposure. None finds bounds that
        hold for every w and do not depend on the exposure's units or origin.

    References
    ----------
    Pan, Shin, McGee and Stringer (2025). Estimating associations between cumulative exposure and
    health via generalized distributed lag non-linear models using penalized splines. Biometrics.

    Examples
    --------
    >>> from sklearn_acedlnm import Ace
    >>> [Ace("temp", max_lag=3), Ace("temp", max_lag=21)]
    [Ace('temp', max_lag=3), Ace('temp', max_lag=21)]
    """

    max_lag: int | None = None
    n_basis: int = 20
    _: KW_ONLY
    by: Any = None
    modifier: Any = None
    shared_weights: bool = True
    fade: bool = False
    bounds: Any = None

    def _check(self) -> int:
        """Check the settings, and return the size of f's basis."""
        if self.bounds is not None:
            ends = np.array(self.bounds, dtype=float)
            if ends.shape != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
                raise ValueError(f"ace_bounds must be (low, high); got {self.bounds!r}.")
        for name, flag in (("fade", self.fade), ("shared_weights", self.shared_weights)):
            if not isinstance(flag, bool | np.bool_):
                raise ValueError(f"{name} must be True or False; got {flag!r}.")
        return check_integer(self.n_basis, f"n_basis of {self!r}", 4, MAX_LAG_BASIS)

    def _form(self, exposure: Exposure, sample: Sample) -> Form:
        n_basis, (_, last) = self._check(), self._window(exposure)
        n_integrals = exposure.columns.n_integrals or DEFAULT_LAG_BASIS
        if self.fade and (n_integrals < 4 or sample.raw_scale):
            raise ValueError('fade needs laml="stable" and at least four lag basis functions.')
        unit_basis, penalty = weight_basis(n_integrals, bool(self.fade))
        lag_basis, constant = (
            unit_basis / np.sqrt(last + 1),
            (last + 1) * unit_integrals(n_integrals),
        )
        centre = 0.0 if sample.raw_scale or self.bounds is not None else exposure.mean
        bounds = self.bounds
        if bounds is None:  # by Cauchy-Schwarz, no unit w gives a larger E
            reach = 0.0
            for part in np.array_split(np.arange(len(sample.rows)), len(sample.rows) // 50_000 + 1):
                integrals = exposure.window(sample.rows[part]).integrals(0, last, n_integrals)
                lengths = np.linalg.norm((integrals - centre * constant) @ lag_basis, axis=1)
                reach = max(reach, lengths.max())
            bounds = (-reach, reach)
        origin, spacing = even_knots(bounds[0], bounds[1], n_basis - 3)

        flat = _start_shapes(n_integrals, bool(self.fade))["flat"]
        typical = (exposure.mean - centre) * constant @ lag_basis @ flat
        anchor = cubic_matrix(np.array([(typical - origin) / spacing]), n_basis - 3)
        curve_basis, roughness = diagonalize(
            orthogonal_complement(anchor), roughness_matrix(n_basis), 1
        )
        return AceForm(
            0, last, centre, origin, spacing, lag_basis, penalty[None][: int(penalty.any())],
            curve_basis, roughness[None], bool(self.shared_weights),
        )  # fmt: skip


@lru_cache(maxsize=16)
def _start_shapes(n_basis: int, fade: bool) -> dict[str, Array]:
    """Return plausible lag weights as unit vectors in `weight_basis`."""
    u, weights = gauss_legendre(unit_breaks(n_basis))
    shapes = {
        "flat": np.ones_like(u),
        "decay": np.exp(-12 * u),
        "immediate": np.exp(-40 * u),
        "rebound": np.exp(-12 * u) - 0.9 / 12,  # an early effect that later lags nearly undo
    }
    values = unit_splines(n_basis)(u) @ weight_basis(n_basis, fade)[0]
    coordinates = (np.array(list(shapes.values())) * weights) @ values
    coordinates /= np.linalg.norm(coordinates, axis=1)[:, None]
    return dict(zip(shapes, coordinates, strict=True))


@record("ace_form")
@dataclass
class AceForm(SingleIndexForm):
    """The coefficients are those of w, then those of f.

    Inside the model the exposure is taken from ``centre``, and E is measured in knot intervals
    from ``origin``. The solver may end at -w, so w is given a positive integral when reported.
    """

    centre: float
    origin: float
    spacing: float
    lag_basis: Array
    lag_penalties: Array
    curve_basis: Array
    curve_penalties: Array
    shared: bool

    symbols: ClassVar[tuple[str, ...]] = ("w", "f")
    title: ClassVar[str] = "ACE-DLNM"

    @property
    def _constant(self) -> Array:
        """Return D for an exposure that is always one."""
        return (self.last + 1) * unit_integrals(len(self.lag_basis))

    def is_centred(self) -> bool:
        return False

    def shared_blocks(self) -> int:
        return int(self.shared)

    def features(self, window: Window) -> Array:
        return window.integrals(0, self.last, len(self.lag_basis))

    def training_blocks(self, window: Window) -> list[Block]:
        if isinstance(window.positions, slice) or len(window.positions) < MANY_ROWS:
            return super().training_blocks(window)
        return self.blocks(ComputedRows(partial(self._features_at, window), window.positions))

    def _features_at(self, window: Window, positions: Array) -> Array:
        return self.features(replace(window, positions=positions))

    def blocks(self, features: Any) -> list[Block]:
        n_basis, size = self.lag_basis.shape
        weights = LagBlock(
            self.lag_penalties,
            features,
            self.centre * self._constant,
            self.lag_basis / self.spacing,
            -self.origin / self.spacing,
            _start_shapes(n_basis, size < n_basis),
            role="lag weights",
        )
        return [
            weights,
            CurveBlock(self.curve_penalties, weights, self.curve_basis, role="exposure"),
        ]

    def splines(self, coef: Array) -> tuple[Array, Array]:
        """Return the B-spline coefficients of w, with the solver's sign, and those of f."""
        size = self.lag_basis.shape[1]
        return self.lag_basis @ coef[:size], self.curve_basis @ coef[size:]

    def sign(self, coef: Array) -> float:
        return 1.0 if self.splines(coef)[0] @ self._constant >= 0 else -1.0

    def position(self, ace: Array, weights: Array) -> Array:
        """Return cumulative exposures, with the solver's sign, in knot intervals of f."""
        return (ace - (self.centre * weights @ self._constant + self.origin)) / self.spacing

    def _position_by_weights(self, features: Array, n_rows: Array | float) -> Array:
        """Return the position's derivative in w, for features that are sums of ``n_rows``."""
        centred = features - np.multiply.outer(n_rows, self.centre * self._constant)
        return centred @ self.lag_basis / self.spacing

    def design(self, features: Array) -> Array:
        """Return the design of f alone, for positions."""
        return cubic_matrix(features, len(self.curve_basis) - 3) @ self.curve_basis

    def effect(self, features: Array, coef: Array) -> Array:
        weights, curve = self.splines(coef)
        return evaluate_curves(self.position(features @ weights, weights)[None], curve[None])[0]

    def _linearize(self, ace: Array, features: Array, coef: Array) -> Linearization:
        weights, curve = self.splines(coef)
        position = self.position(ace, weights)
        slopes = evaluate_curves(position[None], curve[None], slopes=True)[0]
        by_curve = self.design(position)
        by_weights = self._position_by_weights(slopes[:, None] * features, slopes)
        value = by_curve @ coef[-by_curve.shape[1] :]
        return Linearization.of(value, np.hstack([by_weights, by_curve]))

    def linearize(self, features: Array, coef: Array) -> Linearization:
        return self._linearize(features @ self.splines(coef)[0], features, coef)

    def mean_row(self, features: Array, weight: Array, coef: Array) -> Linearization:
        (weights, curve), n_raw = self.splines(coef), len(self.curve_basis)
        position = self.position(features @ weights, weights)
        first, values = cubic_rows(position, n_raw - 3)
        ones = np.ones(len(weight))
        raw = len(weight) * mean_spline_row(first, values * weight[:, None], ones, n_raw)
        pull = weight * evaluate_curves(position[None], curve[None], slopes=True)[0]
        row = np.r_[self._position_by_weights(pull @ features, pull.sum()), raw @ self.curve_basis]
        return Linearization.of(np.array([raw @ curve]), row[None])

    def weights(self, lags: Array, coef: Array, anchor: Array) -> Linearization:
        basis = unit_splines(len(self.lag_basis))(lags / (self.last + 1)) @ self.lag_basis
        return Linearization.linear(self.sign(anchor) * basis, coef[: basis.shape[1]])

    def cumulative(self, features: Array, coef: Array) -> Array:
        return features @ (self.sign(coef) * self.splines(coef)[0])

    def curve(self, cumulative: Array, coef: Array, anchor: Array) -> Linearization:
        held = np.zeros((1, len(self.lag_basis)))  # E is given, so w only moves the knots
        return self._linearize(self.sign(anchor) * cumulative, held, coef)
