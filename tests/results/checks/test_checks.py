"""Model checks: each finds its fault, names a remedy that cures it, and spares a sound fit."""

import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, sparse

import sklearn_acedlnm as ace
from helpers import FAMILIES, make_city, make_pipe, outcome_for
from sklearn_acedlnm._results.checks import lag_form, subsample
from sklearn_acedlnm._results.checks.checked_fit import CheckedFit
from sklearn_acedlnm._results.checks.suite import LEVELS
from sklearn_acedlnm.simulation import make_ace

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_acedlnm.ExtrapolationWarning")


def noise(n, rho, sd, rng):
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(0, sd, n))


def weather(n, seed=0):
    """Return a generator, dates with a seasonal temperature, and the season."""
    rng, time = np.random.default_rng(seed), np.arange(n)
    season = np.cos(2 * np.pi * time / 365.25)
    temp = 12 - 7 * season + noise(n, 0.7, 2.5, rng)
    X = pd.DataFrame({"date": pd.date_range("2000", periods=n), "time": time, "temp": temp})
    return rng, X, season


def heat_and_cold(n=1500, mean=150):
    rng, X, _ = weather(n)
    slow = signal.lfilter(np.r_[0, 0, np.ones(12)] / 12, 1, 0.03 * np.maximum(14 - X["temp"], 0))
    return X, rng.poisson(mean * np.exp(slow + 0.04 * np.maximum(X["temp"] - 18, 0)))


def fit(X, y, terms, exposure="temp", time="date", max_lag=3, model=ace.DLMRegressor, **options):
    group = options.pop("group", None)
    pipe = make_pipe(model(terms=terms, **options), exposure, time, max_lag, group=group)
    return pipe.fit(X, y)[-1]


def failures(model):
    checks = model.check()
    assert list(checks.columns) == ["check", "passed", "advice"]
    assert (checks["passed"] == (checks["advice"] == "")).all()
    return dict(checks.loc[~checks["passed"], ["check", "advice"]].to_numpy())


def remedy(advice, pattern):
    """Run the code that the advice gives."""
    return eval(re.search(pattern, advice)[0], vars(ace))


def saved(model, name):
    return next(each for each in model._results().fit.report.checks if each.name == name)


def test_the_levels_add_up_to_under_five_percent():
    assert sum(LEVELS.values()) < 0.05


