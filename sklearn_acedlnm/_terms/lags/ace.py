"""`Ace`: f of the integral of w X, with both w and f estimated."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import lru_cache, partial
from typing import ClassVar

import numpy as np

from ..._common.aliases import Array, Column
from ..._common.arguments import check_integer
from ..._common.docstrings import shared_docs
from ..._frame.exposure import Exposure, Window
from ..._frame.table import MAX_LAG_BASIS
from ..._saving.state import public, record
from ..._splines import (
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
from ..core.base import Sample
from ..core.blocks import (
    MANY_ROWS,
    Block,
    ComputedRows,
    CurveBlock,
    LagBlock,
    mean_spline_row,
    penalty_if_any,
)
from ..core.linearization import Linearization
from ..curves.dose_curve import LEAST_SHARE_UNDOSED, Curve, dose_curve
from ..curves.spline import FEWEST_FUNCTIONS, even_knots
from .exposure_term import row_batches
from .form import Form, SingleIndexForm
from .lag import DEFAULT_LAG_BASIS, LagTerm, Modifiers


@public
@shared_docs
@dataclass(frozen=True, repr=False)
class Ace(LagTerm):
    """Adaptive cumulative exposure: f(∫ w(l) X(t - l) dl), with smooth w and f both estimated.

    One set of lag weights serves every level of the exposure. For heat and cold together, use
    `CrossBasis`, or a fast and a slow ``Ace`` on the same column. In a cohort whose doses are
    often zero, f may bend more among low doses than among high ones.

    Parameters
    ----------
    {lag_column}
    {max_lag}
    n_basis : int, default=20
        The number of basis functions for f. `LagIntegralTransformer` sets that for w.
    min_lag : int, default=0
        The shortest lag, as after a latency.
    {by_and_modifier}
    {first_lag}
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
    min_lag: int = 0
    by: Column | None = None
    modifier: Modifiers = None
    first_lag: int = 0
    shared_weights: bool = True
    fade: bool = False
    bounds: Sequence[float] | None = None

    def _check(self) -> int:
        """Check the settings, and return the size of f's basis."""
        if self.bounds is not None:
            ends = np.array(self.bounds, dtype=float)
            if ends.shape != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
                raise ValueError(f"ace_bounds must be (low, high); got {self.bounds!r}.")
        for name, flag in (("fade", self.fade), ("shared_weights", self.shared_weights)):
            if not isinstance(flag, bool | np.bool_):
                raise ValueError(f"{name} must be True or False; got {flag!r}.")
        return check_integer(self.n_basis, f"n_basis of {self!r}", FEWEST_FUNCTIONS, MAX_LAG_BASIS)

    def _form(self, exposure: Exposure, sample: Sample) -> Form:
        n_basis = self._check()
        first, last = self._window(exposure)
        n_lags = last + 1 - first
        n_integrals = exposure.columns.n_integrals or DEFAULT_LAG_BASIS
        if self.fade and (n_integrals < FEWEST_FUNCTIONS or sample.raw_scale):
            raise ValueError('fade needs laml="stable" and at least four lag basis functions.')

        # 1. Make the basis of w orthonormal over the window, so that ∫w² = 1 is |a| = 1.
        unit_basis, lag_penalty = weight_basis(n_integrals, bool(self.fade))
        lag_basis = unit_basis / np.sqrt(n_lags)
        constant = n_lags * unit_integrals(n_integrals)  # D for an exposure that is always one

        def lengths_from(centre: float) -> Iterator[Array]:
            """Yield the most that E can be in each row, by the Cauchy-Schwarz inequality.

            E = (D @ lag_basis) a with |a| = 1, so that is the length of D @ lag_basis.
            """
            for batch in row_batches(np.arange(len(sample.rows))):
                integrals = exposure.window(sample.rows[batch]).integrals(first, last, n_integrals)
                yield np.linalg.norm((integrals - centre * constant) @ lag_basis, axis=1)

        # 2. Place the knots of f so that they hold for every w. A cohort's doses have their own.
        is_free = not sample.raw_scale and self.bounds is None
        if is_free and _is_dose(exposure):
            centre = float(exposure.quantiles[0])
            curve = dose_curve(np.concatenate([*lengths_from(centre)]), sample.weight, n_basis)
        else:
            centre, bounds = exposure.mean if is_free else 0.0, self.bounds
            if bounds is None:
                reach = max(lengths.max() for lengths in lengths_from(centre))
                bounds = (-reach, reach)
            flat = start_shapes(n_integrals, bool(self.fade))["flat"]
            typical = (exposure.mean - centre) * constant @ lag_basis @ flat
            curve = even_curve(bounds, typical, n_basis)
        return AceForm(
            first=first,
            last=last,
            centre=centre,
            origin=curve.origin,
            spacing=curve.spacing,
            lag_basis=lag_basis,
            lag_penalties=penalty_if_any(lag_penalty),
            curve_basis=curve.basis,
            curve_penalties=curve.penalty[None],
            shared=bool(self.shared_weights),
        )


