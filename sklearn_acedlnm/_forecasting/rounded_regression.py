"""A regression for the centre and the spread of a value that is seen only within an interval.

The value is x'b + exp(w'g) e, with a standard logistic e, whose tails suit outbreaks better than
the normal's. With F its distribution function, and u and l the standardized ends of the interval,

    F(u) - F(l) = F(u) F(-l) (1 - exp(l - u)),

which stays accurate however narrow or far out the interval is.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import optimize, special

from .._common.aliases import Array

_LOGISTIC_VARIANCE = np.pi**2 / 3
_FAR = (
    40.0  # so many scales out, the logistic tail is below rounding error, and stands for infinity
)
_MOST_LOG_SCALE = 20.0  # keeps a trial step of the optimizer from overflowing
_LEAST_VARIANCE = 1e-6  # of the start, for values that are scaled to a variance near one
_GRADIENT_TOLERANCE = 1e-2  # in log-likelihood for each standard error

# The central intervals whose widths the residuals correct. The logistic's own width counts as much
# as this many residuals beyond an interval.
_SHAPE_LEVELS, _SHAPE_PRIOR = np.array([0.5, 0.8, 0.95]), 10
_LOGISTIC_HALF_WIDTHS = special.logit((1 + _SHAPE_LEVELS) / 2)


class Intervals(NamedTuple):
    """Rows of the regression. The first column of each design is the constant."""

    centre: Array  # (n_rows, n_b): x
    spread: Array  # (n_rows, n_g): w
    low: Array  # (n_rows,); may be minus infinity
    high: Array  # (n_rows,)


class _RowTerms(NamedTuple):
    """Each row's log-likelihood, and its derivatives in the centre m and in t = log(scale)."""

    value: Array
    by_m: Array
    by_t: Array
    by_mm: Array
    by_mt: Array
    by_tt: Array


def _centre_and_scale(centre: Array, spread: Array, coef: Array) -> tuple[Array, Array]:
    b, g = np.split(coef, [centre.shape[1]])
    return centre @ b, np.exp(np.clip(spread @ g, -_MOST_LOG_SCALE, _MOST_LOG_SCALE))


def _row_terms(rows: Intervals, coef: Array) -> _RowTerms:
    m, scale = _centre_and_scale(rows.centre, rows.spread, coef)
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
    rows: Intervals, coef: Array, weight: float, precision: Array
) -> tuple[float, Array, Array]:
    """Return the log-likelihood with a normal prior, its gradient and minus its Hessian."""
    x, w, terms = rows.centre, rows.spread, _row_terms(rows, coef)
    cross = (x.T * terms.by_mt) @ w
    hessian = np.block([[(x.T * terms.by_mm) @ x, cross], [cross.T, (w.T * terms.by_tt) @ w]])
    return (
        weight * terms.value.sum() - precision @ coef**2 / 2,
        weight * np.r_[terms.by_m @ x, terms.by_t @ w] - precision * coef,
        np.diag(precision) - weight * hessian,
    )


def _mode(rows: Intervals, weight: float, precision: Array) -> tuple[Array, Array]:
    """Return the posterior mode, and minus the Hessian there."""
    # 1. Start from least squares on the intervals' middles.
    x, n_b = rows.centre, rows.centre.shape[1]
    middle = np.where(np.isinf(rows.low), rows.high, (rows.low + rows.high) / 2)
    start = np.zeros(len(precision))
    start[:n_b] = np.linalg.solve(x.T @ x + np.diag(precision[:n_b]), middle @ x)
    variance = max(float(np.var(middle - x @ start[:n_b])), _LEAST_VARIANCE)
    start[n_b] = np.log(variance / _LOGISTIC_VARIANCE) / 2

    # 2. Take Newton's steps, in units of the standard errors at the start.
    first = log_posterior(rows, start, weight, precision)
    unit, known = 1 / np.sqrt(np.abs(first[2].diagonal())), {np.zeros(len(start)).tobytes(): first}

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
        options={
            "gtol": _GRADIENT_TOLERANCE,
            "initial_trust_radius": np.sqrt(len(x)),
            "max_trust_radius": np.inf,
        },
    ).x
    return start + unit * step, at(step)[2]


def _residuals(rows: Intervals, coef: Array, rng: np.random.Generator) -> Array:
    """Return each row's e, drawn from within its interval as by Dunn and Smyth (1996)."""
    m, scale = _centre_and_scale(rows.centre, rows.spread, coef)
    low, high = special.expit((np.array([rows.low, rows.high]) - m) / scale)
    least = 1 / (2 * len(m))
    return special.logit(np.clip(low + rng.random(len(m)) * (high - low), least, 1 - least))


@dataclass(frozen=True)
class RoundedRegression:
    """A fitted regression.

    Attributes
    ----------
    coef, covariance : ndarray
        b and then g; and the covariance of b.
    spread_range : ndarray of shape (2, n_g)
        Each w is kept within what was fitted, since its effect is exponential.
    half_widths : ndarray
        Those of the residuals' central intervals at `_SHAPE_LEVELS`. They mend the logistic shape.
    """

    coef: Array
    covariance: Array
    spread_range: Array
    half_widths: Array

    @classmethod
    def fit(cls, rows: Intervals, weight: float, precision: Array) -> Self:
        """Estimate it, where each row counts ``weight`` times."""
        coef, information = _mode(rows, weight, precision)
        n_b = rows.centre.shape[1]
        sizes = np.abs(_residuals(rows, coef, np.random.default_rng(0)))
        n_beyond = weight * len(sizes) * (1 - _SHAPE_LEVELS)
        excess = np.quantile(sizes, _SHAPE_LEVELS) - _LOGISTIC_HALF_WIDTHS
        half_widths = _LOGISTIC_HALF_WIDTHS + excess * n_beyond / (n_beyond + _SHAPE_PRIOR)
        return cls(
            coef=coef,
            covariance=np.linalg.inv(information[:n_b, :n_b]),
            spread_range=np.array([rows.spread.min(axis=0), rows.spread.max(axis=0)]),
            half_widths=np.maximum.accumulate(half_widths),
        )

    def quantiles(self, centre: Array, spread: Array, levels: Array) -> Array:
        """Return the quantiles of new values, of shape (n_levels, n_rows).

        The error in b counts twice: it adds to a new value's error, and took as much from those of
        the fitted rows, which gave the scale (Akaike's final prediction error).
        """
        m, scale = _centre_and_scale(centre, np.clip(spread, *self.spread_range), self.coef)
        from_b = np.sum(centre @ self.covariance * centre, axis=1) / _LOGISTIC_VARIANCE
        e = special.logit(levels)
        excess = np.r_[0, self.half_widths - _LOGISTIC_HALF_WIDTHS]
        e = e + np.sign(e) * np.interp(np.abs(e), np.r_[0, _LOGISTIC_HALF_WIDTHS], excess)
        return m + np.outer(e, np.sqrt(scale**2 + 2 * from_b))

    def surprise(self, rows: Intervals) -> Array:
        """Return each row's score for the log scale: zero on average, and |e| - 1 in the tails."""
        return _row_terms(rows, self.coef).by_t

    def normal_scores(self, rows: Intervals, rng: np.random.Generator) -> Array:
        """Return the rows' errors on the scale of a standard normal."""
        return special.ndtri(special.expit(_residuals(rows, self.coef, rng)))
