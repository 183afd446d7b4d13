"""Questions and invariants of forecasts."""

import copy

import numpy as np
import pandas as pd
from combination_questions import _draw, has_question
from numpy.testing import assert_allclose, assert_array_equal

import sklearn_acedlnm as ace
from sklearn_acedlnm import plotting

HORIZON = 2
KNOWN = ["z", "w", "m", "half", "kind", "log_size"]


def _cannot(case):
    is_series = case.family not in ("cox", "binomial") and case.adjustment != "strata"
    return case.estimator != "LagModel" or not is_series or bool(case.leads)


def _future(f):
    """Return the next rows, with the columns of the first complete ones."""
    times = np.sort(f.data["t"].unique())
    step = np.diff(times).min()
    rows = f.raw.dropna().drop_duplicates("g")
    return pd.concat([rows.assign(t=times[-1] + step * (k + 1)) for k in range(HORIZON)])


def _forecast(f, model=None):
    return (model or f.last).forecast(HORIZON, _future(f).drop(columns="x"), 50)


def _backtest(f):
    origins, known = np.sort(f.data["t"].unique())[-5:-3], [n for n in KNOWN if n in f.data]
    return ace.backtest(f.model, f.raw, f.y, HORIZON, origins, known=known, progress=False)


def _fan(f):
    if not has_question(f, "forecast"):
        raise ValueError("Only a LagModel forecasts.")
    return plotting.ForecastDisplay.from_estimator(f.model, HORIZON, future=_future(f))


RESULTS = {
    "forecast": lambda f: _forecast(f).quantiles([0.1, 0.5, 0.9])[["horizon", "value"]],
    "update": lambda f: copy.deepcopy(f.last).update(f.raw[-9:], f.y[-9:]).coef_,
}
COSTLY = {
    "ForecastDisplay": _draw(_fan),
    "BacktestDisplay": _draw(lambda f: _backtest(f).plot()),
}
REFUSALS = [([*RESULTS, *COSTLY], _cannot)]


def rows_that_were_fitted_change_no_forecast(f):
    if not _cannot(f.case):
        again = copy.deepcopy(f.last).update(f.raw[-9:], f.y[-9:])
        one, other = (_forecast(f, each).quantiles(0.5) for each in (f.last, again))
        assert_array_equal(one["t"].unique(), _future(f)["t"].unique())
        assert_allclose(
            one["value"], other["value"], 1e-3, 1.0 * f.last._results().fit.family.discrete
        )


INVARIANTS = [rows_that_were_fitted_change_no_forecast]
