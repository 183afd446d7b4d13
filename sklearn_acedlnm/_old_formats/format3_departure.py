"""How a model of format 3 allows for the form of an `Ace` being wrong.

It was extended by a small cross-basis with no penalty, estimated by one Newton step. Its intervals
give the two models even odds, and its estimates are those of the `Ace`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._common.aliases import Array
from .._common.arguments import check_level
from .._frame.exposure import Window
from .._results.fitted import Fit
from .._results.uncertainty import (
    Comparison,
    FormAverage,
    NormalMixture,
    Point,
    Posterior,
    Sampling,
    at_least,
    covariance_root,
    in_own_form,
    limits_about,
    widened_to_band,
)
from .._saving.state import record
from .._terms import CrossBasisForm, ExposureTerm, Form


@record("departure")
@dataclass
class Departure:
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


@record("format3_posterior")
@dataclass
class Format3Posterior(Posterior):
    """A posterior with the departure that was saved beside it."""

    departure: Departure


@dataclass
class _AddedForm(Form):
    """The added cross-basis. It notes in ``changing`` whether a history that it reads changes."""

    basis: CrossBasisForm
    rotation: Array
    changing: set[bool]

    def features(self, window: Window) -> Array:
        lags = self.basis.features(window)
        self.changing.add(bool(np.ptp(lags, axis=1).any()))
        return lags

    def design(self, features: Array) -> Array:
        return self.basis.design(features) @ self.rotation


@dataclass(kw_only=True)
class ExtendedFit(Fit):
    """A fit of format 3 for one question, with the extended model as its other form.

    ``of_burden`` says whether the question is about rows, whose exposures never count as steady.
    """

    posterior: Format3Posterior
    of_burden: bool
    changing: set[bool] = field(default_factory=set)

    @property
    def forms(self) -> FormAverage:
        return _ExtendedAverage(self)

    def in_other_form(self, terms: Sequence[Any]) -> list[Any]:
        departure, added = self.posterior.departure, []
        lagged = {
            term.exposure.name: term.exposure for term in terms if isinstance(term, ExposureTerm)
        }
        for name, exposure in lagged.items():
            if name in departure.forms:
                basis, rotation = departure.forms[name], departure.rotations[name]
                form = _AddedForm(basis.first, basis.last, basis, rotation, self.changing)
                term = ExposureTerm(name, [form], None, exposure)
                span = len(self.coef), len(self.coef) + len(departure.estimate)
                added.append(replace(term, spans={term.labels(0)[0]: span}))
        return [*terms, *added]


class _ExtendedAverage(FormAverage):
    """The even mixture of a fit's own posterior and that of the extended model."""

    own: Format3Posterior

    def __init__(self, fit: ExtendedFit) -> None:
        super().__init__(fit.posterior)
        self.fit, self.departure = fit, fit.posterior.departure

    def _added_jacobian(self, comparison: Comparison) -> Array | None:
        """Return the Jacobian in the added coefficients, net of the response of the fit's own."""
        self.fit.changing.clear()
        coef = np.append(self.own.coef, 0 * self.departure.estimate)
        linear = comparison(Point(coef, in_other_form=True)).merged()
        n_own = np.searchsorted(linear.index, len(self.own.coef))
        if n_own == len(linear.index):
            return None
        response = self.departure.response[linear.index[:n_own]]
        return linear.jacobian[:, n_own:] - linear.jacobian[:, :n_own] @ response

    def _within(self, sampling: Sampling) -> Sampling:
        """Return the settings for the fit's own half, after `_added_jacobian`.

        The departure frees the bends on which a steady exposure's effect depends, and so under
        "auto" it stands in for the lambdas that shrink them.
        """
        steady = not (self.fit.of_burden or any(self.fit.changing))
        if steady and sampling.uncertainty is not True:
            return sampling._replace(uncertainty=False)
        return sampling

    def _modes(self, comparison: Comparison, sampling: Sampling) -> list:
        return self.own._evaluate(in_own_form(comparison), "comparison", sampling)

    def _added_covariance(self, sampling: Sampling) -> Array:
        identity = np.eye(len(self.departure.estimate))
        return at_least(identity, self.departure.sandwich) if sampling.robust else identity

    def limits(
        self, comparison: Comparison, sampling: Sampling, level: float, simultaneous: bool = False
    ) -> Array:
        added = self._added_jacobian(comparison)
        if added is None:
            return super().limits(comparison, sampling, level, simultaneous)
        modes = self._modes(comparison, sampling)
        linear = modes[0].linear
        own = self.own._errors(modes, "comparison", self._within(sampling), added=0.0)

        model = _variances(linear.jacobian, self.own.model.of(linear.index)).clip(0.0)
        variance = model + (added**2).sum(axis=1)
        if sampling.robust:
            robust = _variances(linear.jacobian, self.own._sandwich(linear.index))
            variance = np.maximum(variance, robust + _variances(added, self.departure.sandwich))
        variance = variance + self.own._outside_shifts(self.own._mode, linear, sampling)[:, 0] ** 2
        extended = NormalMixture(
            np.ones(1), (added @ self.departure.estimate)[None], variance[None]
        )
        bounds = limits_about(linear.value, own.mixed_with(extended, 0.5), check_level(level))
        if simultaneous:
            return widened_to_band(bounds, self.samples(comparison, sampling)[1:], level)
        return bounds

    def samples(self, comparison: Comparison, sampling: Sampling) -> Array:
        added = self._added_jacobian(comparison)
        if added is None:
            return super().samples(comparison, sampling)
        modes, rng = self._modes(comparison, sampling), np.random.default_rng(self.own.seed)

        # The extended model's half of the draws begin as draws of the estimate's mode.
        n_extended = sampling.n_draws // 2
        shares = np.cumsum([each.share for each in modes])
        ends = np.append(0, n_extended + np.rint((sampling.n_draws - n_extended) * shares))
        draws = [
            self.own._draw_at_mode(each, "comparison", self._within(sampling), n_draws, rng)
            for each, n_draws in zip(modes, np.diff(ends).astype(int), strict=True)
        ]
        root = covariance_root(self._added_covariance(sampling))
        steps = rng.standard_normal((n_extended, len(root))) @ root.T
        draws[0][:n_extended] += (self.departure.estimate + steps) @ added.T
        return np.vstack([modes[0].linear.value, *draws])

    def covariance(self, comparison: Comparison, sampling: Sampling) -> Array:
        added = self._added_jacobian(comparison)
        if added is None:
            return super().covariance(comparison, sampling)
        shift = added @ self.departure.estimate
        extended = np.outer(shift, shift) + added @ self._added_covariance(sampling) @ added.T
        return super().covariance(comparison, self._within(sampling)) + extended / 2


def _variances(jacobian: Array, covariance: Array) -> Array:
    return np.einsum("ij,ij->i", jacobian @ covariance, jacobian)
