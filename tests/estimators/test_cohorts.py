"""Proportional hazards, against the partial likelihood written out and against R's coxph."""

import json
import pickle
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from sklearn.pipeline import make_pipeline

import sklearn_acedlnm as ace
from sklearn_acedlnm.bases import NaturalSpline, Polynomial, Unconstrained
from sklearn_acedlnm.plotting import DiagnosticsDisplay, SurfaceDisplay

TERM = ace.DistributedLag("dose", 2, min_lag=1, lag_basis=Unconstrained())
LAGS = ["dose_1", "dose_2"]


def make_cohort(recurrent=False):
    """Return the rows of people who enter late and take up smoking, with their doses."""
    rng = np.random.default_rng(0)
    lives = pd.DataFrame([(i, age) for i in range(500) for age in range(12)], columns=["id", "age"])
    person = lives["id"].to_numpy()
    lives["dose"] = rng.gamma(2, 1, len(lives)) * (rng.random(len(lives)) < 0.4) * (person % 9 > 0)
    for lag in (1, 2):
        lives[f"dose_{lag}"] = lives.groupby("id")["dose"].shift(lag, fill_value=0)
    lives["sex"], lives["smokes"] = (
        person % 2,
        1.0 * (lives["age"] > rng.uniform(0, 20, 500)[person]),
    )
    eta = 0.2 * lives["dose_1"] + 0.5 * lives["smokes"] + 0.1 * lives["sex"] * lives["age"] - 4
    frailty = rng.normal(0, 1.5, 500)[person] if recurrent else 0.0
    lives["event"] = (rng.random(len(lives)) < np.exp(eta + frailty)).astype(int)
    rows = lives[lives["age"] >= rng.integers(0, 6, 500)[person]]
    if not recurrent:
        rows = rows[rows.groupby("id")["event"].cumsum() == rows["event"]]
    doses = lives.loc[lives["dose"] > 0, ["id", "age", "dose"]]
    return rows.drop(columns="dose").sample(frac=1, random_state=0), doses


ROWS, DOSES = make_cohort()


def cox(exposure=TERM, **options):
    settings = {"time": "age", "group": "id", "series": DOSES, "absent": 0, "family": "cox"}
    return ace.LagModel(exposure, **{**settings, "terms": [ace.Linear("smokes")], **options})


def breslow(rows, strata):
    """Return the partial likelihood's maximum, the estimates, and two kinds of standard error."""
    x, y = rows[[*LAGS, "smokes"]].to_numpy(), rows["event"].to_numpy()
    sets = list(rows.groupby(strata).indices.values())

    def loglik(beta):
        return y @ x @ beta - sum(y[s].sum() * special.logsumexp(x[s] @ beta) for s in sets)

    beta = optimize.minimize(lambda b: -loglik(b), np.zeros(3), jac="3-point", tol=1e-9).x
    information, scores = np.zeros((3, 3)), np.zeros(x.shape)
    for s in sets:
        share = special.softmax(x[s] @ beta)
        centred, expected = x[s] - share @ x[s], y[s].sum() * share
        information += centred.T * expected @ centred
        scores[s] = centred * (y[s] - expected)[:, None]
    model = np.linalg.inv(information)
    by_person = pd.DataFrame(scores @ model).groupby(rows["id"].to_numpy()).sum().to_numpy()
    return loglik(beta), beta, np.sqrt(model.diagonal()), np.linalg.norm(by_person, axis=0)


def slopes(model):
    """Return the log hazard ratios of the two lags and of smoking, with their standard errors."""
    by_lag = np.log(model.rate_ratio(1, 0, by_lag=True).set_index("lag").loc[[1, 2]])
    estimate, lower, upper = np.vstack([by_lag, model.summary().coefficients]).T
    return estimate, (upper - lower) / (2 * special.ndtri(0.975))


@pytest.mark.parametrize("further", [[], ["sex"]])
def test_cox_maximizes_the_partial_likelihood(further):
    terms = [ace.Linear("smokes"), *map(ace.Strata, further)]
    model = cox(terms=terms, covariance="model").fit(ROWS, "event")
    loglik, beta, errors, _ = breslow(ROWS, ["age", *further])
    assert_allclose(slopes(model), [beta, errors], rtol=1e-4)
    assert model.loglik_ == pytest.approx(loglik)
    assert model.log_likelihood(ROWS, "event") * model.n_samples_fit_ == pytest.approx(loglik)
    history = model.contrast([5, 3, 2], 0)
    assert history.columns.name == "hazard ratio"
    assert np.log(history["estimate"][0]) == pytest.approx(3 * beta[0] + 2 * beta[1], rel=1e-4)
    hazards = pd.Series(model.predict(ROWS), ROWS.index)  # Breslow's estimate
    assert_allclose(hazards.groupby(ROWS["age"]).sum(), ROWS.groupby("age")["event"].sum(), 1e-5)


