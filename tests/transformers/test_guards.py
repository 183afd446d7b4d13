"""Leaks of the outcome, changed lag columns, failed fits, and other containers."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.preprocessing import MaxAbsScaler, MinMaxScaler, RobustScaler, StandardScaler

from helpers import make_city, make_pipe
from sklearn_acedlnm import DLMRegressor, ExposureSplineInterpolator, LagIntegralTransformer, Linear
from sklearn_acedlnm._frame.exposure import find_lag_columns, read_lag_columns
from sklearn_acedlnm._frame.table import as_table

COPIES = [
    lambda y: y.shift(1),
    lambda y: y.shift(3),
    lambda y: np.log(y.shift(1) + 1),
    lambda y: -((y.shift(2) / 10) ** 3),
    lambda y: y.shift(1) / np.linspace(1e5, 1.2e5, len(y)),
    lambda y: y.shift(1).rolling(7).mean(),
    lambda y: np.log(y.shift(1).rolling(28).sum()),
    lambda y: y.shift(1).ewm(span=5).mean(),
    lambda y: y.shift(1).diff(),
]


@pytest.mark.parametrize("copy", COPIES)
def test_an_exposure_made_from_past_outcomes_needs_causal(copy):
    y = pd.Series(np.random.default_rng(0).poisson(30, 300).astype(float))
    X = pd.DataFrame({"t": np.arange(300), "x": copy(y)}).sample(frac=1, random_state=0)
    for series in (None, X):
        with pytest.warns(UserWarning, match="'x' is made from the outcome.*causal=True"):
            ExposureSplineInterpolator("x", "t", 3, series=series).fit(X, y[X.index])
    ExposureSplineInterpolator("x", "t", 3, causal=True).fit(X, y[X.index])


def test_a_strong_cause_is_not_taken_for_a_leak(city):
    X, y = city
    interpolator = ExposureSplineInterpolator("pm", "date")
    interpolator.fit(X, y)
    interpolator.fit(X, X["pm"].rolling(3).mean())
    interpolator.fit(X, X["pm"] + np.random.default_rng(0).normal(0, 0.01, len(X)))


def verify(lagged):
    table = as_table(lagged, "X")
    (columns,) = find_lag_columns(table.names)
    read_lag_columns(table, columns)


def windows(integrals, **options):
    X = make_city(200)[0]
    lagged = ExposureSplineInterpolator("pm", "date", 5, **options).fit_transform(X)
    return LagIntegralTransformer().fit_transform(lagged) if integrals else lagged


SCALERS = [MinMaxScaler, MaxAbsScaler, RobustScaler, StandardScaler]


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("integrals", [False, True])
def test_changed_lag_columns_are_refused(integrals, causal):
    lagged = windows(integrals, causal=causal)
    changes = [*(scaler().fit_transform for scaler in SCALERS), lambda part: part + 3]
    for pattern in ("__(lag|edge|integral)", "__lag", "__lag2"):
        for change in changes:
            changed, part = lagged.copy(), lagged.filter(regex=pattern)
            changed[part.columns] = change(part)
            for rows in (changed, changed.sample(frac=1, random_state=0)):
                with pytest.raises(ValueError, match="changed, as by a scaler"):
                    verify(rows)


@pytest.mark.parametrize("integrals", [False, True])
def test_any_rows_of_unchanged_columns_pass(integrals):
    lagged = windows(integrals).drop(columns=["date", "dow"])
    shuffled = lagged.sample(frac=1, random_state=0).reset_index(drop=True)
    for rows in (lagged[::2], lagged[::-1], lagged[:3], shuffled, lagged.astype("float32")):
        verify(rows)
    verify(lagged.add_prefix("remainder__"))


@pytest.mark.parametrize(
    "rename",
    [
        str.upper,
        lambda name: name + "_scaled",
        lambda name: name.replace("__", "_"),
        {"pm__lag1of5": "pm__lag2of5", "pm__lag2of5": "pm__lag1of5"},
    ],
)
def test_renamed_lag_columns_are_refused(rename):
    with pytest.raises(ValueError, match="renamed|changed"):
        verify(windows(False).rename(columns=rename))


@pytest.fixture
def pipe():
    return make_pipe(DLMRegressor("poisson", [Linear("temp")]))


def test_a_failed_refit_leaves_no_mix_of_old_and_new(city, pipe, monkeypatch):
    X, y = city

    def interrupt(*_):
        raise KeyboardInterrupt

    for step, method in [(0, "_observe"), (0, "_window"), (1, None)]:
        pipe.set_params(lags__n_basis=20).fit(X, y)
        with monkeypatch.context() as patch, pytest.raises((KeyboardInterrupt, ValueError)):
            if method:
                patch.setattr(ExposureSplineInterpolator, method, interrupt)
            pipe.set_params(lags__n_basis=1).fit(X[100:], y[100:])
        assert vars(pipe[step]).keys() == pipe[step].get_params().keys()
        with pytest.raises(NotFittedError):
            pipe.predict(X[7:])


@pytest.mark.parametrize("container", ["pandas", "polars"])
def test_an_unused_column_may_be_absent_under_set_output(city, pipe, container):
    X, y = city
    expected = pipe.fit(X, y).predict(X[7:])
    pipe.set_output(transform=container).fit(X, y)
    assert_allclose(pipe.predict(X[7:].drop(columns="dow")), expected)
    with pytest.raises(ValueError, match="'temp'"):
        pipe.predict(X[7:].drop(columns="temp"))


@pytest.mark.parametrize("kind", [pa.date32(), pa.timestamp("s", "Asia/Tokyo"), pa.string()])
def test_arrow_tables_go_in(city, pipe, kind):
    X, y = city
    expected = pipe.fit(X, y).predict(X[7:])
    table = pa.Table.from_pandas(X)
    table = table.set_column(0, "date", table["date"].cast(kind))
    for arrow in (table, table.to_pandas(types_mapper=pd.ArrowDtype)):
        assert_array_equal(pipe.fit(arrow, pa.array(y)).predict(arrow[7:]), expected)
