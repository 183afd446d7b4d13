"""`TwoStageModel`, against mixmeta, `meta_regression` by hand, and a known truth."""

import inspect
import pickle
import warnings
from functools import cache

import joblib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

import sklearn_acedlnm as ace
from sklearn_acedlnm._estimators.pooled import EXPOSURE_ARGUMENTS
from sklearn_acedlnm._pooling import first_stage
from sklearn_acedlnm._pooling.study import analysis
from sklearn_acedlnm.bases import NaturalSpline, Threshold, Unconstrained
from sklearn_acedlnm.plotting import ForestDisplay
from sklearn_acedlnm.simulation import fit_by_site

WEIGHTS = np.array([0.5, 0.3, 0.15, 0.05])
STRENGTH = dict(zip("abcde", [0.6, 0.8, 1.0, 1.2, 1.4], strict=True))
LIMITS = ["estimate", "lower", "upper"]
LINEAR = ace.DistributedLag("x", lag_basis=Unconstrained())
CHOSEN = ace.CrossBasis(
    "x", basis=NaturalSpline(knots=[15], bounds=(5, 25)), lag_basis=Unconstrained()
)


def curve(x):
    return 0.01 * (np.asarray(x) - 14) ** 2


def towns(spread=0.0, adapted=False, n=300):
    """Return five towns, whose curves are `STRENGTH` times `curve` and whose climates differ."""
    rng, frames = np.random.default_rng(0), []
    for k, (town, strength) in enumerate(STRENGTH.items()):
        shift = spread * (k - 2)
        x = 15 + shift + signal.lfilter([1], [1, -0.6], rng.normal(0, 2.5, n))
        index = np.convolve(x, WEIGHTS)[:n] - shift * adapted
        y = rng.poisson(100 * np.exp(strength * curve(np.maximum(index, 0))))
        frames.append(pd.DataFrame({"town": town, "day": range(n), "x": x, "y": y, "k": strength}))
    return pd.concat(frames, ignore_index=True)


DATA = towns()


def one(term, **settings):
    settings = {"adjust": None, "family": "poisson", "covariance": "model"} | settings
    return ace.LagModel(term, "day", max_lag=3, **settings)


def two(term, **settings):
    return ace.TwoStageModel(one(term), "town", **{"progress": False} | settings)


@cache
def fitted(term):
    return two(term).fit(DATA, "y")


def assert_close_and_covered(frame, truth, tolerance):
    assert_allclose(frame["estimate"], truth, atol=tolerance)
    half = (frame["upper"] - frame["lower"]) / 2
    assert (np.abs(frame["estimate"] - truth) <= 1.5 * half).all()


def test_london_boroughs_match_mixmeta(shared):
    areas = pd.read_csv(shared / "data" / "london_areas.csv.gz").query(
        "borough != 'City of London'"
    )
    data = areas.groupby(["borough", "date"], as_index=False).agg(
        {"deaths": "sum", "tmean": "mean"}
    )
    data["date"] = pd.to_datetime(data["date"])
    data = data.assign(year=data["date"].dt.year, dow=data["date"].dt.day_name())
    bases = {
        "basis": NaturalSpline(knots=[20], bounds=(10, 28)),
        "lag_basis": NaturalSpline(knots=[1]),
    }
    borough = ace.LagModel(
        ace.CrossBasis("tmean", 3, **bases), "date", terms=[ace.Factor("year"), ace.Factor("dow")],
        adjust=None, family="quasipoisson", covariance="model",
    )  # fmt: skip
    model = ace.TwoStageModel(borough, "borough", progress=False).fit(data, "deaths")
    expected = [[0.9837061, 0.9587861, 1.0092738], [1.130975, 1.0793427, 1.1850772]]
    for site in (None, "Camden"):
        assert_allclose(model.rate_ratio([20, 24], 16, site=site)[LIMITS], expected, atol=1e-5)
    assert_allclose([model.heterogeneity_.q, model.heterogeneity_.i2], [49.7886113, 0], atol=1e-3)