def test_robust_limits_cluster_by_person():
    rows, doses = make_cohort(recurrent=True)
    _, _, errors, clustered = breslow(rows, ["age"])
    assert clustered[-1] > 1.3 * errors[-1]
    _, found = slopes(cox(series=doses).fit(rows, "event"))
    assert_allclose(found, np.maximum(errors, clustered), rtol=0.005)


def test_wide_tables_dates_and_pipelines_give_the_same_fit():
    expected = cox().fit(ROWS, "event").loglik_
    wide = ace.DistributedLag(LAGS, lag_basis=Unconstrained(), first_lag=1)
    for group in ("id", None):
        model = cox(wide, series=None, absent=None, group=group).fit(ROWS, "event")
        assert model.loglik_ == pytest.approx(expected)

    def dated(frame):
        return frame.assign(year=2000 + frame["age"] // 4, month=1 + frame["age"] % 4 * 3)

    model = cox(time=["year", "month"], series=dated(DOSES)).fit(dated(ROWS), "event")
    assert model.loglik_ == pytest.approx(expected)

    lags = ace.ExposureSplineInterpolator("dose", "age", 2, group="id", series=DOSES, absent=0)
    pipeline = make_pipeline(lags, ace.GAMRegressor("cox", [TERM, ace.Linear("smokes")]))
    with pytest.warns(UserWarning, match="Set causal=True"):
        assert pipeline.fit(ROWS, ROWS["event"])[-1].loglik_ == pytest.approx(expected)


@pytest.mark.parametrize(
    "exposure",
    [
        "dose",
        ace.Ace("dose", 4, min_lag=1),
        ace.CrossBasis("dose", 4, 1, by="sex"),
        ace.DistributedLag("dose", 4),
        ace.MovingAverage("dose", (1, 1)),
    ],
    ids=repr,
)
def test_every_lag_term_finds_the_effect(exposure):
    model = cox(exposure, max_lag=4).fit(ROWS, "event")
    ratios = model.contrast([0, 3], 0)
    assert (ratios["lower"] > 1).any()  # a level of by= has only half of the events
    # The truth is 0.6. What these very rows show of it is the estimate in the true form.
    true_form = cox(replace(TERM, by=getattr(exposure, "by", None))).fit(ROWS, "event")
    shown = true_form.contrast([0, 3], 0)["estimate"]
    assert shown.between(ratios["lower"], ratios["upper"]).all()
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(model)).contrast([0, 3], 0), ratios)


def test_doses_after_a_row_are_never_read():
    exits = DOSES["id"].map(ROWS.groupby("id")["age"].max())
    term = ace.DistributedLag("dose", 3)
    fits = [cox(term, series=s).fit(ROWS, "event") for s in (DOSES, DOSES[DOSES["age"] <= exits])]
    assert fits[0].loglik_ == pytest.approx(fits[1].loglik_, abs=1e-6)


def test_results_speak_of_people_or_say_that_they_have_no_meaning():
    model = cox().fit(ROWS, "event")
    facts, n_events = model.summary().facts, ROWS["event"].sum()
    assert (facts["People"], facts["Events"]) == ("500", str(n_events))
    assert "Hazard ratio" in facts
    for words in ("Cox proportional", "500 people", "Breslow", "clustered by id", "dose was 0"):
        assert words in model.describe()
    assert "Bartlett" not in model.describe()
    ratios = np.exp(ROWS[LAGS] @ slopes(model)[0][:2])
    number = model.attributable(ROWS, "event", 0)["estimate"]["number"]
    assert number == pytest.approx(ROWS["event"] @ (1 - 1 / ratios))
    for question in (
        lambda: model.predict_interval(ROWS),
        lambda: model.placebo_test(ROWS, "event", 1, 0),
        lambda: model.attributable(ROWS, "event", 0, direction="forward"),
        lambda: DiagnosticsDisplay.from_estimator(model, ROWS, "event"),
    ):
        with pytest.raises(ValueError, match="has no meaning with family='cox'"):
            question()


