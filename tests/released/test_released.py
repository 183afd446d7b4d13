"""What was written against the first release, or stored with it, still works."""

import json
import shutil
from functools import cache
from pathlib import Path

import joblib
import numpy as np
import pytest
import released_program as program
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

SAVED = Path(__file__).parents[1] / "saved"
EXPECTED = json.loads((SAVED / "release1_answers.json").read_text())
each_model = pytest.mark.parametrize("name", EXPECTED["answers"])


@cache
def saved_steps():
    return joblib.load(SAVED / "release1_models.joblib")


@each_model
def test_saved_models_give_the_same_numbers_and_limits(name, tmp_path):
    joblib.dump(saved_steps()[name], tmp_path / "again.joblib")
    for steps in (saved_steps()[name], joblib.load(tmp_path / "again.joblib")):
        found = program.answers(make_pipeline(*steps), *program.data())
        for question, expected in EXPECTED["answers"][name].items():
            assert_allclose(found[question], expected, 1e-7, 1e-9, err_msg=question)


@each_model
def test_a_new_fit_gives_the_same_estimates_and_columns(name):
    X, y = program.data()
    pipe = clone(make_pipeline(*saved_steps()[name])).fit(X, y)
    found = program.answers(pipe, X, y)
    for question, expected in EXPECTED["answers"][name].items():
        estimates = np.array(found[question])[:, 0]
        assert_allclose(estimates, np.array(expected)[:, 0], 2e-3, 2e-3, err_msg=question)
    assert list(pipe[:-1].get_feature_names_out()) == EXPECTED["columns"][name]
    assert list(pipe[-1].smoothing_) == EXPECTED["penalties"][name]


@pytest.mark.parametrize("release", ["release1", "release2", "release3"])
def test_every_call_of_each_release_still_binds(release):
    current = program.signatures()
    released = json.loads((SAVED / f"{release}_answers.json").read_text())["signatures"]
    for name, old in released.items():
        new = current[name]
        positional = [[p[0] for p in each if p[1]] for each in (old, new)]
        assert positional[1][: len(positional[0])] == positional[0], name
        defaults = {parameter: default for parameter, _, default in new}
        for parameter, _, default in old:
            kept = defaults.pop(parameter)
            assert default is None or kept == default, (name, parameter)
        assert None not in defaults.values(), f"{name} has a new required parameter"


def test_a_checkpoint_of_models_with_terms_resumes(tmp_path):
    folder = shutil.copytree(SAVED / "release1_checkpoint", tmp_path / "study")
    lines = (folder / "replicates.jsonl").read_text().splitlines()
    stored = [row.get("rmse", np.nan) for line in lines for row in json.loads(line)[1]]
    results = program.STUDY(3, checkpoint=folder)
    assert_allclose(results["rmse"][: len(stored)], stored, 0, 0)
    assert results["replicate"].nunique() == 3
