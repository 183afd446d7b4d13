"""`SmallAreaModel` on a lattice whose truth is known."""

import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from lattices import counts, heat, lattice_pairs, lattice_shapes
from numpy.testing import assert_allclose
from scipy import special
from sklearn.base import clone

import sklearn_acedlnm as ace
from sklearn_acedlnm.bases import NaturalSpline

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_acedlnm.ExtrapolationWarning")

SIDE, HOT, MILD = 6, 24.0, 16.0
STRENGTH = 1 + 0.3 * (np.arange(SIDE**2) % SIDE - 2.5)  # rises from west to east
EMPTY, ABSENT = 14, 21  # an area without events, and one without rows
CURVE = ace.MovingAverage("temp", (0, 0), basis=NaturalSpline(knots=[16, 19, 22]))


def one_area(*terms, exposure=CURVE, **settings):
    return ace.LagModel(exposure, "day", terms=list(terms), **settings)


@pytest.fixture(scope="module")
def data():
    rows = counts(STRENGTH).query("area != @ABSENT")
    return rows.assign(y=rows["y"].where(rows["area"] != EMPTY, 0), east=rows["area"] % SIDE)


@pytest.fixture(scope="module")
def model(data):
    one = one_area(exposure=ace.CrossBasis("temp", 1))
    return ace.SmallAreaModel(one, "area", lattice_pairs(SIDE)).fit(data, "y")


def log_ratios(model):
    frame = model.rate_ratio(HOT, MILD, site=model.sites_).set_index("area").sort_index()
    return np.log(frame[["estimate", "lower", "upper"]])


def test_the_map_is_recovered_also_where_there_are_no_data(model):
    found, truth = log_ratios(model), STRENGTH * heat(HOT)
    assert model.sites_[-1] == ABSENT
    assert (found["estimate"] - truth).std() < 0.4 * truth.std()
    assert ((found["lower"] < truth) & (truth < found["upper"])).mean() > 0.9
    assert_allclose(found["estimate"][[EMPTY, ABSENT]], truth[[EMPTY, ABSENT]], atol=0.1)
    pooled = np.log(model.rate_ratio(HOT, MILD)["estimate"][0])
    assert pooled == pytest.approx(found["estimate"].drop(ABSENT).mean())
    assert model.heterogeneity_.pvalue < 0.05


def test_exceedance_agrees_with_intervals_and_with_joint_draws(model):
    found = log_ratios(model)
    z = (found["estimate"] - np.log(1.3)) / (found["upper"] - found["estimate"]) * 1.959964
    above = model.exceedance(HOT, MILD, 1.3).set_index("area").sort_index()
    assert_allclose(above["probability"], special.ndtr(z), atol=1e-6)

    def draws(site):
        view = model._answers().site_view(site)
        return view.draws(view.effect(view.terms_of(None), None).sustained(np.array([HOT]), MILD))

    by_area = np.hstack([draws(site)[1:] for site in model.sites_])
    expected = (by_area > by_area[:, :-1].mean(axis=1, keepdims=True)).mean(axis=0)
    assert_allclose(model.exceedance(HOT, MILD, "pooled")["probability"], expected, atol=0.06)


def test_predictions_and_burdens_use_each_areas_own_effect(model, data):
    rows = data[data["area"].isin([0, 5, EMPTY])]
    with pytest.warns(ace.IncompleteHistoryWarning):
        rows = rows.assign(mean=model.predict(rows))[model.complete_rows(rows)]
    totals = rows.groupby("area")[["y", "mean"]].sum()
    assert_allclose(totals["mean"], totals["y"], rtol=0.02)

    rows = data[data["area"].isin([0, 1, 5])]
    each = model.attributable(rows, "y", MILD, by="area")
    total = model.attributable(rows, "y", MILD).iloc[0]
    assert each["fraction"][5] > 2 * each["fraction"][0]
    assert total["estimate"] == pytest.approx(each["estimate"].sum())
    widths = each["upper"] - each["lower"]  # the errors are correlated, but not wholly
    assert np.linalg.norm(widths) < total["upper"] - total["lower"] < widths.sum()