def test_few_right_models_warn():
    types = ["i", "ii", "iii"]
    sets = [make_ace(500, types[k % 3], types[k // 3 % 3], random_state=k) for k in range(9)]
    assert sum(bool(failures(data.pipeline().fit(data.X, data.y)[-1])) for data in sets) == 0


@pytest.mark.parametrize("family", FAMILIES)
def test_a_right_model_passes_in_each_family(family):
    rng, X, _ = weather(600)
    y = outcome_for(family, rng.poisson(30, 600))
    assert failures(fit(X, y, [ace.Smooth("date")], family=family)) == {}


def test_a_failure_is_raised_once_with_the_first_result():
    rng, X, _ = weather(600)
    y = rng.poisson(50 * np.exp(noise(600, 0.8, 0.2, rng)))
    with warnings.catch_warnings():
        warnings.simplefilter("error", ace.ModelCheckWarning)
        model = fit(X, y, [])
        assert "autocorrelation" in failures(model)
        with pytest.warns(ace.ModelCheckWarning, match="autocorrelated") as caught:
            model.rate_ratio(15, 10)
        assert [each.filename for each in caught] == [__file__]
        model.rate_ratio(15, 10)
        assert "autocorrelated" in str(model.summary())
    with pytest.warns(ace.ModelCheckWarning):
        pickle.loads(pickle.dumps(model)).rate_ratio(15, 10)


def test_what_is_saved_does_not_depend_on_what_was_found():
    rng, X, season = weather(800)
    y = rng.poisson(50 * np.exp(0.3 * np.roll(season, 90) + noise(800, 0.8, 0.1, rng)))
    models = [fit(X, y, []), fit(X, rng.poisson(50, 800), [])]
    assert failures(models[0]) and not failures(models[1])
    first, second = (pickle.dumps(model) for model in models)
    assert len(first) == pytest.approx(len(second), abs=10)
    assert failures(pickle.loads(first)) == failures(models[0])


def test_convergence(city):
    with pytest.warns(Warning, match="did not converge"):
        model = make_pipe(ace.AceDLNMRegressor(terms=[], max_iter=1)).fit(*city)[-1]
    assert "max_iter=200" in failures(model)["convergence"]


def test_slow_correlation_that_lag_one_misses():
    rng, X, _ = weather(3000, 1)
    X["site"] = np.where(X["time"] < 1500, "a", "b")
    y = rng.poisson(100 * np.exp(noise(3000, 0.97, 0.022, rng)))
    assert np.corrcoef(y[1:], y[:-1])[0, 1] < 3 / np.sqrt(3000)
    advice = failures(fit(X, y, [], group="site"))["autocorrelation"]
    process = remedy(advice, r"Autoregressive\(.*?\)")
    assert process == ace.Autoregressive("date", "site") and "lags 1 to 30" in advice
    assert failures(fit(X, y, [process], group="site")) == {}


def test_autocorrelation_does_not_depend_on_the_order_of_the_rows():
    rng, X, _ = weather(500)
    y, order = rng.poisson(50, 500), rng.permutation(500)
    pvalues = [
        saved(fit(X.iloc[rows], y[rows], [ace.Smooth("date")]), "autocorrelation").pvalue
        for rows in (np.arange(500), order)
    ]
    assert pvalues[0] == pytest.approx(pvalues[1], rel=1e-3)


@pytest.mark.parametrize("term", [ace.Strata("site"), ace.Factor("site")])
def test_intercepts_of_short_series_neither_make_nor_hide_correlation(term):
    rng, X, _ = weather(3000)
    X["site"] = X["time"] // 15
    level = rng.normal(4, 0.5, 200)[X["site"]]
    for sd, found in ((0.0, False), (0.09, True)):
        y = rng.poisson(np.exp(level + noise(3000, 0.6, sd, rng)))
        model = fit(X, y, [term], max_lag=1, group="site", family="quasipoisson")
        assert ("autocorrelation" in failures(model)) == found


def test_overdispersion():
    rng, X, _ = weather(500)
    y = rng.negative_binomial(20, 0.4, 500)
    assert "quasipoisson" in failures(fit(X, y, [], family="poisson"))["overdispersion"]
    assert failures(fit(X, y, [], family="quasipoisson")) == {}


@pytest.mark.parametrize(
    ("term", "truth"),
    [
        (ace.Smooth("a", 6), lambda a, b: np.sin(14 * a)),
        (ace.Cyclic("a", 1, 5), lambda a, b: np.sin(2 * np.pi * a) + 0.4 * np.sin(6 * np.pi * a)),
        (ace.Tensor(["a", "b"], 4), lambda a, b: np.sin(6 * a + 5 * b)),
    ],
)
def test_a_basis_that_binds(term, truth):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.random((600, 2)), columns=["a", "b"])
    y = truth(X["a"], X["b"]) + rng.normal(0, 0.1, 600)
    model = ace.GAMRegressor(family="gaussian", terms=[term]).fit(X, y)
    larger = remedy(failures(model)["basis size"], r"(?<=Use )\w+\(.*\)")
    assert ace.GAMRegressor(family="gaussian", terms=[larger]).fit(X, y).aic_ < model.aic_ - 100


def test_a_basis_that_is_full_and_enough():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"a": rng.random(2000)})
    y = np.sin(7 * X["a"]) + rng.normal(0, 0.01, 2000)
    model = ace.GAMRegressor(family="gaussian", terms=[ace.Smooth("a", 8)]).fit(X, y)
    assert model.edf_ > 7.9 and saved(model, "basis size").pvalue < 1e-6  # but the misfit is tiny
    assert failures(model) == {}


def test_lag_weights_too_coarse_for_a_long_window():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"time": np.arange(1000), "x": rng.normal(size=1000)})
    y = rng.poisson(100 * np.exp(0.1 * (X["x"] - np.roll(X["x"], 2))))
    pipe = make_pipe(ace.DLMRegressor(terms=[]), "x", "time", 40).set_params(lags__n_basis=8)
    assert "LagIntegralTransformer(n_basis=16)" in failures(pipe.fit(X, y)[-1])["basis size"]


@pytest.mark.parametrize(("time", "period"), [("date", "year"), ("time", 365.25)])
def test_a_season_left_in_the_residuals(time, period):
    rng, X, season = weather(1200)
    X["temp"], y = rng.normal(size=1200), rng.poisson(30 * np.exp(0.1 * season))
    advice = failures(fit(X, y, [], time=time))["season"]
    cycle = remedy(advice, r"Cyclic\(.*?\)")
    assert "left in the residuals" in advice and cycle == ace.Cyclic(time, period, harmonics=2)
    assert failures(fit(X, y, [cycle], time=time)) == {}


@pytest.mark.parametrize("time", ["date", "time"])
def test_a_season_credited_to_the_exposure(time):
    rng, X, season = weather(3000)
    y, trend = rng.poisson(6 * np.exp(0.12 * season)), ace.Smooth(time, 60)
    model = fit(X, y, [trend], time=time, max_lag=21)
    advice = failures(model)["season"]
    assert f"credited to 'temp', since the penalty shrank Smooth({time})" in advice
    found = saved(model, "season").statistics
    cured = fit(X, y, [trend, remedy(advice, r"Cyclic\(.*?\)")], time=time, max_lag=21)
    ratio = cured.rate_ratio(found["value"], found["reference"]).iloc[0]
    assert ratio["lower"] < 1 < ratio["upper"] and failures(cured) == {}
    assert found["after"] == pytest.approx(ratio["estimate"], abs=0.03)


