"""From the posterior of the coefficients to intervals for any quantity that depends on them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import linalg, special

from ..._arguments import check_level
from ..._state import record
from ..._terms import Linearization
from ..._typing import Array
from .departure import Departure
from .mixture import NormalMixture
from .mode import Mode, Spread

# Some numbers and their Jacobian at given coefficients. It may take a pass over all rows.
Quantity = Callable[[Array], Linearization]
# "weights" is w, "delta weights" the same with symmetric limits, and a "profile" is w up to its
# sign and length. "response" is f at given cumulative exposures. A "comparison" is between
# exposure histories, a "level" is a covariate's term or a row's predictor, and a "coefficient" is
# a slope or a factor's level.
Kind = Literal[
    "weights", "delta weights", "profile", "response", "comparison", "level", "coefficient"
]
_WITH_RIVALS = ("weights", "delta weights", "comparison")


class Sampling(NamedTuple):
    """The estimator's settings that take effect without a new fit."""

    n_draws: int
    uncertainty: bool | str
    robust: bool
    expects_line: bool = False  # whether "auto" takes f as straight where it cannot bend much
    steady: bool = True  # whether a comparison is between exposures that never change


class Part(NamedTuple):
    """A mode with its posterior probability, and a quantity there."""

    share: float
    mode: Mode
    linear: Linearization


class Averaged(NamedTuple):
    """What the posterior of some values is averaged over.

    ``parts`` are the modes, the estimate's first, and ``sampling`` says which lambdas count in
    each. With a `Departure`, they have half of the probability. The extended model has the other
    half, and ``net`` is the values' Jacobian in its added coefficients.
    """

    parts: list[Part]
    sampling: Sampling
    net: Array | None = None


def normal_limits(estimate: Array, error: Array, level: float) -> Array:
    """Return the estimate, the lower and the upper limit, as three rows."""
    half = special.ndtri((1 + check_level(level)) / 2) * error
    return np.array([estimate, estimate - half, estimate + half])


def sample_limits(draws: Array, level: float, simultaneous: bool = False) -> Array:
    """Return `normal_limits` from the estimate, in the first row, and draws in the others.

    A simultaneous band is as many standard deviations wide as it takes to hold whole draws.
    """
    estimate, samples = draws[0], draws[1:]
    ordered = samples.T.copy()
    ordered.sort(axis=1)  # several times faster than numpy.quantile
    # Order statistic k of n has expected level k / (n + 1), so these limits cover as stated.
    rank = max((1 - check_level(level)) / 2 * (len(samples) + 1) - 1, 0.0)
    k, share = int(rank), rank % 1
    lower = (1 - share) * ordered[:, k] + share * ordered[:, k + 1]
    upper = (1 - share) * ordered[:, -1 - k] + share * ordered[:, -2 - k]
    if simultaneous:
        centre, deviation = samples.mean(axis=0), samples.std(axis=0)
        floor = 1e-9 * deviation.max() + 1e-300
        largest = (np.abs(samples - centre) / np.maximum(deviation, floor)).max(axis=1)
        half = np.quantile(largest, level) * deviation
        lower, upper = np.minimum(lower, centre - half), np.maximum(upper, centre + half)
    return np.array([estimate, lower, upper])


def covariance_root(covariance: Array) -> Array:
    """Return R with R R' equal to a covariance, which may be singular and badly scaled."""
    scale = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    values, vectors = linalg.eigh(covariance / np.outer(scale, scale), check_finite=False)
    return scale[:, None] * (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T


def at_least(model: Array, sandwich: Array) -> Array:
    """Return the covariance that is the larger of the two along each of their common axes."""
    scale = np.sqrt(np.maximum(model.diagonal(), 1e-300))
    values, vectors = linalg.eigh(model / np.outer(scale, scale), check_finite=False)
    kept = values > 1e-12 * values.max(initial=0.0)
    root = scale[:, None] * vectors[:, kept] * np.sqrt(values[kept])
    whiten = vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]
    ratios, axes = linalg.eigh(whiten.T @ sandwich @ whiten, check_finite=False)
    added = root @ axes * np.sqrt(np.maximum(ratios - 1, 0.0))
    return model + added @ added.T