@pytest.mark.parametrize(
    ("options", "rows", "message"),
    [
        ({}, ROWS.assign(event=2 * ROWS["event"]), "needs 1 in the step of an event"),
        ({"terms": [ace.Autoregressive("age")]}, ROWS, "takes no Autoregressive"),
        ({"time": None, "series": None}, ROWS.assign(dose=1.0 * ROWS["sex"]), "no time is known"),
        ({"group": None, "series": DOSES.drop_duplicates("age")}, ROWS, "the same history"),
        ({"step": 1}, ROWS.assign(age=ROWS["age"] - ROWS["sex"] / 1e3), "split the risk sets"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*order")
def test_a_cohort_that_cannot_be_fitted_is_explained(options, rows, message):
    with pytest.raises(ValueError, match=message):
        cox(**options).fit(rows, "event")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (ROWS.sort_values("age").groupby("id").tail(1), "Every person has a single row"),
        (ROWS.assign(event=ROWS.groupby("id")["event"].transform("max")), "one in every row"),
        (pd.concat([ROWS, ROWS[:9]]), "9 rows repeat the time"),
        (pd.concat([ROWS, ROWS.query("event == 1")[:3].assign(age=12, event=0)]), "3 rows come"),
    ],
)
def test_rows_that_are_not_person_steps_get_a_warning(rows, message):
    with pytest.warns(UserWarning, match=message):
        cox().fit(rows, "event")


@pytest.fixture(scope="module")
def miners(shared):
    """A function that fits a term to the uranium miners."""
    cohort = pd.read_csv(shared / "data" / "miners.csv.gz")
    doses = pd.read_csv(shared / "data" / "miners_radon.csv.gz")
    rows = ace.reshape.person_periods(cohort, "entry", "exit", "lung_cancer", time="age")
    settings = {"series": doses, "terms": [ace.Linear("born")], "covariance": "model"}
    return lambda term: cox(term, **settings).fit(rows, "lung_cancer")


@pytest.mark.parametrize(
    ("name", "basis"),
    [("linear", Polynomial(1)), ("curved", NaturalSpline(knots=[30, 150], bounds=(0, 1000)))],
)
def test_the_miners_match_coxph(shared, miners, name, basis):
    expected = json.loads((shared / "reference" / "survival_miners.json").read_text())[name]
    along_lag = NaturalSpline(knots=[10, 20], intercept=name == "linear")
    model = miners(ace.CrossBasis("radon", 40, 2, basis, along_lag))
    found = model.rate_ratio(100, 0, by_lag=True).set_index("lag").loc[expected["lags"]]
    assert_allclose(found.T, [expected[key] for key in ("hr", "lower", "upper")], rtol=1e-6)
    assert model.loglik_ == pytest.approx(expected["loglik"], abs=1e-5)


def test_the_default_finds_that_the_miners_hazard_levels_off_and_peaks_late(miners):
    model = miners(ace.CrossBasis("radon", 40, 2))
    ratios = model.rate_ratio([20, 100, 500], 0, by_lag=True)
    effects = np.log(ratios.pivot(index="lag", columns="value", values="estimate"))
    assert effects[[20, 100]].idxmax().between(9, 13).all()
    # With the bases of the test above, the log hazard ratios at lag 11 are 0.065, 0.20 and 0.28.
    assert_allclose(effects.loc[11], [0.065, 0.2, 0.28], rtol=0.3)


def make_early_doses():
    """Return people whose doses all lie before entry, with an excess risk linear in their sum."""
    rng, n = np.random.default_rng(0), 6000
    doses = pd.DataFrame({"id": np.arange(n), "age": rng.integers(6, 10, n)})
    doses["dose"] = rng.lognormal(0, 1.6, n) * (rng.random(n) < 0.8)
    rows = pd.DataFrame({"id": np.arange(n).repeat(2), "age": np.tile([12, 13], n)})
    risk = 0.02 * (1 + 2 * doses["dose"].to_numpy().repeat(2)) ** 0.5
    rows["event"] = (rng.random(2 * n) < risk).astype(int)
    return rows[rows.groupby("id")["event"].cumsum() == rows["event"]], doses


@pytest.mark.parametrize("kind", [ace.Ace, ace.CrossBasis])
def test_low_doses_before_entry_keep_their_effect(kind):
    rows, doses = make_early_doses()
    model = cox(kind("dose", 8, min_lag=2), series=doses, terms=[], adjust=None).fit(rows, "event")
    assert model.exposure_quantiles([1.0]).item() == doses["dose"].max()
    for dose in (3, 30):
        found = np.log(model.contrast([0] * 5 + [dose], 0)["estimate"].item())
        assert found == pytest.approx(0.5 * np.log1p(2 * dose), rel=0.25)


def test_slips_in_the_record_of_doses_are_named():
    with (
        pytest.warns(ace.BridgedGapWarning, match="or absent=0"),
        pytest.raises(ValueError, match=r"Too few rows.*set absent=0"),
    ):
        cox(ace.DistributedLag("dose", 12), absent=None).fit(ROWS, "event")
    with pytest.raises(ValueError, match=r"absent=0 in every history.*not calendar year"):
        cox(series=DOSES.assign(age=DOSES["age"] + 1950)).fit(ROWS, "event")


def test_the_surface_is_not_sliced_within_the_latency():
    model = cox(ace.CrossBasis("dose", 6, min_lag=2)).fit(ROWS, "event")
    display = SurfaceDisplay.from_estimator(model)
    plt.close(display.figure_)
    assert list(display.by_exposure) == ["Lag 2", "Lag 3", "Lag 4"]
