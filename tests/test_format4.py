"""Files saved in format 4 open, and give the numbers that they gave."""

import json

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from test_format2 import LIMITS, SAVED, answers, saved_rows

import sklearn_acedlnm as ace

pytestmark = pytest.mark.filterwarnings("ignore:.*lack a complete exposure history")

# What the file was made from: the saved rows, but for the cohort.
MODELS = {
    "both forms": ace.LagModel(
        "pm",
        "date",
        max_lag=3,
        group="site",
        terms=[ace.DistributedLag("temp", 2, smoothness="adaptive")],
    ),
    "pooled": ace.TwoStageModel(
        ace.LagModel(ace.CrossBasis("pm", 3, n_basis=(5, 3)), "date", adjust=None),
        "site",
        progress=False,
    ),
    "cohort": ace.LagModel("dose", "age", max_lag=3, group="id", family="cox", absent=0),
}


def cohort():
    """Return people's years. They are made by arithmetic, which no version of NumPy changes."""
    person = np.arange(300)
    people = pd.DataFrame({"id": person, "entry": 50, "exit": 53 + person % 7})
    people["event"] = person * person % 11 > person % 7
    rows = ace.reshape.person_periods(people, "entry", "exit", "event", "age")
    return rows.assign(dose=(rows["id"] * rows["age"] % 13 - rows["id"] % 7).clip(lower=0))


def answers_of(name, model):
    if name == "cohort":
        return model.rate_ratio(4, 0, by_lag=True)[LIMITS].to_numpy().ravel().tolist()
    return answers(model, saved_rows())


@pytest.mark.parametrize("name", MODELS)
def test_models_saved_in_format_4_open(name):
    model = joblib.load(SAVED / "format4_models.joblib")[name]
    expected = json.loads((SAVED / "format4_answers.json").read_text())[name]
    assert_allclose(answers_of(name, model), expected, 1e-6)
    assert "95% CI" in str(model.summary()) and model.describe()
    assert repr(clone(model)) == repr(MODELS[name])