def test_chosen_bases_give_the_classical_analysis():
    model = two(CHOSEN, moderators="k", between_uncertainty=False).fit(DATA, "y")
    pairs = [each.overall_coefficients() for each in model.estimators_.values()]
    by_hand = ace.meta_regression(*zip(*pairs, strict=True), list(STRENGTH.values()))
    row = np.diff(CHOSEN.basis._learn(DATA["x"], False, "x").matrix([14, 20]), axis=0)[0]
    at = np.kron([1, 1.3], row)
    limits = at @ by_hand.coef + np.array([0, -1, 1]) * 1.959964 * np.sqrt(
        at @ by_hand.covariance @ at
    )
    assert_allclose(
        model.sustained_response(20, 14, moderators={"k": 1.3})[LIMITS].iloc[0], limits, atol=1e-5
    )
    blups = model.sustained_response(20, 14, site=model.sites_)["estimate"]
    assert_allclose(blups, by_hand.blup() @ row, atol=1e-5)
    assert_allclose(model.heterogeneity_.q, by_hand.q, rtol=1e-5)
    assert "5 sites" in model.describe() and "k as a moderator" in model.describe()
    assert (
        model.moderator_tests_.loc["k", "pvalue"] < 1e-6 and "Moderator k" in model.summary().facts
    )
    frame = pd.DataFrame({"k": STRENGTH}).iloc[::-1]
    assert (
        clone(model).set_params(moderators=frame).fit(DATA, "y").heterogeneity_
        == model.heterogeneity_
    )
    with pytest.warns(ace.ExtrapolationWarning, match="range of the sites"):
        model.rate_ratio(20, 14, moderators={"k": 9})


@pytest.mark.parametrize(
    "term", ["x", ace.MovingAverage("x", weights=WEIGHTS)], ids=["Ace", "average"]
)
def test_penalized_forms_find_the_pooled_curve_and_each_sites(term):
    model, values = fitted(term), np.array([10, 12, 17, 20])
    assert model.heterogeneity_.pvalue < 1e-6 and not model.failures_
    assert_close_and_covered(model.sustained_response(values, 14), curve(values), 0.03)
    for town in "ae":
        own = model.sustained_response(values, 14, site=town)
        assert_close_and_covered(own, STRENGTH[town] * curve(values), 0.04)
    assert_close_and_covered(model.minimum_risk(), 14, 0.5)
    weights = model.lag_weights(np.arange(4) + 0.5)["estimate"]
    assert_allclose(weights, WEIGHTS / np.linalg.norm(WEIGHTS), atol=0.05)


@pytest.mark.parametrize("site", [None, "b"])
def test_ratios_by_lag_multiply_to_the_overall_one(site):
    for term in (LINEAR, CHOSEN):
        overall, by_lag = (
            fitted(term).rate_ratio(20, 14, flag, site=site) for flag in (False, True)
        )
        assert_allclose(by_lag["estimate"].prod(), overall["estimate"])
    slopes = fitted(LINEAR).lag_weights(np.arange(4) + 0.5, site=site)["estimate"]
    assert_allclose(
        np.exp(10 * slopes.sum()), fitted(LINEAR).rate_ratio(per=1, site=site)["estimate"] ** 10
    )


def test_the_uncertainty_between_sites_widens_only_the_intervals():
    known = two(LINEAR, between_uncertainty=False).fit(DATA, "y")
    for site in (None, "a"):
        wide, narrow = (m.rate_ratio(per=1, site=site).iloc[0] for m in (fitted(LINEAR), known))
        assert wide["lower"] < narrow["lower"] < narrow["upper"] < wide["upper"]
        assert_allclose(wide["estimate"], narrow["estimate"])