def _is_dose(exposure: Exposure) -> bool:
    """Say whether an exposure is that of a cohort, and is often at its lowest."""
    undosed = np.mean(exposure.quantiles == exposure.quantiles[0])
    return exposure.of_people and bool(undosed >= LEAST_SHARE_UNDOSED)


def even_curve(bounds: Sequence[float], typical: float, n_basis: int) -> Curve:
    """Return the paper's curve; ``typical`` is the E of the mean exposure under flat weights."""
    origin, spacing = even_knots(bounds[0], bounds[1], n_basis - 3)
    # Tell f from the intercept. Its mean over the rows would change with w, so f is held to zero at
    # one point.
    at_typical = cubic_matrix(np.array([(typical - origin) / spacing]), n_basis - 3)
    # Rotate so that the penalty is diagonal. It spares one direction, the line.
    basis, penalty = diagonalize(orthogonal_complement(at_typical), roughness_matrix(n_basis), 1)
    return Curve(origin, spacing, basis, penalty)


# The starting weights, along u = lag / window. They need only lie in different basins of the
# likelihood, so the rates are round numbers for effects of different speeds.
_DECAY_RATE = 12  # exp(-12 u) is down to 5% after a quarter of the window
_IMMEDIATE_RATE = 40  # and exp(-40 u) after a thirteenth
_REBOUND_SHARE = 0.9  # of a decaying effect, whose integral is 1 / rate, that later lags undo


@lru_cache(maxsize=16)
def start_shapes(n_basis: int, fade: bool) -> dict[str, Array]:
    """Return plausible lag weights as unit vectors in `weight_basis`."""
    u, weights = gauss_legendre(unit_breaks(n_basis))
    shapes = {
        "flat": np.ones_like(u),
        "decay": np.exp(-_DECAY_RATE * u),
        "immediate": np.exp(-_IMMEDIATE_RATE * u),
        "rebound": np.exp(-_DECAY_RATE * u) - _REBOUND_SHARE / _DECAY_RATE,
    }
    # The basis is orthonormal, so a coordinate is the integral of the shape times a function.
    values = unit_splines(n_basis)(u) @ weight_basis(n_basis, fade)[0]
    coordinates = (np.array(list(shapes.values())) * weights) @ values
    coordinates /= np.linalg.norm(coordinates, axis=1)[:, None]
    return dict(zip(shapes, coordinates, strict=True))


