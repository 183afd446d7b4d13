"""Time whole pipelines at default settings, beside each R package that is installed."""

import argparse
import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd
from sklearn.base import clone
from threadpoolctl import threadpool_limits

import large
from common import CHICAGO_TERMS, DATA, chicago_terms, pipeline, show
from sklearn_acedlnm import (
    AceDLNMRegressor,
    BridgedGapWarning,
    DLMRegressor,
    DRFDLNMRegressor,
    GAMRegressor,
    Smooth,
    datasets,
    simulation,
)

HERE = Path(__file__).resolve().parent
FIRST_FIT = """
import time
import sklearn.pipeline, pandas, scipy.stats
start = time.perf_counter()
from sklearn_acedlnm.simulation import make_ace
data = make_ace(random_state=0)
data.pipeline().fit(data.X, data.y)
print(time.perf_counter() - start)
"""


def seconds(work: Callable[[], Any], repeats: int = 15) -> float:
    """Return the median time, after one call to warm up."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:]))


def last_line(*command: Any, **environment: str) -> str:
    done = subprocess.run(
        list(map(str, command)), env=os.environ | environment, capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    return done.stdout.strip().splitlines()[-1]


def r_seconds(fitter: str, model: str, data: pd.DataFrame, repeats: int, threads: int = 1) -> float:
    if not shutil.which("Rscript"):
        return np.nan
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        arguments = HERE / "peers.R", fitter, model, path, repeats, threads
        return float(
            last_line("Rscript", *arguments, OPENBLAS_NUM_THREADS="1").replace("NA", "nan")
        )


def versus(case: str, ours: float, peer: str, theirs: float) -> dict[str, Any]:
    row = {"Case": case, "Ours, s": ours, "Peer": peer}
    return row | {"Peer, s": theirs, "Times faster": theirs / ours}


def for_r(data: pd.DataFrame, exposure: str, y: Any) -> pd.DataFrame:
    lags = {f"lag{lag}": data[exposure].shift(lag) for lag in range(15)}
    return data.assign(x=data[exposure], y=y, **lags)[14:].dropna(axis=1)


def chicago() -> None:
    X, y = datasets.load_chicago(return_X_y=True)
    pipe = pipeline(AceDLNMRegressor(terms=CHICAGO_TERMS), "o3")
    ours, frame = seconds(lambda: pipe.fit(X, y)), for_r(X, "o3", y).filter(regex="^(?!lag)")
    rows = [
        versus("Chicago ozone", ours, f"mgcv `{name}`, lag 0", r_seconds(name, "gam", frame, 7))
        for name in ("bam", "gam")
    ]
    show("The adaptive model against a fixed one", rows)

    model = pipe[-1]
    posterior = model._model.posterior

    def results() -> None:
        posterior._cache.clear()  # so that the draws are timed too
        model.summary(), model.lag_weights(), model.response_curve(), model.sustained_response()
        model.rate_ratio(27, 12), model.rate_ratio(27, 12, by_lag=True), model.minimum_risk()
        [model.term_effect(term) for term in model.terms_]

    features = pipe[:-1].transform(X)[14:]
    design = np.random.default_rng(0).normal(size=(model.n_samples_fit_, len(posterior.coef)))
    with threadpool_limits(1):
        product = seconds(lambda: design.T @ design, 50)
    costs = {
        "Fit, s": ours,
        "Hessians": model._report.n_hessians,
        f"One dense JᵀJ ({design.shape[0]:,} × {design.shape[1]}), s": product,
        "Fit in JᵀJ": ours / product,
        "Summary and all curves, s": seconds(results),
        "`attributable`, s": seconds(lambda: model.attributable(features, y[14:], 12)),
        "`predict_interval`, s": seconds(lambda: model.predict_interval(features)),
    }
    show("Where the time goes", [costs])


def ace_packages() -> None:
    if not DATA.is_dir():
        print("\nSkipped the R ACE packages: ../shared/data is absent.")
        return
    data = pd.read_csv(DATA / "sim_w1_f1_n1000.csv")
    pipe = pipeline(AceDLNMRegressor(terms=[Smooth("time")]), "pm25", "time")
    ours, frame = seconds(lambda: pipe.fit(data, data["y"]), 41), data.assign(x=data["pm25"])
    rows = [
        versus("Simulation A, 1,000 rows", ours, name, r_seconds(name, "ace", frame, 1))
        for name in ("aceDLNM", "aceDLNMadditive")
    ]
    show("The same model in R", rows)


def baselines() -> None:
    X, y = datasets.load_chicago(return_X_y=True)
    made = simulation.make_fixed_average(random_state=0)
    wide = DRFDLNMRegressor(terms=[Smooth("time", 20)], n_basis=(19, 19))
    cases = {
        "gam": ("GAM, Chicago ozone", GAMRegressor(terms=CHICAGO_TERMS), "o3"),
        "dlm": ("DLM, Chicago ozone", DLMRegressor(terms=CHICAGO_TERMS), "o3"),
        "drf": (
            "DRF-DLNM, Chicago temperature",
            DRFDLNMRegressor(terms=chicago_terms("temp")),
            "temp",
        ),
        "drf19": ("DRF-DLNM, Simulation B", wide, "exposure"),
    }
    rows = []
    for name, (label, model, exposure) in cases.items():
        data, outcome, when = (made.X, made.y, "time") if model is wide else (X, y, "date")
        ours = seconds(partial(pipeline(model, exposure, when).fit, data, outcome), 7)
        theirs = r_seconds("gam", name, for_r(data, exposure, outcome), 3)
        rows.append(versus(label, ours, "mgcv `gam`", theirs))
    show("The baselines", rows)


def several_exposures() -> None:
    X, y = datasets.load_chicago(return_X_y=True)
    cases = [("Chicago", X, y, ["o3", "pm10", "temp"], "date", chicago_terms("temp"))]
    if DATA.is_dir():
        import several

        made = several.pollutants(pd.read_csv(DATA / "waterloo_pollutants.csv"), None, 0)
        cases.append(("Waterloo", made.X, made.y, list(several.POLLUTANTS), "time", several.TREND))
    rows = []
    for label, data, outcome, names, when, terms in cases:
        pipes = [pipeline(AceDLNMRegressor(terms=terms), each, when) for each in [*names, names]]
        with warnings.catch_warnings(action="ignore", category=BridgedGapWarning):
            *alone, together = (seconds(partial(pipe.fit, data, outcome), 7) for pipe in pipes)
        each = ", ".join(f"{name} {t:.3f}" for name, t in zip(names, alone, strict=True))
        row = {"Data": label, "Each alone, s": each, "Together, s": together}
        rows.append(row | {"Times the mean of one": together / np.mean(alone)})
    show("Three exposures", rows)


def scale() -> None:
    sizes = {
        "Base": (20, 5000, 14),
        "Ten times the sites": (200, 5000, 14),
        "Ten times the days": (20, 50_000, 14),
        "Ten times `max_lag`": (20, 5000, 140),
    }
    runs = {
        k: json.loads(last_line(sys.executable, HERE / "large.py", *size, 3))
        for k, size in sizes.items()
    }
    rows = [
        {
            "Case": name,
            "Rows": sizes[name][0] * sizes[name][1],
            "Seconds": run["seconds"],
            "Times base": run["seconds"] / runs["Base"]["seconds"],
            "Cores busy": run["cores"],
            "Peak MB": run["peak"],
            "Allocations, times base": run["allocated"] / runs["Base"]["allocated"],
        }
        for name, run in runs.items()
    ]
    show("Scaling", rows)
    data, cores = large.many_sites(200, 5000, 14).query("time >= 14"), joblib.cpu_count()
    theirs = r_seconds("bam", "sites", data.drop(columns="date"), 1, cores)
    ours = runs["Ten times the sites"]["seconds"]
    show(
        "A million rows", [versus("200 sites", ours, f"mgcv `bam`, lag 0, {cores} threads", theirs)]
    )


def _small_fit(pipe: Any, data: Any) -> float:
    return clone(pipe).fit(data.X, data.y)[-1].laml_


def workers() -> None:
    sets = [simulation.make_ace(random_state=seed) for seed in range(200)]
    jobs = [joblib.delayed(_small_fit)(data.pipeline(), data) for data in sets]
    one, two = (seconds(partial(joblib.Parallel(n_jobs), jobs), 3) for n_jobs in (1, 2))
    show("200 small fits", [{"One job, s": one, "Two jobs, s": two, "Times faster": one / two}])


def first_use() -> None:
    with tempfile.TemporaryDirectory() as cache:
        command = sys.executable, "-c", FIRST_FIT
        cold, *warm = (float(last_line(*command, NUMBA_CACHE_DIR=cache)) for _ in range(6))
    show("First use", [{"Empty cache, s": cold, "Warm cache, s": float(np.median(warm))}])


def main() -> None:
    parts = [chicago, ace_packages, baselines, several_exposures, scale, workers, first_use]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[part.__name__ for part in parts])
    only = parser.parse_args().only
    print(f"{platform.machine()}, {joblib.cpu_count()} cores, Python {platform.python_version()}")
    print("An empty cell is a peer that is not installed.")
    for part in parts:
        if not only or part.__name__ in only:
            part()


if __name__ == "__main__":
    main()
