import json
import subprocess
import sys
from functools import partial
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from helpers import TERMS, make_city, make_pipe
from sklearn_acedlnm import AceDLNMRegressor, DLMRegressor, GAMRegressor
from sklearn_acedlnm.simulation import (
    fit_by_site,
    make_ace,
    make_additive_lags,
    make_fixed_average,
    make_lag_surface,
    power,
    run_study,
    summarize,
    synthetic_pm25,
)

SMALL = partial(make_ace, 200)
study = partial(run_study, SMALL, progress=False)


@pytest.mark.parametrize("name", ["sim_w1_f1_n1000", "sim_w2_f2_n2000", "sim_w3_f3_n1000"])
def test_truth_equals_that_of_the_r_generator(shared, name):
    r = pd.read_csv(shared / "data" / f"{name}.csv")
    kind = "i" * int(name[5])
    truth = make_ace(w=kind, f=kind, exposure=r["pm25"]).truth
    inner = slice(24, -10)  # R pads the ends of a series differently
    assert_allclose(truth["ace"][inner], r["true_ace"][inner], 0, 0.01)
    assert_allclose(truth["eta"][inner], r["true_eta"][inner], 0, 0.005)


def test_generators_follow_their_formulas():
    x = synthetic_pm25(300)
    average = make_fixed_average(lags=(1, 3), f=np.log, exposure=x, trend=False).truth
    assert_allclose(average["eta"][14:], np.log(pd.Series(x).shift().rolling(3).mean()[14:]))
    additive = make_additive_lags(w=np.ones_like, f=np.sqrt, exposure=x / 100).truth
    assert_allclose(additive["effect"], pd.Series(np.sqrt(x / 100)).rolling(15).sum() / np.sqrt(15))
    level = make_lag_surface(exposure=np.r_[0, 10, np.full(60, 5)]).truth
    assert level["eta"].iloc[-1] == pytest.approx(np.log(150))
    data = make_ace(20_000, f=lambda ace: 3.0, trend=False, random_state=0)
    assert data.y.var() == pytest.approx(np.exp(3) + np.exp(6) / 8, rel=0.05)


def test_a_few_replicates_of_table_1(shared):
    exposure = pd.read_csv(shared / "data" / "waterloo_pm25.csv")["pm25"]
    results = run_study(partial(make_ace, 1000, exposure=exposure), n_replicates=20, progress=False)
    table = summarize(results).loc["model"]
    for target, rmse, width in [("w", 0.015, 0.064), ("f", 0.126, 0.467), ("trend", 0.037, 0.155)]:
        row = table.loc[target]
        assert row["rmse"] < rmse + 3 * row["rmse_mcse"]
        assert row["width"] == pytest.approx(width, rel=0.1)
        assert row["coverage"] > 0.95 - 3 * row["coverage_mcse"]


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_results_do_not_depend_on_the_workers(backend):
    with joblib.parallel_config(backend):
        parallel = study(n_replicates=6, n_jobs=2)
    pd.testing.assert_frame_equal(parallel, study(n_replicates=6), check_exact=True)
    assert parallel.query("target == 'w'")["rmse"].nunique() == 6


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_failed_and_unconverged_fits_are_counted(capsys):
    models = {
        "bad": GAMRegressor(lags=(0, 99)),
        "short": AceDLNMRegressor(max_iter=1),
        "fine": DLMRegressor(),
    }
    with pytest.warns(UserWarning, match="2 of 6 fits failed"):
        table = summarize(run_study(SMALL, models, 2))
    counts = table[["n", "n_unconverged", "n_failed"]].groupby("model").max()
    assert counts.to_numpy().tolist() == [[0, 0, 2], [2, 0, 0], [2, 2, 0]]
    assert "2/2" in capsys.readouterr().err


KILLED = """
import os, sys
from sklearn_acedlnm.simulation import make_ace, run_study

def generator(random_state):
    with open(sys.argv[1] + ".calls", "a") as calls:
        calls.write(".")
    if os.path.getsize(sys.argv[1] + ".calls") == 4:
        os._exit(9)
    return make_ace(200, random_state=random_state)

run_study(generator, n_replicates=6, checkpoint=sys.argv[1]).to_pickle(sys.argv[1] + ".pkl")
"""


