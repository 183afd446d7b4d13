"""Rows that are absent, repeated or without their time, and remedies that fit the cause."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose

from sklearn_acedlnm import (
    Autoregressive,
    Cyclic,
    DistributedLag,
    ExposureSplineInterpolator,
    Factor,
    GAMRegressor,
    LagModel,
    Linear,
    Smooth,
    Strata,
)
from sklearn_acedlnm._frame.table import memory
from sklearn_acedlnm._terms.covariates.covariate import Covariate
from sklearn_acedlnm._terms.curves.spline import SplineBasis
from sklearn_acedlnm.bases import NaturalSpline
from sklearn_acedlnm.exceptions import BridgedGapWarning
from sklearn_acedlnm.reshape import referent_days

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_acedlnm.exceptions.ModelCheckWarning")


@pytest.fixture(scope="module")
def data():
    rng, dates = np.random.default_rng(0), pd.date_range("2011", periods=750)
    counts = {"y": rng.poisson(12, 750), "rare": rng.poisson(0.8, 750)}
    return pd.DataFrame({"date": dates, "x": rng.normal(size=750), **counts})


def model(**settings):
    return LagModel(DistributedLag("x", 3), "date", **{"family": "poisson"} | settings)


def test_counts_without_their_zeros(data):
    with pytest.warns(UserWarning, match=f"never 0, and {(data['rare'] == 0).sum()} steps"):
        model(adjust=None).fit(data, data["rare"].replace(0, np.nan))
    with pytest.warns(UserWarning, match="never 0.*count_cases"):
        model(adjust=None, series=data, family="quasipoisson").fit(data.query("rare > 0"), "rare")
    model(adjust=None).fit(data, data["rare"] + 1)  # no step is absent


def test_repeated_dates(data):
    cases = data.loc[data.index.repeat(data["rare"])].assign(y=1)
    for series in (None, data):
        with pytest.raises(ValueError, match="list of cases.*count_cases"):
            model(series=series).fit(cases, "y")
    twice = pd.concat([data.assign(part="a"), data[700:].assign(part="b")], ignore_index=True)
    for family in ("poisson", "gaussian"):
        with pytest.warns(UserWarning, match="50 rows repeat the time"):
            model(series=data, adjust=None, family=family).fit(twice, "y")
    for term in (Factor("part"), Strata("part")):
        model(series=data, adjust=None, terms=[term]).fit(twice, "y")


def test_a_merge_loses_the_time(data):
    long = data.melt(["date", "x"], ["y", "rare"], "cause", "n")
    lags = ExposureSplineInterpolator("x", "date", 3, group="cause").fit_transform(long)
    merged = lags.merge(pd.DataFrame({"cause": ["y", "rare"]}), how="left")
    regressor = GAMRegressor("poisson", [Factor("cause")], covariance="robust")
    right = regressor.fit(lags, long["n"]).rate_ratio(1, 0)
    for lost in (merged, lags.drop(columns="date")):
        with pytest.warns(UserWarning, match="time and the series.*have been lost"):
            regressor.fit(lost, long["n"])
    process = Autoregressive("date", "cause")
    GAMRegressor("poisson", [Factor("cause"), process], covariance="robust").fit(merged, long["n"])
    merged.attrs = lags.attrs
    assert_allclose(regressor.fit(merged, long["n"]).rate_ratio(1, 0), right)


def test_polars_output_changes_nothing(data):
    pytest.importorskip("polars")
    shuffled = data.assign(date=np.arange(750)).sample(frac=1, random_state=0)
    right = model(adjust=None).fit(shuffled, "y").rate_ratio(per=1)
    with sklearn.config_context(transform_output="polars"):
        assert_allclose(model(adjust=None).fit(shuffled, "y").rate_ratio(per=1), right)


def test_the_exposure_records_what_was_bridged(data):
    holes = data.assign(x=data["x"].mask(data.index.isin([50, 90, 91, 200, 201, 202])))
    with pytest.warns(BridgedGapWarning):
        fit = model(adjust=None).fit(holes, "y")._results().fit
    assert fit.exposure_terms[0].exposure.n_bridged == 3


@pytest.mark.parametrize("closed", [["Sunday"], ["Monday"], ["Saturday", "Sunday"]])
def test_a_closed_clinic(data, closed):
    is_closed = data["date"].dt.day_name().isin(closed)
    with pytest.warns(UserWarning, match=f"weekday of 'date' is '{closed[0]}'.*NaN") as caught:
        zeros = model().fit(data, data["y"].mask(is_closed, 0))
    assert len(caught) == 1
    remedied = model().fit(data, data["y"].mask(is_closed))
    assert_allclose(zeros.rate_ratio(1, 0), remedied.rate_ratio(1, 0), rtol=2e-3)
    with pytest.raises(ValueError, match="Leave out those rows"):
        remedied.predict(data[9:])


def test_remedies(data, monkeypatch):
    for y in (["y", "rare"], data[["y", "rare"]]):
        with pytest.raises(ValueError, match="one outcome.*melt"):
            model().fit(data, y)
    for x in (pd.qcut(data["x"], 3), np.where(data["x"] > 0, "high", "low")):
        with pytest.raises(ValueError, match="in categories.*Steps.*indicator"):
            model().fit(data.assign(x=x), "y")
    with pytest.raises(ValueError, match="Too few rows.*adjust=None") as short:
        model().fit(data[:25], "y")
    assert "Factor" not in str(short.value)
    model(adjust=None).fit(data[:25], "y")
    with pytest.warns(UserWarning, match=r"determine 'Linear\(weekend\)':.*holds its effect"):
        model(terms=[Linear("weekend")]).fit(
            data.assign(weekend=data["date"].dt.day_of_week > 4), "y"
        )
    monkeypatch.setattr(memory, "available_bytes", lambda: 1e8)
    hours = pd.DataFrame({"x": np.arange(5000.0)})
    with pytest.raises(ValueError, match="GB of memory.*max_lag"):
        ExposureSplineInterpolator("x", max_lag=2000).fit(hours)


@pytest.mark.parametrize("end", ["first", "last"])
@pytest.mark.parametrize("settings", [{}, {"step": "week"}, {"series": True}])
def test_a_short_week_at_either_end(data, end, settings):
    rows = [0, *range(3, 700, 7)] if end == "first" else [*range(3, 700, 7), 699]
    settings = {"series": data} if "series" in settings else settings
    with pytest.raises(
        ValueError, match=f"{data['date'][0 if end == 'first' else 699]}.*{end} row"
    ):
        model(**settings).fit(data.iloc[rows], "y")


@pytest.mark.parametrize(
    ("terms", "needed"),
    [
        ([Smooth("doy", basis=NaturalSpline(df=3), by="year")], False),
        ([Smooth("doy"), Factor("year")], False),
        ([Smooth("count")], False),
        ([Smooth("doy")], True),
    ],
)
def test_a_modifier_gets_a_slope_only_if_no_term_holds_it(data, terms, needed):
    dates = data["date"].dt
    data = data.assign(doy=dates.day_of_year, year=dates.year, count=data.index)[:731]
    term = DistributedLag("x", 3, modifier="date")
    fitted = LagModel(term, "date", terms=terms, adjust=None, family="poisson").fit(data, "y")
    assert (Linear("date") in fitted.terms_) == needed


@dataclass(frozen=True, repr=False)
class OwnCurve(Covariate):
    column: str
    period: float | None = None

    def _basis(self, inputs, sample, offered):
        seconds = inputs[0].read(sample.rows)
        if self.period is None:
            return SplineBasis.learn(seconds, sample.weight, 6, "level")
        return SplineBasis.learn(seconds, sample.weight, 8, "periodic", self.period * 86400)


@pytest.mark.parametrize(("period", "kept"), [(None, Cyclic), (365.25, Smooth)])
def test_a_term_of_the_users_making_replaces_its_twin(data, period, kept):
    terms = model(terms=[OwnCurve("date", period)]).fit(data, "y").terms_
    assert list(map(type, terms)) == [OwnCurve, kept, Factor, Autoregressive]


def test_a_series_too_short_for_its_automatic_terms(data):
    sites = pd.concat([data.assign(site="a"), data[:5].assign(site="b")], ignore_index=True)
    with pytest.warns(UserWarning, match="added for you.*very short.*leave out that series"):
        model(group="site").fit(sites, "y")


def test_slips_in_a_case_crossover_are_named(data):
    days = referent_days(data.loc[data.index[40:300].repeat(2), ["date"]], "date")
    settings, strata = {"series": data, "adjust": None}, [Strata("stratum")]
    with pytest.warns(UserWarning, match=r'own referents.*Strata\("stratum"\)'):
        model(family="binomial", **settings).fit(days, "case")
    with pytest.raises(ValueError, match='yes or no family="binomial"'):
        model(family="negbin", terms=strata, **settings).fit(days, "case")
    with pytest.raises(ValueError, match="pass its record as series="):
        model(family="binomial", terms=strata).fit(days.merge(data), "case")
    fitted = model(family="binomial", terms=strata, **settings).fit(days, "case")
    assert "The observations lay in 520 strata." in fitted.describe()
