"""Saved models: exact, plain, free of outcomes, and readable by every later release."""

import datetime as dt
import io
import json
import pickle
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import sklearn_acedlnm as ace
from helpers import REGRESSORS, TERMS, make_city, make_pipe, means

SAVED = Path(__file__).parent / "saved"
ROUND_TRIP = """
import sys, joblib
models, X = joblib.load(sys.argv[1])
answers = [(m.predict(X), m[-1].rate_ratio(9, 5), str(m[-1].summary())) for m in models]
joblib.dump(answers, sys.argv[1])
"""


def test_models_round_trip_exactly_in_a_new_process(city, tmp_path):
    X, y = city
    models = [make_pipe(regressor(terms=TERMS)).fit(X, y) for regressor in REGRESSORS]
    path = tmp_path / "models.joblib"
    joblib.dump((models + pickle.loads(pickle.dumps(models)), X[7:]), path)
    subprocess.run([sys.executable, "-c", ROUND_TRIP, path], check=True)
    for model, (mu, ratio, summary) in zip(2 * models, joblib.load(path), strict=True):
        assert_array_equal(mu, model.predict(X[7:]))
        assert ratio.equals(model[-1].rate_ratio(9, 5))
        assert summary == str(model[-1].summary())


@pytest.mark.parametrize("regressor", REGRESSORS)
def test_state_is_plain_and_holds_no_outcomes(city, regressor):
    X, y = city[0], city[1] + 1000
    pipe = make_pipe(regressor(terms=TERMS), series=X.assign(y=y)).fit(X, y)
    pipe[-1].summary()  # fills the cache of draws, which must not be saved
    saved, modules = pickle.dumps([step for _, step in pipe.steps]), set()

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add("numpy" if module.startswith("numpy") else module)
            return super().find_class(module, name)

    steps = Watching(io.BytesIO(saved)).load()
    assert modules == {"numpy", "sklearn_acedlnm"}
    assert y[20:23].to_numpy().tobytes() not in saved
    assert_array_equal(means(make_pipeline(*steps), X), means(pipe, X))
    assert_array_equal(means(clone(make_pipeline(*steps)).fit(X, y), X), means(pipe, X))


def test_the_size_of_a_regressor_does_not_grow_with_the_rows(fitted):
    larger = make_pipe().fit(*make_city(3000))
    assert len(pickle.dumps(larger[-1])) == pytest.approx(len(pickle.dumps(fitted[-1])), abs=50)


def test_a_newer_format_is_refused(fitted):
    state = fitted[-1].__getstate__() | {"_format_version": 99}
    with pytest.raises(ValueError, match="format 99.*Upgrade"):
        ace.AceDLNMRegressor().__setstate__(state)


def answers(steps, X):
    pipe = make_pipeline(*steps)
    ratio = pipe[-1].rate_ratio(9, 5, exposure="pm")[["estimate", "lower", "upper"]]
    trend = pipe[-1].term_effect("date", ["2001-06-01"])["upper"]
    return np.r_[pipe.predict(X), ratio.to_numpy().ravel(), trend, pipe[-1].aic_].tolist()


@pytest.mark.parametrize("name", ["ace", "gam", "dlm", "drf"])
def test_models_saved_in_format_1_open(name):
    steps = joblib.load(SAVED / "models_format1.joblib")[name]
    expected = json.loads((SAVED / "models_format1.json").read_text())
    assert_allclose(answers(steps, pd.DataFrame(expected["X"])), expected[name], 1e-7)
    assert "Rows used" in str(steps[-1].summary())
    assert all(clone(step).get_params().keys() == step.get_params().keys() for step in steps)


@pytest.mark.parametrize(
    "zone",
    [
        tz.tzoffset(None, 3600),
        tz.tzoffset("NST", -12600),
        tz.tzutc(),
        tz.tzlocal(),
        tz.gettz("America/Chicago"),
        dt.timezone(dt.timedelta(hours=1), "CET"),
        "Australia/Lord_Howe",
    ],
    ids=str,
)
def test_a_series_in_any_zone_opens(zone):
    try:
        hours = pd.date_range("2001-03-20", "2001-04-06", freq="h", tz=zone)
    except AttributeError:
        pytest.skip("an old pandas cannot use the zone files of a new dateutil")
    series = pd.DataFrame({"date": hours, "pm": np.arange(len(hours)) % 17.0})
    days = pd.DataFrame({"date": pd.date_range("2001-03-22", "2001-04-04")})
    step = ace.ExposureSplineInterpolator("pm", "date", 1, series=series).fit(days)
    loaded = pickle.loads(pickle.dumps(step))
    assert loaded.transform(days).equals(step.transform(days))
    assert clone(loaded).fit_transform(days).equals(step.transform(days))


@pytest.mark.parametrize("step", [pd.Timedelta("1D"), np.timedelta64(86400 * 10**9, "ns")])
def test_parameters_from_pandas_and_numpy_are_saved_plainly(city, step):
    model = ace.DLMRegressor(terms=[], random_state=np.random.RandomState(0))
    pipe = make_pipe(model, pd.Index(["pm"]), max_lag=pd.Series({"pm": 3}), step=step).fit(*city)
    saved = pickle.dumps([step for _, step in pipe.steps])
    assert b"pandas" not in saved and b"numpy.random" not in saved
    loaded = make_pipeline(*pickle.loads(saved))
    assert loaded[-1].rate_ratio(9, 5).equals(pipe[-1].rate_ratio(9, 5))
    assert loaded[-1].random_state.rand() == pipe[-1].random_state.rand()
    assert_array_equal(means(clone(loaded).fit(*city), city[0]), means(pipe, city[0]))


def test_week_codes_that_the_first_release_took_for_numbers_stay_so():
    X = pd.DataFrame({"week": np.r_[0:52, 100:152], "pm": np.arange(104.0) % 7})
    step = ace.ExposureSplineInterpolator("pm", "week", 2).fit(X)
    state, old = step.__getstate__(), ace.ExposureSplineInterpolator()
    del state["_timeline"]["layout"], state["_timeline"]["parts"]
    state["_grid"]["origin"] = state["_sampling"]["origin"] = 200101.0
    old.__setstate__(state | {"_format_version": 1})
    found = old.transform(X.assign(week=X["week"] + 200101))
    assert found.iloc[:, :8].equals(step.transform(X).iloc[:, :8])
