"""Studies that are small, sparse, correlated, nested or oddly named; modified effects."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sklearn_acedlnm as ace
from sklearn_acedlnm._pooling.common_basis import FormChooser
from sklearn_acedlnm.bases import NaturalSpline, Polynomial

# These towns are small, and their weather has no memory.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn_acedlnm.ExtrapolationWarning")

LIMITS = ["estimate", "lower", "upper"]
BASIS = NaturalSpline(knots=[13], bounds=(0, 26))
AVERAGE = ace.MovingAverage("temp", (0, 2), basis=NaturalSpline(df=3))
CHOSEN = ace.CrossBasis("temp", 3, basis=BASIS, lag_basis=NaturalSpline(df=3))


def limits(table):
    return table[LIMITS].to_numpy(float)[0]


def holds(table, truth):
    return (table["lower"] <= truth).all() and (truth <= table["upper"]).all()


def plain(term, family="poisson", **settings):
    return ace.LagModel(term, "date", adjust=None, family=family, covariance="model", **settings)


def pooled(one, data, site="town", y="y", **settings):
    return ace.TwoStageModel(one, site, progress=False, **settings).fit(data, y)


def towns(seed, sizes=(300,) * 5, spread=0.5):
    rng, parts = np.random.default_rng(seed), []
    for k, n in enumerate(sizes):
        town = pd.DataFrame({"town": "ABCDEFGH"[k], "date": pd.date_range("2010", periods=n)})
        town["temp"] = rng.normal(12 + spread * k, 4 + k % 3, n)
        strength = 0.002 * (0.5 + rng.uniform() + rng.normal(0, 0.3))
        risk = strength * (town["temp"].ewm(halflife=1).mean() - 12 - spread * k) ** 2
        parts.append(town.assign(y=rng.poisson(60 * np.exp(risk))))
    return pd.concat(parts, ignore_index=True)


@pytest.mark.parametrize(
    ("term", "family"), [(ace.Ace("temp", 3), "gaussian"), (ace.CrossBasis("temp", 3), "negbin")]
)
def test_neither_rounding_nor_names_move_the_answer(term, family):
    data = towns(0)
    other = data.assign(town=data["town"].map(dict(zip("ABCDE", "ZYXWV", strict=True))))
    if family == "gaussian":
        other["y"] = other["y"] * (1 + 1e-9)
    first, second = (pooled(plain(term, family), each) for each in (data, other))
    for own, renamed in ((None, None), ("B", "Y")):
        found = first.rate_ratio(20, 13, site=own), second.rate_ratio(20, 13, site=renamed)
        assert_allclose(*map(limits, found), rtol=1e-5)
    totals = first.attributable(data, "y", 13), second.attributable(other, "y", 13)
    assert_allclose(*map(limits, totals), rtol=1e-3)


def test_four_sites_with_a_moderator_give_finite_limits(shared):
    path = shared / "data" / "sim_four_sites.csv"
    data = pd.read_csv(path, parse_dates=["date"])
    one = ace.LagModel("x", "date", family="gaussian", max_lag=4, terms=[ace.Linear("z")])
    assert np.isfinite(limits(pooled(one, data, "g", moderators="pov").rate_ratio(19, 14))).all()


def test_no_site_is_dropped_because_its_cool_days_have_no_events():
    rng, sites, days = np.random.default_rng(0), [], pd.date_range("2015-01-01", "2019-12-31")
    days = days[days.month.isin([6, 7, 8, 9])]
    season = 2.7 - 8 * ((days.day_of_year.to_numpy() - 213) / 61) ** 2
    for name, mean, size in zip(
        "ABCDEF", [24, 26, 29, 30, 30, 31], [8, 4, 1, 1.5, 4, 1], strict=True
    ):
        temp = mean + season + pd.Series(rng.normal(0, 4.5, len(days))).ewm(alpha=0.5).mean()
        cases = rng.poisson(size * np.exp(0.3 * (0.7 * temp + 0.3 * temp.shift(1).bfill() - 29)))
        sites.append(pd.DataFrame({"town": name, "date": days, "temp": temp, "y": cases}))
    model = pooled(ace.LagModel(ace.CrossBasis("temp", 5), "date"), pd.concat(sites))
    assert not model.failures_ and holds(model.rate_ratio(30, 25), np.exp(1.5))


def test_percentiles_in_the_far_tail_are_the_sites_own():
    data = towns(0, (3000, 3000)).assign(temp=lambda d: np.exp(d["temp"] / 4))
    model = pooled(plain(ace.MovingAverage("temp", basis=Polynomial(1))), data, scale="percentile")
    expected = data.loc[data["town"] == "A", "temp"].quantile(0.999)
    assert_allclose(model.rate_ratio(99.9, 50, site="A")["exposure"], expected)
    assert_allclose(model.exposure_quantiles(0.999, site="A"), expected)


def test_the_minimum_keeps_its_uncertainty_in_percentiles():
    data = towns(0, (500, 200, 300, 120), 2)
    model = pooled(plain(AVERAGE), data, scale="percentile")
    references = "minimum", model.minimum_risk(site=model.sites_)
    assert_allclose(*(limits(model.attributable(data, "y", each)) for each in references))


@pytest.mark.parametrize("name", ["check", "value"])
def test_sites_may_have_any_name_and_any_labels(name):
    data = towns(0, (300, 300))
    model = pooled(plain(AVERAGE), data.assign(**{name: data["town"] == "A"}), name)
    assert model.rate_ratio(20, 15, site=model.sites_)[f"site_{name}"].tolist() == [False, True]
    assert model.plot().forest.separate.notna().all(axis=None)
    plt.close("all")


@pytest.mark.parametrize("term", [CHOSEN, ace.MovingAverage("temp", (1, 2), BASIS)], ids=repr)
def test_a_sites_own_estimate_is_that_of_a_second_fit(term, monkeypatch):
    data = towns(1)
    once = pooled(plain(term), data)
    monkeypatch.setattr(FormChooser, "is_own", lambda *_: False)
    twice = pooled(plain(term), data)
    for site in (None, "C"):
        found = (each.rate_ratio(20, 13, by_lag=True, site=site) for each in (once, twice))
        assert_allclose(*found, rtol=1e-4)


@pytest.mark.parametrize("term", [CHOSEN, ace.CrossBasis("temp", 3)], ids=["chosen", "adaptive"])
def test_copies_of_one_site_on_the_same_dates_hold_no_more_information(term):
    town = towns(2, (1200,))
    one = plain(term).set_params(covariance="robust")
    copies = pd.concat([town.assign(town=k) for k in range(8)], ignore_index=True)
    apart = copies.assign(date=copies["date"] + pd.to_timedelta(1400 * copies["town"], "D"))
    alone, same_dates, other_dates = (
        np.ptp(np.log(limits(model.rate_ratio(20, 13))))
        for model in (
            one.fit(town, "y"),
            pooled(one, copies),
            pooled(one, apart),
        )
    )
    assert 0.9 < same_dates / alone < 1.6 and other_dates < 0.7 * same_dates


def test_heterogeneity_of_an_adaptive_curve_is_that_of_the_usual_basis():
    data = towns(3, (900,) * 6)
    data["y"] = np.random.default_rng(0).binomial(
        data["y"], np.exp(-0.004 * (data["temp"] + 10) * (data["town"] < "D"))
    )
    usual = ace.CrossBasis(
        "temp", 3, 0, NaturalSpline(percentiles=[10, 75, 90]), NaturalSpline(df=4)
    )
    adaptive, chosen = (
        pooled(plain(each), data).heterogeneity_ for each in (ace.CrossBasis("temp", 3), usual)
    )
    assert adaptive.df == chosen.df == 20 and chosen.i2 > 30
    assert_allclose(adaptive.q, chosen.q, rtol=0.15)


def test_clusters_are_the_outer_level_of_the_meta_regression():
    data = towns(4, (300,) * 8).assign(land=lambda d: d["town"].map(ord) % 4)
    data["y"] = np.random.default_rng(0).binomial(
        data["y"], np.exp(-0.006 * (data["temp"] + 10) * data["land"])
    )
    model = pooled(plain(CHOSEN), data, cluster="land", between_uncertainty=False)
    pairs = [each.overall_coefficients() for each in model.estimators_.values()]
    levels = data[["land", "town"]].drop_duplicates()
    by_hand = ace.meta_regression(*zip(*pairs, strict=True), levels=levels.reset_index(drop=True))
    row = np.diff(BASIS._learn(data["temp"], False, "temp").matrix([13, 20]), axis=0)[0]
    expected = row @ by_hand.coef + np.array([0, -1.959964, 1.959964]) * np.sqrt(
        row @ by_hand.covariance @ row
    )
    assert_allclose(limits(model.sustained_response(20, 13)), expected, atol=1e-5)
    blups = model.sustained_response(20, 13, site=model.sites_)["estimate"]
    assert_allclose(blups, by_hand.blup() @ row, atol=1e-5)

    # Four lands that differ say less of the mean than eight sites would.
    nested, flat = (
        pooled(plain(ace.CrossBasis("temp", 3)), data, cluster=c) for c in ("land", None)
    )
    assert np.ptp(limits(nested.rate_ratio(20, 13))) > 1.3 * np.ptp(limits(flat.rate_ratio(20, 13)))
    assert "4 levels of land" in nested.describe()


def heat(temp, age, year):
    """Return the log rate ratio, which is twice as large in the old and fades over the years."""
    return 0.002 * (temp - 12) ** 2 * np.where(age == "old", 2, 1) * (1 - 0.25 * year)


@cache
def ages():
    """Return five towns of three years. The last has no rows of the young."""
    rng, data = np.random.default_rng(5), towns(5, (1095,) * 5)
    data = pd.concat([data.assign(age="old"), data[data["town"] < "E"].assign(age="young")])
    data["year"] = (data["date"].dt.year - 2010).astype(float)
    strength = data["town"].map(dict(zip("ABCDE", [0.8, 1.2, 0.9, 1.1, 1], strict=True)))
    risk = strength * heat(data["temp"], data["age"], data["year"])
    return data.assign(y=rng.poisson(80 * np.exp(risk))).reset_index(drop=True)


@pytest.mark.parametrize(
    "settings",
    [{"n_basis": (7, 2)}, {"basis": Polynomial(2), "lag_basis": NaturalSpline(df=2)}],
    ids=str,
)
def test_groups_and_a_modifier_are_pooled(settings):
    term = ace.CrossBasis("temp", 1, by="age", modifier="year", **settings)
    model, data = pooled(plain(term, group="age"), ages()), ages()
    old, young = heat(20, "old", 0), heat(20, "young", 0)
    both = model.sustained_response(20, 12, modifier=0)
    assert both["age"].tolist() == ["old", "young"] and holds(both, [old, young])
    assert_allclose(both["estimate"], [old, young], atol=0.02)
    for site in (None, "E"):
        ratio = model.group_contrast("old", "young", 20, 12, modifier=0, site=site)
        assert holds(ratio, np.exp(old - young)) and ratio["lower"].item() > 1
    change = model.modifier_contrast(2, 0, 20, 12, group="old")
    assert holds(change, np.exp(-old / 2)) and change["upper"].item() < 1
    assert model.modification_test().pvalue < 0.1
    assert model.modification_test(across="age").pvalue < 0.05

    by_age = model.attributable(data, "y", 12, by="age")["estimate"]
    truth = data["y"] * -np.expm1(-heat(data["temp"], data["age"], data["year"]))
    assert_allclose(by_age, truth.groupby(data["age"]).sum(), rtol=0.12)
    assert "temp in young" in str(model.summary())

    shown = model.plot(group="old", value=20, reference=12)
    assert [ax.get_title() for ax in shown.ax_[::2]] == ["year 0", "year 2"]
    assert shown.ax_[0].get_ylim() == shown.ax_[2].get_ylim()
    assert_allclose(
        shown.forest.pooled[LIMITS], limits(model.rate_ratio(20, 12, group="old", modifier=0))
    )
    plt.close("all")