@pytest.mark.parametrize("basis", [None, NaturalSpline(percentiles=[25, 75])], ids=repr)
def test_percentiles_line_up_sites_that_have_adapted(basis):
    term = ace.MovingAverage("x", weights=WEIGHTS, basis=basis)
    model = two(term, scale="percentile").fit(towns(5, adapted=True), "y")
    least = model.minimum_risk(site=model.sites_)
    truth = np.array([4, 9, 14, 19, 24])
    # Sites are lined up by sample percentiles, whose own error in 300 such days is about 0.4.
    assert np.sqrt(np.mean((least["exposure"] - truth) ** 2)) < 0.7
    for row, at in zip(least.itertuples(), truth, strict=True):
        low, high = model.exposure_quantiles([row.lower / 100, row.upper / 100], site=row.town)
        assert low < at < high if basis is None else abs(row.exposure - at) < 0.7
    assert least["estimate"].between(25, 50).all() and least.columns.name == "percentile"
    ratio = model.sustained_response([90], least, site="e")
    assert ratio["value"].item() == 90
    assert_allclose(ratio["exposure"], model.exposure_quantiles(0.9, site="e"))
    assert_close_and_covered(ratio, 1.4 * curve(ratio["exposure"] - 10), 0.04)
    with pytest.raises(ValueError, match="from 0 to 100"):
        model.rate_ratio(120, 50)


@pytest.mark.parametrize("method", EXPOSURE_ARGUMENTS)
def test_every_argument_of_a_pooled_result_is_known_to_be_an_exposure_or_not(method):
    others = {"self", "site", "moderators", "exposure", "level", "simultaneous", "method"}
    others |= {"per", "by_lag", "lags", "X", "y", "sample_weight", "direction", "by"}
    others |= {"group", "other", "modifier", "counterfactual"}  # the last is in units on any scale
    arguments = set(inspect.signature(getattr(ace.TwoStageModel, method)).parameters)
    assert arguments - others == EXPOSURE_ARGUMENTS[method].names


def test_sites_need_not_span_the_common_basis():
    data, values = towns(4), np.array([6, 10, 20, 24])
    data["y"] = np.random.default_rng(1).poisson(100 * np.exp(curve(data["x"]) / 2))
    model = two(ace.MovingAverage("x")).fit(data, "y")
    assert_close_and_covered(model.sustained_response(values, 14), curve(values) / 2, 0.03)
    with pytest.warns(ace.ExtrapolationWarning, match="At . of 5 sites") as caught:
        model.rate_ratio(24, 14, site=model.sites_)
    assert len(caught) == 1
    with pytest.warns(UserWarning, match="do not span NaturalSpline"):
        model = two(ace.MovingAverage("x", basis=NaturalSpline(knots=[5, 12, 18, 25]))).fit(
            data, "y"
        )
    assert not model.failures_ and model.form_.basis is not None
    assert_allclose(model.sustained_response(values, 14)["estimate"], curve(values) / 2, atol=0.03)


def test_a_pipeline_with_two_terms_and_weights():
    terms = [ace.MovingAverage("x", (0, 1), Threshold(above=14)), ace.DistributedLag("x", 3, 2)]
    pipe = make_pipeline(
        ace.ExposureSplineInterpolator("x", "day", 3), ace.GAMRegressor("poisson", terms=terms)
    )
    model = ace.TwoStageModel(pipe, "town", progress=False).fit(DATA, DATA["y"], DATA["day"] >= 50)
    twin = two(terms).fit(DATA.assign(y=DATA["y"].where(DATA["day"] >= 50)), "y")
    assert_allclose(model.rate_ratio(19, 14), twin.rate_ratio(19, 14), rtol=1e-3)
    unseen = pytest.warns(ace.ExtrapolationWarning)  # the fit gave the first days no weight
    with unseen, pytest.warns(UserWarning, match="fitted with sample_weight"):
        model.attributable(DATA, DATA["y"], 14)
    used = DATA["day"] >= 50
    totals = [
        m.attributable(DATA, DATA["y"], 14, sample_weight=used)["estimate"] for m in (model, twin)
    ]
    assert_allclose(*totals, rtol=1e-2)


def test_attributable_totals_add_up_the_sites_blups():
    model, data = fitted(CHOSEN), DATA.sample(frac=1, random_state=0)
    total = model.attributable(data, "y", "minimum")
    by_town = model.attributable(data, "y", "minimum", by="town")
    by_row = model.attributable(data, "y", "minimum", by="row")
    by_half = model.attributable(data.assign(late=data["day"] > 150), "y", "minimum", by="late")
    for parts in (by_town, by_row, by_half):
        assert_allclose(parts["estimate"].sum(), total.loc["number", "estimate"])
    assert by_row.index.equals(data.index)
    widths = by_town["upper"] - by_town["lower"]
    width = total.loc["number", "upper"] - total.loc["number", "lower"]
    assert 0.9 * np.linalg.norm(widths) < width < widths.sum()

    own = DATA[DATA["town"] == "b"]
    with warnings.catch_warnings(action="ignore", category=ace.ExtrapolationWarning):
        ratios = model.rate_ratio(own["x"], 14, site="b")["estimate"].to_numpy()
    following = own["y"].rolling(4).mean().shift(-3)
    forward = model.attributable(DATA, "y", 14, direction="forward", site="b")
    assert_allclose(forward.loc["number", "estimate"], (following * (1 - 1 / ratios)).sum())


