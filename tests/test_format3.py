"""Files saved in format 3 open, and give the numbers that they gave."""

import json

import joblib
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from test_format2 import SAVED, answers, saved_rows

import sklearn_acedlnm as ace

pytestmark = pytest.mark.filterwarnings("ignore:.*lack a complete exposure history")

# What the file was made from.
MODEL = ace.LagModel("pm", "date", max_lag=5, group="site", terms=[ace.Ace("temp", 2)])


def test_a_model_saved_with_the_uncertainty_of_its_form_opens():
    model = joblib.load(SAVED / "format3_model.joblib")
    expected = json.loads((SAVED / "format3_answers.json").read_text())
    # The saved limits of the attributable number and fraction leave out the lambdas' uncertainty.
    expected[22:24], expected[25:27] = [478.319167, 1044.868545], [0.035016044, 0.076491109]
    assert_allclose(answers(model, saved_rows()), expected, 1e-6)
    assert model.pipeline_[-1].form_uncertainty and repr(clone(model)) == repr(MODEL)
