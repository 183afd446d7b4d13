"""The posterior of a comparison of exposures, averaged over the forms of the exposure's effect.

An `Ace` and an adaptive `CrossBasis` are fitted to the same rows, and each has a posterior
probability. A comparison's posterior is the mixture of its posteriors under the two (Hoeting and
others 1999). As with rival modes, the estimate is that of the fit that the user has in hand. A fit
of one form is the case in which the other has no probability.
"""

from dataclasses import dataclass

import numpy as np

from ..._common.aliases import Array
from ..._common.arguments import check_level
from ..._terms import Linearization
from .interface import BasePosterior, Comparison, Point, Quantity, Sampling
from .limits import widened_to_band
from .posterior import limits_about


def in_own_form(comparison: Comparison) -> Quantity:
    """Return a comparison as a function of the fit's own coefficients."""
    return lambda coef: comparison(Point(coef))


@dataclass
class FormAverage:
    """The mixture of a fit's ``own`` posterior with that of any ``other`` form.

    ``probability`` is the other's. The methods are those of a posterior, for a `Comparison`.
    """

    own: BasePosterior
    other: BasePosterior | None = None
    probability: float = 0.0

    def parts(self) -> tuple[BasePosterior, BasePosterior]:
        """Return the two posteriors, as they count in the mixture.

        An Ace that is not the more probable form counts with its best mode alone. The surface
        allows for other lag weights already. And rival weights often cancel, so that a sustained
        exposure lies far outside their f, and its effect could be anything.
        """
        assert self.other is not None
        own = self.own if self.probability < 0.5 else self.own.without_rivals
        return own, self.other.without_rivals

    def _in_other_form(self, comparison: Comparison) -> Quantity:
        """Return a comparison as a function of the other fit's coefficients alone."""
        n_own = len(self.own.coef)

        def quantity(coef: Array) -> Linearization:
            point = Point(np.concatenate([self.own.coef, coef]), in_other_form=True)
            linear = comparison(point).merged()
            first = np.searchsorted(linear.index, n_own)
            return Linearization(
                linear.value, linear.jacobian[:, first:], linear.index[first:] - n_own
            )

        return quantity

    def limits(
        self, comparison: Comparison, sampling: Sampling, level: float, simultaneous: bool = False
    ) -> Array:
        """Return the limits of each value, or with ``simultaneous`` a band for all at once."""
        quantity = in_own_form(comparison)
        if self.other is None:
            return self.own.limits(quantity, "comparison", sampling, level, simultaneous)
        own, other = self.parts()
        estimate, errors = own.errors(quantity, "comparison", sampling)
        centre, others = other.errors(self._in_other_form(comparison), "comparison", sampling)
        others = others._replace(means=others.means + centre - estimate)
        mixture = errors.mixed_with(others, self.probability)
        bounds = limits_about(estimate, mixture, check_level(level))
        if simultaneous:
            return widened_to_band(bounds, self.samples(comparison, sampling)[1:], level)
        return bounds

    def samples(self, comparison: Comparison, sampling: Sampling) -> Array:
        """Return the estimate in the first row, then draws: the same ones on every call."""
        if self.other is None:
            return self.own.samples(in_own_form(comparison), "comparison", sampling)
        own, other = self.parts()
        draws = own.samples(in_own_form(comparison), "comparison", sampling)
        n_other = round(self.probability * sampling.n_draws)
        if not n_other:
            return draws
        # A posterior deals its draws to its modes in runs, so the other form's are spread evenly.
        replaced = np.linspace(1, sampling.n_draws, n_other).round().astype(int)
        others = other.samples(self._in_other_form(comparison), "comparison", sampling)
        draws[replaced] = others[replaced]
        return draws

    def covariance(self, comparison: Comparison, sampling: Sampling) -> Array:
        """Return the mean square of the values about their estimate."""
        own = comparison(Point(self.own.coef))
        in_own = self.own.covariance(own, sampling)
        if self.other is None:
            return in_own
        other = self._in_other_form(comparison)(self.other.coef)
        shift = other.value - own.value
        in_other = self.other.covariance(other, sampling) + np.outer(shift, shift)
        return (1 - self.probability) * in_own + self.probability * in_other