def test_a_true_effect_of_a_seasonal_exposure_passes():
    rng, X, _ = weather(3000)
    y = rng.poisson(50 * np.exp(-0.02 * X["temp"]))
    assert failures(fit(X, y, [ace.Smooth("date", 60)], max_lag=21)) == {}


@pytest.mark.parametrize("terms", [[], [ace.Autoregressive("date")]])
def test_an_effect_that_rests_on_a_few_days(terms):
    rng, X, _ = weather(700)
    X["temp"], y = rng.normal(size=700), rng.poisson(50, 700).astype(float)
    X.loc[400:402, "temp"], y[400:403] = 5.0, 110
    model = fit(X, y, terms, max_lag=0, family="poisson")
    assert "(2001-02-04, 2001-02-05, 2001-02-06)" in failures(model)["influential days"]
    found, y[400:403] = saved(model, "influential days").statistics, np.nan
    without = fit(X, y, terms, max_lag=0, family="poisson")
    ratio = without.rate_ratio(found["value"], found["reference"])["estimate"].iloc[0]
    assert abs(found["after"] - ratio) < 0.25 * abs(found["before"] - ratio)
    assert failures(without) == {}


def test_an_outlier_that_moves_nothing_passes():
    rng, X, _ = weather(700)
    X["temp"] = rng.normal(size=700)
    X.loc[400, "temp"] = 0.0
    y = rng.poisson(50 * np.exp(0.1 * X["temp"]))
    y[400] = 130
    assert "influential days" not in failures(fit(X, y, [], max_lag=0))


@pytest.mark.parametrize("term", [ace.Ace("temp", 14), ace.MovingAverage("temp", (0, 3))])
def test_a_curve_that_bends_to_the_heat_wave_of_july_1995(chicago, term):
    years = chicago[chicago["year"].between(1993, 1996)]
    model = fit(years, years["death"], [term, ace.Cyclic("date", "year")], max_lag=14)
    assert "1995-07-15, 1995-07-16" in failures(model)["influential days"]


def test_heat_and_cold_at_different_lags():
    X, y = heat_and_cold()
    advice = failures(fit(X, y, [], max_lag=14, model=ace.AceDLNMRegressor))["lag form"]
    assert remedy(advice, r"CrossBasis\(.*?\)") == ace.CrossBasis("temp", 14)
    both = remedy(advice, r"\[Ace.*\]")
    assert both == [ace.Ace("temp", 3), ace.Ace("temp", 14)]
    ratios = fit(X, y, both, max_lag=14).rate_ratio([4, 21], 16)["estimate"]
    assert np.log(ratios).tolist() == pytest.approx([0.3, 0.12], abs=0.05)


def test_lag_model_takes_the_form_that_fits():
    X, y = heat_and_cold(1000)
    model = ace.LagModel("temp", "date").fit(X, y)
    assert model.form_ == ace.CrossBasis("temp", 14) and model.form_pvalue_ < 0.001
    assert "reject one set of lag weights (" in model.form_reason_
    assert "CrossBasis, since" in str(model.summary()) and "lag form" not in failures(model)
    kept = ace.LagModel("pm", "date", max_lag=7).fit(*make_city())
    assert kept.form_pvalue_ > 0.02 and "more evidence" in kept.form_reason_


def test_a_yes_or_no_exposure_whose_effect_the_ace_reverses(chicago):
    X = chicago.assign(hot=1.0 * (chicago["temp"] > chicago["temp"].quantile(0.9)))
    terms = [ace.Smooth("date", 100), ace.Factor("dow")]
    model = fit(X, X["death"], terms, "hot", max_lag=21, model=ace.AceDLNMRegressor)
    linear = fit(X, X["death"], terms, "hot", max_lag=21).rate_ratio(1, 0).iloc[0]
    assert linear["upper"] < 1 < model.rate_ratio(1, 0)["lower"].iloc[0]
    assert "CrossBasis('hot', max_lag=21)" in failures(model)["lag form"]
    found = saved(model, "lag form").statistics
    assert found["disagreement"] < 1e-4
    assert found["cross_basis"] == pytest.approx(linear["estimate"], abs=0.02)


def test_a_curve_that_many_levels_share_is_no_fault_of_the_form():
    rng, n = np.random.default_rng(0), 6000
    X = pd.DataFrame({"time": np.arange(n), "x": rng.lognormal(2, 0.7, n)})
    X["site"] = X["time"] // 300
    y = rng.poisson(7 * signal.lfilter([0.5, 0.3, 0.2], 1, X["x"]) ** 0.3)
    model = fit(X, y, [], "x", "time", model=ace.AceDLNMRegressor, by="site", group="site")
    assert saved(model, "lag form").pvalue > 0.02


