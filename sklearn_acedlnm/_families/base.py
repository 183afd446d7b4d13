"""What the solver and the inference layer need from a family."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple

import numpy as np
from scipy import special, stats

from .._common.aliases import Array

# How far the log of a scale may go below and above that of a model with only an intercept. These
# are wide judgements: e^-20 is 2e-9 of the outcome's variance, which only noiseless data reach.
_LOG_SCALE_BELOW = 20.0
_LOG_SCALE_ABOVE = 10.0
TINY = 1e-300  # stands in for zero where a logarithm is taken
# One step multiplies a stratum's fitted total by at least this, which keeps its logarithm finite.
_SMALLEST_RATIO = 1e-12

# From here on Stirling's series is used. Its first omitted term, 1 / (1188 x^9), is then 2e-15.
_STIRLING_FROM = 20.0


class RowDerivatives(NamedTuple):
    """Derivatives of the weighted log-likelihood l, each of shape (n_rows,).

    eta is the linear predictor, and psi is log theta or log scale. Newton's method needs the first
    two. The gradient of LAML needs the others, since its determinant changes with W.
    """

    score: Array  # dl/deta
    weight: Array  # W = -d2l/deta2, never negative
    log_weight_by_eta: Array  # d log W/deta
    score_by_psi: Array  # d2l/(deta dpsi)
    log_weight_by_psi: Array  # d log W/dpsi


class StrataWords(NamedTuple):
    """How reports speak of a family's strata. Each is a template for ``str.format``."""

    model: str = "conditional {title} regression"  # completes "We fitted a ..."
    sentence: str = "An intercept for each stratum of {columns} was conditioned out."
    fact: str = "{name}, conditional on {count:,} strata of {columns}"  # for the summary
    without_events: str = "lying in {count:,} {strata} with no events"  # why rows were left out


class Frozen:
    """A scipy distribution with its parameters. scipy's own takes a millisecond to make.

    It has the distribution's methods, such as ``cdf``, ``ppf`` and ``rvs``.
    """

    def __init__(
        self,
        distribution: stats.rv_continuous | stats.rv_discrete,
        *shapes: Array | float,
        **options: Array | float,
    ) -> None:
        self._distribution = distribution
        self._shapes = shapes
        self._options = options

    def __getattr__(self, name: str) -> Callable[..., Array]:
        method = getattr(self._distribution, name)
        return lambda *x, **more: method(*x, *self._shapes, **self._options, **more)


