"""Scenarios of a `TwoStageModel`, against its own `attributable`."""

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sklearn_acedlnm as ace
from sklearn_acedlnm.bases import NaturalSpline, Polynomial

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_acedlnm.exceptions.ExtrapolationWarning")

LIMITS = ["estimate", "lower", "upper"]
HEAT = ("minimum", None)
CHOSEN = ace.CrossBasis(
    "x", 2, basis=NaturalSpline(knots=[15], bounds=(5, 25)), lag_basis=Polynomial(1)
)


def towns(first, seed):
    rng, dates = np.random.default_rng(seed), pd.date_range(first, periods=365)
    frame = pd.DataFrame({"town": list("abcd")}).merge(pd.DataFrame({"date": dates}), how="cross")
    frame["x"] = rng.normal(15, 3, len(frame))
    frame["flat"] = np.repeat([50, 100, 150, 200], 365)
    return frame.assign(y=rng.poisson(frame["flat"] * np.exp(0.005 * (frame["x"] - 14) ** 2)))


DATA, LATER = towns("2001", 0), towns("2051", 1)
SCENARIOS = pd.concat([LATER.assign(s="same"), LATER.assign(s="warm", x=LATER["x"] + 1)])


def fitted(term=CHOSEN, **settings):
    one = ace.LagModel(term, "date", max_lag=2, adjust=None, family="poisson", n_starts=2)
    return ace.TwoStageModel(one, "town", progress=False, **settings).fit(DATA, "y")


@pytest.fixture(scope="module")
def model():
    return fitted()


@pytest.mark.parametrize(
    ("term", "scale"),
    [(CHOSEN, "absolute"), ("x", "percentile"), (ace.Ace("x"), "absolute")],
    ids=str,
)
def test_it_is_attributable_on_other_rows(term, scale):
    model = fitted(term, scale=scale)
    for by in (None, "town"):
        found = model.project(LATER, DATA, DATA["flat"], "minimum", within=HEAT, by=by)
        expected = model.attributable(LATER, "flat", "minimum", HEAT, by=by)
        assert_allclose(found[LIMITS], expected[LIMITS][: len(found)], rtol=1e-6)
        assert found.attrs == expected.attrs


def test_totals_keep_the_dependence_between_sites():
    model = fitted(between_uncertainty=False)
    options = {"within": (14, None), "baseline": {"s": "same"}}
    total = model.project(SCENARIOS, DATA, "y", 14, by="s", **options).loc["warm"]
    each = model.project(SCENARIOS, DATA, "y", 14, by=["s", "town"], **options).loc["warm"]
    assert total["estimate"] == pytest.approx(each["estimate"].sum())
    # The towns share one curve, so their errors add up more than independent ones would.
    widths = each["upper"] - each["lower"]
    assert 1.2 * np.linalg.norm(widths) < total["upper"] - total["lower"] < 1.1 * widths.sum()
    one = model.project(SCENARIOS, DATA, "y", 14, by="s", site="b", **options)
    assert_allclose(one.loc["warm"], each.loc["b"])
    between = model.project(LATER, DATA, "y", 14, by="town", baseline={"town": "a"})
    own = model.project(LATER, DATA, "y", 14, by="town")["estimate"]
    assert_allclose(between["estimate"], own - own["a"])


def test_workers_give_the_same_and_warn_once(model, capsys):
    def projected():
        with pytest.warns(UserWarning, match="At 4 of 4 sites.*another scale") as caught:
            kelvin = SCENARIOS.assign(x=SCENARIOS["x"] + 273.15)
            model.project(kelvin, DATA, "y", 14, ensemble="s")
        assert len(caught) == 1
        return model.project(SCENARIOS, DATA, "y", 14, ensemble="s")

    expected = projected()
    try:
        model.set_params(n_jobs=2, progress=True)
        with joblib.parallel_config("threading"):
            assert_allclose(projected(), expected)
    finally:
        model.set_params(n_jobs=None, progress=False)
    assert "4/4" in capsys.readouterr().err


