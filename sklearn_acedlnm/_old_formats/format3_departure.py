"""How a model of format 3 allows for the form of an `Ace` being wrong.

It was extended by a small cross-basis with no penalty, estimated by one Newton step. Its intervals
give the two models even odds, and its estimates are those of the `Ace`.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np

from .._arguments import check_level
from .._frame.exposure import Rows
from .._results.fitted import Fit, OtherForm
from .._results.uncertainty import (
    BasePosterior,
    Kind,
    NormalMixture,
    Posterior,
    Quantity,
    Sampling,
    at_least,
    covariance_root,
    limits_about,
    widened_to_band,
)
from .._state import record
from .._terms import CrossBasisForm, ExposureTerm, Linearization
from .._typing import Array


@record("departure")
@dataclass
class Departure(OtherForm):
    """A cross-basis for some exposures, estimated by one Newton step from the fit without them.

    In a `Linearization`, its n_added coefficients follow the n_coef of the fit.

    Attributes
    ----------
    forms : dict of CrossBasisForm
        Each exposure's cross-basis.
    rotations : dict of ndarray of shape (n_columns, n_added)
        Combine each cross-basis's columns so that, net of the fitted model, the added coefficients
        have the identity for their covariance.
    response : ndarray of shape (n_coef, n_added)
        How far the fit's own coefficients fall when an added one rises by one.
    estimate : ndarray of shape (n_added,)
        The added coefficients.
    sandwich : ndarray of shape (n_added, n_added)
        The sandwich estimate of their covariance.
    """

    forms: dict[str, CrossBasisForm]
    rotations: dict[str, Array]
    response: Array
    estimate: Array
    sandwich: Array

    def terms_for(self, fit: Fit, terms: list[ExposureTerm]) -> list[ExposureTerm]:
        name = terms[0].exposure.name
        if name not in self.forms:
            return terms
        index = len(self.response) + np.arange(len(self.estimate))
        added = _AddedTerm(self.forms[name], self.rotations[name], index)
        return [*terms, cast(ExposureTerm, added)]

    def averaged_with(self, own: Posterior) -> BasePosterior:
        return _ExtendedPosterior(own, self)


@dataclass
class _AddedTerm:
    """The added cross-basis, with as much of an `ExposureTerm` as an `Effect` asks for."""

    form: CrossBasisForm
    rotation: Array
    index: Array
    by = None

    def modifier_values(self, rows: Rows) -> None:
        return None

    def at(self, features: Array, *_: object) -> Linearization:
        """Return its Jacobian. The fit holds its value at zero."""
        design = self.form.design(features) @ self.rotation
        return Linearization(np.zeros(len(design)), design, self.index)


@dataclass
class _ExtendedPosterior(BasePosterior):
    """The even mixture of a fit's ``own`` posterior and that of the extended model."""

    own: Posterior
    departure: Departure

    def __post_init__(self) -> None:
        self.coef = self.own.coef

    def _added_jacobian(self, quantity: Quantity) -> Array | None:
        """Return the Jacobian in the added coefficients, net of the response of the fit's own."""
        linear = quantity(np.append(self.coef, 0 * self.departure.estimate)).merged()
        n_own = np.searchsorted(linear.index, len(self.coef))
        if n_own == len(linear.index):
            return None
        response = self.departure.response[linear.index[:n_own]]
        return linear.jacobian[:, n_own:] - linear.jacobian[:, :n_own] @ response

    def _within(self, sampling: Sampling) -> Sampling:
        """Return the settings for the fit's own half.

        The departure frees the bends on which a steady exposure's effect depends, and so under
        "auto" it stands in for the lambdas that shrink them.
        """
        if sampling.steady and sampling.uncertainty is not True:
            return sampling._replace(uncertainty=False)
        return sampling

    def _modes(self, quantity: Quantity, sampling: Sampling) -> list:
        return self.own._evaluate(quantity, "comparison", sampling)

    def _added_covariance(self, sampling: Sampling) -> Array:
        identity = np.eye(len(self.departure.estimate))
        return at_least(identity, self.departure.sandwich) if sampling.robust else identity

    def limits(
        self,
        quantity: Quantity,
        kind: Kind,
        sampling: Sampling,
        level: float,
        simultaneous: bool = False,
    ) -> Array:
        added = self._added_jacobian(quantity) if kind == "comparison" else None
        if added is None:
            return self.own.limits(quantity, kind, sampling, level, simultaneous)
        modes = self._modes(quantity, sampling)
        linear = modes[0].linear
        own = self.own._errors(modes, kind, self._within(sampling), added=0.0)

        model = _variances(linear.jacobian, self.own.model.of(linear.index)).clip(0.0)
        variance = model + (added**2).sum(axis=1)
        if sampling.robust:
            robust = _variances(linear.jacobian, self.own._sandwich(linear.index))
            variance = np.maximum(variance, robust + _variances(added, self.departure.sandwich))
        variance = variance + self.own._shift_by_psi(linear, sampling) ** 2
        extended = NormalMixture(
            np.ones(1), (added @ self.departure.estimate)[None], variance[None]
        )
        bounds = limits_about(linear.value, own.mixed_with(extended, 0.5), check_level(level))
        if simultaneous:
            return widened_to_band(bounds, self.samples(quantity, kind, sampling)[1:], level)
        return bounds

    def samples(self, quantity: Quantity, kind: Kind, sampling: Sampling) -> Array:
        added = self._added_jacobian(quantity) if kind == "comparison" else None
        if added is None:
            return self.own.samples(quantity, kind, sampling)
        modes, rng = self._modes(quantity, sampling), np.random.default_rng(self.own.seed)

        # The extended model's half of the draws begin as draws of the estimate's mode.
        n_extended = sampling.n_draws // 2
        shares = np.cumsum([each.share for each in modes])
        ends = np.append(0, n_extended + np.rint((sampling.n_draws - n_extended) * shares))
        draws = [
            self.own._draw_at_mode(each, kind, self._within(sampling), n_draws, rng)
            for each, n_draws in zip(modes, np.diff(ends).astype(int), strict=True)
        ]
        root = covariance_root(self._added_covariance(sampling))
        steps = rng.standard_normal((n_extended, len(root))) @ root.T
        draws[0][:n_extended] += (self.departure.estimate + steps) @ added.T
        return np.vstack([modes[0].linear.value, *draws])

    def covariance(self, linear: Linearization, sampling: Sampling) -> Array:
        return self.own.covariance(linear, sampling)

    def covariance_of(self, quantity: Quantity, sampling: Sampling) -> Array:
        added = self._added_jacobian(quantity)
        if added is None:
            return self.own.covariance_of(quantity, sampling)
        shift = added @ self.departure.estimate
        extended = np.outer(shift, shift) + added @ self._added_covariance(sampling) @ added.T
        return self.own.covariance_of(quantity, self._within(sampling)) + extended / 2


def _variances(jacobian: Array, covariance: Array) -> Array:
    return np.einsum("ij,ij->i", jacobian @ covariance, jacobian)