@pytest.mark.filterwarnings("ignore:.*Risk is least")
def test_it_is_saved_and_cloned(model):
    saved = pickle.dumps(model)
    assert b"sklearn_acedlnm._" not in saved and b"pandas" not in saved
    loaded = pickle.loads(saved)
    for ask in (lambda m: m.minimum_risk(site=3), lambda m: m.exceedance(HOT, MILD, "pooled")):
        pd.testing.assert_frame_equal(ask(loaded), ask(model))
    assert "36 areas with 60 pairs" in str(loaded.summary()) and "Markov" in loaded.describe()
    assert clone(model).get_params()["neighbours"] == lattice_pairs(SIDE)


def test_a_moderator_explains_the_differences_without_a_map(data):
    rows = data.assign(month=data["day"] // 25, size=np.log1p(data["area"]))
    one = one_area(ace.Strata(["area", "month"]), family="quasipoisson", offset="size")
    model = ace.SmallAreaModel(one, "area", moderators="east").fit(rows, "y")
    assert model.moderator_tests_["pvalue"]["east"] < 1e-4 < 0.05 < model.heterogeneity_.pvalue
    for east in (0, 5):
        ratio = np.log(model.rate_ratio(HOT, MILD, moderators={"east": east}).iloc[0])
        assert ratio["lower"] < STRENGTH[east] * heat(HOT) < ratio["upper"]


def test_local_outbreaks_do_not_pass_for_differences():
    data = counts(np.ones(16), n_days=400, mean=20, local_sd=0.3)

    def spread(covariance):
        one = one_area(covariance=covariance, family="quasipoisson", adjust=None)
        with warnings.catch_warnings(record=True, action="always") as caught:
            model = ace.SmallAreaModel(one, "area", lattice_pairs(4)).fit(data, "y")
        is_warned = any("times as variable" in str(each.message) for each in caught)
        assert is_warned == (covariance == "robust")
        assert model.heterogeneity_.pvalue > 0.05 and "no test below" in str(model.summary())
        return log_ratios(model)["estimate"].std()

    assert spread("robust") < 0.5 * spread("model")


@pytest.mark.filterwarnings("ignore:.*Risk is least")
@pytest.mark.parametrize("show", ["ratio", "probability", "minimum"])
def test_a_map_marks_weak_evidence(model, show):
    shapes = lattice_shapes(SIDE) | {"lake": lattice_shapes(SIDE + 1)[SIDE]}
    display = ace.plotting.MapDisplay.from_estimator(model, shapes, HOT, MILD, show=show)
    display.figure_.draw_without_rendering()
    plt.close("all")
    assert_allclose(display.areas_.get_array(), display.values.sort_index())
    assert len(display.hatching_.get_paths()) == display.weak.sum()
    key = [text.get_text() for text in display.ax_.get_legend().get_texts()]
    assert display.unobserved.any() and key[1].startswith("Pale: no data")
    assert display.weak[2] and (show == "minimum" or not display.weak[[6, 11]].any())


@pytest.mark.parametrize(
    ("one", "message"),
    [
        (one_area(ace.Strata("day")), "Add 'area' to their columns"),
        (one_area(ace.Smooth("day", by="east")), "all areas share their terms"),
        (one_area(family="cox"), "TwoStageModel"),
        (ace.GAMRegressor(), "must be a LagModel"),
    ],
)
def test_what_cannot_be_shared_is_refused(data, one, message):
    with pytest.raises(ValueError, match=message):
        ace.SmallAreaModel(one, "area").fit(data, "y")


def test_too_many_areas_are_refused_at_once():
    rows = pd.DataFrame({"area": range(20_001), "day": 0, "temp": 1.0, "y": 1})
    with pytest.raises(ValueError, match="limit of 20,000"):
        ace.SmallAreaModel(one_area(), "area").fit(rows, "y")
