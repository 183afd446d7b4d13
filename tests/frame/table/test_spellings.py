"""Labels that are written in two ways: named within a column, and matched between tables."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import sklearn_acedlnm as ace
from sklearn_acedlnm._frame.table import match_labels, spelling_notes

ALIKE = [
    ("North", "North "),
    ("North East", "north\xa0 east"),
    ("São Paulo", "SAO PAULO"),
    ("Wales", "\ufeffWales"),
    ("1", "0001"),
    ("0", "0.0"),
    ("100000", "1e+05"),
]
DIFFERENT = [("1", "10"), ("1.1", "1.10"), ("1 11", "11 1"), ("A-1", "A1"), ("कल", "कुल")]


@pytest.mark.parametrize(("first", "second"), ALIKE + DIFFERENT)
def test_what_counts_as_one_label(first, second):
    is_alike = (first, second) in ALIKE
    assert match_labels([second], ["other", first]) == [1 if is_alike else None]
    notes = spelling_notes([first, "other", second], "site")
    assert [f"{first!r} and {second!r}" in note for note in notes] == [True] * is_alike


def test_nothing_is_guessed_where_spelling_tells_labels_apart():
    assert match_labels(["aa", "AA"], ["AA", "Aa"]) == [None, 0]
    assert match_labels(["aa", "AA"], ["Aa"]) == [None, None]


@pytest.mark.parametrize(
    "settings",
    [{"terms": [ace.Factor("g")]}, {"terms": [ace.Strata(["g", "half"])]}, {"group": "g"}],
)
def test_a_fit_names_both_spellings(city, settings):
    X, y = city
    X = X.assign(g=np.where(X.index < 100, "North", "North "), half=X.index // 50)
    model = ace.LagModel(ace.DistributedLag("pm", 1), "date", family="poisson", adjust=None)
    with pytest.warns(UserWarning, match="'g' has labels.*'North' and 'North '"):
        model.set_params(**settings).fit(X, y)


def histories(dose_ids):
    people = pd.DataFrame({"id": [1, 12, 345], "age": 50})
    doses = pd.DataFrame({"id": dose_ids, "age": 49, "dose": 7.0})
    settings = {"group": "id", "series": doses, "absent": 0}
    return ace.ExposureSplineInterpolator("dose", "age", 1, **settings).fit_transform(people)


def test_doses_find_their_people():
    found = histories(["0001", " 345", "77"])  # one had no dose, and one is not in the cohort
    assert_frame_equal(found, histories([1, 345]))
    assert found["dose__lag1of1"].tolist() == [7, 0, 7]
    with pytest.warns(UserWarning, match="'id' match no row of X, such as 'P12'.*had no dose"):
        histories(["1", "P12"])
