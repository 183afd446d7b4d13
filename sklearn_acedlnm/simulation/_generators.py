"""Simulated outcomes on any exposure series, with the truth behind them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from scipy import signal
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline

from .. import AceDLNMRegressor, ExposureSplineInterpolator, LagIntegralTransformer, Smooth
from .._common.aliases import Array
from .._common.arguments import check_integer
from .._common.docstrings import shared_docs
from .._families import FAMILIES
from .._frame.table import MAX_LAG, as_numbers
from .._splines import gauss_legendre, sample_spline
from . import _truths
from ._truths import Function, FunctionOrName

# The generators' ``random_state``, which goes to NumPy's `default_rng`.
GeneratorSeed = int | np.random.Generator | None

_SCORE_POINTS = 100  # in the grids on which the true w and f are kept
_BRIDGED_GAP = 2  # missing exposures in a row that the true spline passes over
_LARGEST_LOG_MEAN = 25  # a mean count of 7e10; an f that gives more was not meant as a logarithm
# The default smooth of time has a basis function for so many outcomes, within these limits.
_OUTCOMES_A_BASIS, _FEWEST_TIME_BASIS, _MOST_TIME_BASIS = 100, 10, 100

# The logarithm of `synthetic_pm25` is a level, a season and weather.
_PM25_LOG_LEVEL = 1.8  # a median of 6
_PM25_SEASON, _PM25_LOWEST_DAY = 0.25, 15  # the amplitude, and its low in mid-January
_PM25_WEATHER_SD, _PM25_WEATHER_RHO = 0.72, 0.52  # of an AR(1) process
_PM25_WEATHER_LIMIT = 3  # in SDs; a soft limit, so that no single day dwarfs the rest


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

    def pipeline(self, regressor: BaseEstimator | None = None) -> Pipeline:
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
            n_basis = self.y.count() // _OUTCOMES_A_BASIS
            n_basis = int(np.clip(n_basis, _FEWEST_TIME_BASIS, _MOST_TIME_BASIS))
            regressor = AceDLNMRegressor(self.family, [Smooth("time", n_basis)])
        exposure = ExposureSplineInterpolator("exposure", "time", self.max_lag)
        return Pipeline(
            [("exposure", exposure), ("lags", LagIntegralTransformer()), ("model", regressor)]
        )


def synthetic_pm25(n_days: int = 2014, random_state: GeneratorSeed = 0) -> Array:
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
    weather = signal.lfilter([np.sqrt(1 - _PM25_WEATHER_RHO**2)], [1, -_PM25_WEATHER_RHO], noise)
    weather = _PM25_WEATHER_SD * _PM25_WEATHER_LIMIT * np.tanh(weather / _PM25_WEATHER_LIMIT)
    season = -_PM25_SEASON * np.cos(2 * np.pi * (np.arange(n_days) - _PM25_LOWEST_DAY) / 365.25)
    return np.exp(_PM25_LOG_LEVEL + season + weather)


def read_series(
    exposure: ArrayLike | None, n_samples: int | None, default: int, max_lag: int
) -> Array:
    """Return the exposures for ``n_samples`` outcomes, which need ``max_lag`` earlier values.

    With no ``n_samples``, take all of ``exposure``, or synthesize enough for ``default`` outcomes.
    """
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
    if n_samples is not None:
        values = values[: n_samples + max_lag]
    return values.copy()


def _lags(x: Array, max_lag: int) -> Array:
    """Return the matrix of x[t - lag], of shape (len(x), max_lag + 1); NaN before the start."""
    return sliding_window_view(np.concatenate([np.full(max_lag, np.nan), x]), max_lag + 1)[:, ::-1]


def _outcomes(
    x: Array,
    effect: Array,
    max_lag: int,
    trend: bool,
    family: str,
    theta: float,
    scale: float,
    seed: GeneratorSeed,
) -> SimulatedData:
    """Draw an outcome wherever the exposure's ``effect`` on the link scale is not NaN."""
    of_series = [name for name, law in FAMILIES.items() if not law.follows_people]
    if family not in of_series:
        raise ValueError(f"family must be one of {of_series}; got {family!r}.")
    if not (theta > 0 and scale > 0):
        raise ValueError(f"theta and scale must be positive; got {theta!r} and {scale!r}.")
    law, time, known = FAMILIES[family], np.arange(1, len(x) + 1), ~np.isnan(effect)
    # With no trend this leaves zeros of both signs, which the digests in checkpoints have seen.
    course = np.where(known, _truths.trend(time) * float(trend), np.nan)
    course -= np.nanmean(course)
    eta, y = effect + course, np.full(len(x), np.nan)
    if law.link_name == "log" and np.nanmax(eta) > _LARGEST_LOG_MEAN:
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


