import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from helpers import REGRESSORS, TERMS, features, make_city, make_pipe
from sklearn_acedlnm import AceDLNMRegressor, GAMRegressor, plotting


@pytest.fixture(autouse=True)
def no_show_and_no_leftovers(monkeypatch):
    monkeypatch.setattr(plt, "show", lambda *_: pytest.fail("show was called"))
    before = dict(plt.rcParams)
    yield
    plt.close("all")
    assert {key for key, value in plt.rcParams.items() if before[key] != value} <= {"backend"}


@pytest.mark.parametrize(
    ("display", "arguments", "result"),
    [
        (plotting.LagWeightsDisplay, (), lambda m: m.lag_weights()),
        (plotting.ResponseCurveDisplay, (), lambda m: m.response_curve()),
        (plotting.RateRatioDisplay, (12, 5), lambda m: m.rate_ratio(12, 5, by_lag=True)),
        (plotting.TermDisplay, ("date",), lambda m: m.term_effect("date")),
    ],
)
def test_displays_draw_the_results_on_the_given_axes(fitted, display, arguments, result):
    _, ax = plt.subplots()
    for model in (fitted, fitted[-1]):
        shown = display.from_estimator(model, *arguments, ax=ax, color="black")
        assert shown.ax_ is ax and len(plt.get_fignums()) == 1
        assert_array_equal(shown.lines_[0].get_xdata(), result(fitted[-1]).iloc[:, 0])
        assert_array_equal(shown.lines_[0].get_ydata(), result(fitted[-1])["estimate"])


def test_several_models_share_an_axis_on_the_ace_scale(city, fitted):
    gam = make_pipe(GAMRegressor(terms=TERMS, lags=(0, 3))).fit(*city)
    shown = plotting.ResponseCurveDisplay.from_estimator({"ACE": fitted, "GAM": gam})
    assert [text.get_text() for text in shown.ax_.get_legend().get_texts()] == ["ACE", "GAM"]
    assert_allclose(shown.lines_[1].get_xdata(), 2 * gam[-1].response_curve()["ace"])


@pytest.mark.parametrize("regressor", REGRESSORS)
def test_overview_and_surface_render(city, regressor):
    name = "cost in $ and $_^"
    pipe = make_pipe(regressor(terms=TERMS), name).fit(
        city[0].rename(columns={"pm": name}), city[1]
    )
    overview = plotting.OverviewDisplay.from_estimator(pipe)
    overview.figure_.canvas.draw()
    assert len(overview.ax_) == (6 if regressor is REGRESSORS[3] else 7)
    surface = plotting.SurfaceDisplay.from_estimator(pipe)
    surface.figure_.canvas.draw()
    assert (surface.mesh_.get_array().shape, len(surface.lines_)) == ((8, 41), 5)


def test_groups_and_exposures(city):
    X, y = city
    X = X.assign(half=X.index % 2, o3=make_city(seed=1)[0]["pm"])
    pipe = make_pipe(AceDLNMRegressor(terms=[], by="half"), ["pm", "o3"]).fit(X, y)
    assert len(plotting.SustainedResponseDisplay.from_estimator(pipe, exposure="pm").lines_) == 2
    assert len(plotting.LagWeightsDisplay.from_estimator(pipe, exposure="pm").lines_) == 1
    assert len(plotting.OverviewDisplay.from_estimator(pipe).ax_) == 9
    for display in (plotting.LagWeightsDisplay, plotting.RateRatioDisplay, plotting.SurfaceDisplay):
        with pytest.raises(ValueError, match="'o3', 'pm'"):
            display.from_estimator(pipe)


def test_diagnostics_follow_time_and_not_row_order(city, fitted):
    X, y = city
    shuffled = X.sample(frac=1, random_state=0)
    shown = plotting.DiagnosticsDisplay.from_estimator(fitted, shuffled, y[shuffled.index])
    residuals = fitted[-1].residuals(features(fitted, shuffled), y[shuffled.index])
    in_order = pd.Series(residuals, shuffled.index).sort_index()
    assert_allclose(shown.autocorrelation[:3], [in_order.autocorr(k) for k in (1, 2, 3)], 0, 0.003)
    assert np.asarray(shown.scatter_.get_xdata()).dtype.kind == "M"
