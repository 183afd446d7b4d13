"""From the posterior of the coefficients to intervals for any quantity that depends on them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import linalg, special

from .._state import record
from .._terms.linearization import Linearization
from .._typing import Array
from .arguments import check_level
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
    expects_line: bool = False  # whether "auto" gives a straight f a prior probability of its own


class Part(NamedTuple):
    """A mode with its posterior probability, and a quantity there."""

    share: float
    mode: Mode
    linear: Linearization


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
    def _straight_and_bent(self) -> list[Mode]:
        return [replace(self._mode, curves="straight"), replace(self._mode, curves="bent")]

    def _parts(self, quantity: Quantity, kind: Kind, sampling: Sampling) -> list[Part]:
        """Return the modes, the estimate's first. A rival's f lies on another axis."""
        own = quantity(self.coef).merged()
        if kind == "response" and sampling.uncertainty == "auto" and sampling.expects_line:
            # Even odds that f is straight. A steep line that shows no bend is then taken at its
            # word, as in the paper, and a weak one is not.
            shares = special.softmax([each.evidence(own.index) for each in self._straight_and_bent])
            return [Part(*pair, own) for pair in zip(shares, self._straight_and_bent, strict=True)]
        others = self._rivals if sampling.uncertainty and kind in _WITH_RIVALS else []
        whole = 1 + sum(odds for odds, _ in others)
        rivals = [Part(odds / whole, mode, quantity(mode.coef).merged()) for odds, mode in others]
        return [Part(1 / whole, self._mode, own), *rivals]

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

    def covariance(self, linear: Linearization, sampling: Sampling) -> Array:
        """Return the covariance of the values; a robust one is nowhere below the model's."""
        linear = linear.merged()
        matrix = linear.jacobian @ self.model.of(linear.index) @ linear.jacobian.T
        if sampling.robust:
            sandwich = linear.jacobian @ self._sandwich(linear.index) @ linear.jacobian.T
            matrix = at_least(matrix, sandwich)
        root = self._mode.added_root(linear, sampling.uncertainty)
        root = np.column_stack([root, self._by_psi(linear, sampling)])
        return matrix + root @ root.T

    def samples(self, quantity: Quantity, kind: Kind, sampling: Sampling) -> Array:
        """Return the estimate in the first row, then draws: the same ones on every call."""
        return self._samples(self._parts(quantity, kind, sampling), kind, sampling)

    def _samples(self, parts: list[Part], kind: Kind, sampling: Sampling) -> Array:
        rng, draws = np.random.default_rng(self.seed), [parts[0].linear.value[None]]
        ends = np.rint(sampling.n_draws * np.cumsum([0.0, *(part.share for part in parts)]))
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
        parts = self._parts(quantity, kind, sampling)
        bounds = self._limits(parts, kind, 0.0, sampling, check_level(level))
        if simultaneous:
            draws = self._samples(parts, kind, sampling)[1:]
            centre, half = (bounds[2] + bounds[1]) / 2, (bounds[2] - bounds[1]) / 2
            largest = np.abs(draws - centre) / np.maximum(half, 1e-9 * half.max() + 1e-300)
            added = max(np.quantile(largest.max(axis=1), level) - 1, 0.0) * half
            bounds[1:] += [-added, added]
        return bounds

    def row_limits(
        self, linear: Linearization, added: Array | float, sampling: Sampling, level: float
    ) -> Array:
        """Return `limits` for many rows' predictors, whose variances have ``added`` to them."""
        parts = [Part(1.0, self._mode, linear.merged())]
        return self._limits(parts, "level", added, sampling, check_level(level))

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

    def _limits(
        self,
        parts: list[Part],
        kind: Kind,
        added: Array | float,
        sampling: Sampling,
        level: float,
    ) -> Array:
        """Return the limits of a mixture of modes, of which the estimate's is the first."""
        own = parts[0].linear
        spreads = [self._spread(part.mode, part.linear, kind, sampling) for part in parts]
        n_nodes, finite = len(spreads[0].means), np.isfinite(own.value)
        added = added + self._by_psi(own, sampling) ** 2
        with np.errstate(invalid="ignore"):  # a stratum with no events has a predictor of -inf
            shifts = np.where(finite, np.vstack([s.means for s in spreads]) - own.value, 0.0)
        mixture = NormalMixture(
            np.repeat([part.share / n_nodes for part in parts], n_nodes),
            shifts,
            (np.vstack([spread.variances for spread in spreads]) + added).clip(0.0),
        )
        lower, upper = mixture.interval(level)
        if kind == "delta weights":
            lower, upper = (lower - upper) / 2, (upper - lower) / 2
        inflation = 1.0
        if sampling.robust:
            sandwich = np.einsum("ij,ij->i", own.jacobian @ self._sandwich(own.index), own.jacobian)
            model = spreads[0].conditional
            excess = (sandwich - model).clip(0.0) / np.maximum(model + added, 1e-300)
            inflation = np.sqrt(1 + np.where(model + added > 0, excess, 0.0))
        # At a low level, a skewed posterior's central interval could leave out its mode.
        return own.value + inflation * np.array([0 * lower, lower.clip(max=0.0), upper.clip(0.0)])


def _on_sphere(squared_length: Array) -> tuple[Array, Array]:
    """Return the factors of a unit vector and of a tangent step that put their sum on the sphere.

    The data measure w times the slope of f, with normal errors. As in Fieller's (1954) interval
    for a ratio, the step is then the sine of the angle that they leave open, and not its tangent.
    """
    return np.sqrt((1 - squared_length).clip(0.0)), 1 / np.sqrt(squared_length.clip(1.0))
