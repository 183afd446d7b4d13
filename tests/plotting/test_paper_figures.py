"""Figures for a paper: the user's labels, events, leads, two exposures, mixtures and variants."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from crowding import crowded
from matplotlib.cbook import is_math_text
from matplotlib.text import Text
from numpy.testing import assert_allclose

import sklearn_acedlnm as ace
from helpers import make_pipe
from sklearn_acedlnm import plotting
from sklearn_acedlnm.bases import Polynomial, Unconstrained
from sklearn_acedlnm.plotting import _forest, _site_curves

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_acedlnm.ModelCheckWarning")
LIMITS = ["estimate", "lower", "upper"]
LABELS = {"x_1": ("$a^{ %s", "$"), "x_2": "{0} $_$ 5%", "z_1": "damp", "site_id": "town"}
LINE = {"basis": Polynomial(1), "lag_basis": Polynomial(1)}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@cache
def table(n=600):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(0, 1, (n, 3)), columns=["x_1", "x_2", "z_1"])
    data = data.assign(date=pd.date_range("2010", periods=n), site_id=np.arange(n) // 150)
    data["storm"] = (rng.random(n) < 0.05).astype(int)
    log_mean = (
        0.1 * data["x_1"] * (1 + 0.5 * data["x_2"]) + 0.05 * data["x_2"] + 0.2 * data["storm"]
    )
    return data.assign(y=rng.poisson(200 * np.exp(log_mean)))


def model(exposure, **settings):
    return ace.LagModel(exposure, "date", adjust=None, family="quasipoisson", **settings)


@cache
def modified():
    terms = [ace.DistributedLag("x_2", 1, lag_basis=Unconstrained()), ace.Linear("z_1")]
    return model(ace.CrossBasis("x_1", 2, modifier="x_2", **LINE), terms=terms).fit(table(), "y")


def pooled(term):
    return ace.TwoStageModel(model(term), "site_id", progress=False).fit(table(), "y")


def printed(display):
    """Return all that a figure says, as it is printed. None of it may be read as mathematics."""
    texts = [each.get_text() for each in display.figure_.findobj(Text)]
    assert not any(map(is_math_text, texts))
    return " ".join(" ".join(texts).replace(r"\$", "$").split())


DRAW = {
    "overview": lambda **kw: modified().plot(**kw),
    "interaction": lambda **kw: plotting.InteractionDisplay.from_estimator(modified(), **kw),
    "contour": lambda **kw: plotting.JointRatioDisplay.from_estimator(modified(), **kw),
    "burden": lambda **kw: plotting.AttributableDisplay.from_estimator(
        modified(), table(), "y", 0, **kw
    ),
    "sites": lambda **kw: pooled(ace.CrossBasis("x_1", 1, modifier="x_2", **LINE)).plot(**kw),
}


@pytest.mark.parametrize("name", DRAW)
def test_labels_replace_every_column_and_stay_text(name):
    text = printed(DRAW[name](labels=LABELS))
    assert LABELS["x_1"][0] in text and not any(column in text for column in LABELS)
    assert name == "burden" or LABELS["x_2"] in text


def test_a_yes_or_no_is_drawn_as_one_against_zero_by_lag():
    term = ace.DistributedLag("storm", 3, lag_basis=Unconstrained())
    fitted = model(term).fit(table(), "y")
    single, cumulated = fitted.plot().displays
    expected = fitted.rate_ratio(1, 0, by_lag=True)["estimate"]
    assert_allclose(single.lines_[0].get_ydata(), expected)
    assert_allclose(cumulated.lines_[0].get_ydata(), expected.cumprod())
    assert "storm at 1 against 0" in printed(single)

    study = pooled(term)
    x, y = study.plot().curves.line_.get_data()
    assert list(x) == [0, 1, 2, 3]
    assert_allclose(y, study.rate_ratio(1, 0, by_lag=True)["estimate"])


def test_leads_are_set_apart():
    fitted = model(ace.DistributedLag("x_1", 2, -2, Unconstrained())).fit(table(), "y")
    shown = plotting.RateRatioDisplay.from_estimator(fitted, 1, 0)
    assert list(shown.lines_[0].get_xdata()) == [-2, -1, 0, 1, 2]
    assert [patch.get_gid() for patch in shown.ax_.patches] == ["leads"]


def test_the_two_displays_of_a_pair_show_what_contrast_gives():
    regressor = ace.DLMRegressor("quasipoisson", terms=[ace.DistributedLag("x_1", modifier="x_2")])
    pipe = make_pipe(regressor, "x_1", max_lag=2).fit(table().drop(columns="y"), table()["y"])
    for whole, last in [(modified(), modified()), (pipe, pipe[-1])]:
        shown = plotting.InteractionDisplay.from_estimator(whole, at=[-1, 1], reference=0)
        x, y = shown.lines_[1].get_data()
        expected = last.contrast({"x_1": x[60], "x_2": 1}, {"x_1": 0, "x_2": 1})
        assert y[60] == pytest.approx(expected["estimate"].item())

        reference = {"x_2": 0.5, "x_1": 0}
        shown = plotting.JointRatioDisplay.from_estimator(whole, reference=reference, X=table())
        row = shown.table.iloc[400]
        expected = last.contrast(row[["x_2", "x_1"]].to_dict(), reference)
        assert_allclose(row[LIMITS], expected.iloc[0])
        assert shown.ax_.get_xlabel() == "x_2"
    assert crowded(shown.figure_) == []
    with pytest.raises(ValueError, match="'x_1', 'x_2'; got"):
        plotting.JointRatioDisplay.from_estimator(modified(), ["x_1", "z_1"])


def test_a_mixture_has_its_weights_and_one_curve():
    fitted = model(ace.Mixture(["x_1", "x_2"], 1, n_basis=6)).fit(table(), "y")
    weights, by_lag, _, *columns = fitted.plot(labels=LABELS).displays
    assert_allclose(weights.lines_[0].get_ydata(), fitted.mixture_weights()["estimate"])
    assert list(by_lag.curves) == [LABELS["x_1"][0], LABELS["x_2"]] and len(columns) == 2
    assert "joint effect of x_1 and x_2" in fitted.describe()
    assert fitted.summary().facts["Mixture weights"].startswith("x_1 0.")


def test_variants_are_drawn_under_their_headings():
    variants = {
        ("Lags", "to 1"): {"exposure__max_lag": 1},
        "pH alone": {"terms": []},
        ("Lags", "to 3"): {"exposure__max_lag": 3},
    }
    shown = plotting.SensitivityDisplay.from_estimator(
        modified(), table(), "y", per=1, variants=variants, progress=False, labels=LABELS
    )
    rows = dict(zip(shown.ax_.get_yticks(), shown.ax_.get_yticklabels(), strict=True))
    names = [rows[k].get_text() for k in sorted(rows)]
    assert names == ["As fitted", "pH alone", "Lags", "to 1", "to 3"]
    x, y = np.hstack([line.get_data() for line in shown.lines_])
    assert_allclose(x[y.argsort()], shown.table["estimate"][[0, 2, 1, 3]])
    assert "per 1 $ of $a^{ %s" in printed(shown)


def test_of_very_many_sites_a_sample_is_drawn(monkeypatch):
    for module in (_forest, _site_curves):
        monkeypatch.setattr(module, "MANY_SITES", 3)
    monkeypatch.setattr(_site_curves, "_SAMPLED_SITES", 2)
    study = pooled(ace.CrossBasis("x_1", 1, **LINE))
    shown = study.plot()  # programs look up any site of a two-stage study in these
    assert len(shown.curves.site_lines_) == len(shown.forest.blups) == 4
    assert "alone" not in printed(shown)
    areas = ace.SmallAreaModel(study.estimator, "site_id").fit(table(), "y")
    shown = areas.plot()
    assert list(shown.curves.site_lines_) == [0, 3] and "2 of 4 sites" in printed(shown)
    monkeypatch.setattr(_forest, "_MOST_SITES", 3)
    assert "3 of 4 sites" in printed(plotting.ForestDisplay.from_estimator(areas))


def test_a_study_of_two_exposures_draws_each():
    second = ace.DistributedLag("x_2", 1, lag_basis=Unconstrained())
    one = model(ace.CrossBasis("x_1", 1, **LINE), terms=[second])
    study = ace.TwoStageModel(one, "site_id", progress=False).fit(table(), "y")
    row = study.rate_ratio(1, 0, exposure="x_2").iloc[0]
    forest = study.plot(value=1, reference=0, exposure="x_2").forest
    assert_allclose(forest.pooled[LIMITS], row[LIMITS])
    own = study.estimators_[1].rate_ratio(1, 0, exposure="x_2")
    assert_allclose(forest.separate.loc[1], own[LIMITS].iloc[0])
    assert "the terms of x_2 with them" in study.describe()