class TrueExposure(NamedTuple):
    """The cumulative exposure under a true w."""

    ace: Array  # (n_steps,); the integral of w(lag) X(t - lag), or NaN without a whole window
    total_weight: float  # the integral of w
    weights: pd.DataFrame  # w on a grid, as in `SimulatedData`


def cumulative_exposure(x: Array, w: FunctionOrName, max_lag: int) -> TrueExposure:
    """Integrate w against the spline through ``x``, over lags from 0 to ``max_lag`` + 1."""
    # 1. Take Gauss-Legendre nodes in each half step, since the spline's knots lie at mid-step.
    shape = _truths.choose(w, _truths.WEIGHTS, "w")
    nodes, quadrature = gauss_legendre(np.arange(2 * (max_lag + 1) + 1) / 2)

    # 2. Scale w so that its square integrates to one, and its own integral is positive.
    values = shape(nodes)
    norm = np.copysign(np.sqrt(quadrature @ values**2), quadrature @ values)
    if not 0 < abs(norm) < np.inf:
        raise ValueError("w must be finite, and not zero on the whole window.")
    node_weights = quadrature * values / norm

    # 3. An outcome lies at the end of its step, half a step after that step's exposure.
    knots = np.flatnonzero(~np.isnan(x))
    samples = sample_spline(knots, x[knots], np.arange(len(x)), nodes - 0.5, max_gap=_BRIDGED_GAP)
    ace = node_weights @ samples[: len(nodes)]  # the rows after these hold derivatives
    grid = np.linspace(0, max_lag + 1, _SCORE_POINTS)
    weights = pd.DataFrame({"lag": grid, "value": shape(grid) / norm})
    return TrueExposure(ace, node_weights.sum(), weights)


@shared_docs
def make_ace(
    n_samples: int | None = None,
    w: FunctionOrName = "i",
    f: FunctionOrName = "i",
    *,
    exposure: ArrayLike | None = None,
    max_lag: int = 14,
    family: str = "negbin",
    theta: float = 8.0,
    scale: float = 1.0,
    trend: bool = True,
    random_state: GeneratorSeed = None,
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
    lags: Sequence[int] = (0, 7),
    f: FunctionOrName = "i",
    *,
    w: FunctionOrName | None = None,
    exposure: ArrayLike | None = None,
    max_lag: int = 14,
    family: str = "negbin",
    theta: float = 8.0,
    scale: float = 1.0,
    trend: bool = True,
    random_state: GeneratorSeed = None,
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
        last = check_integer(lags[1], "Each of lags", first, max_lag)
        weights = np.where((steps >= first) & (steps <= last), 1.0, 0.0)
    else:
        weights = _truths.choose(w, _truths.WEIGHTS, "w")(steps)
    average = (_lags(x, max_lag) * weights).sum(axis=1) / weights.sum()
    response = _truths.response_on(f, average).function
    effect = np.where(np.isnan(average), np.nan, response(average))
    data = _outcomes(x, effect, max_lag, trend, family, theta, scale, random_state)
    data.truth["ace"] = average
    return data


@shared_docs
def make_additive_lags(
    n_samples: int | None = None,
    roughness: float = 0.5,
    *,
    w: FunctionOrName = "i",
    f: Function | None = None,
    exposure: ArrayLike | None = None,
    max_lag: int = 14,
    family: str = "negbin",
    theta: float = 8.0,
    scale: float = 1.0,
    trend: bool = True,
    random_state: GeneratorSeed = None,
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
    x = read_series(exposure, n_samples, 2000, max_lag)
    shape = _truths.choose(w, _truths.WEIGHTS, "w")
    nodes, quadrature = gauss_legendre(np.arange(max_lag + 2.0))
    weights = shape(np.arange(max_lag + 1.0)) / np.sqrt(quadrature @ shape(nodes) ** 2)
    u = (x - np.nanmin(x)) / (np.nanmax(x) - np.nanmin(x))
    # A line, plus a parabola whose squared second derivative is proportional to ``roughness``.
    curve = _truths.RESPONSES["iii"](u) / 2 + np.sqrt(roughness / 2) * (1 - (2 * u - 1) ** 2)
    effect = (_lags(curve if f is None else f(x), max_lag) * weights).sum(axis=1)
    return _outcomes(x, effect, max_lag, trend, family, theta, scale, random_state)


@shared_docs
def make_lag_surface(
    n_samples: int | None = None,
    surface: Callable[[Array, Array], Array] | None = None,
    *,
    exposure: ArrayLike | None = None,
    max_lag: int = 40,
    family: str = "poisson",
    theta: float = 8.0,
    scale: float = 1.0,
    trend: bool = False,
    random_state: GeneratorSeed = None,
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