def test_predictions_are_the_sites_own_in_any_order():
    model, data = fitted(CHOSEN), DATA[DATA["day"] > 5].sample(frac=1, random_state=0)
    rows = (data["town"] == "c").to_numpy()
    assert_array_equal(model.predict(data)[rows], model.estimators_["c"].predict(data[rows]))
    assert model.complete_rows(data).all() and 0.3 < model.score(data, "y") < 1
    with pytest.raises(ValueError, match="'z' is not one of the sites"):
        model.predict(data.assign(town="z"))


def test_a_failed_site_is_listed_and_the_rest_go_on():
    data = DATA.assign(y=DATA["y"].where(DATA["town"] != "c", 0))
    with pytest.warns(UserWarning, match="failed at 1 of 5 sites"):
        model = two(LINEAR).fit(data, "y")
    assert list(model.failures_) == ["c"] and "nothing to explain" in model.failures_["c"]
    assert_allclose(
        model.rate_ratio(per=1), two(LINEAR).fit(data[data["town"] != "c"], "y").rate_ratio(per=1)
    )
    with pytest.raises(ValueError, match="fit for 'c' failed"):
        model.rate_ratio(per=1, site="c")
    with pytest.warns(UserWarning, match="rows of 'c' are left out"):
        model.attributable(data, "y", 14)


def test_warnings_and_failed_checks_come_once_for_all_sites():
    data = DATA.assign(x=DATA["x"].where(DATA["day"] != 99))
    with joblib.parallel_config("threading"), pytest.warns(ace.BridgedGapWarning) as caught:
        model = two(LINEAR, n_jobs=2).fit(data, "y")
    assert len(caught) == 1 and "5 of 5 sites" in str(caught[0].message)
    with pytest.warns(ace.ModelCheckWarning, match="failed at . of 5 sites") as caught:
        for site in (None, model.sites_):
            model.rate_ratio(per=1, site=site)
    assert len(caught) == 1 and not model.check()["passed"].all()


def test_a_checkpoint_resumes_and_refuses_other_data(tmp_path, monkeypatch):
    calls = []

    def counted(rows, *arguments):
        calls.append(rows.X["town"].unique().tolist())
        if len(calls) == 3:
            raise KeyboardInterrupt
        return first_stage.fit_site(rows, *arguments)

    expected, model = fitted(LINEAR).rate_ratio(per=1), two(LINEAR, checkpoint=tmp_path)
    monkeypatch.setattr(analysis, "fit_site", counted)
    with pytest.raises(KeyboardInterrupt):
        model.fit(DATA, "y")
    assert_array_equal(model.fit(DATA, "y").rate_ratio(per=1), expected)
    assert calls == [[town] for town in "abccde"]
    monkeypatch.setattr(analysis, "refit_site", None)
    assert_array_equal(model.fit(DATA, "y").rate_ratio(per=1), expected)
    with pytest.raises(ValueError, match="different data"):
        model.fit(DATA.assign(y=DATA["y"] + 1), "y")


def test_dask_gives_the_same_numbers(tmp_path):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, processes=False, protocol="tcp://", host="127.0.0.1",
        dashboard_address="127.0.0.1:0", local_directory=str(tmp_path),
        scheduler_kwargs={"dashboard": False},
    )  # fmt: skip
    with cluster, distributed.Client(cluster), joblib.parallel_config("dask"):
        model = two(CHOSEN, n_jobs=2).fit(DATA, "y")
    assert_array_equal(
        model.rate_ratio(20, 14, site="a"), fitted(CHOSEN).rate_ratio(20, 14, site="a")
    )


