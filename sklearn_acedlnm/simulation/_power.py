"""The chance that a planned study detects an effect."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special
from sklearn.base import BaseEstimator

from .. import AceDLNMRegressor, Autoregression, Autoregressive, GAMRegressor, Smooth
from .._common.aliases import Array
from .._common.arguments import check_integer
from .._common.docstrings import shared_docs
from .._families import FAMILIES
from .._terms import autoregressive_path
from .._transformers.pipelines import final_step
from ._generators import SimulatedData, cumulative_exposure, make_ace, read_series
from ._runner import run_study
from ._truths import FunctionOrName

# w has unit norm, so an integral below this is zero but for the error of the quadrature.
_LEAST_TOTAL_WEIGHT = 1e-6


def _line(ace: Array, intercept: float, slope: float) -> Array:
    return intercept + slope * ace


def _statistic(model: BaseEstimator, data: SimulatedData) -> dict[str, dict[str, float]]:
    """Return the statistic of ``association_test``: the gain in LAML from the exposure."""
    regressor, features = final_step(model, data.X)
    covariates = [term for term in regressor.terms_ if term not in regressor.lag_terms_]
    null = GAMRegressor(regressor.family, covariates, theta=regressor.theta)
    null.fit(data.X, data.y.where(regressor.complete_rows(features)))
    return {"test": {"statistic": regressor.laml_ - null.laml_}}


def _with_process(
    generator: Callable[..., SimulatedData], rho: float, sd: float, random_state: int
) -> SimulatedData:
    """Return the generator's counts, drawn again around a latent AR(1) process."""
    data = generator(random_state=random_state)
    rng = np.random.default_rng([random_state, 1])  # a stream apart from the generator's
    known = data.y.notna().to_numpy()
    process = autoregressive_path(np.flatnonzero(known), rho, sd, rng)
    # exp(process) has the mean exp(sd^2 / 2), which must not raise the mean count.
    mu = np.exp(data.truth["eta"].to_numpy()[known] + process - sd**2 / 2)
    y = data.y.copy()
    y[known] = FAMILIES[data.family].simulate(mu, np.log(data.theta or 1.0), np.ones(len(mu)), rng)
    return replace(data, y=y)


def _assumed_process(
    autoregression: Autoregression | tuple[float, float] | None, estimator: BaseEstimator | None
) -> tuple[float, float]:
    """Return rho and the standard deviation to simulate."""
    if autoregression is None:
        autoregression = getattr(final_step(estimator)[0], "autoregression_", None) or (0.0, 0.0)
    if isinstance(autoregression, Autoregression):
        autoregression = (autoregression.rho, autoregression.sd)
    if np.shape(autoregression) != (2,) or not (
        0 <= autoregression[0] < 1 and autoregression[1] >= 0
    ):
        raise ValueError(
            "autoregression must be (rho, sd), with rho from 0 to below 1 and sd of 0 or more; "
            f"got {autoregression!r}."
        )
    return float(autoregression[0]), float(autoregression[1])


