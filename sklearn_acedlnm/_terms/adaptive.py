"""The ACE term: f of the integral of w X, with both w and f estimated."""

from dataclasses import dataclass, field

import numpy as np

from .._splines.basis import (
    diagonalize,
    gauss_legendre,
    orthogonal_complement,
    roughness_matrix,
    unit_breaks,
    unit_splines,
    weight_basis,
)
from .._splines.cubic import cubic_matrix, cubic_rows, evaluate_curves
from .._state import record
from .._typing import Array
from .bases import even_knots
from .blocks import Block, CurveBlock, LagBlock, mean_spline_row
from .exposure import CumulativeTerm, Exposure, quantiles


def _start_shapes(basis: Array) -> dict[str, Array]:
    """Return plausible lag weights as unit vectors in ``basis``."""
    u, weights = gauss_legendre(unit_breaks(len(basis)))
    shapes = {
        "flat": np.ones_like(u),
        "decay": np.exp(-12 * u),
        "immediate": np.exp(-40 * u),
        "rebound": np.exp(-12 * u) - 0.9 / 12,  # an early effect that later lags nearly undo
    }
    coordinates = (np.array(list(shapes.values())) * weights) @ unit_splines(len(basis))(u) @ basis
    return dict(
        zip(shapes, coordinates / np.linalg.norm(coordinates, axis=1)[:, None], strict=True)
    )