def test_a_killed_study_resumes_with_nothing_lost_or_repeated(tmp_path):
    command = [sys.executable, "-c", KILLED, str(tmp_path / "study")]
    assert subprocess.run(command, capture_output=True).returncode == 9
    with (tmp_path / "study" / "replicates.jsonl").open("a") as log:
        log.write('[3, [{"replicate": 3, "mod')
    subprocess.run(command, check=True, capture_output=True)
    assert len((tmp_path / "study.calls").read_text()) == 6 + 1 + 1  # one killed, one compared
    resumed = pd.read_pickle(tmp_path / "study.pkl")
    pd.testing.assert_frame_equal(resumed, study(n_replicates=6), check_exact=True)


def test_a_folder_of_another_study_is_refused(tmp_path):
    def with_f(f):
        return partial(make_ace, 200, f=f, exposure=synthetic_pm25(300))

    run = partial(run_study, n_replicates=1, checkpoint=tmp_path, progress=False)
    generator = with_f(lambda e: 2 + 0.01 * e)
    run(generator)
    assert len(run(with_f(lambda e: 2 + 0.01 * e), n_replicates=2)["replicate"].unique()) == 2
    for part, arguments in [
        ("generator", {"generator": with_f(lambda e: 2 + 0.02 * e)}),
        ("generator", {"generator": partial(generator, exposure=synthetic_pm25(300, 1))}),
        ("estimators", {"estimators": AceDLNMRegressor(n_basis=10)}),
        ("random_state", {"random_state": 1}),
    ]:
        with pytest.raises(ValueError, match=f"another study, with different {part}"):
            run(**{"generator": generator, **arguments})
    (tmp_path / "study.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(ValueError, match="format 99"):
        run(generator)
    (tmp_path / "study.json").unlink()
    with pytest.raises(ValueError, match="holds files but no study"):
        run(generator)


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    saved = Path(__file__).parents[1] / "saved" / "checkpoint_format1"
    for path in saved.iterdir():
        (tmp_path / path.name).write_bytes(path.read_bytes())
    results = study({"dlm": DLMRegressor(n_draws=200)}, 3, checkpoint=tmp_path)
    first = json.loads((saved / "replicates.jsonl").read_text().splitlines()[0])[1][0]
    assert results["rmse"][0] == first["rmse"]
    assert len((tmp_path / "replicates.jsonl").read_text().splitlines()) == 3


def sites():
    cities = {name: make_city(300, seed) for seed, name in enumerate("abc")}
    X = pd.concat([x.assign(site=name) for name, (x, _) in cities.items()])
    return X, pd.concat([y for _, y in cities.values()])


def ratio(model):
    return model.rate_ratio(10, 5)


def test_fit_by_site_equals_separate_fits_and_keeps_failures():
    X, y = sites()
    X.loc[X["site"] == "c", "pm"] = 1.0
    with pytest.warns(UserWarning, match="'c' failed"):
        table = fit_by_site(make_pipe(), X, y, "site", ratio, progress=False)
    alone = make_pipe(AceDLNMRegressor(terms=TERMS)).fit(*make_city(300, 1))[-1]
    assert_allclose(table.loc[[1], ratio(alone).columns], ratio(alone))
    assert table["converged"].tolist() == [True, True, False]
    assert "constant" in table["failure"][2]


@pytest.mark.filterwarnings("ignore")  # the cluster reports its lost worker in several ways
def test_dask_cluster_gives_the_same_results_and_survives_a_lost_worker(tmp_path):
    from distributed import Client, LocalCluster

    def generator(random_state, marker=str(tmp_path / "killed")):
        import os

        if random_state == doomed and not os.path.exists(marker):
            open(marker, "w").close()
            os._exit(1)
        return make_ace(200, random_state=random_state)

    doomed = np.random.SeedSequence(0, spawn_key=(5,)).generate_state(1)[0]
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, scheduler_kwargs={"dashboard": False}, **options
    )
    with cluster, Client(cluster), joblib.parallel_config("dask"):
        results = run_study(generator, n_replicates=10, n_jobs=2, progress=False)
        by_site = fit_by_site(
            make_pipe(), *sites(), "site", lambda m: m.rate_ratio(10, 5), n_jobs=2
        )
    assert (tmp_path / "killed").exists()
    pd.testing.assert_frame_equal(results, study(n_replicates=10), check_exact=True)
    assert_array_equal(by_site["upper"], fit_by_site(make_pipe(), *sites(), "site", ratio)["upper"])


def test_power_rises_from_the_level_of_the_test_to_one():
    table = power(
        synthetic_pm25(300), [1.0, 1.06, 1.4], mean_count=20, estimator=DLMRegressor("poisson"),
        n_replicates=60, n_null=99, progress=False,
    )  # fmt: skip
    null, middle, large = table["power"]
    assert null < 0.15 < middle < large == 1
    assert table["n_failed"].sum() == 0