@shared_docs
def power(
    exposure: ArrayLike | None,
    rate_ratio: ArrayLike,
    *,
    mean_count: float,
    per: float | None = None,
    w: FunctionOrName = "i",
    max_lag: int = 14,
    theta: float | None = None,
    autoregression: Autoregression | tuple[float, float] | None = None,
    estimator: BaseEstimator | None = None,
    alpha: float = 0.05,
    n_replicates: int = 200,
    n_null: int = 399,
    random_state: int = 0,
    n_jobs: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Return the chance that ``association_test`` detects a log-linear effect on counts.

    The test's statistic is simulated ``n_null`` times with no effect, which stands in for the
    bootstrap, and ``n_replicates`` times with each effect.

    Parameters
    ----------
    exposure : array-like or None
        The exposure at each step of the study, in order; None takes `synthetic_pm25`.
    rate_ratio : float or array-like
        The assumed overall rate ratio for a sustained rise of ``per``.
    mean_count : float
        The mean outcome for one step.
    per : float, default=None
        The rise in exposure; None takes its interquartile range.
    w : {"i", "ii", "iii"} or function of lag, default="i"
        The assumed lag weights, as in `make_ace`.
    max_lag : int, default=14
        The longest lag.
    theta : float, default=None
        The assumed negative binomial dispersion; None simulates Poisson counts.
    autoregression : (rho, sd), or a fit's ``autoregression_``, default=None
        The assumed latent AR(1) process; Chicago's daily deaths have about (0.97, 0.04). None
        takes that of a fitted ``estimator``, or else simulates independent counts.
    estimator : regressor or LagModel, default=None
        The model to test with; the columns are ``time`` and ``exposure``. None takes an ACE-DLNM
        with a smooth of time, and with `Autoregressive` if a process is assumed. Other
        covariates are not simulated, and would lower the power.
    alpha : float, default=0.05
        The level of the test.
    n_replicates : int, default=200
        The number of data sets for each effect.
    n_null : int, default=399
        The number of data sets with no effect.
    random_state : int, default=0
        The seed.
    {study_parameters}

    Returns
    -------
    DataFrame
        By ``rate_ratio`` and ``per``: ``power``; its Monte Carlo error ``mcse``, which includes
        that of the critical value; and ``n_failed`` fits, which count as not detecting.

    Examples
    --------
    >>> from sklearn_acedlnm.simulation import power, synthetic_pm25
    >>> power(synthetic_pm25(500), 1.5, mean_count=20, n_replicates=5, n_null=19,
    ...       progress=False)["power"].item()
    1.0
    """
    ratios = np.atleast_1d(np.asarray(rate_ratio, float))
    x = read_series(exposure, None, 1000, max_lag)
    rise = np.ptp(np.nanquantile(x, [0.25, 0.75])) if per is None else per
    if not ((ratios > 0).all() and mean_count > 0 and rise > 0 and 0 < alpha < 1):
        raise ValueError("rate_ratio, mean_count and per must be positive, and alpha below one.")
    # The smallest p-value is 1 / (n_null + 1), which must reach alpha.
    check_integer(n_null, f"With alpha={alpha}, n_null", int(np.ceil(1 / alpha)) - 1)
    ace, total_weight, _ = cumulative_exposure(x, w, max_lag)
    if abs(total_weight) < _LEAST_TOTAL_WEIGHT:
        raise ValueError("w integrates to zero, so it has no overall rate ratio. Use another w.")
    rho, sd = _assumed_process(autoregression, estimator)
    family = "poisson" if theta is None else "negbin"
    if sd and estimator is None:
        estimator = AceDLNMRegressor(family, [Smooth("time"), Autoregressive("time")])

    def statistics(ratio: float, count: int, seed: int) -> Array:
        """Simulate the statistic ``count`` times at this rate ratio; NaN where a fit fails."""
        # A sustained rise adds rise * total_weight to the cumulative exposure. The intercept
        # makes the mean of exp(intercept + slope * ace) the mean count.
        slope = np.log(ratio) / (rise * total_weight)
        known = slope * ace[~np.isnan(ace)]
        intercept = np.log(mean_count) - special.logsumexp(known, b=1 / len(known))
        generator = partial(
            make_ace,
            w=w,
            f=partial(_line, intercept=intercept, slope=slope),
            exposure=x,
            max_lag=max_lag,
            family=family,
            theta=theta or 1.0,
            trend=False,
        )
        if sd:
            generator = partial(_with_process, generator, rho, sd)
        results = run_study(
            generator,
            estimator,
            count,
            scorer=_statistic,
            random_state=seed,
            n_jobs=n_jobs,
            progress=progress,
        )
        return results.reindex(columns=["statistic"])["statistic"].to_numpy()

    # 1. Simulate with no effect. A failed fit counts as infinite, which errs towards less power.
    #    Each random_state has two seeds of its own: one for this, and one for the effects.
    seed = 2 * check_integer(random_state, "random_state", 0)
    null = np.sort(np.nan_to_num(statistics(1.0, n_null, seed), nan=np.inf))

    # 2. The critical value is an order statistic. Its rank has a binomial standard deviation, so
    #    also take the values that far below and above it.
    rank = n_null - int(alpha * (n_null + 1))
    spread = round(np.sqrt(n_null * alpha * (1 - alpha)))
    critical = null[np.clip([rank - spread, rank, rank + spread], 0, n_null - 1)]

    # 3. The power is the share of statistics above it. Its variance is the binomial one, plus
    #    that which comes from the critical value.
    rows = []
    for ratio in ratios:
        observed = statistics(ratio, n_replicates, seed + 1)
        high, share, low = (observed[:, None] > critical).mean(axis=0)
        error = np.sqrt(share * (1 - share) / n_replicates + ((high - low) / 2) ** 2)
        rows.append((ratio, rise, share, error, np.isnan(observed).sum()))
    return pd.DataFrame(rows, columns=["rate_ratio", "per", "power", "mcse", "n_failed"])
