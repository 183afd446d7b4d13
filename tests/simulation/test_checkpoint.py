"""A checkpoint gives back its own study's results, and never another's."""

import json
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.dummy import DummyRegressor
from sklearn.model_selection import RandomizedSearchCV
from sklearn.pipeline import make_pipeline

from sklearn_acedlnm import Ace, Cyclic, GAMRegressor, LagModel, Smooth, bases
from sklearn_acedlnm._saving.checkpoint import Checkpoint
from sklearn_acedlnm._saving.fingerprint import Contents, Format1, fingerprint
from sklearn_acedlnm.simulation import make_ace, run_study

SETTINGS = {}
MODEL = make_pipeline(DummyRegressor())


def generator(random_state):
    y = np.random.default_rng(random_state).normal(SETTINGS["mean"], size=20)
    return SimpleNamespace(X=np.ones((20, 1)), y=y)


def scorer(model, data):
    if SETTINGS["full"]:
        raise MemoryError
    return {"mean": {"error": SETTINGS["scale"] * model.predict(data.X)[0]}}


@pytest.fixture
def run(tmp_path):
    SETTINGS.update(mean=1, scale=1, full=False)
    options = {"scorer": scorer, "checkpoint": tmp_path, "progress": False}
    return partial(run_study, generator=generator, estimators=MODEL, n_replicates=3, **options)


@pytest.mark.parametrize(("setting", "cause"), [("mean", "generator"), ("scale", "scorer")])
def test_a_changed_global_variable_is_noticed(run, setting, cause):
    first = run()
    SETTINGS[setting] = 2
    with pytest.raises(ValueError, match=f"another study.*{cause}"):
        run()
    SETTINGS[setting] = 1
    pd.testing.assert_frame_equal(run(), first)


def test_a_changed_file_is_noticed(run, tmp_path_factory):
    path = tmp_path_factory.mktemp("input") / "shift"
    from_file = partial(run, generator=lambda random_state: generator(int(path.read_text())))
    path.write_text("1")
    from_file()
    path.write_text("2")
    with pytest.raises(ValueError, match="different generator"):
        from_file()


def test_other_code_that_gives_the_same_data_resumes(run, tmp_path):
    run()
    run(generator=lambda random_state: generator(random_state), n_replicates=4)
    assert len((tmp_path / "replicates.jsonl").read_text().splitlines()) == 4


def test_a_replicate_that_ran_out_of_memory_is_run_again(run):
    SETTINGS["full"] = True
    with pytest.warns(UserWarning, match="3 of 3 fits failed. MemoryError"):
        run()
    SETTINGS["full"] = False
    pd.testing.assert_frame_equal(run(), run(checkpoint=None))


def test_a_folder_of_format_1_is_checked_by_its_results(run, tmp_path):
    first = run(checkpoint=None)
    parts = {"generator": generator, "estimators": [("model", MODEL)], "scorer": scorer}
    digests = {k: Format1().digest(v) for k, v in {**parts, "random_state": 0}.items()}
    (tmp_path / "study.json").write_text(json.dumps({"format_version": 1, "study": digests}))
    records = first[:1].drop(columns="failure").to_dict("records")
    (tmp_path / "replicates.jsonl").write_text(json.dumps([0, records]) + "\n")
    SETTINGS["mean"] = 2
    with pytest.raises(ValueError, match="another study"):
        run()
    SETTINGS["mean"] = 1
    pd.testing.assert_frame_equal(run(), first)


def test_a_scipy_distribution_can_be_checkpointed(run):
    def with_shape(shape):
        return run(generator=partial(make_ace, 60, w=stats.gamma(shape).pdf), estimators=dummy)

    dummy = make_pipeline(GAMRegressor(terms=[]))
    SETTINGS["scale"] = 0
    assert with_shape(2).equals(with_shape(2))
    with pytest.raises(ValueError, match="different generator"):
        with_shape(3)


def test_models_that_differ_anywhere_have_different_digests():
    def variants():
        long = np.arange(2000.0)
        return [
            GAMRegressor(terms=[Smooth("x")]),
            GAMRegressor(terms=[Smooth("x", 11)]),
            GAMRegressor(terms=[Cyclic("x", pd.Timedelta("1D"))]),
            GAMRegressor(terms=[Cyclic("x", pd.Timedelta("2D"))]),
            GAMRegressor(terms=[Smooth("x", long)]),
            GAMRegressor(terms=[Smooth("x", np.where(long == 900, 0, long))]),
            GAMRegressor(random_state=np.random.RandomState(0)),
            GAMRegressor(random_state=np.random.RandomState(1)),
            RandomizedSearchCV(GAMRegressor(), {"tol": stats.uniform(0, 1)}),
            RandomizedSearchCV(GAMRegressor(), {"tol": stats.uniform(0, 2)}),
            pd.DataFrame({"x": [1, 2]}),
            pd.DataFrame({"x": [1, 2]}, index=[1, 0]),
        ]

    digests = [fingerprint(variant) for variant in variants()]
    assert len(set(digests)) == len(digests)
    stats.norm.rvs()  # moves NumPy's global generator, which SciPy's distributions hold
    assert [fingerprint(variant) for variant in variants()] == digests


@pytest.mark.filterwarnings("error")
def test_a_study_of_a_lag_model_notices_a_changed_term(tmp_path):
    def run(basis):
        model = LagModel(Ace("exposure"), "time", terms=[Smooth("time", basis=basis)], adjust=None)
        return run_study(partial(make_ace, 200), model, 1, checkpoint=tmp_path, progress=False)

    first = run(bases.NaturalSpline(knots=[100]))
    assert {"w", "effect"} <= set(first["target"]) and first["failure"].isna().all()
    assert run(bases.NaturalSpline(knots=[100])).equals(first)
    with pytest.raises(ValueError, match="different estimators"):
        run(bases.NaturalSpline(knots=[101]))


def test_digests_do_not_depend_on_how_pandas_stores_things():
    """Each pair is what pandas 2 and pandas 3 make of the same call."""
    day, when = pd.Timedelta("1D"), pd.Timestamp("2001-01-01", tz="Europe/Paris")
    dates = pd.Series(pd.date_range("2001", periods=3))
    pairs = [
        (Cyclic("x", day.as_unit("ns")), Cyclic("x", day.as_unit("us"))),
        (when.as_unit("s"), when.as_unit("us")),
        (dates.dt.as_unit("ns"), dates.dt.as_unit("us")),
        (dates.dt.as_unit("ns").array, dates.dt.as_unit("us").array),
        (pd.Series(["a", None], dtype=object), pd.Series(["a", np.nan])),
    ]
    assert all(fingerprint(old) == fingerprint(new) for old, new in pairs)
    assert len({fingerprint(old) for old, _ in pairs}) == len(pairs)


def test_a_folder_whose_digests_looked_into_pandas_resumes(tmp_path):
    identity = {"estimator": Cyclic("x", pd.Timedelta("1D"))}
    study = {"estimator": Contents().digest(identity["estimator"])}
    (tmp_path / "study.json").write_text(json.dumps({"format_version": 2, "study": study}))
    assert Checkpoint(tmp_path, identity).load() == {}
    with pytest.raises(ValueError, match="different estimator"):
        Checkpoint(tmp_path, {"estimator": Cyclic("x", pd.Timedelta("2D"))})
