"""Series as they come: each untidy form gives the clean form's answer, or a clear message."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from helpers import REGRESSORS, TERMS, make_city, make_pipe, means
from sklearn_acedlnm import (
    AceDLNMRegressor,
    BridgedGapWarning,
    ExposureSplineInterpolator,
    Factor,
    LagIntegralTransformer,
    Smooth,
)


def window(X, exposure="pm", time="date", max_lag=7, **options):
    lagged = ExposureSplineInterpolator(exposure, time, max_lag, **options).fit_transform(X)
    return lagged.filter(regex=r"__(lag|edge|.*complete)").to_numpy()


def zoned(X):
    return X["date"].dt.tz_localize("America/Chicago")


FORMS = {
    "iso": lambda X: X.assign(date=X["date"].dt.strftime("%Y-%m-%d")),
    "day first": lambda X: X.assign(date=X["date"].dt.strftime("%d/%m/%Y")),
    "month first": lambda X: X.assign(date=X["date"].dt.strftime("%m/%d/%Y")),
    "integers": lambda X: X.assign(date=X["date"].dt.strftime("%Y%m%d").astype(int)),
    "date objects": lambda X: X.assign(date=X["date"].dt.date),
    "periods": lambda X: X.assign(date=X["date"].dt.to_period("D")),
    "noon": lambda X: X.assign(date=X["date"] + pd.Timedelta(hours=12)),
    "zone": lambda X: X.assign(date=zoned(X)),
    "offset text": lambda X: X.assign(date=zoned(X).map(pd.Timestamp.isoformat)),
    "index": lambda X: X.set_index("date"),
    "day numbers": lambda X: X.assign(date=np.arange(len(X))),
    "decimal years": lambda X: X.assign(date=2001 + np.arange(len(X)) / 365.25),
    "seconds": lambda X: X.assign(date=1e9 + 86400.0 * np.arange(len(X))),
    "nullable": lambda X: X.convert_dtypes(),
    "categorical": lambda X: X.astype({"dow": "category", "date": "category"}),
    "numbers as text": lambda X: X.assign(pm=X["pm"].map(repr), temp=X["temp"].map(repr)),
    "polars": lambda X: pl.DataFrame({name: column.tolist() for name, column in X.items()}),
    "repeated index": lambda X: X.set_axis(np.zeros(len(X), int)),
    "look-alike": lambda X: X.assign(temp__lag0of3=1.0, pm_lag0=2.0, pm__integral0of9x=3.0),
}


@pytest.mark.parametrize("regressor", REGRESSORS)
def test_each_form_gives_the_same_fit(city, regressor):
    X, y = city
    expected = means(make_pipe(regressor(terms=TERMS)).fit(X, y), X)
    for name, form in FORMS.items():
        untidy = form(X)
        before = untidy.clone() if name == "polars" else untidy.copy()
        pipe = make_pipe(regressor(terms=TERMS)).fit(untidy, y)
        assert_allclose(means(pipe, untidy), expected, 1e-5, err_msg=name)
        assert untidy.equals(before), name


@pytest.mark.parametrize("names", [[3, 1, 0, 7], ["the date", "pm2.5 (µg/m³)", "a__b", ("x", 1)]])
def test_awkward_column_names(city, fitted, names):
    X, y = city
    terms = [Smooth(names[0]), Smooth(names[2]), Factor(names[3])]
    renamed = X.set_axis(pd.Index(names, tupleize_cols=False), axis=1)
    pipe = make_pipe(AceDLNMRegressor(terms=terms), names[1], names[0]).fit(renamed, y)
    assert_allclose(means(pipe, renamed), means(fitted, X), 1e-6)


def test_bare_array_through_the_pipeline(city, fitted):
    X, y = city
    array = np.column_stack([X.index, X["pm"], X["temp"], X["date"].dt.day_of_week])
    pipe = make_pipe(AceDLNMRegressor(terms=[Smooth(0), Smooth(2), Factor(3)]), 1, 0)
    assert_allclose(means(pipe.fit(array, y.to_numpy()), array), means(fitted, X), 1e-5)


def test_a_name_that_we_generate_is_refused(city):
    with pytest.raises(ValueError, match="'pm__lag3of7'.*Rename"):
        window(city[0].assign(pm__lag3of7=1.0))


@given(st.integers(0, 10**6))
def test_row_order_and_index_are_kept(seed):
    X = make_city(60)[0]
    shuffled = X.sample(frac=1, random_state=seed)
    lagged = ExposureSplineInterpolator("pm", "date", 7).fit_transform(shuffled)
    assert lagged.index.equals(shuffled.index)
    assert_array_equal(lagged.sort_index().iloc[:, :13], window(X))


@pytest.mark.parametrize(
    ("freq", "step"),
    [("h", "1 hour"), ("30min", "30 minutes"), ("W", "1 week"), ("MS", "1 month"),
     ("ME", "1 month"), ("QS", "1 quarter"), ("YS", "1 year")],
)  # fmt: skip
@pytest.mark.parametrize("zone", [None, "Europe/London"])
def test_other_steps(freq, step, zone):
    X = make_city(90)[0]
    other = X.assign(date=pd.date_range("2001-03-24", periods=90, freq=freq, tz=zone))
    assert ExposureSplineInterpolator("pm", "date").fit(other).step_ == step
    assert_array_equal(window(other), window(X))
    assert_array_equal(window(other, step=step), window(X))


def test_days_stamped_in_utc_and_shown_in_a_zone(city):
    X = city[0]
    shown = X.assign(date=X["date"].dt.tz_localize("UTC").dt.tz_convert("America/Chicago"))
    assert_array_equal(window(shown), window(X))


def test_missing_values_and_absent_rows_are_bridged_alike(city):
    X, gaps = city[0], [20, 50, 51]
    with pytest.warns(
        BridgedGapWarning, match="3 missing steps of 'pm' in 2 gaps.*series="
    ) as caught:
        blank = window(X.assign(pm=X["pm"].mask(X.index.isin(gaps))))
    assert len(caught) == 1
    with pytest.warns(BridgedGapWarning):
        assert_array_equal(window(X.drop(gaps)), np.delete(blank, gaps, axis=0))
    assert blank[7:, -1].all()


def test_a_monitor_on_every_third_day(city):
    X = city[0]
    with pytest.warns(BridgedGapWarning):
        expected = window(X.assign(pm=X["pm"].where(X.index % 3 == 0)))
        assert_array_equal(window(X[::3]), expected[::3])
        assert_array_equal(window(X[["date"]], series=X[::3]), expected)
    assert expected[7:, -1].all()


def test_summers_only(city):
    X, y = city
    summer = X["date"].dt.month.isin([6, 7, 8])
    model = make_pipe().fit(X[summer], y[summer])[-1]
    assert model.n_samples_fit_ == summer.sum() - 2 * 7
    assert "14 for incomplete history of pm" in str(model.summary())


def test_hourly_series_in_a_zone_ends_each_day_at_local_midnight():
    hours = pd.date_range("2001-03-28", "2001-04-06", freq="h", tz="America/Chicago")
    series = pd.DataFrame({"date": hours, "pm": hours.day_of_year * 100.0 + hours.hour})
    days = pd.DataFrame({"date": pd.date_range("2001-03-30", "2001-04-04")})
    for rows in (days, days.assign(date=zoned(days))):
        lagged = ExposureSplineInterpolator("pm", "date", 1, series=series).fit_transform(rows)
        assert_array_equal(lagged["pm__sample0of48"], days["date"].dt.day_of_year * 100 + 23)


def test_weeks_dated_at_a_weekend_get_a_warning_and_periods_settle_it(city):
    daily = city[0]
    weekly = daily.resample("W", on="date")["pm"].mean().reset_index()  # dated by their last day
    interpolator = ExposureSplineInterpolator("pm", "date", 0, series=daily)
    with pytest.warns(UserWarning, match="Sundays.*wrong week"):
        interpolator.fit(weekly)
    lagged = interpolator.fit_transform(weekly.assign(date=weekly["date"].dt.to_period("W-SUN")))
    assert_allclose(lagged["pm__lag0of0"], weekly["pm"])


def test_missing_outcomes_and_covariates_are_left_out_and_counted(city):
    X, y = city
    X.loc[30:34, "temp"], X.loc[40, "dow"], y[50:52] = np.nan, None, np.nan
    pipe = make_pipe().fit(X, y.astype("Int64"))
    assert pipe[-1].n_samples_fit_ == 700 - 7 - 8
    left_out = pipe[-1].summary().facts["Rows left out"]
    assert "2 for missing outcome, 5 for missing temp, 1 for missing dow" in left_out
    with pytest.warns(UserWarning, match="'temp' in 5 rows, 'dow' in 1 rows"):
        assert np.isfinite(pipe.predict(X[7:])).all()


def test_history_never_crosses_groups():
    parts = [make_city(40, seed)[0].assign(site=seed // 2, age="ab"[seed % 2]) for seed in range(4)]
    long = pd.concat(parts, ignore_index=True)
    expected = np.vstack([window(part) for part in parts])
    shuffled = long.sample(frac=1, random_state=0)
    assert_array_equal(window(shuffled, group=["site", "age"]), expected[shuffled.index])
    assert_array_equal(
        window(long.drop(columns="date"), time=None, group=["site", "age"]), expected
    )
    indexed = long.set_index(["site", "age", "date"])
    assert_array_equal(window(indexed, time=None, group=["site", "age"]), expected)
    with pytest.raises(ValueError, match="duplicate times.*group="):
        window(long)


def test_row_order_warns_about_an_index_that_skips(city):
    X = city[0][["pm"]]
    assert_array_equal(window(X[100:], time=None), window(city[0][100:]))
    with pytest.warns(UserWarning, match="index skips"):
        window(X.drop(5), time=None)


def with_date(X, row, value):
    return X.assign(date=X["date"].mask(X.index == row, value))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda X: X[:12].assign(date=X["date"].dt.strftime("%d/%m/%Y")), {}, "ambiguous"),
        (lambda X: with_date(X, 9, pd.Timestamp("2202-01-10")), {}, "2202-01-10.*stray"),
        (
            lambda X: with_date(X, 0, pd.Timestamp("2001-01-01 07:00")),
            {},
            "2001-01-01 07:00.*between",
        ),
        (lambda X: with_date(X, 9, pd.NaT), {}, "'date' is missing in 1 rows"),
        (lambda X: with_date(FORMS["iso"](X), 9, "soon"), {}, "'soon'"),
        (lambda X: X.assign(date=np.r_[0:699, 1e12]), {}, "limit of 100,000,000"),
        (
            lambda X: X.assign(pm=X["pm"].astype(object).mask(X.index == 3, "<LOD")),
            {},
            "'pm'.*'<LOD'",
        ),
        (lambda X: X.assign(pm=X["pm"].mask(X.index == 3, np.inf)), {}, "'pm' contains infinity"),
        (lambda X: X.assign(pm=np.nan), {}, "'pm' is missing in every row"),
        (lambda X: X.assign(site=None), {"group": "site"}, "'site' is missing"),
        (lambda X: X, {"exposure": "pn"}, "'pn'.*not in the data"),
        (lambda X: X, {"max_lag": 10**9}, "max_lag.*0 to 2000"),
        (lambda X: X, {"max_lag": 2.5}, "max_lag"),
        (lambda X: X, {"max_lag": {"temp": 3}}, "one for each exposure"),
        (lambda X: X, {"step": "fortnight"}, "step must be"),
    ],
)
def test_bad_series_get_a_clear_error(city, change, options, message):
    with pytest.raises(ValueError, match=message):
        window(change(city[0]), **options)


def test_lag_basis_limit_and_missing_step(city):
    with pytest.raises(ValueError, match="n_basis.*4 to 200"):
        LagIntegralTransformer(10**8).fit(np.ones((3, 3)))
    with pytest.raises(ValueError, match="Put ExposureSplineInterpolator before"):
        LagIntegralTransformer().fit(city[0])


def test_series_says_when_it_overrides_the_rows(city):
    X = city[0]
    with pytest.warns(UserWarning, match="700 rows, 'pm' in X is not what series holds"):
        assert_array_equal(window(X.assign(pm=X["pm"] + 1), series=X), window(X))


@pytest.mark.parametrize("per_step", [1, 7])
def test_leads_are_the_later_rows_lag_zero(per_step):
    record = pd.DataFrame({"date": pd.date_range("2001", periods=140), "x": np.arange(140.0) ** 2})
    rows = record[["date"]][::per_step]
    plain = ExposureSplineInterpolator("x", "date", 1, series=record).fit_transform(rows)
    led = ExposureSplineInterpolator("x", "date", 1, series=record, max_lead=2).fit_transform(rows)
    pd.testing.assert_frame_equal(led[plain.columns], plain)
    for lead in (1, 2):
        np.testing.assert_allclose(led[f"x__lead{lead}of2"], plain["x__lag0of1"].shift(-lead))