@record("laplace_posterior")
@dataclass
class Posterior:
    """A mixture of Laplace approximations, over smoothing parameters and over rival modes.

    Most fields are those of the solver's `Solution`.
    ``roles`` has the role of each lambda's block, and ``spheres`` the spans of lag weights that
    are held to unit length.
    """

    coef: Array
    model: Any
    sandwich: Any
    precisions: list[tuple[Array, Array]]
    roles: list[str]
    estimated: Array
    coef_by_psi: Array
    laml: float
    rivals: list[Any]
    spheres: list[tuple[int, int]]
    seed: int
    departure: Departure | None = None

    @cached_property
    def _mode(self) -> Mode:
        return Mode(self.coef, self.model, self.precisions, self.roles, self.estimated)

    @cached_property
    def _rivals(self) -> list[tuple[float, Mode]]:
        """Return the other modes, with their odds against the estimate."""
        return [
            (
                float(np.exp(min(rival.laml - self.laml, 0.0))),
                Mode(rival.coef, rival.covariance, rival.precisions, self.roles, self.estimated),
            )
            for rival in self.rivals
        ]

    @cached_property
    def _mode_with_lines(self) -> Mode:
        return replace(self._mode, allows_lines=True)

    def _split(
        self, linear: Linearization, sampling: Sampling
    ) -> tuple[Linearization, Array | None, Sampling]:
        """Return the values in the fit's coefficients, with the rest of `Averaged`."""
        if self.departure is None:
            return linear.merged(), None, sampling
        own, net = self.departure.split(linear.merged())
        if net is None or not sampling.steady:
            return own, net, sampling
        # The departure frees the bends on which a steady exposure's effect depends, and so stands
        # in for the lambdas that shrink them.
        return own, net, sampling._replace(uncertainty=sampling.uncertainty is True)

    def _averaged(self, quantity: Quantity, kind: Kind, sampling: Sampling) -> Averaged:
        """Evaluate a quantity at each mode. A rival's f lies on another axis."""
        own, net, within = self._split(quantity(self.coef), sampling)
        if kind == "response" and sampling.uncertainty == "auto" and sampling.expects_line:
            return Averaged([Part(1.0, self._mode_with_lines, own)], sampling)
        others = self._rivals if sampling.uncertainty and kind in _WITH_RIVALS else []
        whole = 1 + sum(odds for odds, _ in others)
        rivals = [
            Part(odds / whole, mode, self._split(quantity(mode.coef), sampling)[0])
            for odds, mode in others
        ]
        return Averaged([Part(1 / whole, self._mode, own), *rivals], within, net)

    def anchor(self, coef: Array) -> Array:
        """Return the coefficients that settle the sign and scale of w for ``coef``."""
        return coef

    def _sandwich(self, index: Array) -> Array:
        if self.sandwich is None:
            raise ValueError('covariance was set to "robust" after the fit. Fit the model again.')
        return self.sandwich.of(index)

    def _by_psi(self, linear: Linearization, sampling: Sampling) -> Array:
        return linear.jacobian @ self.coef_by_psi[linear.index] * (sampling.uncertainty is True)

    def _sphere(self, linear: Linearization, kind: Kind) -> Array | None:
        """Return the positions of the unit vector in which these lag weights are linear."""
        for start, stop in self.spheres * (kind in ("weights", "delta weights")):
            if np.array_equal(linear.index, np.arange(start, stop)):
                return linear.index
        return None

    def _departure_covariance(self, sampling: Sampling) -> Array:
        assert self.departure is not None
        identity = np.eye(len(self.departure.estimate))
        return at_least(identity, self.departure.sandwich) if sampling.robust else identity

    def covariance(self, linear: Linearization, sampling: Sampling) -> Array:
        """Return the covariance of the values; a robust one is nowhere below the model's."""
        linear, net, sampling = self._split(linear, sampling)
        matrix = linear.jacobian @ self.model.of(linear.index) @ linear.jacobian.T
        if sampling.robust:
            sandwich = linear.jacobian @ self._sandwich(linear.index) @ linear.jacobian.T
            matrix = at_least(matrix, sandwich)
        if net is not None and self.departure is not None:
            shift = net @ self.departure.estimate
            matrix += (
                np.outer(shift, shift) + net @ self._departure_covariance(sampling) @ net.T
            ) / 2
        root = self._mode.added_root(linear, sampling.uncertainty)
        root = np.column_stack([root, self._by_psi(linear, sampling)])
        return matrix + root @ root.T

    def samples(self, quantity: Quantity, kind: Kind, sampling: Sampling) -> Array:
        """Return the estimate in the first row, then draws: the same ones on every call."""
        return self._samples(self._averaged(quantity, kind, sampling), kind)

    def _samples(self, averaged: Averaged, kind: Kind) -> Array:
        (parts, sampling, net), rng = averaged, np.random.default_rng(self.seed)
        draws, n_extended = [parts[0].linear.value[None]], (net is not None) * sampling.n_draws // 2
        shares = np.cumsum([part.share for part in parts])
        ends = np.append(0, n_extended + np.rint((sampling.n_draws - n_extended) * shares))
        for (_, mode, linear), n_draws in zip(parts, np.diff(ends).astype(int), strict=True):
            counted = mode.counted(linear.index, sampling.uncertainty)
            span = mode.span(linear.index, counted)
            covariance = mode.covariance.of(span)
            if sampling.robust and mode.coef is self.coef:
                covariance = at_least(covariance, self._sandwich(span))
            steps = rng.standard_normal((n_draws, len(span))) @ covariance_root(covariance).T
            steps = mode.mixed(steps, span, counted, rng)[:, np.searchsorted(span, linear.index)]
            along, across = np.ones((2, n_draws, 1))
            if self._sphere(linear, kind) is not None:
                along, across = _on_sphere((steps**2).sum(axis=1, keepdims=True))
            by_psi = np.outer(rng.standard_normal(n_draws), self._by_psi(linear, sampling))
            draws.append(along * linear.value + across * steps @ linear.jacobian.T + by_psi)
        if net is not None and self.departure is not None:
            root = covariance_root(self._departure_covariance(sampling))
            steps = rng.standard_normal((n_extended, len(root))) @ root.T
            draws[1][:n_extended] += (self.departure.estimate + steps) @ net.T
        return np.vstack(draws)

    def limits(
        self,
        quantity: Quantity,
        kind: Kind,
        sampling: Sampling,
        level: float,
        simultaneous: bool = False,
    ) -> Array:
        """Return the estimate, the lower and the upper limit, as three rows."""
        averaged = self._averaged(quantity, kind, sampling)
        bounds = self._limits(averaged, kind, 0.0, check_level(level))
        if simultaneous:
            draws = self._samples(averaged, kind)[1:]
            centre, half = (bounds[2] + bounds[1]) / 2, (bounds[2] - bounds[1]) / 2
            largest = np.abs(draws - centre) / np.maximum(half, 1e-9 * half.max() + 1e-300)
            added = max(np.quantile(largest.max(axis=1), level) - 1, 0.0) * half
            bounds[1:] += [-added, added]
        return bounds

    def row_limits(
        self, linear: Linearization, added: Array | float, sampling: Sampling, level: float
    ) -> Array:
        """Return `limits` for many rows' predictors, whose variances have ``added`` to them."""
        averaged = Averaged([Part(1.0, self._mode, linear.merged())], sampling)
        return self._limits(averaged, "level", added, check_level(level))

    def _spread(self, mode: Mode, linear: Linearization, kind: Kind, sampling: Sampling) -> Spread:
        spread = mode.spread(linear, sampling.uncertainty)
        index = self._sphere(linear, kind)
        if index is None or (kind == "delta weights" and not sampling.uncertainty):
            return spread
        steps = Linearization(np.zeros(len(index)), np.eye(len(index)), index)
        means, variances, _ = mode.spread(steps, sampling.uncertainty)
        along, across = _on_sphere((means**2 + variances).sum(axis=1, keepdims=True))
        # A step's squared length, and so what it takes from the estimate, varies about as much as
        # its mean: it is a chi-squared with few degrees of freedom.
        return spread._replace(
            means=along * linear.value + across * (spread.means - linear.value),
            variances=across**2 * spread.variances + ((1 - along) * linear.value) ** 2,
        )

    def _limits(self, averaged: Averaged, kind: Kind, added: Array | float, level: float) -> Array:
        """Return the limits of a mixture of modes, and of the extended model if there is one."""
        (parts, sampling, net), own = averaged, averaged.parts[0].linear
        spreads = [self._spread(part.mode, part.linear, kind, sampling) for part in parts]
        n_nodes, finite = len(spreads[0].means), np.isfinite(own.value)
        added = added + self._by_psi(own, sampling) ** 2
        model = sandwich = spreads[0].conditional
        if sampling.robust:
            sandwich = _variances(own.jacobian, self._sandwich(own.index))
        # Near the fitted times a process makes up for the trend's errors, and ``added`` is
        # negative. It makes up for the sandwich's excess as well.
        whole = np.maximum(model + np.maximum(added, 0.0), 1e-300)
        inflation = 1 + np.where(whole > 1e-300, (sandwich - model).clip(0.0), 0.0) / whole
        with np.errstate(invalid="ignore"):  # a stratum with no events has a predictor of -inf
            shifts = np.where(finite, np.vstack([s.means for s in spreads]) - own.value, 0.0)
        mixture = NormalMixture(
            np.repeat([part.share / n_nodes for part in parts], n_nodes),
            np.sqrt(inflation) * shifts,
            inflation * (np.vstack([spread.variances for spread in spreads]) + added).clip(0.0),
        )
        if net is not None and self.departure is not None:
            variance = model + (net**2).sum(axis=1)
            if sampling.robust:
                variance = np.maximum(variance, sandwich + _variances(net, self.departure.sandwich))
            mixture = mixture.with_even_odds(net @ self.departure.estimate, variance + added)
        lower, upper = mixture.interval(level)
        if kind == "delta weights":
            lower, upper = (lower - upper) / 2, (upper - lower) / 2
        # At a low level, a skewed posterior's central interval could leave out its mode.
        return own.value + np.array([0 * lower, lower.clip(max=0.0), upper.clip(0.0)])


def _variances(jacobian: Array, covariance: Array) -> Array:
    return np.einsum("ij,ij->i", jacobian @ covariance, jacobian)


def _on_sphere(squared_length: Array) -> tuple[Array, Array]:
    """Return the factors of a unit vector and of a tangent step that put their sum on the sphere.

    The data measure w times the slope of f, with normal errors. As in Fieller's (1954) interval
    for a ratio, the step is then the sine of the angle that they leave open, and not its tangent.
    """
    return np.sqrt((1 - squared_length).clip(0.0)), 1 / np.sqrt(squared_length.clip(1.0))
