"""What was written against the second release, or stored with it, still works."""

import json
from functools import cache
from pathlib import Path

import joblib
import numpy as np
import pytest
import second_program as program
from numpy.testing import assert_allclose
from sklearn.base import clone

SAVED = Path(__file__).parents[1] / "saved"
EXPECTED = json.loads((SAVED / "release2_answers.json").read_text())
each_model = pytest.mark.parametrize("name", EXPECTED["answers"])

# Adaptive smoothness corrects these. They answer the same questions, with other numbers.
CORRECTED = {"surface", "pooled_surface", "pooled_column"}
# This statistic rests on the sandwich, which now allows for shocks that the towns share.
CORRECTED_ANSWERS = {("towns_strata", "test")}


@cache
def saved_models():
    return joblib.load(SAVED / "release2_models.joblib")


@each_model
def test_saved_models_give_the_same_numbers_and_limits(name, tmp_path):
    joblib.dump(saved_models()[name], tmp_path / "again.joblib")
    found = program.answers(name, joblib.load(tmp_path / "again.joblib"))
    for question, expected in EXPECTED["answers"][name].items():
        assert_allclose(found[question]["values"], expected["values"], 1e-7, 1e-9, err_msg=question)


@each_model
def test_a_new_fit_gives_the_same_estimates_columns_and_attributes(name):
    model = program.fitted(name, program.models()[name])
    found = program.answers(name, model)
    assert set(EXPECTED["attributes"][name]) <= set(program.attributes(model))
    for question, expected in EXPECTED["answers"][name].items():
        assert set(expected["columns"]) <= set(found[question]["columns"]), question
        new, old = np.array(found[question]["values"]), np.array(expected["values"])
        assert new.shape == old.shape, question
        if name not in CORRECTED and (name, question) not in CORRECTED_ANSWERS:
            assert_allclose(new[:, 0], old[:, 0], 2e-3, 2e-3, err_msg=question)


def test_a_saved_surface_is_fitted_again_as_it_was():
    model = program.fitted("surface", clone(saved_models()["surface"]))
    assert model.form_.smoothness == "uniform"
    for question, found in program.answers("surface", model).items():
        new, old = (
            np.array(found["values"]),
            np.array(EXPECTED["answers"]["surface"][question]["values"]),
        )
        # Corrected: rows that a burden leaves unchanged no longer shape its interval.
        kept = slice(1) if question == "forward" else slice(None)
        assert_allclose(new[:, kept], old[:, kept], 1e-5, 1e-7, err_msg=question)
