"""The scale on which an outcome's departures from the regression add up."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._common.aliases import Array
from .._results.fitted import Fit
from .._saving.state import record

# An outcome that is not a count is taken to be rounded to this share of its usual error. That is
# too fine to matter, and lets one likelihood serve counts and measurements.
_FINE_ROUNDING = 1e-3


@record("forecast_scale")
@dataclass(frozen=True)
class Scale:
    """z = log(y + shift), or y itself for a model with the identity link.

    Attributes
    ----------
    shift : float
        Positive for counts, which may be zero.
    whole : bool
        Whether outcomes are whole numbers.
    """

    is_log: bool
    shift: float = 0.0
    whole: bool = False

    @classmethod
    def of(cls, fit: Fit, y: Array) -> Self:
        """Return the scale on which the outcomes of a fit with a process vary about evenly.

        A count of mean m has the variance φ m + s² m², where s² is what theta and one step of the
        process add. Its variance is nearly constant on the scale log(y + φ / 2s²) (Anscombe 1948).
        So the scale is the logarithm in an epidemic, and nearer the count for a few deaths a day.
        """
        family = fit.family
        if not family.discrete:
            return cls(family.link_name == "log")
        assert fit.process is not None
        process = fit.process.process
        dispersion = np.exp(fit.psi) if family.extra == "scale" else 1.0
        excess = process.sd**2 * (1 - process.rho**2)
        excess += np.exp(-fit.psi) if family.extra == "theta" else 0.0
        y = y[~np.isnan(y)]
        # Without any excess the best scale is a root, which a shift of about the mean comes near.
        shift = dispersion / (2 * excess + dispersion / (y.mean() + dispersion))
        return cls(True, float(shift), bool(np.allclose(y, np.rint(y), rtol=0, atol=1e-6)))

    def of_outcome(self, y: Array) -> Array:
        return np.log(y + self.shift) if self.is_log else y

    def of_predictor(self, eta: Array) -> Array:
        """Return z of the mean that has this linear predictor."""
        with np.errstate(invalid="ignore"):  # steps without a row are NaN
            return np.logaddexp(eta, np.log(self.shift)) if self.shift else eta

    def outcome(self, z: Array) -> Array:
        y = np.maximum(np.exp(z) - self.shift, 0.0) if self.is_log else z
        return np.rint(y) if self.whole else y

    def activity(self, z: Array) -> Array:
        """Return y / (y + shift): zero where there are no cases, and one where there are many."""
        if not self.shift:
            return np.ones_like(z)
        return np.maximum(1 - self.shift * np.exp(-z), 0.0)

    def interval(self, y: Array, error: float) -> tuple[Array, Array]:
        """Return the ends of the z that `outcome` takes to y. ``error`` is z's usual one."""
        if self.whole:
            low, high = self.of_outcome(np.maximum(y - 0.5, 0.0)), self.of_outcome(y + 0.5)
        else:
            z = self.of_outcome(y)
            low, high = z - _FINE_ROUNDING * error, z + _FINE_ROUNDING * error
        return (np.where(low <= np.log(self.shift), -np.inf, low) if self.shift else low), high