class Family(ABC):
    """A distribution with its link, and at most one extra parameter, psi.

    The log-likelihood is split into its saturated value, which depends only on the distinct
    outcomes, and the shortfall from it (minus half the scaled deviance), which stays small and
    accurate however large the outcomes are.
    """

    name: str  # what ``family=`` takes, and what a saved model records
    title: str  # completes "a ... regression" in ``describe()``; by default, the name
    link_name = "log"
    effect_name = "rate ratio"  # what `effect` returns
    support = "other values"  # completes "family=... needs", where `supports` refuses an outcome
    extra: Literal["theta", "scale", None] = None  # the parameter of which psi is the logarithm
    discrete = True
    has_likelihood = True  # False for a quasi-likelihood, which gives no AIC
    expects_whole_numbers = False  # whether an outcome with fractions deserves a warning
    follows_people = False  # whether rows are people at risk, who are compared at each time
    row_words = "observations"  # what the rows are called in ``describe()``
    sustained_words = ""  # follows a comparison in the summary, lest it be read as one step's
    strata_words = StrataWords()
    unanswered: Mapping[str, str] = {}  # results that have no meaning, each with why and a remedy

    def __init_subclass__(cls) -> None:
        # A family with a new name must not go by the title of the one that it builds on.
        if "name" in vars(cls) and "title" not in vars(cls):
            cls.title = cls.name

    # A family is told by its class, and not by its address: a worker gets a copy of it.
    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(type(self))

    def conditional(self) -> "Family | None":
        """Return the likelihood given the total of each stratum, if there is one."""
        return None

    def given_strata(self, y: Array, totals: Array) -> "Family | None":
        """Return the likelihood beside strata that have these totals of events, if there is one."""
        return self.conditional()

    def strata_constant(self, totals: Array) -> float:
        """Return the log-likelihood that is reported, less that with the strata profiled out.

        At the mode each stratum's fitted total is its observed one, n. To condition on n divides
        by the Poisson probability of n at the mean n.
        """
        return float((totals + special.gammaln(totals + 1) - special.xlogy(totals, totals)).sum())

    def stratum_step(self, step: Array) -> Array:
        """Return the exact step, log(observed / fitted), from Newton's, observed / fitted - 1."""
        return np.log1p(np.maximum(step, _SMALLEST_RATIO - 1))

    def strata_intercepts(self, codes: Array, y: Array, weight: Array, eta: Array) -> Array:
        """Return what makes each stratum's expected events its observed ones, or infinity."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(np.bincount(codes, weight * y) / np.bincount(codes, weight * np.exp(eta)))

    def require_answer(self, question: str) -> None:
        """Refuse a result that has no meaning in this family."""
        if question in self.unanswered:
            raise ValueError(
                f"{question} has no meaning with family={self.name!r}: {self.unanswered[question]}."
            )

    def fits_constant(self, value: float) -> bool:
        """Say whether the estimates are finite if every outcome is ``value``.

        At zero a log link would need an infinite intercept. A scale would go to zero at any value.
        """
        return value != 0 and self.extra != "scale"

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
        """Return the shortfall, summed over the rows, and its first two derivatives in psi.

        `RowDerivatives` are written to the rows of ``out``, of shape (5, n_rows).
        """

    @abstractmethod
    def saturated(self, y: Array, counts: Array, psi: float) -> tuple[float, float, float]:
        """Return the log-likelihood at mu = y, and its first two derivatives in psi.

        ``counts`` holds the total weight of each value in ``y``.
        """

    @abstractmethod
    def variance(self, mu: Array, psi: float) -> Array:
        """Return the variance of an outcome."""

    @abstractmethod
    def deviance(self, y: Array, mu: Array, psi: float) -> Array:
        """Return the unscaled deviance of each row."""

    @abstractmethod
    def distribution(self, mu: Array, psi: float) -> Frozen:
        """Return the distribution of an outcome."""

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
        return float(np.log(max(scale, TINY)))

    def psi_bounds(self, y: Array, weight: Array) -> tuple[float, float]:
        """Return limits for psi that a fit reaches only when the data hold no noise."""
        mean = np.full(len(y), np.average(y, weights=weight))
        null_psi = self.initial_psi(y, mean, weight)
        return null_psi - _LOG_SCALE_BELOW, null_psi + _LOG_SCALE_ABOVE

    def log_likelihood(self, y: Array, eta: Array, weight: Array, psi: float) -> float:
        """Return the weighted sum of the log-likelihood."""
        y, eta, weight = (np.array(part, dtype=float) for part in (y, eta, weight))
        out = np.empty((len(RowDerivatives._fields), len(y)))
        shortfall = self.fill_rows(y, self.prepare(y), weight, eta, float(psi), out)[0]
        return shortfall + self.saturated(y, weight, psi)[0]


def stirling_remainder(x: Array) -> tuple[Array, Array, Array]:
    """Return R(x), which is log Gamma(x) less Stirling's formula, and its first two derivatives.

        R(x) = log Gamma(x) - (x - 1/2) log x + x - log(2 pi) / 2
             = 1/(12 x) - 1/(360 x³) + 1/(1260 x⁵) - 1/(1680 x⁷) + ...

    The first line serves for small x, and the series for large (Abramowitz and Stegun, 6.1.41).
    Differences of log Gamma lose every digit as theta grows; differences of R do not.
    """
    r = 1.0 / x
    r2 = r * r
    value = r * (1 / 12 - r2 * (1 / 360 - r2 * (1 / 1260 - r2 / 1680)))
    first = -r2 * (1 / 12 - r2 * (1 / 120 - r2 * (1 / 252 - r2 / 240)))
    second = r * r2 * (1 / 6 - r2 * (1 / 30 - r2 * (1 / 42 - r2 / 30)))
    small = x < _STIRLING_FROM
    if small.any():
        s, r = x[small], r[small]
        log_s = np.log(s)
        value[small] = special.gammaln(s) - (s - 0.5) * log_s + s - 0.5 * np.log(2 * np.pi)
        first[small] = special.digamma(s) - log_s + 0.5 * r
        second[small] = special.zeta(2, s) - r - 0.5 * r * r  # zeta(2, s) is the trigamma function
    return value, first, second
