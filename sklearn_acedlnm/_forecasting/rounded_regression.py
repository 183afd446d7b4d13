"""A regression for the centre and the spread of a value that is seen only within an interval.

The value is x'b + exp(w'g) e, with a standard logistic e, whose tails suit outbreaks better than the
normal's. With F its distribution function, and u and l the standardized ends of the interval,

    F(u) - F(l) = F(u) F(-l) (1 - exp(l - u)),

which stays accurate however narrow or far out the interval is.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import optimize, special

from .._typing import Array

LOGISTIC_VARIANCE = np.pi**2 / 3
_FAR = (
    40.0  # so many scales out, the logistic tail is below rounding error, and stands for infinity
)
_MOST_LOG_SCALE = 20.0  # keeps a trial step of the optimizer from overflowing
_LEAST_VARIANCE = 1e-6  # of the start, for values that are scaled to a variance near one
_GRADIENT_TOLERANCE = 1e-2  # in log-likelihood for each standard error


class Observations(NamedTuple):
    """Rows of the regression. The first column of each design is the constant."""

    centre: Array  # (n_rows, n_b): x
    spread: Array  # (n_rows, n_g): w
    low: Array  # (n_rows,); may be minus infinity
    high: Array  # (n_rows,)

    def at(self, which: Array) -> Self:
        return type(self)(*(each[which] for each in self))


class _RowTerms(NamedTuple):
    """Each row's log-likelihood, and its derivatives in the centre m and in t = log(scale)."""

    value: Array
    by_m: Array
    by_t: Array
    by_mm: Array
    by_mt: Array
    by_tt: Array


def _row_terms(rows: Observations, coef: Array) -> _RowTerms:
    b, g = np.split(coef, [rows.centre.shape[1]])
    m, scale = rows.centre @ b, np.exp(np.clip(rows.spread @ g, -_MOST_LOG_SCALE, _MOST_LOG_SCALE))
    upper = (rows.high - m) / scale
    lower = np.where(np.isinf(rows.low), np.minimum(upper, 0) - _FAR, (rows.low - m) / scale)
    above, below, width = special.expit(-upper), special.expit(lower), upper - lower
    at_upper, at_lower, inside = above * (1 - above), below * (1 - below), -np.expm1(-width)
    q = width * (1 - inside) / inside
    tails = below * lower - above * upper
    return _RowTerms(
        value=special.log_expit(upper) + special.log_expit(-lower) + np.log(inside),
        by_m=(below - above) / scale,
        by_t=tails - q,
        by_mm=-(at_upper + at_lower) / scale**2,
        by_mt=-(below - above + at_upper * upper + at_lower * lower) / scale,
        by_tt=q * (1 - q - width) - tails - at_upper * upper**2 - at_lower * lower**2,
    )


def log_posterior(
    rows: Observations, coef: Array, weight: float, precision: Array
) -> tuple[float, Array, Array]:
    """Return the weighted log-likelihood with a normal prior, its gradient and minus its Hessian."""
    x, w, terms = rows.centre, rows.spread, _row_terms(rows, coef)
    cross = (x.T * terms.by_mt) @ w
    hessian = np.block([[(x.T * terms.by_mm) @ x, cross], [cross.T, (w.T * terms.by_tt) @ w]])
    return (
        weight * terms.value.sum() - precision @ coef**2 / 2,
        weight * np.r_[terms.by_m @ x, terms.by_t @ w] - precision * coef,
        np.diag(precision) - weight * hessian,
    )


@dataclass(frozen=True)
class RoundedRegression:
    """The estimates: ``coef`` is b and then g, and ``covariance`` is that of b.

    Each w is kept within the ``spread_range`` that was fitted, since its effect is exponential.
    """

    coef: Array
    covariance: Array
    spread_range: Array  # (2, n_g)

    @classmethod
    def fit(cls, rows: Observations, weight: float, precision: Array) -> Self:
        """Return the posterior mode, where each row counts ``weight`` times."""
        # 1. Start from least squares on the intervals' middles.
        x, n_b = rows.centre, rows.centre.shape[1]
        middle = np.where(np.isinf(rows.low), rows.high, (rows.low + rows.high) / 2)
        b = np.linalg.solve(x.T @ x + np.diag(precision[:n_b]), middle @ x)
        variance = max(np.var(middle - x @ b), _LEAST_VARIANCE)
        start = np.r_[b, np.log(variance / LOGISTIC_VARIANCE) / 2, 0 * precision[n_b + 1 :]]

        # 2. Take Newton's steps, in units of the standard errors at the start.
        unit = 1 / np.sqrt(np.abs(log_posterior(rows, start, weight, precision)[2].diagonal()))
        known: dict[bytes, tuple[float, Array, Array]] = {}

        def at(step: Array) -> tuple[float, Array, Array]:
            if step.tobytes() not in known:
                known[step.tobytes()] = log_posterior(rows, start + unit * step, weight, precision)
            return known[step.tobytes()]

        step = optimize.minimize(
            lambda step: (-at(step)[0], -at(step)[1] * unit),
            np.zeros(len(start)),
            jac=True,
            hess=lambda step: at(step)[2] * np.outer(unit, unit),
            method="trust-exact",
            options={"gtol": _GRADIENT_TOLERANCE, "initial_trust_radius": np.sqrt(len(x))},
        ).x
        covariance = np.linalg.inv(at(step)[2][:n_b, :n_b])
        spread_range = np.array([rows.spread.min(axis=0), rows.spread.max(axis=0)])
        return cls(start + unit * step, covariance, spread_range)

    def predict(self, centre: Array, spread: Array) -> tuple[Array, Array]:
        """Return the centre and the scale of new values, allowing for the error in b."""
        b, g = np.split(self.coef, [centre.shape[-1]])
        scale = np.exp(np.clip(spread, *self.spread_range) @ g)
        from_b = np.sum(centre @ self.covariance * centre, axis=-1) / LOGISTIC_VARIANCE
        return centre @ b, np.sqrt(scale**2 + from_b)

    def surprise(self, rows: Observations) -> Array:
        """Return each row's score for the log scale: zero on average, and large in the tails."""
        return _row_terms(rows, self.coef).by_t

    def normal_scores(self, rows: Observations, rng: np.random.Generator) -> Array:
        """Return randomized quantile residuals (Dunn and Smyth 1996)."""
        centre, scale = self.predict(rows.centre, rows.spread)
        low, high = special.expit((np.array([rows.low, rows.high]) - centre) / scale)
        least = 1 / (2 * len(centre))
        return special.ndtri(np.clip(low + rng.random(len(low)) * (high - low), least, 1 - least))
