"""The posterior of a comparison of exposures, averaged over two forms of the exposure's effect.

An `Ace` and an adaptive `CrossBasis` are fitted to the same rows, and each has a posterior
probability. A comparison's posterior is the mixture of its posteriors under the two (Hoeting and
others 1999). As with rival modes, the estimate is that of the fit that the user has in hand.

A `Quantity` is a function of one vector of coefficients. So that it can serve both fits, the other
fit's coefficients are placed after the fit's own, where `Effect` finds them.
"""

from dataclasses import dataclass

import numpy as np

from ..._arguments import check_level
from ..._terms import Linearization
from ..._typing import Array
from .interface import BasePosterior, Kind, Quantity, Sampling
from .limits import widened_to_band
from .mixture import NormalMixture
from .posterior import Posterior, limits_about


@dataclass
class FormAverage(BasePosterior):
    """The mixture of a fit's ``own`` posterior and that of the ``other`` form.

    ``probability`` is the other's. Only comparisons mean the same in both forms, so quantities of
    any other kind get their own posterior.
    """

    own: Posterior
    other: Posterior
    probability: float

    def __post_init__(self) -> None:
        self.coef = self.own.coef
        # In comparisons, an Ace that is not the more probable form counts with its best mode alone.
        # The surface allows for other lag weights already. And rival weights often cancel, so that
        # a sustained exposure lies far outside their f, and its effect could be anything.
        self._other = self.other.without_rivals
        self._own = self.own if self.probability < 0.5 else self.own.without_rivals

    def _in_other_form(self, quantity: Quantity) -> Quantity:
        """Return the quantity as a function of the other fit's coefficients alone."""
        n_own = len(self.coef)

        def in_other_form(coef: Array) -> Linearization:
            linear = quantity(np.concatenate([self.coef, coef])).merged()
            first = np.searchsorted(linear.index, n_own)
            return Linearization(
                linear.value, linear.jacobian[:, first:], linear.index[first:] - n_own
            )

        return in_other_form

    def limits(
        self,
        quantity: Quantity,
        kind: Kind,
        sampling: Sampling,
        level: float,
        simultaneous: bool = False,
    ) -> Array:
        if kind != "comparison":
            return self.own.limits(quantity, kind, sampling, level, simultaneous)
        estimate, own = self._own.errors(quantity, kind, sampling)
        other_estimate, other = self._other.errors(self._in_other_form(quantity), kind, sampling)
        other = NormalMixture(
            other.weights, other.means + other_estimate - estimate, other.variances
        )
        bounds = limits_about(estimate, own.mixed_with(other, self.probability), check_level(level))
        if simultaneous:
            return widened_to_band(bounds, self.samples(quantity, kind, sampling)[1:], level)
        return bounds

    def samples(self, quantity: Quantity, kind: Kind, sampling: Sampling) -> Array:
        if kind != "comparison":
            return self.own.samples(quantity, kind, sampling)
        draws = self._own.samples(quantity, kind, sampling)
        n_other = round(self.probability * sampling.n_draws)
        if not n_other:
            return draws
        # A posterior deals its draws to its modes in runs, so the other form's are spread evenly.
        replaced = np.linspace(1, sampling.n_draws, n_other).round().astype(int)
        others = self._other.samples(self._in_other_form(quantity), kind, sampling)
        draws[replaced] = others[replaced]
        return draws

    def covariance(self, linear: Linearization, sampling: Sampling) -> Array:
        return self.own.covariance(linear, sampling)

    def covariance_of(self, quantity: Quantity, sampling: Sampling) -> Array:
        own, other = quantity(self.coef), self._in_other_form(quantity)(self.other.coef)
        shift = other.value - own.value
        in_other = self.other.covariance(other, sampling) + np.outer(shift, shift)
        in_own = self.own.covariance(own, sampling)
        return (1 - self.probability) * in_own + self.probability * in_other
