"""A fitted modifier: a column along which the effect of an exposure changes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._frame.dates import to_dates
from .._frame.exposure import Exposure, Numbers, quantiles
from .._state import record
from .._typing import Array
from .linear import LinearBasis
from .version import Version


@record("modifier")
@dataclass
class Modifier:
    """A column along which an effect changes, from the effect at its mean.

    With z_k the columns of `design`, the term is f + Σ z_k g_k, where each g_k has the basis of f.
    """

    variable: Numbers
    slope: LinearBasis
    quantiles: Array

    @classmethod
    def common(cls, sites: Sequence[Self]) -> Self:
        """Return one modifier that serves the rows of all these sites."""
        means, sds = np.array([(each.slope.mean, each.slope.scale) for each in sites]).T
        slope = LinearBasis(float(means.mean()), float(np.sqrt(means.var() + np.mean(sds**2))))
        seen = quantiles(np.concatenate([each.quantiles for each in sites]))
        return cls(sites[0].variable, slope, seen)

    @property
    def name(self) -> str:
        return self.variable.name

    @property
    def mean(self) -> float:
        return self.slope.mean

    @property
    def is_linear(self) -> bool:
        """Whether the effect changes along a straight line."""
        return True

    @property
    def n_functions(self) -> int:
        """The number of columns of `design`."""
        return 1

    @property
    def exposure(self) -> Exposure | None:
        """The exposure whose lags it averages, or None for a plain column."""
        return None

    @property
    def span(self) -> tuple[int, int]:
        """The first and the last lag that it reads."""
        return 0, 0

    def under(self, version: Version) -> Array:
        """Return the modifier's values in a version of the data, with NaN for its mean."""
        return version.numbers(self.variable)

    def design(self, values: Array) -> Array:
        """Return z, of shape (n_values, n_functions). It is zero at the mean, and for NaN."""
        return np.nan_to_num(self.slope.design(values))

    def scaled(self, values: Array) -> Array:
        """Return standard deviations from the training mean; zero where a value is missing."""
        return np.nan_to_num(self.slope.design(values)[:, 0])

    def text(self, value: float) -> str:
        """Return a value as the user would write it."""
        if self.variable.is_date:
            return f"{to_dates(np.array([value]))[0]:%Y-%m-%d}"
        return f"{value:.4g}"
