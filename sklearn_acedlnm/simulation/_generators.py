"""Simulated outcomes on any exposure series, with the truth behind them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal
from sklearn.pipeline import Pipeline

from .. import AceDLNMRegressor, ExposureSplineInterpolator, LagIntegralTransformer, Smooth
from .._arguments import check_integer
from .._docstrings import shared_docs
from .._families import FAMILIES
from .._frame.table import MAX_LAG, as_numbers
from .._splines import gauss_legendre, sample_spline
from .._typing import Array
from . import _truths

_SCORE_POINTS = 100


@dataclass(repr=False, eq=False)
class SimulatedData:
    """One data set, and the truth against which a fit is scored.

    Attributes
    ----------
    X : DataFrame
        The columns ``time`` (1, 2, ...) and ``exposure``.
    y : Series
        The outcome; NaN in the first ``max_lag`` rows.
    max_lag : int
        The longest lag of the true model.
    truth : DataFrame
        By row: the exposure ``effect`` with its level, the centred ``trend``, their sum ``eta``,
        and the cumulative exposure ``ace`` where there is one.
    weights : DataFrame or None
        The true w, as columns ``lag`` and ``value``, if the data follow the ACE model.
    response : DataFrame or None
        The true f, as columns ``ace`` and ``value``, likewise.
    family : str
        The outcome's family.
    theta : float or None
        The true negative binomial dispersion.
    """

    X: pd.DataFrame
    y: pd.Series
    max_lag: int
    truth: pd.DataFrame
    weights: pd.DataFrame | None = None
    response: pd.DataFrame | None = None
    family: str = "negbin"
    theta: float | None = None

    def __repr__(self) -> str:
        return f"<SimulatedData: {self.y.count()} {self.family} outcomes, max_lag={self.max_lag}>"

    def pipeline(self, regressor: Any = None) -> Pipeline:
        """Return an unfitted pipeline that suits these data.

        Parameters
        ----------
        regressor : regressor, default=None
            The last step; None takes an ACE-DLNM of the right family with a smooth of time.

        Returns
        -------
        Pipeline
            With the steps ``exposure``, ``lags`` and ``model``.
        """
        if regressor is None:
            n_basis = int(np.clip(self.y.count() // 100, 10, 100))
            regressor = AceDLNMRegressor(self.family, [Smooth("time", n_basis)])
        exposure = ExposureSplineInterpolator("exposure", "time", self.max_lag)
        return Pipeline(
            [("exposure", exposure), ("lags", LagIntegralTransformer()), ("model", regressor)]
        )


def synthetic_pm25(n_days: int = 2014, random_state: Any = 0) -> Array:
    """Return a daily series that resembles PM2.5 in a North American city, in µg/m³.

    Its logarithm is autoregressive with a summer peak, so it is skewed and comes in episodes.

    Parameters
    ----------
    n_days : int, default=2014
        The length. A longer series begins with the shorter one.
    random_state : int, Generator or None, default=0
        The seed.

    Returns
    -------
    ndarray of shape (n_days,)
        The concentrations.

    Examples
    --------
    >>> from sklearn_acedlnm.simulation import synthetic_pm25
    >>> bool(5 < synthetic_pm25().mean() < 10)
    True
    """
    # A stream of its own, so that outcomes drawn with the same seed are independent of it.
    (rng,) = np.random.default_rng(random_state).spawn(1)
    noise = rng.normal(size=check_integer(n_days, "n_days", 1))
    weather = signal.lfilter([np.sqrt(1 - 0.52**2)], [1, -0.52], noise)
    season = -0.25 * np.cos(2 * np.pi * (np.arange(n_days) - 15) / 365.25)
    return np.exp(1.8 + season + 0.72 * 3 * np.tanh(weather / 3))


def read_series(exposure: Any, n_samples: int | None, default: int, max_lag: int) -> Array:
    max_lag = check_integer(max_lag, "max_lag", 0, MAX_LAG)
    if n_samples is not None:
        n_samples = check_integer(n_samples, "n_samples", 1)
    if exposure is None:
        return synthetic_pm25((n_samples or default) + max_lag)
    if np.ndim(exposure) != 1:
        raise ValueError("exposure must be one series, with a value for each step in order.")
    values = as_numbers(pd.Series(exposure), "exposure")
    if len(values) < (n_samples or 1) + max_lag:
        raise ValueError(
            f"exposure has {len(values)} values, but n_samples and max_lag need "
            f"{(n_samples or 1) + max_lag}. Give a longer series, or lower n_samples."
        )
    return values[: n_samples and n_samples + max_lag].copy()


def _lags(x: Array, max_lag: int) -> Array:
    return sliding_window_view(np.concatenate([np.full(max_lag, np.nan), x]), max_lag + 1)[:, ::-1]


def _outcomes(
    x: Array,
    effect: Array,
    max_lag: int,
    trend: bool,
    family: str,
    theta: float,
    scale: float,
    seed: Any,
) -> SimulatedData:
    if family not in FAMILIES:
        raise ValueError(f"family must be one of {list(FAMILIES)}; got {family!r}.")
    if not (theta > 0 and scale > 0):
        raise ValueError(f"theta and scale must be positive; got {theta!r} and {scale!r}.")
    law, time, known = FAMILIES[family], np.arange(1, len(x) + 1), ~np.isnan(effect)
    course = np.where(known, _truths.trend(time) * trend, np.nan)
    course -= np.nanmean(course)
    eta, y = effect + course, np.full(len(x), np.nan)
    if law.link_name == "log" and np.nanmax(eta) > 25:
        raise ValueError(f"f gives a log mean of {np.nanmax(eta):.3g}, too large to simulate.")
    psi = np.log({"theta": theta, "scale": scale, None: 1.0}[law.extra])
    rng = np.random.default_rng(seed)
    y[known] = law.simulate(law.mean(eta[known]), psi, np.ones(known.sum()), rng)
    return SimulatedData(
        X=pd.DataFrame({"time": time, "exposure": x}),
        y=pd.Series(y, name="y"),
        max_lag=max_lag,
        truth=pd.DataFrame({"effect": effect, "trend": course, "eta": eta}),
        family=family,
        theta=float(theta) if law.extra == "theta" else None,
    )


def cumulative_exposure(x: Array, w: Any, max_lag: int) -> tuple[Array, float, pd.DataFrame]:
    """Scale w to unit norm; return the integrals of w X and of w by quadrature, and w itself."""
    shape = _truths.choose(w, _truths.WEIGHTS, "w")
    nodes, weights = gauss_legendre(np.arange(0, max_lag + 1.25, 0.5))
    values = shape(nodes)
    norm = np.copysign(np.sqrt(weights @ values**2), weights @ values)
    if not 0 < abs(norm) < np.inf:
        raise ValueError("w must be finite, and not zero on the whole window.")
    knots, kernel = np.flatnonzero(~np.isnan(x)), weights * values / norm
    ace = kernel @ sample_spline(knots, x[knots], np.arange(len(x)), nodes - 0.5, 2)[:-2]
    grid = np.linspace(0, max_lag + 1, _SCORE_POINTS)
    return ace, kernel.sum(), pd.DataFrame({"lag": grid, "value": shape(grid) / norm})


@shared_docs
def make_ace(
    n_samples: int | None = None,
    w: Any = "i",
    f: Any = "i",
    *,
    exposure: Any = None,
    max_lag: int = 14,
    family: str = "negbin",
    theta: float = 8.0,
    scale: float = 1.0,
    trend: bool = True,
    random_state: Any = None,
) -> SimulatedData:
    """Simulate from an ACE-DLNM: the paper's Simulation A.

    Parameters
    ----------
    n_samples : int, default=None
        The number of outcomes; None takes all that ``exposure`` allows, or else 1,000.
    w : {"i", "ii", "iii"} or function of lag, default="i"
        The lag weights: peaked at lag 3, level for a week, or decaying fast. They are scaled
        so that w² integrates to one.
    f : {"i", "ii", "iii"} or function of cumulative exposure, default="i"
        The link of the mean: cubic, U-shaped or linear. The paper's are stretched over the
        range of the cumulative exposure.
    {generator_parameters}

    Returns
    -------
    SimulatedData
        The data and the truth.

    Examples
    --------
    >>> from sklearn_acedlnm.simulation import make_ace
    >>> make_ace(500, w="ii", f=lambda ace: 2 + 0.01 * ace, random_state=0)
    <SimulatedData: 500 negbin outcomes, max_lag=14>
    """
    x = read_series(exposure, n_samples, 1000, max_lag)
    ace, _, weights = cumulative_exposure(x, w, max_lag)
    response, low, high = _truths.response_on(f, ace)
    effect = np.where(np.isnan(ace), np.nan, response(ace))
    data = _outcomes(x, effect, max_lag, trend, family, theta, scale, random_state)
    grid = np.linspace(low, high, _SCORE_POINTS)
    data.truth["ace"], data.weights = ace, weights
    data.response = pd.DataFrame({"ace": grid, "value": response(grid)})
    return data


@shared_docs
def make_fixed_average(
    n_samples: int | None = None,
    lags: Any = (0, 7),
    f: Any = "i",
    *,
    w: Any = None,
    exposure: Any = None,
    max_lag: int = 14,
    family: str = "negbin",
    theta: float = 8.0,
    scale: float = 1.0,
    trend: bool = True,
    random_state: Any = None,
) -> SimulatedData:
    """Simulate from a GAM of a fixed average: the paper's Simulation B.

    Parameters
    ----------
    n_samples : int, default=None
        The number of outcomes; None takes all that ``exposure`` allows, or else 2,000.
    lags : (int, int), default=(0, 7)
        The first and the last lag of the average.
    f : {"i", "ii", "iii"} or function of the average, default="i"
        The link of the mean, as in `make_ace`.
    w : {"i", "ii", "iii"} or function of lag, default=None
        Instead of ``lags``, weights at lags 0 to ``max_lag``, which are scaled to sum to one.
    {generator_parameters}

    Returns
    -------
    SimulatedData
        The data and the truth.

    Examples
    --------
    >>> from sklearn_acedlnm.simulation import make_fixed_average
    >>> make_fixed_average(lags=(0, 1), random_state=0)
    <SimulatedData: 2000 negbin outcomes, max_lag=14>
    """
    x, steps = read_series(exposure, n_samples, 2000, max_lag), np.arange(max_lag + 1.0)
    if w is None:
        first = check_integer(lags[0], "Each of lags", 0, max_lag)
        weights = 1.0 * (
            (steps >= first) & (steps <= check_integer(lags[1], "Each of lags", first, max_lag))
        )
    else:
        weights = _truths.choose(w, _truths.WEIGHTS, "w")(steps)
    average = (_lags(x, max_lag) * weights).sum(axis=1) / weights.sum()
    effect = np.where(np.isnan(average), np.nan, _truths.response_on(f, average)[0](average))
    data = _outcomes(x, effect, max_lag, trend, family, theta, scale, random_state)
    data.truth["ace"] = average
    return data


@shared_docs
def make_additive_lags(
    n_samples: int | None = None,
    roughness: float = 0.5,
    *,
    w: Any = "i",
    f: Any = None,
    exposure: Any = None,
    max_lag: int = 14,
    family: str = "negbin",
    theta: float = 8.0,
    scale: float = 1.0,
    trend: bool = True,
    random_state: Any = None,
) -> SimulatedData:
    """Simulate the sum over lags of w(l) f(x): the paper's Misspecification A.

    The curve applies before the sum, so the ACE-DLNM holds only if it is linear.

    Parameters
    ----------
    n_samples : int, default=None
        The number of outcomes; None takes all that ``exposure`` allows, or else 2,000.
    roughness : float, default=0.5
        The curve's integrated squared second derivative, from 0 (linear) to 1.
    w : {"i", "ii", "iii"} or function of lag, default="i"
        The lag weights, scaled as in `make_ace`.
    f : function of exposure, default=None
        The curve, instead of that of ``roughness``.
    {generator_parameters}

    Returns
    -------
    SimulatedData
        The data and the truth.

    Examples
    --------
    >>> from sklearn_acedlnm.simulation import make_additive_lags
    >>> make_additive_lags(300, roughness=1.0, random_state=0)
    <SimulatedData: 300 negbin outcomes, max_lag=14>
    """
    if not roughness >= 0:
        raise ValueError(f"roughness must be zero or more; got {roughness!r}.")
    x, shape = (
        read_series(exposure, n_samples, 2000, max_lag),
        _truths.choose(w, _truths.WEIGHTS, "w"),
    )
    nodes, quadrature = gauss_legendre(np.arange(max_lag + 2.0))
    weights = shape(np.arange(max_lag + 1.0)) / np.sqrt(quadrature @ shape(nodes) ** 2)
    u = (x - np.nanmin(x)) / (np.nanmax(x) - np.nanmin(x))
    curve = _truths.RESPONSES["iii"](u) / 2 + np.sqrt(roughness / 2) * (1 - (2 * u - 1) ** 2)
    effect = (_lags(curve if f is None else f(x), max_lag) * weights).sum(axis=1)
    return _outcomes(x, effect, max_lag, trend, family, theta, scale, random_state)


@shared_docs
def make_lag_surface(
    n_samples: int | None = None,
    surface: Any = None,
    *,
    exposure: Any = None,
    max_lag: int = 40,
    family: str = "poisson",
    theta: float = 8.0,
    scale: float = 1.0,
    trend: bool = False,
    random_state: Any = None,
) -> SimulatedData:
    """Simulate log 150 plus a sum over lags of a surface: the paper's Misspecification B.

    The exposure is rescaled to run from 0 to 10. The defaults here are ``max_lag=40``,
    ``family="poisson"`` and ``trend=False``.

    Parameters
    ----------
    n_samples : int, default=None
        The number of outcomes; None takes all that ``exposure`` allows, or else 5,074.
    surface : function of rescaled exposure and lag, default=None
        None takes the paper's, in which high values act at once and low ones after a week.
    {generator_parameters}

    Returns
    -------
    SimulatedData
        The data and the truth.

    Examples
    --------
    >>> from sklearn_acedlnm.simulation import make_lag_surface
    >>> make_lag_surface(300, random_state=0)
    <SimulatedData: 300 poisson outcomes, max_lag=40>
    """
    x = read_series(exposure, n_samples, 5074, max_lag)
    x = 10 * (x - np.nanmin(x)) / (np.nanmax(x) - np.nanmin(x))
    parts = (surface or _truths.surface)(_lags(x, max_lag), np.arange(max_lag + 1.0))
    effect = np.log(150) + parts.sum(axis=1)
    return _outcomes(x, effect, max_lag, trend, family, theta, scale, random_state)