@record("ace_form")
@dataclass
class AceForm(SingleIndexForm):
    """f(E) with E = ∫ w(l) X(t - l) dl (Pan, Shin, McGee and Stringer 2025).

    The features are D, the integrals of X against the B-splines of w. The coefficients are a,
    those of w, and then b, those of f:

        E = D @ lag_basis @ a,
        position = (E - centre ∫w - origin) / spacing,
        f = B(position) @ curve_basis @ b,

    where B are the cubic B-splines with knots at the whole numbers. So inside the model the
    exposure is measured from ``centre``, and E in knot intervals. The solver may end at -w, so w
    is given a positive integral when it is reported.
    """

    centre: float
    origin: float
    spacing: float
    lag_basis: Array  # (n_integrals, len(a))
    lag_penalties: Array  # (1, len(a)), or no row if the basis has nothing to penalize
    curve_basis: Array  # (n_bsplines, len(b))
    curve_penalties: Array  # (1, len(b))
    shared: bool  # whether the levels of ``by`` have one w

    symbols: ClassVar[tuple[str, ...]] = ("w", "f")
    title: ClassVar[str] = "ACE-DLNM"

    @property
    def _constant(self) -> Array:
        """Return D for an exposure that is always one."""
        return (self.last + 1 - self.first) * unit_integrals(len(self.lag_basis))

    def is_centred(self) -> bool:
        return False

    def is_linear(self) -> bool:
        return False

    def shared_blocks(self) -> int:
        return int(self.shared)

    def features(self, window: Window) -> Array:
        return window.integrals(self.first, self.last, len(self.lag_basis))

    def training_blocks(self, window: Window) -> list[Block]:
        if isinstance(window.positions, slice) or len(window.positions) < MANY_ROWS:
            return super().training_blocks(window)
        return self.blocks(ComputedRows(partial(self._features_at, window), window.positions))

    def _features_at(self, window: Window, positions: Array) -> Array:
        return self.features(replace(window, positions=positions))

    def _starts(self) -> dict[str, Array]:
        """Return the weights from which the search starts."""
        n_basis, size = self.lag_basis.shape
        return start_shapes(n_basis, size < n_basis)  # only fading takes functions away

    def blocks(self, features: Array | ComputedRows) -> list[Block]:
        weights = LagBlock(
            self.lag_penalties,
            features=features,
            centre=self.centre * self._constant,
            to_position=self.lag_basis / self.spacing,
            origin=-self.origin / self.spacing,
            shapes=self._starts(),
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
        """Return the sign that gives the solver's w a positive integral."""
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
        """Return f at these cumulative exposures, with its Jacobian.

        By the chain rule, df/da = f'(position) d position/da. In b, f is linear.
        """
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
        """Sum over the rows first, so that no Jacobian is formed row by row."""
        weights, curve = self.splines(coef)
        n_bsplines = len(self.curve_basis)
        position = self.position(features @ weights, weights)

        # In b: the weighted sum of each B-spline. A modifier's weights can sum to zero, so the
        # sum is taken as n times a plain mean.
        first, values = cubic_rows(position, n_bsplines - 3)
        ones = np.ones(len(weight))
        sums = len(weight) * mean_spline_row(first, values * weight[:, None], ones, n_bsplines)

        # In a: the weighted sum of f'(position) d position/da.
        slopes = weight * evaluate_curves(position[None], curve[None], slopes=True)[0]
        by_weights = self._position_by_weights(slopes @ features, slopes.sum())
        jacobian = np.concatenate([by_weights, sums @ self.curve_basis])
        return Linearization.of(np.array([sums @ curve]), jacobian[None])

    def _weight_functions(self, shares: Array) -> Array:
        """Return the basis of w at these shares of the window."""
        return unit_splines(len(self.lag_basis))(shares) @ self.lag_basis

    def weights(self, lags: Array, coef: Array, anchor: Array) -> Linearization:
        shares = (lags - self.first) / (self.last + 1 - self.first)  # of the window
        basis = self._weight_functions(np.maximum(shares, 0))
        basis[shares < 0] = 0.0
        return Linearization.linear(self.sign(anchor) * basis, coef[: basis.shape[1]])

    def cumulative(self, features: Array, coef: Array) -> Array:
        return features @ (self.sign(coef) * self.splines(coef)[0])

    def curve(self, cumulative: Array, coef: Array, anchor: Array) -> Linearization:
        held = np.zeros((1, len(self.lag_basis)))  # E is given, so w only moves the knots
        return self._linearize(self.sign(anchor) * cumulative, held, coef)
