"""What a fit must deliver, whatever the data, and what it refuses."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from joblib import Parallel, delayed
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics import d2_tweedie_score
from threadpoolctl import threadpool_info, threadpool_limits

from helpers import (
    FAMILIES,
    REGRESSORS,
    TERMS,
    features,
    make_city,
    make_pipe,
    means,
    outcome_for,
    rms,
)
from sklearn_acedlnm import (
    AceDLNMRegressor,
    Cyclic,
    DLMRegressor,
    Factor,
    GAMRegressor,
    Linear,
    RandomEffect,
    Smooth,
)
from sklearn_acedlnm._common.threads import available_threads, serial_blas
from sklearn_acedlnm.simulation import make_ace, make_fixed_average, run_study, summarize

TIME = [Smooth("time")]


@settings(max_examples=10)
@given(seed=st.integers(0, 10**6), sign=st.sampled_from([1, -1]))
def test_weights_have_unit_norm_and_a_positive_integral(seed, sign):
    X, y = make_city(300, seed)
    model = make_pipe().fit(X.assign(pm=sign * X["pm"]), y)[-1]
    lags, w = model.lag_weights(np.linspace(0, 8, 2001)).to_numpy().T[:2]
    assert integrate.simpson(w**2, x=lags) == pytest.approx(1, abs=1e-8)
    assert integrate.simpson(w, x=lags) > 0


@pytest.mark.parametrize("regressor", REGRESSORS)
def test_units_origin_and_row_order_change_nothing(city, regressor):
    X, y = city
    expected = means(make_pipe(regressor(terms=TERMS)).fit(X, y), X)
    assert_array_equal(means(make_pipe(regressor(terms=TERMS)).fit(X, y), X), expected)
    order = np.random.default_rng(0).permutation(len(X))
    for scale, shift in [(1.8, 32), (1, 273.15), (1e-9, 0), (1e6, -5e7)]:
        other = X.assign(pm=scale * X["pm"] + shift, temp=X["temp"] / scale).iloc[order]
        pipe = make_pipe(regressor(terms=TERMS)).fit(other, y.iloc[order])
        assert_allclose(means(pipe, other), expected[order], 1e-5)


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_recovers_the_truth_with_about_nominal_coverage(family):
    def generator(random_state):
        # A binary outcome says far less, so it needs more rows and a larger effect.
        n, size, level = (4000, 2.5, 0.0) if family == "binomial" else (1500, 0.5, 2.5)
        scale = {"quasipoisson": 2.0, "gamma": 0.1, "gaussian": 0.2}.get(family, 1.0)
        return make_ace(
            n, "ii", lambda e: level + size * np.sin(e / 6), family=family, scale=scale,
            random_state=random_state,
        )  # fmt: skip

    table = summarize(run_study(generator, n_replicates=20, progress=False)).loc["model"]
    assert table["n_unconverged"].sum() == table["n_failed"].sum() == 0
    assert table.loc[["w", "f", "effect"], "coverage"].between(0.9, 0.995).all(), table
    assert table.loc["w", "rmse"] < 0.03


def test_ace_is_close_to_the_dlm_when_f_is_linear():
    data = make_ace(f="iii", random_state=0)
    ace, dlm = (
        np.log(means(data.pipeline(each(terms=TIME)).fit(data.X, data.y), data.X))
        for each in (AceDLNMRegressor, DLMRegressor)
    )
    assert rms(ace - dlm) < 0.3 * rms(dlm - data.truth["eta"])


def test_ace_is_close_to_the_gam_that_knows_the_window():
    data = make_fixed_average(lags=(0, 7), random_state=0)
    models = [AceDLNMRegressor(), GAMRegressor(lags=(0, 7)), GAMRegressor()]
    ace, right, wrong = (
        rms(np.log(means(data.pipeline(m).fit(data.X, data.y), data.X)) - data.truth["eta"])
        for m in models
    )
    assert ace < 1.6 * right < wrong / 3


def test_no_association_ends_flat_and_says_that_w_means_nothing(city):
    X, noted, covered = city[0], 0, 0
    for seed in range(20):
        model = make_pipe().fit(X, np.random.default_rng(seed).poisson(20, 700))[-1]
        noted += "w(pm) is uninformative" in str(model.summary())
        covered += np.prod(model.rate_ratio(10, 5)[["lower", "upper"]].to_numpy() - 1) < 0
        assert model.converged_
    assert noted >= 14
    assert covered >= 17


def test_theta_and_lambda_may_be_infinite():
    data = make_ace(f="iii", family="poisson", random_state=1)
    y = np.rint(np.exp(data.truth["eta"]))  # less spread than Poisson
    negbin, poisson = (
        data.pipeline(AceDLNMRegressor(family, TIME)).fit(data.X, y)[-1] for family in FAMILIES[:2]
    )
    assert negbin.theta_ > 1e6
    assert negbin.loglik_ == pytest.approx(poisson.loglik_, abs=1e-2)
    assert negbin.summary().terms.loc["f(exposure)", "edf"] == pytest.approx(1, abs=0.01)


def test_weights_count_as_repeated_rows(city):
    X, y = city
    lagged, weight = make_pipe()[:-1].fit_transform(X), X.index % 3
    rows = X.index.repeat(weight)
    weighted = AceDLNMRegressor(terms=TERMS).fit(lagged, y, weight)
    repeated = AceDLNMRegressor(terms=TERMS).fit(lagged.iloc[rows], y[rows])
    assert weighted.laml_ == pytest.approx(repeated.laml_, abs=1e-5)
    assert_allclose(weighted.predict(lagged[7:]), repeated.predict(lagged[7:]), 1e-5)


def test_offset_is_on_the_link_scale(city, fitted):
    X, y = city
    pipe = make_pipe(AceDLNMRegressor(offset="log_pop")).fit(X.assign(log_pop=12.0), y)
    assert pipe[-1].terms_ == TERMS
    assert_allclose(means(pipe, X.assign(log_pop=12 + np.log(2))), 2 * means(fitted, X), 1e-5)


def test_fixed_parameters_reproduce_the_fit(city, fitted):
    free = fitted[-1]
    model = AceDLNMRegressor(terms=TERMS, theta=free.theta_, smoothing=free.smoothing_)
    assert_allclose(means(make_pipe(model).fit(*city), city[0]), means(fitted, city[0]), 1e-4)
    stiff = make_pipe(AceDLNMRegressor(terms=TERMS, smoothing={"f(pm)": 1e12})).fit(*city)[-1]
    assert stiff.smoothing_["f(pm)"] == pytest.approx(1e12)
    assert stiff.summary().terms.loc["f(pm)", "edf"] == pytest.approx(1, abs=1e-3)


def test_unpenalized_terms_equal_a_glm(city):
    X, y = city
    model = GAMRegressor("poisson", [Linear("temp"), Factor("dow")]).fit(X, y)
    design = pd.get_dummies(X[["temp", "dow"]], drop_first=True)
    glm = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-12).fit(design, y)
    assert_allclose(model.predict(X), glm.predict(design), 1e-6)
    assert_allclose(model.summary().coefficients["estimate"][1:], glm.coef_, 0, 1e-6)
    assert model.aic_ == pytest.approx(-2 * stats.poisson(glm.predict(design)).logpmf(y).sum() + 16)
    assert GAMRegressor(terms=[Smooth("temp", 7, penalized=False)]).fit(X, y).edf_ == pytest.approx(
        7, abs=1e-4
    )


@pytest.mark.parametrize("n_levels", [12, 80])
def test_random_effect_equals_the_balanced_closed_form(n_levels):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(n_levels, 1)) + rng.normal(size=(n_levels, 6))
    X = pd.DataFrame({"site": np.arange(n_levels).repeat(6)})
    model = GAMRegressor("gaussian", [RandomEffect("site")], tol=1e-9).fit(X, y.ravel())
    within, between = y.var(axis=1, ddof=1).mean(), 6 * y.mean(axis=1).var(ddof=1)
    expected = (1 - within / between) * (y.mean(axis=1) - y.mean())
    assert_allclose(model.term_effect("site")["estimate"], expected, 0, 1e-4)


def test_time_stays_level_and_other_smooths_go_on_linearly(city):
    X, y = city
    X = X.assign(day=X.index * 24.0).drop(columns="date").sample(frac=1, random_state=0)
    model = make_pipe(AceDLNMRegressor(terms=[Smooth("day"), Smooth("temp")]), time="day").fit(
        X, y[X.index]
    )[-1]
    # One at a time, since BLAS may round equal rows of one product differently.
    assert (
        np.ptp([model.term_effect("day", [day])["estimate"] for day in (699 * 24, 1e5, 1e6)]) == 0
    )
    steps = np.diff(model.term_effect("temp", [100, 200, 300])["estimate"])
    assert steps[0] == pytest.approx(steps[1]) and steps[0] != 0


def test_cyclic_terms_repeat(city):
    X, y = city
    model = GAMRegressor(terms=[Cyclic("date", "year"), Cyclic("temp", 12)]).fit(X, y)
    dates = pd.Timestamp("2001-05-01") + pd.to_timedelta([0, 3652.425], "D")
    assert np.ptp(model.term_effect("date", dates)["estimate"]) < 1e-9
    assert np.ptp(model.term_effect("temp", [1, 13, -11])["estimate"]) < 1e-9


def test_auto_terms(city):
    X, y = city
    X = X.assign(flag=X.index % 5 == 0, same=1, ward=(X.index % 31).map("w{}".format))
    model = make_pipe(AceDLNMRegressor()).fit(X, y)[-1]
    assert model.terms_ == [*TERMS, Linear("flag"), RandomEffect("ward")]
    assert "'same' is constant" in str(model.summary())


def test_collinear_terms_fit_and_warn(city, fitted):
    X, y = city
    X = X.assign(copy=2 * X["temp"])
    with pytest.warns(UserWarning, match="Smooth.temp.*Linear.copy.*collinear"):
        pipe = make_pipe(AceDLNMRegressor(terms=[*TERMS, Linear("copy")])).fit(X, y)
    assert pipe[-1].edf_ == pytest.approx(fitted[-1].edf_, abs=0.05)
    assert_allclose(means(pipe, X), means(fitted, X), 1e-3)


@pytest.mark.parametrize("family", FAMILIES)
def test_score_and_likelihood(city, family):
    X, y = city[0], outcome_for(family, city[1])
    pipe = make_pipe(GAMRegressor(family, TERMS)).fit(X, y)
    if family != "binomial":
        power = {"gaussian": 0, "gamma": 2}.get(family, 1)
        assert pipe.score(X, y) == pytest.approx(
            d2_tweedie_score(y[7:], means(pipe, X)[7:], power=power)
        )
    total = 693 * pipe[-1].log_likelihood(features(pipe, X), y)
    assert total == pytest.approx(pipe[-1].loglik_, nan_ok=True)
    assert np.isnan(pipe[-1].aic_) == (family == "quasipoisson")


def test_threads_change_nothing_and_are_given_back():
    X, y = make_city(32_000)
    before = threadpool_info()
    results = Parallel(2, backend="threading")(
        delayed(make_pipe().fit)(*make_city()) for _ in range(4)
    )
    assert len({pipe[-1].laml_ for pipe in results}) == 1
    assert threadpool_info() == before
    with serial_blas():
        alone = available_threads()
        with serial_blas():  # as in a fit, whose solver enters again
            assert available_threads() == alone
    both = make_pipe().fit(X, y)[-1]
    with threadpool_limits(1):
        assert make_pipe().fit(X, y)[-1].laml_ == pytest.approx(both.laml_, abs=1e-7)


def test_blas_is_given_back_when_the_first_user_leaves_first():
    before, second = threadpool_info(), serial_blas()
    with ThreadPoolExecutor(1) as pool:
        with serial_blas():
            pool.submit(second.__enter__).result()
        pool.submit(second.__exit__, None, None, None).result()
        assert threadpool_info() == before

        def limits():
            with serial_blas():
                return {
                    each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"
                }

        assert pool.submit(limits).result() == limits() == {1}


def test_an_unconverged_fit_says_so(city, capsys):
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        model = make_pipe(AceDLNMRegressor(terms=TERMS, max_iter=1, verbose=1)).fit(*city)[-1]
    assert not model.converged_
    assert "did not converge" in str(model.summary())
    assert "step 1: LAML" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("model", "change", "message"),
    [
        (AceDLNMRegressor("nb"), None, "family must be one of 'negbin'"),
        (AceDLNMRegressor(terms=[Smooth("tmp")]), None, "'tmp'.*Did you mean 'temp'"),
        (AceDLNMRegressor(terms=[Smooth("pm")]), None, "names the exposure"),
        (AceDLNMRegressor(terms=["temp"]), None, "terms must be"),
        (AceDLNMRegressor(terms=[Smooth("dow")]), None, "'dow' must hold numbers.*Factor"),
        (AceDLNMRegressor(terms=[Smooth("temp", 10**7)]), None, "n_basis.*4 to 1000"),
        (AceDLNMRegressor(terms=[Cyclic("temp", "year")]), None, "period"),
        (AceDLNMRegressor(offset="pop"), None, "offset names the column 'pop'"),
        (AceDLNMRegressor(laml="reml"), None, "laml must be"),
        (AceDLNMRegressor(ace_bounds=(5, 1)), None, "ace_bounds"),
        (AceDLNMRegressor(n_starts=0), None, "n_starts"),
        (AceDLNMRegressor("poisson", theta=3), None, "theta belongs"),
        (AceDLNMRegressor(smoothing={"f": 1}), None, r"penalties are 'w\(pm\)'"),
        (GAMRegressor(lags=(0, 8)), None, "max_lag=7"),
        (GAMRegressor(weights=np.ones(9)), None, "at most 8"),
        (AceDLNMRegressor(), lambda X, y: (X, -y), "negative values"),
        (AceDLNMRegressor("binomial"), None, "needs 0 or 1"),
        (AceDLNMRegressor(), lambda X, y: (X, 0 * y), "y is 0 in every"),
        (AceDLNMRegressor(), lambda X, y: (X, "deaths"), "values, not a name"),
        (AceDLNMRegressor(), lambda X, y: (X["pm"], y), "to_frame"),
        (AceDLNMRegressor(), lambda X, y: (X.assign(pm="1,5"), y), "decimal commas"),
        (None, lambda X, y: (X.assign(temp=np.nan), y), "missing temp. Fill in"),
        (AceDLNMRegressor(), lambda X, y: (X, y[1:]), "700 rows and y has 699"),
        (AceDLNMRegressor(), lambda X, y: (X.assign(pm=3.3), y), "'pm' is constant"),
        (
            AceDLNMRegressor(),
            lambda X, y: (X[:25], y[:25]),
            "Too few rows: 18 samples.*7 for incomplete",
        ),
        (AceDLNMRegressor(), lambda X, y: (X[:5], y[:5]), "Too few rows: 0 samples"),
        (AceDLNMRegressor(), lambda X, y: (X.assign(deaths=y), y), "'deaths' is a copy of y"),
    ],
)
def test_bad_input_gets_a_clear_error(city, model, change, message):
    with pytest.raises(ValueError, match=message):
        make_pipe(model).fit(*(change(*city) if change else city))


def test_missing_steps_and_unseen_levels_are_named(city, fitted):
    X, y = city
    with pytest.raises(
        ValueError, match="Put ExposureSplineInterpolator and LagIntegralTransformer"
    ):
        AceDLNMRegressor().fit(X, y)
    with pytest.raises(ValueError, match="Put LagIntegralTransformer"):
        make_pipe().set_params(lags="passthrough").fit(X, y)
    with pytest.raises(ValueError, match="no lag columns"):
        GAMRegressor(lags=(0, 7)).fit(X, y)
    with pytest.raises(ValueError, match="'dow' has levels that fit never saw: 'Funday'"):
        fitted.predict(X.assign(dow="Funday"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X, y: (X[::-1], y), "same index in different orders"),
        (lambda X, y: (X.assign(pm=X["pm"].mask(X.index % 99 == 9, -999)), y), "'pm' holds -999"),
    ],
)
def test_likely_slips_get_a_warning(city, change, message):
    with pytest.warns(UserWarning, match=message):
        make_pipe().fit(*change(*city))


def test_slips_around_the_pipeline_are_named(city, fitted):
    X, y = city
    with pytest.raises(ValueError, match=r"pass pipeline\[:-1\].transform"):
        fitted[-1].attributable(X, y, 5)
    with pytest.raises(ValueError, match="lag columns have been changed"):
        AceDLNMRegressor().fit(features(fitted, X).select_dtypes("number") / 2, y)
    with pytest.raises(ValueError, match="log of a population"):
        make_pipe(AceDLNMRegressor(offset="pop")).fit(X.assign(pop=1e5 + 10 * X.index), y)
    narrow = make_pipe(AceDLNMRegressor(terms=TERMS, ace_bounds=(0, 10))).fit(X, y)
    assert any("outside ace_bounds" in note for note in narrow[-1].summary().warnings)


def test_rates_passed_as_counts_get_a_warning(city):
    with pytest.warns(UserWarning, match="not whole numbers"):
        make_pipe().fit(city[0], city[1] / 7)