def test_sites_that_lack_a_scenario_are_named(model):
    with pytest.warns(UserWarning, match="'warm' has rows of only 3 of the 4 sites"):
        model.project(SCENARIOS.query("s == 'same' or town != 'a'"), DATA, "y", 14, by="s")
    with pytest.raises(ValueError, match="X has no rows of 'a'"):
        model.project(LATER, DATA.query("town != 'a'"), "y", 14)
    with pytest.raises(ValueError, match="At the site 'a'.*repeat a step"):
        model.project(SCENARIOS, DATA, "y", 14)


def test_a_counterfactual_is_in_units_on_either_scale(model):
    data = DATA.assign(capped=DATA["x"].clip(upper=18)).sample(frac=1, random_state=0)
    for by in (None, "town"):
        found = model.attributable(data, "y", counterfactual="capped", by=by)
        assert_allclose(found, model.attributable(data, "y", 18, (18, None), by=by), 1e-6)
    by_rank = fitted(ace.CrossBasis("x", 2), scale="percentile")
    number = by_rank.attributable(data, "y", counterfactual=data["capped"]).loc["number"]
    assert number["lower"] < found["estimate"].sum() < number["upper"]


def test_sites_that_end_early_are_named(model):
    with pytest.warns(UserWarning, match="sites of scenarios differ in length"):
        model.project(LATER.query("town != 'a' or date < '2051-07'"), DATA, "y", 14)


def test_exact_limits_of_totals_are_those_of_many_draws():
    one = ace.LagModel(CHOSEN, "date", adjust=None, family="poisson", n_draws=20_000)
    model = ace.TwoStageModel(one, "town", progress=False).fit(DATA, "y")
    # Shared errors count in a limit only where they widen it, which draws cannot copy.
    effect = model._answers().study.effect
    effect.curve_excess = effect.whole_excess = None

    def limits():
        change = model.project(SCENARIOS, DATA, "y", 14, by="s", baseline={"s": "same"})
        return np.vstack(
            [model.attributable(DATA, "y", 14), change.loc["warm"][:6].to_numpy().reshape(2, 3)]
        )

    exact = limits()
    for own in model.estimators_.values():  # as in a study that an earlier release saved
        own._results().fit.report.exact_burdens = False
    shifts = np.abs(limits() - exact) / np.ptp(exact, axis=1, keepdims=True)
    assert shifts[:, 1:].min() > 0 and shifts.max() < 0.02


def test_a_joint_burden_adds_up_the_sites():
    data = DATA.assign(z=LATER["x"], w=LATER["x"][::-1].to_numpy())
    terms = [ace.MovingAverage("z", (0, 1), Polynomial(1)), ace.Linear("w")]
    one = ace.LagModel(CHOSEN, "date", terms=terms, adjust=None, family="poisson")
    model = ace.TwoStageModel(one, "town", progress=False).fit(data, "y")
    both = {"x": 14, "z": 12}
    total = model.attributable(data, "y", both)
    by_town = model.attributable(
        data, "y", counterfactual=data.assign(**both)[list(both)], by="town"
    )
    assert total.iloc[0, 0] == pytest.approx(by_town["estimate"].sum())
    assert total.attrs["reference"] == both
    assert_allclose(model.project(data, data, "y", both)[LIMITS], total[:1], 1e-6)
    with pytest.warns(UserWarning, match=r"Linear\(w\) changes too, but is not pooled"):
        model.attributable(data, "y", {"w": 15})


def test_a_site_may_have_no_row_in_any_line(model):
    data = DATA.assign(wave=pd.Series("first", range(50, 55)))  # only at the first town
    found = model.attributable(data, "y", 14, by="wave")
    assert_allclose(found, model.attributable(data, "y", 14, by="wave", site="a"))
    with pytest.raises(ValueError, match="has a label"):
        model.attributable(data.assign(wave=np.nan), "y", 14, by="wave")
