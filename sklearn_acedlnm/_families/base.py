"""What the solver and the inference layer need from a family."""

from abc import ABC, abstractmethod
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import special

from .._typing import Array


class RowDerivatives(NamedTuple):
    """Derivatives of the weighted log-likelihood l, by row; psi is log theta or log scale."""

    score: Array  # dl/deta
    weight: Array  # W = -d2l/deta2, never negative
    log_weight_by_eta: Array
    score_by_psi: Array
    log_weight_by_psi: Array


class Frozen:
    """A scipy distribution with its parameters. scipy's own takes a millisecond to make."""

    def __init__(self, distribution: Any, *shapes: Any, **options: Any) -> None:
        self._parts = distribution, shapes, options

    def __getattr__(self, name: str) -> Any:
        distribution, shapes, options = self._parts
        return lambda *x, **more: getattr(distribution, name)(*x, *shapes, **options, **more)


class Family(ABC):
    """A distribution with its link, and at most one extra parameter, psi.

    The log-likelihood is split into its saturated value, which depends only on the distinct
    outcomes, and the shortfall from it (minus half the scaled deviance), which stays small and
    accurate however large the outcomes are.
    """

    name: str
    link_name = "log"
    effect_name = "rate ratio"
    support: str
    extra: Literal["theta", "scale", None] = None
    discrete = True
    has_likelihood = True

    def link(self, mu: Array) -> Array:
        return np.log(mu)

    def mean(self, eta: Array) -> Array:
        return np.exp(eta)

    def effect(self, difference: Array) -> Array:
        """Turn a difference on the link scale into what `effect_name` says."""
        return np.exp(difference)

    def prepare(self, y: Array) -> Array:
        """Return what `fill_rows` needs of each outcome and should not compute on every pass."""
        return np.log(np.where(y > 0, y, 1.0))

    @abstractmethod
    def supports(self, y: Array) -> Array:
        """Return which outcomes are possible."""

    @abstractmethod
    def fill_rows(
        self, y: Array, prepared: Array, weight: Array, eta: Array, psi: float, out: Array
    ) -> tuple[float, float, float]:
        """Write `RowDerivatives` to ``out``; return the shortfall and two derivatives in psi."""

    @abstractmethod
    def saturated(self, y: Array, counts: Array, psi: float) -> tuple[float, float, float]:
        """Return the saturated log-likelihood and its two derivatives in psi."""

    @abstractmethod
    def variance(self, mu: Array, psi: float) -> Array:
        """Return the variance of an outcome."""

    @abstractmethod
    def deviance(self, y: Array, mu: Array, psi: float) -> Array:
        """Return the unscaled deviance of each row."""

    @abstractmethod
    def distribution(self, mu: Array, psi: float) -> Any:
        """Return the `Frozen` distribution of an outcome."""

    def simulate(self, mu: Array, psi: float, weight: Array, rng: np.random.Generator) -> Array:
        """Return one outcome for each row."""
        return self.distribution(mu, psi).rvs(random_state=rng).astype(float)

    def comparable_deviance(self, y: Array, mu: Array) -> Array:
        """Return a deviance that does not depend on the fitted psi."""
        return self.deviance(y, mu, 0.0)

    def initial_psi(self, y: Array, mu: Array, weight: Array) -> float:
        """Return a moment estimate of psi."""
        if self.extra is None:
            return 0.0
        scale = np.average(self.deviance(y, mu, 0.0), weights=weight)
        return float(np.log(max(scale, 1e-300)))

    def psi_bounds(self, y: Array, weight: Array) -> tuple[float, float]:
        """Return limits for psi that a fit reaches only when the data hold no noise."""
        mean = np.full(len(y), np.average(y, weights=weight))
        total = self.initial_psi(y, mean, weight)
        return total - 20.0, total + 10.0

    def log_likelihood(self, y: Array, eta: Array, weight: Array, psi: float) -> float:
        """Return the weighted sum of the log-likelihood."""
        y, eta, weight = (np.array(part, dtype=float) for part in (y, eta, weight))
        out = np.empty((len(RowDerivatives._fields), len(y)))
        shortfall = self.fill_rows(y, self.prepare(y), weight, eta, float(psi), out)[0]
        return shortfall + self.saturated(y, weight, psi)[0]


def stirling_remainder(x: Array) -> tuple[Array, Array, Array]:
    """Return log Gamma(x) less Stirling's formula, and its first two derivatives.

    Differences of log Gamma lose every digit as theta grows; differences of this do not.
    """
    r = 1.0 / x
    r2 = r * r
    value = r * (1 / 12 - r2 * (1 / 360 - r2 * (1 / 1260 - r2 / 1680)))
    first = -r2 * (1 / 12 - r2 * (1 / 120 - r2 * (1 / 252 - r2 / 240)))
    second = r * r2 * (1 / 6 - r2 * (1 / 30 - r2 * (1 / 42 - r2 / 30)))
    small = x < 20.0
    if small.any():
        s, r = x[small], r[small]
        log_s = np.log(s)
        value[small] = special.gammaln(s) - (s - 0.5) * log_s + s - 0.5 * np.log(2 * np.pi)
        first[small] = special.digamma(s) - log_s + 0.5 * r
        second[small] = special.zeta(2, s) - r - 0.5 * r * r
    return value, first, second