def test_score_statistic_and_shift_match_a_refit_with_the_column():
    rng, X, _ = weather(300)
    X["extra"] = X["temp"] + rng.normal(0, 3, 300)
    y = 0.2 * X["extra"] + rng.normal(size=300)
    lag = ace.DistributedLag("temp", lag_basis=ace.bases.Unconstrained())
    pipe = make_pipe(ace.DLMRegressor("gaussian", [lag]), "temp", max_lag=2)
    estimate = pipe[-1]._fit_rows(pipe[:-1].fit_transform(X), y, None)
    design, solution = estimate.design, estimate.solution
    checked = CheckedFit(design, solution, pipe[-1]._results(), robust=False)
    extension = checked.extend(X[["extra"]][2:].to_numpy(copy=True))
    columns = np.column_stack([np.ones(300), *(X["temp"].shift(k) for k in range(3)), X["extra"]])
    (small, before), (large, after) = (
        np.linalg.lstsq(columns[2:, :k], y[2:], rcond=None)[:2] for k in (4, 5)
    )
    assert extension.statistic == pytest.approx((before - after)[0] / solution.scale, rel=1e-5)
    contrasts = checked.contrasts("temp")
    shift = extension.shift(contrasts.effect)
    slope = large[1:4].sum() - small[1:].sum()
    assert shift == pytest.approx(slope * (contrasts.values - contrasts.reference), rel=1e-5)


def test_serial_correlation_is_no_evidence_against_the_form():
    pvalues = []
    for seed in range(6):
        rng, X, _ = weather(1000, seed)
        y = rng.poisson(200 * np.exp(0.01 * X["temp"] + noise(1000, 0.9, 0.1, rng)))
        model = fit(X, y, [], max_lag=14, model=ace.AceDLNMRegressor, n_starts=1)
        pvalues.append(saved(model, "lag form").pvalue)
    assert min(pvalues) > LEVELS[lag_form]


def test_a_large_table_is_checked_on_a_sample(monkeypatch):
    monkeypatch.setattr(subsample, "MOST_CHECKED_ROWS", 1000)
    rng, X, _ = weather(6000)
    X["site"] = X["time"] // 200
    y = rng.poisson(50 * np.exp(noise(6000, 0.8, 0.2, rng)))
    model = fit(X, y, [ace.RandomEffect("site")], group="site")
    assert "refit to 591 of the rows" in failures(model)["autocorrelation"]


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=8)
@given(
    st.sampled_from([12, 60]),
    st.sampled_from(FAMILIES),
    st.sampled_from([ace.Ace, ace.DistributedLag]),
    st.sampled_from([None, 1e-6, 1e6]),
    st.booleans(),
    st.integers(0, 100),
)
def test_checks_survive_small_wide_tables(n, family, form, smoothing, yes_or_no, seed):
    rng = np.random.default_rng(seed)
    lags = rng.permuted(np.tile(np.arange(n), (3, 1)), axis=1).T
    X = pd.DataFrame(1.0 * (lags % 2 if yes_or_no else lags), columns=["x0", "x1", "x2"])
    y, weight = outcome_for(family, rng.permutation(n)), rng.integers(1, 4, n)
    model = ace.AceDLNMRegressor(family, [form(list(X))], smoothing=smoothing)
    assert all("nan" not in advice for advice in failures(model.fit(X, y, weight)).values())


@pytest.mark.parametrize("latent", [[], [ace.Autoregressive("date")], [ace.Strata("month")]])
@pytest.mark.parametrize("n_cells", [10**6, 1200])
def test_a_projection_agrees_with_the_working_model(monkeypatch, latent, n_cells):
    rng, X, _ = weather(600)
    y, seen, run = rng.poisson(20 * np.exp(noise(600, 0.6, 0.3, rng))), [], lag_form.run
    monkeypatch.setattr(lag_form, "run", lambda *given: seen.append(given[0]) or run(*given))
    monkeypatch.setattr("sklearn_acedlnm._results.checks.checked_fit._BATCH_CELLS", n_cells)
    fit(X.assign(month=X["time"] // 30), y, [ace.Smooth("time"), *latent], family="quasipoisson")
    (checked,) = seen
    columns = rng.normal(size=(len(checked.rows), 5)) * (rng.random((1, 5)) + 1)
    columns[columns < 0] = 0.0
    expected = checked.working.residualize(columns)
    for given_columns in (columns, sparse.csc_array(columns)):
        response, information = checked.project(given_columns)
        np.testing.assert_allclose(information, columns.T @ expected, rtol=1e-7)
        np.testing.assert_allclose(checked.residualize(columns, response), expected, atol=1e-8)
