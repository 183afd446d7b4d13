"""Pieces of documentation that many classes and methods share."""

import inspect
from typing import TypeVar

T = TypeVar("T")

# By name, in numpydoc's format. `shared_docs` puts a piece where a docstring has ``{name}``.
_SHARED = {
    "model_parameters": """\
family : str, default="negbin"
    The outcome's distribution; or "poisson", "quasipoisson", "gamma", "gaussian", "binomial". The
    link is the log, but the identity for "gaussian" and the logit for "binomial". "cox" is
    proportional hazards, with the interpolator's time and with its ``group`` as the person.
terms : "auto" or list of terms, default="auto"
    Covariates such as `Smooth` and `Factor`, `Autoregressive`, `Strata`, and lag terms such as
    `Ace` and `CrossBasis`. An exposure that no term names gets this regressor's own form. A list
    uses only the columns that it names. "auto" gives every remaining column a term; see
    ``terms_``. A term's settings are parameters too, such as ``terms__0__n_basis``.
offset : column name, default=None
    A column that is added on the link scale, such as log population.
theta : float, default=None
    Fixes the negative binomial dispersion, with variance mu + mu² / theta.
smoothing : float, dict or sequence, default=None
    Fixes all smoothing parameters, or those named as in ``smoothing_``.""",
    "covariance": """\
covariance : {"model", "robust"}, default="model"
    "robust" widens each interval to that of a sandwich estimate, which allows for correlation
    over 30 steps of a series, wherever that is the wider.""",
    "lag_column": """\
column : column name or list of them
    An exposure of `ExposureSplineInterpolator`. Or the columns of a wide table that hold its
    history, the most recent first; these need no interpolator.""",
    "max_lag": """\
max_lag : int, default=None
    The longest lag. None takes the model's, or all the columns of a wide table.""",
    "first_lag": """\
first_lag : int, default=0
    For a wide table, the lag of the first column that is listed. Shorter lags have no effect.""",
    "intercept": """\
intercept : bool, default=True
    For ``lag_basis``. False leaves out the constant, as in dlnm, so that the curve starts from zero
    at ``min_lag``, or at the lower of any ``bounds``. No other basis has a constant.""",
    "by_and_modifier": """\
by : column name, default=None
    A column of labels, for one effect per level. Results then take ``group=``.
modifier : column name, `Smooth`, `MovingAverage` or list of those, default=None
    What the effect changes with: numbers or dates along a straight line, or with a `Smooth` along a
    curve, so that its lags can move too. A `MovingAverage` of another exposure is a line in that
    average, unless it has a ``basis``. Results then take ``modifier=``.""",
    "modifier": """\
modifier : float, date or mapping, default=None
    For a term with ``modifier``, the value of that column; None takes its training mean. A mapping
    gives values by column, of several modifiers or of other exposures.""",
    "control_parameters": """\
n_draws : int, default=1000
    The number of posterior draws behind simultaneous bands and the minimum's interval. Takes
    effect without a new fit.
smoothing_uncertainty : "auto" or bool, default="auto"
    Whether intervals include the uncertainty of every smoothing parameter and of theta, or as
    in the paper of none. "auto" includes that of the lag terms. Takes effect without a new fit.
max_iter : int, default=200
    The most steps on the smoothing parameters, from each start.
tol : float, default=1e-5
    The fit has converged when LAML is expected to rise by less than this.
verbose : int, default=0
    If not zero, print each step.
random_state : int, RandomState or None, default=0
    Seeds the posterior draws, quantile residuals, bootstrap and any random starts.""",
    "attributes": """\
theta_ : float or None
    The negative binomial dispersion; None for other families. A huge value means Poisson.
scale_ : float
    Pearson's estimate of the scale, or 1 where the family has none.
loglik_ : float
    The log-likelihood; NaN for "quasipoisson".
edf_ : float
    The effective degrees of freedom.
aic_ : float
    The conditional AIC; NaN for "quasipoisson", which has no likelihood.
qaic_ : float
    For "quasipoisson", -2 Poisson log-likelihood + 2 ``scale_`` ``edf_``; else NaN.
laml_ : float
    The log Laplace approximate marginal likelihood, which the fit maximizes.
smoothing_ : dict
    Each penalty's smoothing parameter.
converged_ : bool
    Whether the fit converged.
n_iter_ : int
    The number of steps on the smoothing parameters, from the best start.
n_samples_fit_ : int
    The number of rows that were used.
terms_ : list
    The terms that were listed or chosen.
lag_terms_ : list
    The lag term of each exposure, whether listed or not.
autoregression_ : Autoregression or None
    ``rho`` and ``sd`` of an `Autoregressive` term.
coef_ : Series
    The coefficients, by term. Those of slopes and factors are in the data's own units.
covariance_ : DataFrame
    Their covariance. A robust one is nowhere below the model's.
exposures_ : list of str
    The names of the exposures.
step_ : str or None
    The length of one lag, such as "1 day"; None if the rows have no time.
n_features_in_ : int
    The number of columns seen in `fit`.
feature_names_in_ : ndarray of str
    Their names, if they had any.""",
    "X": """\
X : DataFrame or array of shape (n_samples, n_features)
    For `LagModel`, the raw frame. For a regressor, the output of the transformers:
    ``pipeline[:-1].transform(X)``.""",
    "y": """\
y : array-like of shape (n_samples,)
    The outcome, matched to the rows by position; NaN where it is missing. `LagModel` also
    takes the name of a column of X.""",
    "sample_weight": """\
sample_weight : array-like of shape (n_samples,), default=None
    How many rows each row stands for.""",
    "result_weight": """\
sample_weight : array-like of shape (n_samples,), default=None
    How many rows each row stands for, or for "binomial" its trials. A model that was fitted with
    weights warns without them; 1 counts each row once.""",
    "scenarios": """\
scenarios : DataFrame
    Rows with the time, each exposure that changes, any site or group, and the labels that ``by``
    and ``ensemble`` name. It needs no outcome and no covariates. Its dates may be of a calendar
    with 360 or 365 days in every year, as text or as cftime's objects.""",
    "projection_parameters": """\
reference : float, "minimum" or dict
    The counterfactual exposure, or one for each column that changes, as in `attributable`.
within : (float, float) or dict, default=None
    Count only exposures in this range, as in `attributable`: ``("minimum", None)`` is heat.
by : column name or list of them, default=None
    Give a number for each combination of these labels. "decade", "year" and "month" need no
    column. A label that repeats a time tells series apart, and histories run across any other.
    Rows whose label is missing only serve as history.
ensemble : column name, default=None
    The label of the members to average, such as climate models. The interval then covers their
    spread as well as the fit's error.
baseline : dict, default=None
    A level of some labels of ``by``, such as ``{"decade": "2010s"}``. It is subtracted from the
    others, member by member, and the intervals are those of the differences.
direction : {"backward", "forward"}, default="backward"
    "backward" gives each row its own history, so the first ``max_lag`` steps of a series do not
    count. "forward" applies the overall effect of a row's exposure to its own expected outcome.""",
    "projection": """\
DataFrame
    Indexed by ``by``, with the columns of ``attributable(by=)``. Numbers are totals over the rows.
    ``extrapolated`` is the share of each line's own number, before any baseline is subtracted,
    that is due to exposures beyond the fitted range.""",
    "labels": """\
labels : dict, default=None
    What to call columns in print: a text such as ``"Temperature (°C)"``, or a name and a unit such
    as ``("temperature", "°C")``, whose unit then follows numbers too. Both print as given.""",
    "level": """\
level : float, default=0.95
    The coverage of the intervals.""",
    "simultaneous": """\
simultaneous : bool, default=False
    Give a band that covers the whole curve at once, not point by point.""",
    "exposure": """\
exposure : str or lag term, default=None
    Which exposure; a regressor with several needs it. A term picks that one of the column's.""",
    "group": """\
group : label, default=None
    In a model with ``by``, which level. None gives them all, told apart by a first column.
    Where several terms differ in ``by``, a mapping gives a level of each.""",
    "generator_parameters": """\
exposure : array-like, default=None
    The exposure at each step, in order; None takes `synthetic_pm25`, the same on every call.
max_lag : int
    The longest lag.
family : str
    The outcome's family.
theta : float, default=8
    The dispersion, for "negbin".
scale : float, default=1
    The scale, for a family that has one.
trend : bool
    Whether to add the trend 0.5 sin(t / 150), centred.
random_state : int, SeedSequence, Generator or None, default=None
    Seeds the outcomes.""",
    "study_parameters": """\
n_jobs : int, default=None
    The number of joblib workers; `joblib.parallel_config` chooses the backend. The results
    depend on neither.
progress : bool, default=True
    Whether to show a progress bar.""",
    "estimator": """\
estimator : LagModel, regressor or Pipeline
    A fitted model.""",
    "estimators": """\
estimator : LagModel, regressor, Pipeline, or a dict of them by name
    One fitted model, or several to draw on one axis.""",
    "ax": """\
ax : Axes, default=None
    Where to draw; None makes a figure.
**line_kw
    Passed to `plot`: a ``name`` for the legend, and matplotlib's line properties.""",
    "modifiers": """\
modifier : float, list of float, or dict of them by column, default=None
    For a term with ``modifier``, the values at which to draw it; None takes its mean.""",
    "refit_display": """\
Make one with `from_estimator`, or from a table that you have and then call `plot`.

Parameters
----------
table : DataFrame
    What the model's method returned.

Attributes
----------
ax_ : Axes or ndarray of Axes
    The panel, or one for each value of the exposure.
figure_ : Figure
    Their figure.
lines_, intervals_ : list of Artist
    The estimates and their intervals.""",
    "curve_display": """\
Make one with `from_estimator`.

Parameters
----------
curves : dict of DataFrame
    By label: the grid column, ``estimate``, ``lower`` and ``upper``.
xlabel, ylabel : str
    The axis labels.
rug : array-like, default=None
    Positions to mark along the x axis.
reference : float or list of float, default=None
    The reference to mark on the x axis, or that of each curve.
reference_name : str, default=""
    What that reference is, such as "median".
notes : list of str, default=()
    Remarks to write at the top of the panel.

Attributes
----------
ax_ : Axes
    The axes.
figure_ : Figure
    Their figure.
lines_, intervals_ : list of Artist
    Each curve's estimate and interval.
rug_ : LineCollection or None
    The rug.""",
}


def shared_docs(documented: T) -> T:
    """Replace each line ``{name}`` of a docstring with the shared piece of that name."""
    if documented.__doc__:  # python -OO strips docstrings
        lines = inspect.cleandoc(documented.__doc__).splitlines()
        documented.__doc__ = "\n".join(
            _SHARED[line.strip("{}")] if line.startswith("{") else line for line in lines
        )
    return documented