@record("adaptive_term")
@dataclass
class AdaptiveTerm(CumulativeTerm):
    """One f for each of ``levels``, on shared weights or on its own.

    The blocks are the weights, then the curves. Inside the model the exposure is taken from
    ``centre``, and E is measured in knot intervals from ``origin``. The solver may end at -w,
    so ``signs`` turn each w to a positive integral when it is reported.
    """

    centre: float
    origin: float
    spacing: float
    lag_basis: Array
    lag_penalties: Array
    curve_basis: Array
    curve_penalties: Array
    levels: list[str]
    shared: bool
    signs: list[float] = field(default_factory=list)
    mean_rows: list[Array] = field(default_factory=list)

    uses_integrals = True

    @classmethod
    def learn(
        cls,
        exposure: Exposure,
        features: Array,
        n_basis: int,
        *,
        bounds: tuple[float, float] | None,
        centred: bool,
        fade: bool,
        levels: list[str],
        shared: bool,
    ) -> "AdaptiveTerm":
        unit_basis, penalty = weight_basis(features.shape[1], fade)
        lag_basis = unit_basis / np.sqrt(exposure.columns.n_lags)
        centre = exposure.mean if centred and bounds is None else 0.0
        constant = exposure.constant_integrals()
        if bounds is None:  # by Cauchy-Schwarz, no unit w gives a larger E
            reach = max(
                np.linalg.norm((part - centre * constant) @ lag_basis, axis=1).max()
                for part in np.array_split(features, len(features) // 50_000 + 1)
            )
            bounds = (-reach, reach)
        origin, spacing = even_knots(*bounds, n_basis - 3)

        typical = (
            (exposure.mean - centre) * constant @ lag_basis @ _start_shapes(unit_basis)["flat"]
        )
        anchor = cubic_matrix(np.array([(typical - origin) / spacing]), n_basis - 3)
        curve_basis, roughness = diagonalize(
            orthogonal_complement(anchor), roughness_matrix(n_basis), 1
        )
        return cls(
            exposure, centre, origin, spacing, lag_basis, penalty[None][: int(penalty.any())],
            curve_basis, roughness[None], levels, shared,
        )  # fmt: skip

    @property
    def n_lag_blocks(self) -> int:
        return 1 if self.shared else len(self.levels)

    def blocks(self, features: Array) -> dict[str, Block]:
        to_position = self.lag_basis / self.spacing
        centre, origin = (
            self.centre * self.exposure.constant_integrals(),
            -self.origin / self.spacing,
        )
        shapes = _start_shapes(self.lag_basis)
        several = len(self.levels) > 1
        lags, curves = {}, {}
        for code, level in enumerate(self.levels):
            label = f"({self.exposure.name})" + (f"[{level}]" if several else "")
            stratum = code if several else None
            if code < self.n_lag_blocks:
                lag = LagBlock(self.lag_penalties, features, centre, to_position, origin, shapes)
                lag.stratum = None if self.shared else stratum
                lags[f"w({self.exposure.name})" if self.shared else f"w{label}"] = lag
            curves[f"f{label}"] = CurveBlock(
                self.curve_penalties, lag, self.curve_basis, stratum=stratum
            )
        return {**lags, **curves}

    def settle(self, features: Array, weight: Array, groups: Array, coef: Array) -> None:
        constant = self.exposure.constant_integrals()
        codes = range(len(self.levels))
        self.signs = [1.0 if self._spline(coef, g) @ constant >= 0 else -1.0 for g in codes]
        self.ace_quantiles, self.mean_rows = [], []
        for group in codes:
            rows, spline = groups == group, self._spline(coef, group)
            ace = (features @ spline)[rows]
            self.ace_quantiles.append(quantiles(self.signs[group] * ace))
            position, n_raw = self._position(ace, spline), len(self.curve_basis)
            shares = weight[rows] / weight.sum()
            mean = shares.sum() * mean_spline_row(*cubic_rows(position, n_raw - 3), shares, n_raw)
            pull = np.zeros(len(features))
            pull[rows] = shares * self._slopes(position, coef, group)
            by_lags = self._centred(pull @ features, pull.sum())
            self.mean_rows.append(np.concatenate([by_lags, mean @ self.curve_basis]))

    def share_outside_knots(self) -> float:
        """Return the share of training rows beyond knots that were fixed on the raw scale."""
        if self.centre:
            return 0.0
        signed = np.array(self.signs)[:, None] * self.ace_quantiles
        position = (signed - self.origin) / self.spacing
        return float(np.mean((position < 0) | (position > len(self.curve_basis) - 3)))

    def _spline(self, coefs: Array, group: int) -> Array:
        """Return the B-spline coefficients of w, with the solver's sign."""
        return self.part(coefs, 0 if self.shared else group) @ self.lag_basis.T

    def _position(self, ace: Array, splines: Array) -> Array:
        shift = self.centre * splines @ self.exposure.constant_integrals()
        return (ace - (np.expand_dims(shift, -1) + self.origin)) / self.spacing

    def _curves(self, coefs: Array, group: int) -> Array:
        """Return the B-spline coefficients of f."""
        return self.part(coefs, self.n_lag_blocks + group) @ self.curve_basis.T

    def _slopes(self, position: Array, coef: Array, group: int) -> Array:
        return evaluate_curves(position[None], self._curves(coef[None], group), slopes=True)[0]

    def _centred(self, features: Array, total: Array | float) -> Array:
        """Return the position's derivative in the lag block, for sums of ``total`` rows."""
        constant = self.centre * self.exposure.constant_integrals()
        return (features - np.multiply.outer(total, constant)) @ self.lag_basis / self.spacing

    def _deviations(self, coefs: Array, group: int) -> Array:
        """Return each draw's step in w's tangent space, beside its coefficients of f."""
        lags = self.part(coefs, 0 if self.shared else group)
        steps = lags / (lags @ lags[0])[:, None] - lags[0]
        return np.hstack([steps, self.part(coefs, self.n_lag_blocks + group)])

    def effect(self, features: Array, coefs: Array, group: int) -> Array:
        """Return the term, to first order in each draw's step from the estimate of w.

        The data pin down this sum, not w and f apart. Where some of w is loose, a whole draw
        at unit length would shrink the rest of w, and so pull every effect towards zero.
        """
        spline = self._spline(coefs[0], group)
        position = self._position(features @ spline, spline)
        if len(coefs) == 1:
            return evaluate_curves(position[None], self._curves(coefs, group))
        slopes = self._slopes(position, coefs[0], group)
        by_curve = cubic_matrix(position, len(self.curve_basis) - 3) @ self.curve_basis
        jacobian = np.hstack([self._centred(slopes[:, None] * features, slopes), by_curve])
        return self._deviations(coefs, group) @ jacobian.T

    def mean_effect(self, coefs: Array) -> Array:
        means = [self._deviations(coefs, g) @ row for g, row in enumerate(self.mean_rows)]
        return np.sum(means, axis=0)

    def curve(self, ace: Array, coefs: Array, estimate: Array, group: int) -> Array:
        position = self._position(self.signs[group] * ace, self._spline(coefs, group))
        return evaluate_curves(position, self._curves(coefs, group))

    def ace(self, features: Array, coef: Array, group: int) -> Array:
        return features @ (self.signs[group] * self._spline(coef, group))

    def weights(self, lags: Array, coefs: Array, group: int) -> Array:
        basis = unit_splines(len(self.lag_basis))(lags / self.exposure.columns.n_lags)
        return self.signs[group] * self._spline(coefs, group) @ basis.T

    def lag_profile(self, coefs: Array, group: int) -> Array:
        return self._spline(coefs, group) @ self.pulses().T
