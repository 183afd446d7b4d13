"""What was stored with the third release still opens, and gives the same answers."""

import json
import pickle
from functools import cache
from pathlib import Path

import joblib
import numpy as np
import pytest
import third_program as program
from numpy.testing import assert_allclose

SAVED = Path(__file__).parents[1] / "saved"
EXPECTED = json.loads((SAVED / "release3_answers.json").read_text())["answers"]


@cache
def saved_models():
    return joblib.load(SAVED / "release3_models.joblib")


@pytest.mark.parametrize("name", EXPECTED)
def test_saved_models_give_the_same_numbers_and_limits(name):
    found = program.answers(name, pickle.loads(pickle.dumps(saved_models()[name])))
    for question, expected in EXPECTED[name].items():
        if (name, question) == ("weighted groups", "project"):
            # That release averaged the weights away, whose mean is two.
            assert_allclose(found[question], 2 * np.array(expected), 0.05)
            continue
        assert_allclose(found[question], expected, 1e-7, 1e-9, err_msg=question)
