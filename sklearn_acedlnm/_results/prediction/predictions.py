"""Results row by row: means, intervals, scores and residuals."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from ..._common.aliases import Array, RowValues, TableLike
from ..._common.arguments import check_level, result_frame
from ..._common.docstrings import shared_docs
from ..._common.linalg import TINY
from ..._families import FAMILIES
from ..._frame.exposure import Rows, categories_of
from ..._terms import total
from ..fitted import BATCH_ROWS, ExposureChoice, Fit, Results, row_weights
from . import forecast, predictive
from .local_splines import with_local_splines

_RESIDUAL_STREAM = 2  # keeps the residuals' random numbers apart from others from the fit's seed
# A proportion times its trials counts as a whole number of events if it is this near to one, since
# tables give proportions to a few digits.
_WHOLE_EVENTS = 0.25
_WHOLE_TRIALS = 1e-6  # trials are whole numbers but for rounding


@shared_docs
def predict(results: Results, X: TableLike) -> Array:
    """Return the mean outcome of each row.

    Where history is incomplete, the exposure's training mean stands in, with one
    `IncompleteHistoryWarning`. A missing covariate gets its mean effect, with a warning. An
    `Autoregressive` process takes its smoothed value, which fades with distance from the data.

    Parameters
    ----------
    {X}

    Returns
    -------
    ndarray of shape (n_samples,)
        The means.
    """
    rows = results.rows(X)
    mean = results.fit.mean(rows)
    results.fit.warn_if_filled(rows)
    return mean


@shared_docs
def complete_rows(results: Results, X: TableLike) -> Array:
    """Say which rows have a complete history and all their covariates.

    Parameters
    ----------
    {X}

    Returns
    -------
    ndarray of bool, shape (n_samples,)
        True for the rows that `fit` and `score` use, if their outcome is known.
    """
    return results.fit.complete(results.rows(X))


class _Scored(NamedTuple):
    """The rows that a score or a residual can use."""

    rows: Rows
    outcome: Array  # (n_rows,)
    weight: Array  # (n_rows,)
    eta: Array  # (n_rows,): the linear predictor
    strata_totals: Array  # (n_strata,): the events in each stratum; empty without `Strata`


def _scored(
    results: Results, X: TableLike, y: RowValues, sample_weight: RowValues | None
) -> _Scored:
    """Read the usable rows of X, and predict them.

    The intercepts of `Strata` are conditioned out anew, and a stratum with no events is left out.
    """
    fit = results.fit
    rows, outcome, usable = results.rows_with_outcome(X, y)
    weight = row_weights(fit.report, sample_weight, rows.table)
    rows = rows[usable & (weight > 0)]
    if not len(rows):
        raise ValueError("sample_weight is zero in every complete row. Give some a positive one.")
    eta = fit.predictor(rows, fit.coef, derivatives=False, strata=False).value
    totals: Array = np.zeros(0)
    if fit.strata is not None:
        # Each stratum's intercept makes its expected events equal to its observed ones.
        codes = categories_of(rows, fit.strata.strata.columns, "Strata").read(rows)
        intercepts = fit.family.strata_intercepts(codes, rows.take(outcome), rows.take(weight), eta)
        totals = np.bincount(codes, rows.take(weight * outcome))[np.isfinite(intercepts)]
        kept = np.isfinite(intercepts[codes])
        rows, eta = rows[kept], (eta + intercepts[codes])[kept]
    return _Scored(rows, rows.take(outcome), rows.take(weight), eta, totals)


@shared_docs
def score(
    results: Results, X: TableLike, y: RowValues, sample_weight: RowValues | None = None
) -> float:
    """Return D², the share of deviance explained, on the complete rows.

    Every count family uses the Poisson deviance, so that scores can be compared.

    Parameters
    ----------
    {X}
    {y}
    {result_weight}

    Returns
    -------
    float
        One for a perfect fit, and zero for one as good as the mean of y.
    """
    fit = results.fit
    rows, outcome, weight, eta, _ = _scored(results, X, y, sample_weight)
    constant = np.full(len(outcome), np.average(outcome, weights=weight))
    deviance = weight @ fit.family.comparable_deviance(outcome, fit.mean(rows, eta))
    null_deviance = weight @ fit.family.comparable_deviance(outcome, constant)
    if null_deviance > 0:
        return float(1 - deviance / null_deviance)
    return 1.0 if deviance == 0 else 0.0  # y is constant


@shared_docs
def log_likelihood(
    results: Results, X: TableLike, y: RowValues, sample_weight: RowValues | None = None
) -> float:
    """Return the mean log-likelihood of the complete rows; NaN for a quasi family.

    At new times it averages over an `Autoregressive` process. With `Strata` it is conditional.

    Parameters
    ----------
    {X}
    {y}
    {result_weight}

    Returns
    -------
    float
        The mean over rows.
    """
    fit = results.fit
    rows, outcome, weight, eta, totals = _scored(results, X, y, sample_weight)
    if not fit.family.has_likelihood:
        return np.nan
    loglik = fit.family.log_likelihood(outcome, eta, weight, fit.psi)
    if fit.process is not None:
        _, new_variance = fit.process.latent_variance(rows)
        deviation = np.sqrt(new_variance)
        loglik += weight @ predictive.log_density_gain(fit.family, fit.psi, outcome, eta, deviation)
    loglik += fit.family.strata_constant(totals)
    return float(loglik / weight.sum())


@shared_docs
def exposure_effect(
    results: Results, X: TableLike, level: float = 0.95, *, exposure: ExposureChoice = None
) -> pd.DataFrame:
    """Return the exposure term with the intercept, on the link scale, row by row.

    Parameters
    ----------
    {X}
    {level}
    {exposure}

    Returns
    -------
    DataFrame
        Columns ``estimate``, ``lower`` and ``upper``, on the index of X.
    """
    fit, terms, rows = results.fit, results.terms_of(exposure), results.rows(X)
    # The other exposures are held at their mean effect in training.
    others = [term.mean for term in fit.exposure_terms if not any(term is each for each in terms)]
    bounds = np.empty((3, len(rows)))
    for part in fit.batches(rows):
        effects = [term.effect(rows[part], fit.coef) for term in terms]
        linear = total([fit.level(fit.coef), *others, *effects])
        bounds[:, part] = fit.posterior.row_limits(linear, 0.0, results.sampling, level)
    fit.warn_if_filled(rows, covariates=False)
    return result_frame({}, bounds, "link scale", rows.table.frame.index)


@shared_docs
def predict_interval(
    results: Results,
    X: TableLike,
    kind: str = "mean",
    level: float = 0.95,
    *,
    sample_weight: RowValues | None = None,
) -> pd.DataFrame:
    """Return each row's mean, with an interval for that mean or for a new outcome.

    It includes the uncertainty of an `Autoregressive` process, and of a `RandomEffect`'s new level.
    With ``covariance="robust"``, a forecast is at least as uncertain as the process's own forecasts
    of that length were in training.

    Parameters
    ----------
    {X}
    kind : {"mean", "observation"}, default="mean"
        What the interval is for. Limits for a count are whole numbers, both included, so
        they cover somewhat more than ``level``.
    {level}
    sample_weight : array-like of shape (n_samples,), default=None
        The rows' weights, which "observation" needs if the fit had weights. For "binomial" they
        are trials, and the interval is for the proportion of events in so many. In other families
        they count like rows, and the interval is for any one of those.

    Returns
    -------
    DataFrame
        Columns ``estimate``, ``lower`` and ``upper``, on the index of X.
    """
    if kind not in ("mean", "observation"):
        raise ValueError(f'kind must be "mean" or "observation"; got {kind!r}.')
    fit, rows, level = results.fit, results.rows(X), check_level(level)
    if kind == "observation" or sample_weight is not None:
        weight = row_weights(fit.report, sample_weight, rows.table)

    # 1. The limits of the linear predictor, with the variance of any latent terms.
    added, _ = fit.latent_variance(rows)
    bounds = np.empty((3, len(rows)))
    local = with_local_splines(fit) if len(rows) > BATCH_ROWS else fit
    for part in fit.batches(rows):
        linear = local.predictor(rows[part], local.coef)
        bounds[:, part] = local.posterior.row_limits(linear, added[part], results.sampling, level)

    # 2. Robust forecasts are stretched about the estimate.
    if results.sampling.robust and fit.process is not None:
        factor = forecast.inflation(fit.process.process, fit.process.keys(rows), level)
        bounds[1:] = bounds[0] + (bounds[1:] - bounds[0]) * np.sqrt(factor)

    # 3. From there to the limits of the mean, or of a new outcome.
    if kind == "mean":
        limits = fit.family.mean(bounds[1:])
    elif _are_trials(fit, weight):
        limits = _proportion_limits(bounds, _whole_trials(weight), level)
    else:
        limits = _observation_limits(fit, bounds, level)
    fit.warn_if_filled(rows)
    bounds = np.vstack([fit.mean(rows, bounds[0]), limits])
    return result_frame({}, bounds, kind, rows.table.frame.index)


def _are_trials(fit: Fit, weight: Array) -> bool:
    """Say whether each outcome is a proportion of so many trials, and not a single yes or no."""
    return fit.family is FAMILIES["binomial"] and bool((weight != 1).any())


def _whole_trials(weight: Array) -> Array:
    trials = np.rint(weight)
    broken = np.abs(weight - trials) > _WHOLE_TRIALS
    if broken.any():
        raise ValueError(
            f"sample_weight counts the trials of a proportion, but has {weight[broken][0]:g}. Pass "
            "whole numbers, or sample_weight=1 for a single yes or no."
        )
    return trials


def _deviation(bounds: Array, level: float) -> Array:
    """Return the standard deviation of a normal predictor whose interval is as wide as this."""
    _, lower, upper = bounds
    return (upper - lower) / (2 * special.ndtri((1 + level) / 2))


def _proportion_limits(bounds: Array, trials: Array, level: float) -> Array:
    """Return the limits of new proportions, from those of their log odds; NaN with no trials."""
    limits = np.where(trials > 0, special.expit(bounds[1:]), np.nan)
    usable = np.isfinite(bounds).all(axis=0) & (trials > 0)
    eta, deviation = bounds[0, usable], _deviation(bounds[:, usable], level)
    limits[:, usable] = predictive.proportion_limits(trials[usable], eta, deviation, level)
    return limits


def _observation_limits(fit: Fit, bounds: Array, level: float) -> Array:
    """Return the limits of new outcomes, from those of their linear predictors."""
    family = fit.family
    eta, _, upper = bounds
    # A stratum with no events has a mean of zero, and a factor's level with none has no bound. Such
    # rows keep the limits of their mean. The others are those whose squared mean is still finite at
    # three times the upper limit's distance, as the quadrature needs.
    with np.errstate(over="ignore", invalid="ignore"):
        limits = np.where(eta > -np.inf, np.rint(family.mean(bounds[1:])), 0.0)
        usable = np.isfinite(eta + family.mean(3 * upper - 2 * eta) ** 2)
    deviation = _deviation(bounds[:, usable], level)
    limits[:, usable] = predictive.limits(family, fit.psi, eta[usable], deviation, level)
    return limits


@shared_docs
def residuals(
    results: Results,
    X: TableLike,
    y: RowValues,
    kind: str = "quantile",
    *,
    sample_weight: RowValues | None = None,
) -> Array:
    """Return one residual for each row; NaN for a row that `fit` would leave out.

    Parameters
    ----------
    {X}
    {y}
    kind : {"quantile", "deviance", "pearson", "response"}, default="quantile"
        Randomized quantile residuals (Dunn and Smyth, 1996) are standard normal if the
        model is right. Deviance and Pearson residuals are divided by the root of ``scale_``, and
        multiplied by that of the weight, so that a row's square is the sum over the rows that it
        stands for. A quantile residual is that of any one of those, or of a proportion of trials.
    {result_weight}

    Returns
    -------
    ndarray of shape (n_samples,)
        The residuals, the same on every call.
    """
    fit = results.fit
    rows, outcome, weight, eta, _ = _scored(results, X, y, sample_weight)
    values = np.full(len(rows.table), np.nan)
    values[rows.positions] = _residuals(fit, outcome, weight, fit.mean(rows, eta), kind)
    return values


def _residuals(fit: Fit, y: Array, weight: Array, mu: Array, kind: str) -> Array:
    """Return residuals; the Pearson and deviance ones are scaled by the dispersion."""
    family = fit.family
    if kind == "response":
        return y - mu
    if kind == "pearson":
        return (y - mu) * np.sqrt(weight / family.variance(mu, fit.psi))
    if kind == "deviance":
        scale = np.exp(fit.psi) if family.extra == "scale" else 1.0
        deviance = weight * np.maximum(family.deviance(y, mu, fit.psi), 0)
        return np.sign(y - mu) * np.sqrt(deviance / scale)
    if kind != "quantile":
        raise ValueError(
            f'kind must be "quantile", "deviance", "pearson" or "response"; got {kind!r}.'
        )
    return _quantile_residuals(fit, y, weight, mu)


def _quantile_residuals(fit: Fit, y: Array, weight: Array, mu: Array) -> Array:
    """Return Φ⁻¹(F(y)). For a count, F(y) is drawn uniformly from its jump at y."""
    family = fit.family
    distribution = family.distribution(mu, fit.psi)
    if _are_trials(fit, weight) and not _is_yes_or_no(y, weight):
        trials = _whole_trials(weight)
        distribution, y = stats.binom(trials, mu), _whole_events(y, trials)
    below, above = distribution.cdf(y), distribution.sf(y)
    if family.discrete:
        if (y != np.rint(y)).any():
            raise ValueError(
                f"Quantile residuals of the {family.name} family need whole numbers in y. Use "
                'kind="deviance".'
            )
        jitter = np.random.default_rng([fit.posterior.seed, _RESIDUAL_STREAM]).random(len(y))
        mass = distribution.pmf(y)
        below, above = below - jitter * mass, above + jitter * mass
    # Working from the nearer tail keeps an outlier finite.
    nearer = special.ndtri(np.clip(np.minimum(below, above), TINY, 0.5))
    return np.where(below < above, nearer, -nearer)


def _is_yes_or_no(y: Array, weight: Array) -> bool:
    """Say whether weighted binomial rows are single answers, each standing for several people.

    Proportions would have fractions among them, if any row of several trials had events.
    """
    return bool(np.isin(y, (0, 1)).all() and y[weight != 1].any())


def _whole_events(proportion: Array, trials: Array) -> Array:
    events = proportion * trials
    broken = np.abs(events - np.rint(events)) > _WHOLE_EVENTS
    if broken.any():
        raise ValueError(
            "Quantile residuals need whole numbers of events, but y times sample_weight has "
            f'{events[broken][0]:g}. Pass the proportions unrounded, or use kind="deviance".'
        )
    return np.rint(events)
