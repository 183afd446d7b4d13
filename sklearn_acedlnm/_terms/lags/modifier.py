"""A fitted modifier: a column along which the effect of an exposure changes.

With z_k some functions of the modifier that are zero at its mean, the term is f + Σ z_k g_k, where
each g_k has the basis of f (a varying coefficient: Hastie and Tibshirani 1993).

Usually there is one z, a line. A penalized `Smooth` adds *bends*: the eigenfunctions of its
penalty, each scaled by its prior standard deviation. Their g_k can then share one prior, whose size
the data choose. Where they ask for no bend, the line is left.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._common.aliases import Array
from ..._frame.dates import to_dates
from ..._frame.exposure import Exposure, Numbers, Rows, Window, quantiles
from ..._saving.state import record
from ..core.basis import Basis
from ..core.version import Version
from ..covariates.linear import LinearBasis
from ..curves.spline import SplineBasis

# The bends that are kept however large f is. A bend's prior variance falls with the fourth power of
# its number, so the first three have 97% of it all.
FEWEST_BENDS = 3


@record("lagged_mean")
@dataclass(kw_only=True)
class LaggedMean(Numbers):
    """The average Σ weights[l] X(t - l) of an exposure, read as a column of the same name."""

    exposure: Exposure
    weights: Array

    def of_window(self, window: Window) -> Array:
        return window.lags(0, len(self.weights) - 1) @ self.weights

    def read(self, rows: Rows) -> Array:
        return self.of_window(self.exposure.window(rows))


@record("modifier")
@dataclass
class Modifier:
    """A column along which an effect changes, from the effect at its mean.

    Attributes
    ----------
    variable : Numbers
        The column, or a `LaggedMean`.
    slope : LinearBasis
        Its mean and standard deviation in training.
    quantiles : ndarray
        Its quantiles there.
    curve : Basis or None
        The functions z, but for a constant. None is the line of ``slope``.
    has_bends : bool
        Whether those are a line and then bends. If not, each counts as a modifier of its own.
    """

    variable: Numbers
    slope: LinearBasis
    quantiles: Array
    curve: Basis | None = None
    has_bends: bool = False

    @classmethod
    def learn(cls, variable: Numbers, values: Array, weight: Array) -> Self:
        """Return the modifier that changes an effect along a straight line."""
        return cls(variable, LinearBasis.learn(values, weight), quantiles(values))

    def along(self, curve: Basis, values: Array, weight: Array, most_bends: int) -> Self:
        """Return this modifier with the functions of a covariate's basis in place of its line."""
        if not len(curve.penalties):
            return replace(self, curve=curve)
        assert isinstance(curve, SplineBasis)

        # 1. The first function is the line. Scale the next by their prior standard deviations.
        penalty = curve.penalties[0, : 1 + most_bends]
        scaling = np.diag(np.append(1.0, penalty[1:] ** -0.5))
        functions = curve.design(values)[:, : len(penalty)]
        covariance = functions.T * weight @ functions / weight.sum()  # they have mean zero

        # 2. Take the line out of the bends, so that its own g has all of a straight change.
        scaling[0, 1:] = -covariance[0] @ scaling[:, 1:] / covariance[0, 0]

        # 3. Give the line a variance of one, and the bends together as much.
        variances = np.diag(scaling.T @ covariance @ scaling)
        scaling[:, 0] /= np.sqrt(variances[0])
        scaling[:, 1:] /= np.sqrt(variances[1:].sum())
        basis = curve.basis[:, : len(penalty)] @ scaling
        curve = replace(curve, basis=basis, penalties=np.zeros((0, len(penalty))))
        return replace(self, curve=curve, has_bends=True)

    @classmethod
    def common(cls, sites: Sequence[Self]) -> Self:
        """Return one modifier for all these sites. A curve is that of the widest range."""
        means, sds = np.array([(each.slope.mean, each.slope.scale) for each in sites]).T
        slope = LinearBasis(float(means.mean()), float(np.sqrt(means.var() + np.mean(sds**2))))
        seen = quantiles(np.concatenate([each.quantiles for each in sites]))
        widest = max(sites, key=lambda each: (np.ptp(each.quantiles), each.mean))
        curve = widest.curve
        if widest.has_bends:
            assert isinstance(curve, SplineBasis)
            kept = slice(1 + FEWEST_BENDS)
            curve = replace(curve, basis=curve.basis[:, kept], penalties=curve.penalties[:, kept])
        return cls(sites[0].variable, slope, seen, curve)

    @property
    def name(self) -> str:
        return self.variable.name

    @property
    def mean(self) -> float:
        return self.slope.mean

    @property
    def is_linear(self) -> bool:
        """Whether the effect changes along a straight line."""
        return self.curve is None

    @property
    def n_functions(self) -> int:
        """The number of columns of `design`."""
        return 1 if self.curve is None else self.curve.penalties.shape[1]

    @property
    def exposure(self) -> Exposure | None:
        """The exposure whose lags it averages, or None for a plain column."""
        return self.variable.exposure if isinstance(self.variable, LaggedMean) else None

    @property
    def span(self) -> tuple[int, int]:
        """The first and the last lag that it reads."""
        if not isinstance(self.variable, LaggedMean):
            return 0, 0
        used = np.flatnonzero(self.variable.weights)
        return int(used[0]), int(used[-1])

    def under(self, version: Version) -> Array:
        """Return the modifier's values in a version of the data, with NaN for its mean."""
        follows_history = self.name in version.histories and self.name not in version.values
        if follows_history and isinstance(self.variable, LaggedMean):
            return self.variable.of_window(version.histories[self.name])
        return version.numbers(self.variable)

    def design(self, values: Array) -> Array:
        """Return z, of shape (n_values, n_functions). It is zero at the mean, and for NaN."""
        if self.curve is None:
            return np.nan_to_num(self.slope.design(values))
        functions = self.curve.design(np.append(np.nan_to_num(values, nan=self.mean), self.mean))
        return functions[:-1] - functions[-1]

    def text(self, value: float) -> str:
        """Return a value as the user would write it."""
        if self.variable.is_date:
            return f"{to_dates(np.array([value]))[0]:%Y-%m-%d}"
        return f"{value:.4g}"
