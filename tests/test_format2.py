"""Files saved in format 2 open, and give the numbers that they gave."""

import json
import shutil
from functools import partial
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import sklearn_acedlnm as ace
from sklearn_acedlnm.bases import NaturalSpline
from sklearn_acedlnm.simulation import make_ace, run_study

SAVED = Path(__file__).parent / "saved"
LIMITS = ["estimate", "lower", "upper"]

pytestmark = pytest.mark.filterwarnings("ignore:.*lack a complete exposure history")

# What the files were made from.
MODELS = {
    "process": ace.LagModel(
        "pm", "date", max_lag=5, group="site", terms=[ace.DistributedLag("temp", 2)]
    ),
    "strata": ace.LagModel(
        ace.CrossBasis("pm", 3, basis=NaturalSpline(df=2), min_lag=1, modifier="poverty"),
        "date",
        group="site",
        terms=[ace.Strata(["site", "month"])],
        family="quasipoisson",
        adjust=None,
    ),
    "pooled": ace.TwoStageModel(
        ace.LagModel(ace.DistributedLag("pm", 3), "date", adjust=None), "site", progress=False
    ),
}
STUDY = partial(run_study, partial(make_ace, n_samples=150, max_lag=3), {"dlm": ace.DLMRegressor()})


def saved_rows():
    return pd.read_csv(SAVED / "format2_rows.csv")


def answers(model, X):
    frames = [model.rate_ratio(9, 5), model.rate_ratio(9, 5, True), model.attributable(X, "y", 5)]
    limits = [frame[LIMITS].to_numpy().ravel() for frame in frames]
    return np.concatenate([*limits, model.predict(X)[10::40]]).tolist()


@pytest.mark.parametrize("name", MODELS)
def test_models_saved_in_format_2_open(name):
    model = joblib.load(SAVED / "format2_models.joblib")[name]
    expected = json.loads((SAVED / "format2_answers.json").read_text())[name]
    assert_allclose(answers(model, saved_rows()), expected, 1e-6)
    assert "pm" in str(model.summary()) and "pm" in model.describe()
    assert repr(clone(model)) == repr(MODELS[name])


def test_a_study_checkpoint_of_format_2_resumes(tmp_path):
    folder = shutil.copytree(SAVED / "format2_study", tmp_path / "study")
    lines = (folder / "replicates.jsonl").read_text().splitlines()
    results = STUDY(3, checkpoint=folder, progress=False)
    stored = [row.get("rmse", np.nan) for line in lines for row in json.loads(line)[1]]
    assert_allclose(results["rmse"][: len(stored)], stored, 0, 0)
    assert len((folder / "replicates.jsonl").read_text().splitlines()) == 3


def test_a_checkpoint_of_sites_in_format_2_resumes(tmp_path):
    folder = shutil.copytree(SAVED / "format2_sites", tmp_path / "sites")
    before = (folder / "sites.jsonl").read_text()
    model = clone(MODELS["pooled"]).set_params(checkpoint=folder).fit(saved_rows(), "y")
    expected = json.loads((SAVED / "format2_answers.json").read_text())["pooled"]
    assert_allclose(answers(model, saved_rows()), expected, 1e-4)
    assert (folder / "sites.jsonl").read_text().startswith(before)
