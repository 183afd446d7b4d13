"""Studies that pool several exposures, leads and several modifiers; their sensitivity."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sklearn_acedlnm as ace
from sklearn_acedlnm._estimators.pooled_variants import usual_variants
from sklearn_acedlnm.bases import NaturalSpline, Polynomial, Unconstrained

pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn_acedlnm.ExtrapolationWarning",
    "ignore::sklearn_acedlnm.ModelCheckWarning",
    "ignore:.*too collinear",
)

LIMITS = ["estimate", "lower", "upper"]
HIGH, LOW = {"pm": 25, "no2": 45}, {"pm": 20, "no2": 40}
PM, NO2 = (ace.MovingAverage(name, (0, 1), basis=Polynomial(1)) for name in HIGH)


@cache
def towns():
    """Return five towns with two nearly collinear pollutants, whose slopes are 0.01 and 0.02."""
    rng, parts, n = np.random.default_rng(0), [], 300
    for k in range(5):
        town = pd.DataFrame({"town": "abcde"[k], "date": pd.date_range("2010", periods=n)})
        town["pm"], town["z"] = rng.normal(20, 4, n), rng.normal(size=n)
        town["no2"] = 20 + town["pm"] + rng.normal(0, 1, n)
        means = (town[["pm", "no2"]] - [20, 40]).rolling(2, min_periods=1).mean()
        parts.append(town.assign(y=rng.poisson(60 * np.exp(means @ [0.01, 0.02]))))
    return pd.concat(parts, ignore_index=True)


def study(first, *others, **settings):
    one = ace.LagModel(
        first, "date", terms=others, adjust=None, family="poisson", covariance="model"
    )
    return ace.TwoStageModel(one, "town", progress=False, **settings)


@cache
def fitted(first, *others, **settings):
    return study(first, *others, **settings).fit(towns(), "y")


def logs(frame):
    return np.log(frame[LIMITS].to_numpy(float)[0])


def test_the_joint_interval_is_that_of_the_sites_joint_estimates():
    model = fitted(PM, NO2, between_uncertainty=False)
    estimates, covariances = [], []
    for town in towns().groupby("town").groups.values():  # a Poisson regression, by hand
        rows = towns().loc[town]
        X = np.column_stack([np.ones(len(rows)), rows[["pm", "no2"]].rolling(2).mean()])[1:]
        mean = model.estimators_[rows["town"].iloc[0]].predict(rows.iloc[1:])
        estimates.append(np.linalg.lstsq(X, np.log(mean), rcond=None)[0][1:])
        covariances.append(np.linalg.inv(X.T * mean @ X)[1:, 1:])
    estimates, covariances = np.array(estimates), np.array(covariances)

    # The first is pooled alone, and the second is regressed on it in the joint meta-analysis.
    first = ace.meta_regression(estimates[:, 0], covariances[:, 0, 0])
    both = ace.meta_regression(estimates, covariances)
    slope = both.covariance[1, 0] / both.covariance[0, 0]
    total = (1 + slope) * first.coef[0] + both.coef[1] - slope * both.coef[0]
    rest = both.covariance[1, 1] - slope * both.covariance[1, 0]
    half = 1.959964 * np.array([0, -1, 1])
    error = np.sqrt((1 + slope) ** 2 * first.covariance[0, 0] + rest)
    assert_allclose(logs(model.contrast(HIGH, LOW)), 5 * (total + half * error), atol=2e-4)
    assert_allclose(logs(model.contrast(25, 20)), 5 * (first.coef + half * first.se), atol=2e-4)


@pytest.mark.parametrize("site", [None, "b"])
def test_collinear_pollutants_have_wide_single_intervals_and_a_tight_joint_one(site):
    model = fitted(PM, NO2)
    both = logs(model.contrast(HIGH, LOW, site=site))
    singles = [logs(model.rate_ratio(HIGH[x], LOW[x], exposure=x, site=site)) for x in HIGH]
    assert_allclose(both[0], singles[0][0] + singles[1][0])
    assert both[1] < 0.15 < both[2] and np.ptp(both) < 0.6 * min(map(np.ptp, singles))
    with pytest.warns(UserWarning, match="No term reads both"):
        table = model.interaction(HIGH, LOW, site=site)
    assert_allclose(
        np.log(table.loc[["pm", "no2", "both"], "estimate"]), [*np.array(singles)[:, 0], both[0]]
    )


def test_a_penalized_second_exposure_leaves_the_first_as_it_is():
    model = fitted(PM, ace.MovingAverage("no2", (0, 1)))
    for site in (None, "b"):
        alone, both = model.rate_ratio(25, 20, site=site), model.contrast(HIGH, LOW, site=site)
        assert_allclose(logs(alone), logs(fitted(PM, NO2).rate_ratio(25, 20, site=site)), atol=0.01)
        assert_allclose(logs(model.contrast(HIGH | {"no2": 40}, LOW, site=site))[0], logs(alone)[0])
        assert logs(both)[1] < 0.15 < logs(both)[2] and abs(logs(both)[0] - 0.15) < 0.015
    assert "no2" in model.summary().effects["exposure"].tolist()


def test_joint_burdens_keep_the_covariance_and_are_saved():
    model, data = pickle.loads(pickle.dumps(fitted(PM, NO2))), towns()
    low = {"pm": 15, "no2": 35}
    both = model.attributable(data, "y", low).loc["number"]
    single = model.attributable(data, "y", 35, exposure="no2").loc["number"]
    means = data.groupby("town")[["pm", "no2"]].rolling(2).mean().to_numpy()
    truth = np.nansum(data["y"] * -np.expm1(-(means - [15, 35]) @ [0.01, 0.02]))
    assert both["lower"] < truth < both["upper"] and np.ptp(both) < 0.6 * np.ptp(single)
    same = model.attributable(data, "y", counterfactual=data[["pm", "no2"]] * 0 + [15, 35])
    assert_allclose(same.loc["number"], both)

    effect = fitted(PM, NO2, between_uncertainty=False)._study.together.effect
    draws = sum(effect.blup_draws(site, 20_000, 0)[1:] for site in range(5))
    variances = effect.variances_of_sums(dict.fromkeys(range(5), np.eye(draws.shape[1])))
    assert_allclose(draws.var(axis=0), variances, rtol=0.05)


def test_each_exposure_has_its_own_percentiles():
    model = fitted(PM, NO2, scale="percentile")
    both = model.contrast({"pm": 90, "no2": 75}, 50, site="a")
    singles = [model.rate_ratio(q, 50, exposure=x, site="a") for x, q in (("pm", 90), ("no2", 75))]
    assert_allclose(logs(both)[0], sum(logs(each)[0] for each in singles))
    own = towns().query("town == 'a'")["no2"].iloc[1:].quantile(0.75)
    assert_allclose(singles[1]["exposure"], own)
    assert_allclose(model.exposure_quantiles(0.75, site="a", exposure="no2"), own)
    with pytest.raises(ValueError, match="'ozone', which is no exposure"):
        model.contrast({"ozone": 90}, 50)


def test_an_interaction_is_pooled_with_both_main_effects():
    data = towns().assign(no2=lambda d: 40 + 4 * d["z"])
    product = (data["pm"] - 20) * (data["no2"] - 40)
    data["y"] = np.random.default_rng(1).poisson(
        100 * np.exp(0.02 * (data["no2"] - 40) + 0.004 * product)
    )
    line = {"lags": (0, 0), "basis": Polynomial(1)}
    model = study(ace.MovingAverage("pm", **line), ace.MovingAverage("no2", **line, modifier="pm"))
    table = np.log(model.fit(data, "y").interaction(HIGH, LOW).drop("reri"))
    assert_allclose(table["estimate"], [0, 0.1, 0.2, 0.1], atol=0.012)
    assert model.modification_test("no2").pvalue < 0.01


def test_a_curved_modifier_of_a_curve_is_pooled_with_a_structure():
    data = towns().copy()
    risk = 0.01 * (data["pm"] - 20) * (1 + data["z"] ** 2)
    data["y"] = np.random.default_rng(3).poisson(100 * np.exp(risk))
    modifier = ace.Smooth("z", basis=Polynomial(4))
    model = study(ace.MovingAverage("pm", (0, 0), Polynomial(3), modifier=modifier)).fit(data, "y")
    for z in (-1.5, 0, 1):
        estimate, lower, upper = logs(model.rate_ratio(25, 20, modifier=z))
        assert lower < 0.05 * (1 + z**2) < upper and upper - lower < 0.15
    assert model.modification_test().pvalue < 0.05


def test_what_was_not_pooled_is_refused():
    term = ace.MovingAverage("pm", (0, 1), basis=Polynomial(1), modifier=["z", "no2"])
    model = fitted(term)
    assert model.modification_test(across="z").pvalue > 0.01
    assert len(model.rate_ratio(25, 20, modifier={"z": 1, "no2": 41})) == 1
    with pytest.raises(ValueError, match="and not 'z'. .* use modifier="):
        model.contrast({"pm": 25, "z": 1}, {"pm": 20, "z": 0})


@pytest.mark.parametrize(
    "term",
    [
        ace.DistributedLag("pm", 1, min_lag=-1, lag_basis=Unconstrained()),
        ace.CrossBasis("pm", 1, min_lag=-1, n_basis=(5, 2)),
    ],
    ids=["classical", "adaptive"],
)
def test_leads_are_pooled_and_left_out_of_the_effect(term):
    data = towns().copy()
    ahead = data.groupby("town")["pm"].shift(-1).fillna(20)
    data["y"] = np.random.default_rng(2).poisson(100 * np.exp(0.02 * data["pm"] + 0.01 * ahead))
    model = study(term).fit(data, "y")
    by_lag = model.rate_ratio(25, 20, by_lag=True)
    assert by_lag["lag"].tolist() == [-1, 0, 1]
    assert_allclose(np.log(by_lag["estimate"]), [0.05, 0.1, 0], atol=0.01)
    cumulative = model.rate_ratio(25, 20, by_lag="cumulative")
    assert_allclose(logs(cumulative.tail(1)), logs(model.rate_ratio(25, 20)))
    assert_allclose(logs(cumulative.tail(1))[0], 0.1, atol=0.015)


def test_sites_and_clusters_that_differ_in_spelling_are_named():
    data = towns().assign(town=lambda d: d["town"].replace({"b": "A "}))
    data["land"] = data["town"].map({"a": "north", "A ": "North", "c": "north"}).fillna("south")
    with pytest.warns(UserWarning, match="differ only in spaces, case") as caught:
        study(PM, cluster="land").fit(data, "y")
    said = " ".join(str(each.message) for each in caught)
    assert all(repr(label) in said for label in ("A ", "a", "North", "north"))

    model, other = fitted(PM, NO2), towns().assign(town=lambda d: d["town"].str.upper())
    assert_allclose(model.rate_ratio(25, 20, site="B "), model.rate_ratio(25, 20, site="b"))
    assert_allclose(model.attributable(other, "y", 20), model.attributable(towns(), "y", 20))


def test_variants_are_studies_of_their_own():
    variants = {
        "alone": {"terms": []},
        "known": {"between_uncertainty": False},
        "bad": {"family": 0},
    }
    with pytest.warns(UserWarning, match="1 of 4 fits failed"):
        table = fitted(PM, NO2).sensitivity(towns(), "y", reference=20, per=5, variants=variants)
    expected = [fitted(PM, NO2), fitted(PM), fitted(PM, NO2, between_uncertainty=False)]
    assert_allclose(
        table[LIMITS][:3], [each.rate_ratio(25, 20)[LIMITS].iloc[0] for each in expected]
    )
    assert table["n_sites"].tolist() == [5, 5, 5, pd.NA] and table["n_samples"][0] == 5 * 299


def test_each_site_gets_its_own_degrees_of_freedom_a_year():
    data = towns().query("town == 'a' or (town == 'b' and date < '2010-07-01')")
    model = study(PM, ace.Smooth("date", basis=NaturalSpline(df=2))).fit(data, "y")
    sites = usual_variants(model._answers(), "pm")["time by 12 df a year alone"]
    assert [each.terms[0].basis.df for each in sites.values()] == [10, 6]
    pairs = [sites[k].fit(rows, "y").rate_ratio(25, 20) for k, rows in data.groupby("town")]
    table = model.sensitivity(data, "y", 25, 20).set_index("analysis")
    low, high = sorted(each["estimate"].item() for each in pairs)
    assert low < table.loc["time by 12 df a year alone", "estimate"] < high