def test_it_is_saved_without_private_paths():
    saved = pickle.dumps(fitted("x"))
    assert b"sklearn_acedlnm._" not in saved
    for site in (None, "d"):
        assert_array_equal(*(m.minimum_risk(site=site) for m in (pickle.loads(saved), fitted("x"))))


def test_the_figure_shows_the_models_numbers():
    model = fitted(CHOSEN)
    shown = model.plot(value=19, reference="minimum")
    assert shown.curves.ax_.get_yscale() == shown.forest.ax_.get_xscale() == "log"
    assert list(shown.curves.site_lines_) == model.sites_
    assert_allclose(shown.forest.pooled[LIMITS], model.rate_ratio(19, "minimum")[LIMITS].iloc[0])
    assert [label.get_text() for label in shown.forest.ax_.get_yticklabels()][-2:] == [
        "a",
        "Pooled",
    ]
    own = model.estimators_["b"].rate_ratio(per=2)[LIMITS].iloc[0]
    assert_allclose(ForestDisplay.from_estimator(model, per=2).separate.loc["b"], own, rtol=1e-5)
    plt.close("all")


def test_fit_by_site_takes_a_lag_model():
    table = fit_by_site(
        one(LINEAR), DATA, "y", "town", lambda m: m.rate_ratio(per=1), progress=False
    )
    own = fitted(LINEAR).estimators_["e"].rate_ratio(per=1)
    assert_allclose(table["estimate"].iloc[-1], own["estimate"])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"estimator": Ridge()}, "must be a LagModel"),
        ({"scale": "relative"}, "scale must be"),
        ({"site": "city"}, "site names the column 'city'"),
        ({"site": "all"}, "at least 2 sites"),
        ({"moderators": "x"}, "'x' varies within 'a'"),
        ({"moderators": [1.0, 2, 3, 4, 5]}, "index is the site"),
        ({"moderators": pd.DataFrame({"k": [1, 2, 3, 4, 5]})}, "no row for 'a'"),
        ({"estimator": one("ozone")}, "5 of 5 failed. At 'a': .*ozone"),
        ({"estimator": one(CHOSEN), "scale": "percentile"}, "in the exposure's units"),
        ({"cluster": "day"}, "varies within"),
        ({"cluster": "all"}, "the same at every site"),
    ],
)
def test_bad_settings_are_explained(settings, message):
    model = two(LINEAR).set_params(**settings)
    with pytest.raises(ValueError, match=message):
        model.fit(DATA[DATA["day"] < 100].assign(all=1), "y")
    with pytest.raises(NotFittedError):
        model.rate_ratio(per=1)


@pytest.mark.parametrize("term", [ace.CrossBasis("x"), ace.Ace("x"), "x"], ids=str)
def test_the_methods_paragraph_is_in_words(term):
    text = fitted(term).describe()
    assert "regression with a log link" in text and "over lags 0 to 3" in text
    assert "max_lag=" not in text and ".." not in text
    assert ("This form was preferred" in text) == (term == "x")


@pytest.mark.parametrize(
    "term",
    [
        ace.CrossBasis("x", basis=NaturalSpline(df=2), lag_basis=Unconstrained(), by="half"),
        ace.MovingAverage("x", (0, 3), modifier="day"),
    ],
)
def test_a_design_that_was_kept_gives_what_a_new_one_does(term, monkeypatch):
    data = DATA.assign(half=DATA["day"] % 2, z=np.cos(np.arange(len(DATA))))
    data.loc[data.index % 41 == 7, "z"] = np.nan
    others = [ace.DistributedLag("z", 1, lag_basis=Unconstrained()), ace.Autoregressive("day")]
    model = ace.TwoStageModel(one(term, terms=others, max_gap=0), "town", progress=False)
    asked = {"group": 1} if term.by else {"modifier": 100}
    kept = model.fit(data, "y").rate_ratio(20, 15, **asked)
    monkeypatch.setattr(first_stage.site_jobs, "_MOST_KEPT_ROWS", 0)
    anew = model.fit(data, "y").rate_ratio(20, 15, **asked)
    assert_allclose(kept[LIMITS], anew[LIMITS], rtol=1e-10)
