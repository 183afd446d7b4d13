"""Weighted fits answer without their weights, with the numbers of the first two releases."""

import json
from pathlib import Path

import joblib
import pytest
import weighted_program as program
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline

SAVED = Path(__file__).parents[1] / "saved"


def expected(release):
    return json.loads((SAVED / f"{release}_weighted.json").read_text())


@pytest.mark.parametrize("release", ["release1", "release2"])
def test_saved_models_give_the_same_numbers(release):
    steps = joblib.load(SAVED / f"{release}_weighted.joblib")
    for name in program.FITS:
        found = program.answers(name, make_pipeline(*steps[name]))
        for question, values in expected(release)["answers"][name].items():
            assert_allclose(found[question], values, 1e-7, 1e-9, err_msg=f"{name}: {question}")


@pytest.mark.parametrize("name", program.FITS)
def test_a_new_fit_gives_the_same_numbers(name):
    found = program.answers(name, program.fitted(name))
    for question, values in expected("release2")["answers"][name].items():
        assert_allclose(found[question], values, 2e-3, 2e-3, err_msg=question)


def test_a_weighted_search_has_the_same_scores():
    assert_allclose(program.search_scores(), expected("release2")["search"], 2e-3, 2e-3)
