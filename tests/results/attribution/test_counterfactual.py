"""``attributable(counterfactual=)``, against predictions for the other series."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sklearn_acedlnm as ace
from helpers import features, make_city, make_pipe
from sklearn_acedlnm.bases import Polynomial
from sklearn_acedlnm.exceptions import (
    BridgedGapWarning,
    ExtrapolationWarning,
    IncompleteHistoryWarning,
)

X, Y = make_city(500)
CAP = X["pm"].quantile(0.6)
CLEANER = X["pm"].clip(upper=CAP)
TERMS = [
    ace.Ace("pm", 5),
    ace.CrossBasis("pm", 5, min_lag=1),
    ace.DistributedLag("pm", 5, modifier="temp"),
    ace.MovingAverage("pm", (0, 2), Polynomial(2)),
]


def fitted(term, rows=X, y=Y, **settings):
    settings = {"adjust": None, "family": "poisson", "n_starts": 2} | settings
    return ace.LagModel(term, "date", **settings).fit(rows, y)


def by_predictions(model, rows, y, other):
    counted = model.complete_rows(rows)
    ratio = model.predict(rows.assign(pm=other)) / model.predict(rows)
    return np.sum((np.asarray(y) * (1 - ratio))[counted])


def number(table):
    return table.loc["number", "estimate"]


@pytest.mark.filterwarnings("ignore::sklearn_acedlnm.exceptions.IncompleteHistoryWarning")
@pytest.mark.parametrize("term", TERMS, ids=repr)
def test_it_is_what_predictions_for_the_other_series_give(term):
    model = fitted(term)
    found = model.attributable(X, Y, counterfactual=CLEANER)
    assert number(found) == pytest.approx(by_predictions(model, X, Y, CLEANER), rel=1e-9)
    # A cap sets the days above it to one value, which ``within`` does too; limits included.
    for direction in ("backward", "forward"):
        capped = model.attributable(X, Y, counterfactual=CLEANER, direction=direction)
        assert_allclose(
            capped, model.attributable(X, Y, CAP, (CAP, None), direction=direction), 1e-6
        )
    assert_allclose(model.attributable(X, Y, counterfactual="pm"), 0, atol=1e-12)
    only_high = model.attributable(X, Y, within=(CAP, None), counterfactual=np.full(500, CAP))
    assert_allclose(only_high, found, 1e-9)


@pytest.mark.filterwarnings("ignore::sklearn_acedlnm.exceptions.IncompleteHistoryWarning")
@pytest.mark.filterwarnings("ignore::sklearn_acedlnm.exceptions.BridgedGapWarning")
def test_gaps_groups_and_the_order_of_rows():
    rows = pd.concat([X.assign(town="a"), X.assign(town="b", pm=X["pm"][::-1].to_numpy())])
    rows = rows.assign(y=np.tile(Y, 2)).sample(frac=1, random_state=0).reset_index(drop=True)
    rows.loc[::90, "pm"] = np.nan
    rows["other"] = rows["pm"].clip(upper=CAP)
    model = fitted(TERMS[0], rows, "y", group="town")
    expected = by_predictions(model, rows, rows["y"], rows["other"])
    assert number(model.attributable(rows, "y", counterfactual="other")) == pytest.approx(expected)


def test_regressors_and_wide_tables():
    expected = fitted(ace.DistributedLag("pm", 3)).attributable(X, Y, counterfactual=CLEANER)
    regressor = ace.DLMRegressor("poisson", [ace.DistributedLag("pm")], covariance="robust")
    pipe = make_pipe(regressor, max_lag=3).fit(X[["date", "pm"]], Y)
    found = pipe[-1].attributable(features(pipe, X[["date", "pm"]]), Y, counterfactual=CLEANER)
    assert number(found) == pytest.approx(number(expected), rel=1e-6)

    wide = pd.DataFrame({f"lag{k}": X["pm"].shift(k) for k in range(4)})
    model = ace.LagModel(ace.DistributedLag(list(wide)), adjust=None, family="poisson").fit(wide, Y)
    found = model.attributable(wide, Y, counterfactual=wide.clip(upper=CAP))
    assert_allclose(found, model.attributable(wide, Y, CAP, (CAP, None)), 1e-9)
    with pytest.raises(ValueError, match="a column for each of the table's 4 lags"):
        model.attributable(wide, Y, counterfactual=CLEANER)


def test_what_cannot_be_known_is_said():
    model = fitted(ace.DistributedLag("pm", 5))
    with pytest.warns(IncompleteHistoryWarning, match="5 of 100 rows are left out"):
        found = model.attributable(X[400:], Y[400:], counterfactual=CLEANER[400:])
    assert found.attrs == {"n_samples": 95, "reference": None}
    with pytest.warns(BridgedGapWarning, match="counterfactual lacks 1 steps"):
        model.attributable(X, Y, counterfactual=CLEANER.mask(X.index == 50))
    with pytest.warns(UserWarning, match="index of X in another order"):
        model.attributable(X, Y, counterfactual=(0 * CLEANER + CAP)[::-1])
    with pytest.warns(ExtrapolationWarning):
        model.attributable(X, Y, counterfactual=3 * X["pm"])
    for arguments, cause in [
        ({}, "one of reference="),
        ({"reference": 5, "counterfactual": CLEANER}, "one of reference="),
        ({"counterfactual": 5}, "pass it as reference="),
        ({"counterfactual": CLEANER[1:]}, "one value for each row"),
        ({"counterfactual": "clean"}, "not in the data"),
        ({"counterfactual": np.full(500, np.nan)}, "No row has a whole history"),
    ]:
        with pytest.raises(ValueError, match=cause):
            model.attributable(X, Y, **arguments)


def test_a_whole_table_is_no_counterfactual():
    model, table = fitted(TERMS[3]), X.assign(pm=CLEANER)
    with pytest.raises(ValueError, match="one column.*not the whole table"):
        model.attributable(X, Y, counterfactual=table)
    with pytest.raises(ValueError, match="follow 'temp'.*only the other values of 'pm'"):
        model.attributable(X, Y, counterfactual=table[["pm", "temp"]])


@pytest.mark.filterwarnings("ignore::sklearn_acedlnm.exceptions.ExtrapolationWarning")
@pytest.mark.parametrize("other", [ace.DistributedLag("temp", 2), ace.Linear("temp")], ids=repr)
def test_values_of_another_column_are_not_silently_taken_for_the_main_exposure(other):
    model, temp = fitted(ace.DistributedLag("pm", 2), terms=[other]), X["temp"]
    rows = X.assign(capped=temp.clip(upper=temp.quantile(0.3)))
    for given in ("capped", rows["capped"], 0.8 * temp.to_numpy()):
        with pytest.warns(UserWarning, match="taken for 'pm'.*with 'temp'.*exposure='temp'"):
            model.attributable(rows, Y, counterfactual=given)
    model.attributable(rows, Y, counterfactual="capped", exposure="pm")
    for given in (CLEANER, np.full(500, CAP), np.roll(X["pm"], 365)):
        model.attributable(X, Y, counterfactual=np.asarray(given))
