"""Bases along exposure whose coefficients keep their meaning at each site's own percentiles."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator

from ..._common.aliases import Array
from ..._saving.state import record
from ..._terms import ExposurePart, FittedBasis, SplineFunctions

# The step of a central difference, as a share of the knots' range. It is near the cube root of a
# double's precision, where the errors of truncation and of rounding balance.
_DIFFERENCE_STEP = 1e-5


@record("cardinal_spline")
@dataclass
class CardinalSpline(FittedBasis):
    """A natural spline whose coefficients are its values at the knots, less that at the first.

    They keep their meaning when each site puts the knots at its own percentiles.
    """

    knots: Array

    def _columns(self, x: Array) -> Array:
        spline = SplineFunctions(self.knots, 3, natural=True, intercept=False)
        return spline.matrix(x) @ np.linalg.inv(spline.matrix(self.knots[1:]))


@record("ramp_basis")
@dataclass
class RampBasis(FittedBasis):
    """The line and the ramps of an adaptive surface, times ``size``.

    ``parts`` are in the pooled units. A site's exposure is taken there by the monotone curve
    through ``knots``, in its own units, and ``targets``. The curve goes on straight beyond them.
    """

    parts: dict[str, ExposurePart]
    size: float
    knots: Array
    targets: Array

    @property
    def names(self) -> list[str]:
        """The part to which each column belongs."""
        return [name for name, part in self.parts.items() for _ in part.variances]

    def _columns(self, x: Array) -> Array:
        if not np.array_equal(self.knots, self.targets):
            inside = np.clip(x, self.knots[0], self.knots[-1])
            slopes = np.diff(self.targets) / np.diff(self.knots)
            beyond = (x - inside) * np.where(x < inside, slopes[0], slopes[-1])
            x = PchipInterpolator(self.knots, self.targets)(inside) + beyond
        with np.errstate(invalid="ignore"):  # a missing exposure
            return self.size * np.hstack([part.matrix(x) for part in self.parts.values()])


def basis_slopes(basis: FittedBasis, values: Array) -> Array:
    """Return the derivative of each column of one of these two bases."""
    assert isinstance(basis, CardinalSpline | RampBasis)
    step = _DIFFERENCE_STEP * np.ptp(basis.knots)
    return (basis.matrix(values + step) - basis.matrix(values - step)) / (2 * step)
