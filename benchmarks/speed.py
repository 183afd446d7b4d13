"""Time whole analyses at default settings, against their targets and the R packages.

Everything runs on one core and on two. A peer that is not installed leaves its cells empty.
"""

import argparse
import copy
import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations, product
from operator import methodcaller
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd
from sklearn.base import clone
from threadpoolctl import threadpool_limits

import cohort
import large
import sklearn_acedlnm as ace
from common import CHICAGO_TERMS, DATA, chicago_terms, london_areas, pipeline, show
from sklearn_acedlnm import datasets, simulation
from sklearn_acedlnm.bases import NaturalSpline, log_knots

HERE = Path(__file__).resolve().parent
LINEAR = 12  # the most that ten times the work may cost
THREE = ["o3", "pm10", "temp"]
HAS_DLNM = "cat(nzchar(system.file(package = 'dlnm')))"
FIRST_FIT = """
import time
import sklearn.pipeline, pandas, scipy.stats
start = time.perf_counter()
from sklearn_acedlnm.simulation import make_ace
data = make_ace(random_state=0)
data.pipeline().fit(data.X, data.y)
print(time.perf_counter() - start)
"""


Row = dict[str, Any]


def seconds(work: Callable[[], Any], repeats: int = 9, cores: int = 1) -> float:
    """Return the median time, after one call to warm up."""
    times = []
    with threadpool_limits(cores):  # a fit keeps to the limit of the BLAS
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


def run_r(
    fitter: str, model: str, data: pd.DataFrame, repeats: int, cores: int = 1
) -> tuple[float, float]:
    """Return the seconds and the rate ratio of an analysis in peers.R."""
    if not shutil.which("Rscript"):
        return np.nan, np.nan
    blas = cores if fitter == "gnm" else 1  # the others have threads of their own
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        command = "Rscript", HERE / "peers.R", fitter, model, path, repeats, cores
        line = last_line(*command, OMP_NUM_THREADS=str(cores), OPENBLAS_NUM_THREADS=str(blas))
    elapsed, ratio = map(float, line.replace("NA", "nan").split())
    return elapsed, ratio


def run_large(
    model: str, size: tuple[int, ...], cores: int, repeats: int = 1, **environment: str
) -> Row:
    """Run large.py on a ``size`` of sites, days and ``max_lag``."""
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], str(cores))
    command = sys.executable, HERE / "large.py", model, *size, repeats
    return json.loads(last_line(*command, **threads, **environment))


def versus(
    work: str, cores: int, ours: float, against: str, theirs: float, target: float = np.nan
) -> Row:
    """Return a row of a table; ``target`` is the largest ratio that is good enough."""
    ratio = ours / theirs
    met = "" if np.isnan(ratio + target) else "yes" if ratio <= target else "no"
    row = {"Work": work, "Cores": cores, "Ours": ours, "Against": against, "That": theirs}
    return row | {"Ratio": ratio, "Target": float(target), "Met": met}


def for_r(data: pd.DataFrame, exposure: str, y: Any) -> pd.DataFrame:
    lags = {f"lag{lag}": data[exposure].shift(lag) for lag in range(15)}
    return data.assign(x=data[exposure], y=y, **lags)[14:].dropna(axis=1)


def in_turns(timers: list[Callable[[], float]], n_turns: int) -> Any:
    """Return each timer's median. Taking turns cancels a drift in the machine's speed."""
    return np.median([[timer() for timer in timers] for _ in range(n_turns)], axis=0)


def beside_r(
    work: str,
    analyse: Callable[[], Any],
    peer: str,
    r: Callable[[int], Any],
    target: float,
    n_turns: int = 5,
) -> Iterator[Row]:
    """Time both on each number of cores. A peer that two cores slow down keeps its time on one."""
    ratio, timers = np.nan, []

    def time_r(cores: int) -> float:
        nonlocal ratio
        elapsed, ratio = r(cores)
        return elapsed

    for cores in options.cores:
        timers += [partial(time_r, cores), partial(seconds, analyse, 5, cores)]
    theirs, ours = in_turns(timers, 1 if options.small else n_turns).reshape(-1, 2).T
    for cores, own, other in zip(options.cores, ours, np.minimum.accumulate(theirs), strict=True):
        yield versus(f"{work}, s", cores, own, peer, other, target)
    if not np.isnan(ratio):
        estimate = analyse()["estimate"].iloc[0]
        yield versus("Its rate ratio", cores, float(estimate), peer, ratio)


def chicago() -> Iterator[Row]:
    """Chicago, with a trend of 100 functions"""
    X, y = datasets.load_chicago(return_X_y=True)
    for name, column, target in [("ozone", "o3", 0.5), ("temperature", "temp", 1.0)]:
        pipe = pipeline(ace.AceDLNMRegressor(terms=chicago_terms(column, trend=100)), column)
        r = partial(run_r, "bam", name, for_r(X, column, y).filter(regex="^(?!lag)"), 7)
        fit = partial(pipe.fit, X, y)
        yield from beside_r(f"ACE of {name}", fit, "mgcv `bam`, lag 0", r, target)


def default_model() -> Iterator[Row]:
    """A default `LagModel` of Chicago temperature to lag 21"""
    X, y = datasets.load_chicago(return_X_y=True)

    def analyse() -> pd.DataFrame:
        return ace.LagModel("temp", "date", max_lag=21).fit(X, y).rate_ratio(-10, 20)

    data = X[["time", "dow"]].assign(x=X["temp"], y=y)
    r = partial(run_r, "glmmTMB", "", data[:1000] if options.small else data, 1)
    peer = "glmmTMB with `ar1`, cross-basis by splines"
    yield from beside_r("Fit and one rate ratio", analyse, peer, r, 1 / 30, 1)
    r = partial(run_r, "dlnm", "glm", data, 5)
    yield from beside_r("Fit and one rate ratio", analyse, "dlnm with `glm`", r, 1)


def panel() -> Iterator[Row]:
    """A bare column on the 57 provinces of Vietnam, beside the default fit of Chicago"""
    if not DATA.is_dir():
        return
    city, provinces = datasets.load_chicago(), pd.read_csv(DATA / "vietnam_dengue.csv.gz")
    one = ace.LagModel("temp", "date", max_lag=21)
    many = ace.LagModel("mean_temperature", "time_period", max_lag=3, group="location")
    fits = partial(one.fit, city, "death"), partial(many.fit, provinces, "disease_cases")
    for cores in options.cores:
        theirs, ours = in_turns([partial(seconds, fit, 1, cores) for fit in fits], 3)
        yield versus("Vietnam's dengue, s", cores, ours, "Chicago's deaths", theirs, 15)


def cohorts() -> Iterator[Row]:
    """Cohorts of people with 20 steps each, on one core"""
    few, many = (500, 5000) if options.small else (10_000, 100_000)
    tenth, whole = (cohort.in_own_process("radon", size)["CPU seconds"] for size in (few, many))
    yield versus(f"A bare column of {many:,} people, s", 1, whole, f"{few:,} people", tenth, 11)
    peak = cohort.in_own_process(ace.CrossBasis("radon"), many)["Peak MB"]
    yield versus(f"`CrossBasis` of {many:,} people, MB", 1, peak, "1.5 GB", 1500, 1)


def ten_regions() -> pd.DataFrame:
    """Return the regions of England and Wales, with their six years repeated to make fourteen."""
    cities = pd.read_csv(DATA / "cities.csv.gz").query("site not in ['Greece', 'Valencia']")
    dates = pd.date_range("2007", "2020-12-31")
    days = pd.DataFrame({"date": dates, "time": np.arange(len(dates)), "dow": dates.day_name()})
    frames = [
        days.assign(
            site=site, x=np.resize(rows["temp"], len(days)), y=np.resize(rows["death"], len(days))
        )
        for site, rows in cities.groupby("site")
    ]
    return pd.concat(frames, ignore_index=True)


def pooled_study() -> Iterator[Row]:
    """Ten regions of 14 years, from frame to pooled rate ratio"""
    if not DATA.is_dir():
        return
    data = ten_regions()
    bases = {
        "basis": NaturalSpline(percentiles=[10, 75, 90]),
        "lag_basis": NaturalSpline(knots=log_knots(21, 3)),
    }
    terms = [ace.Smooth("time", basis=NaturalSpline(df=8 * 14)), ace.Factor("dow")]
    usual = {"terms": terms, "adjust": None, "family": "quasipoisson", "covariance": "model"}
    models = {
        "Chosen bases": (ace.LagModel(ace.CrossBasis("x", 21, **bases), "date", **usual), 0.35),
        "Defaults": (ace.LagModel("x", "date", max_lag=21), 1.2),
    }

    def analyse(one: ace.LagModel) -> pd.DataFrame:
        return ace.TwoStageModel(one, "site", progress=False).fit(data, "y").rate_ratio(0, 18)

    r, peer = partial(run_r, "dlnm", "mixmeta", data, 2), "dlnm, `glm` and mixmeta"
    for name, (one, target) in models.items():
        yield from beside_r(name, partial(analyse, one), peer, r, target, 3)


def london() -> Iterator[Row]:
    """The London areas with strata"""
    if not DATA.is_dir():
        return
    data = london_areas()
    bases = {"basis": NaturalSpline(percentiles=[50, 90]), "lag_basis": NaturalSpline(knots=[1])}
    season = ace.Smooth("doy", basis=NaturalSpline(df=3), by="year")
    model = ace.LagModel(
        ace.CrossBasis("tmean", 3, **bases),
        "date",
        terms=[ace.Strata(["area", "year", "month"]), season, ace.Factor("dow")],
        adjust=None,
        family="quasipoisson",
        group="area",
        covariance="model",
    )

    def analyse() -> pd.DataFrame:
        return model.fit(data, "deaths").rate_ratio(24, 16)

    has_dlnm = shutil.which("Rscript") and last_line("Rscript", "-e", HAS_DLNM) == "TRUE"
    maker = "dlnm" if has_dlnm else "splines"
    r = partial(run_r, "gnm", maker, data.rename(columns={"tmean": "x", "deaths": "y"}), 3)
    peer = f"gnm, cross-basis by {maker}"
    yield from beside_r("From frame to rate ratio", analyse, peer, r, 0.33)


def together_and_alone(
    names: list[str], outcome: str, terms: list[Any], cores: int, n_turns: int
) -> tuple[int, float, str, float]:
    """Time a fit of these Chicago exposures and one of each; return the middle of `versus`."""
    data, model = datasets.load_chicago(), ace.AceDLNMRegressor(terms=terms)
    fits = [partial(pipeline(model, each).fit, data, data[outcome]) for each in [*names, names]]
    *alone, together = in_turns([partial(seconds, fit, 1, cores) for fit in fits], n_turns)
    return cores, together, "the mean of each alone", float(np.mean(alone))


def several_exposures() -> Iterator[Row]:
    """Three exposures"""
    for cores in options.cores:
        times = together_and_alone(THREE, "death", chicago_terms(*THREE), cores, 21)
        yield versus("Chicago ozone, PM10 and temperature, s", *times, 3)


def exposure_sets() -> Iterator[Row]:
    """Other models of three Chicago exposures"""
    sets = combinations(["o3", "pm10", "temp", "dptp", "rhum"], 3)
    models = [(list(names), "death", 10) for names in sets]
    models += [(THREE, "cvd", 10), (THREE, "resp", 10), (THREE, "death", 100)]
    for names, outcome, trend in models[-1:] if options.small else models:
        times = together_and_alone(names, outcome, chicago_terms(*names, trend=trend), 1, 7)
        yield versus(f"{outcome} on {', '.join(names)}; trend of {trend}, s", *times)


def result_methods(model: Any, X: Any, y: Any) -> dict[str, Callable[[Any], Any]]:
    """Return a call of each result method that does not refit."""
    low, high = model.exposure_quantiles([0.25, 0.75])
    plain = ["summary", "describe", "check", "lag_weights", "response_curve", "minimum_risk"]
    plain += ["sustained_response", "exposure_lag_surface", "overall_coefficients"]
    calls: dict[str, tuple[Any, ...]] = dict.fromkeys(plain, ())
    calls |= dict.fromkeys(["predict", "predict_interval"], (X,))
    calls |= dict.fromkeys(["residuals", "log_likelihood", "score"], (X, y))
    calls |= {"rate_ratio": (high, low), "contrast": (np.full(15, high), low)}
    calls |= {"term_effect": ("temp",), "exposure_effect": (X,), "attributable": (X, y, low)}
    return {name: methodcaller(name, *arguments) for name, arguments in calls.items()}


def on_a_copy(call: Callable[[Any], Any], model: Any, cores: int) -> float:
    """Time a call on a fresh copy, which has cached nothing."""
    copies = [copy.deepcopy(model) for _ in range(2)]
    return seconds(lambda: call(copies.pop()), 1, cores)


def results() -> Iterator[Row]:
    """The three slowest result methods on Chicago ozone, each on a fresh copy of the fit"""
    X, y = datasets.load_chicago(return_X_y=True)
    pipe = pipeline(ace.AceDLNMRegressor(terms=chicago_terms(trend=100)), "o3").fit(X, y)
    default = ace.LagModel(ace.Ace("o3"), "date", terms=[ace.Smooth("temp")]).fit(X, y)
    cases = [
        ("trend of 100", pipe, pipe[-1], pipe[:-1].transform(X)),
        ("`LagModel`", default, default, X),
    ]
    for (label, whole, model, features), cores in product(cases, options.cores):
        calls, fit_again = result_methods(model, features, y), partial(clone(whole).fit, X, y)
        timers = [partial(seconds, fit_again, 1, cores)]
        timers += [partial(on_a_copy, call, model, cores) for call in calls.values()]
        fit, *each = in_turns(timers, 7)
        times = dict(zip(calls, each, strict=True))
        for name in sorted(times, key=times.__getitem__, reverse=True)[:3]:
            yield versus(f"`{name}`, {label}, s", cores, times[name], "the fit", fit, 0.25)


def scaled(sites: int) -> int:
    return max(sites // 10, 2) if options.small else sites


def levels() -> Iterator[Row]:
    """`by=` with levels of a year each"""

    def timed(model: str, n_levels: int, cores: int, repeats: int) -> float:
        return run_large(model, (n_levels, 365, 14), cores, repeats)["seconds"]

    n = scaled(80)
    for model in ("shared", "own"):
        work = f"levels, {model} lag weights"
        for cores in options.cores:
            timers = [partial(timed, model, 8, cores, 5), partial(timed, model, n, cores, 1)]
            few, many = in_turns(timers, 1 if options.small else 7)
            yield versus(f"{n} {work}, s", cores, many, "8 levels", few, LINEAR)
        most = run_large(model, (scaled(500), 365, 14), cores)
        yield versus(f"{scaled(500)} {work}, s", cores, most["seconds"], f"{n} levels", many)
        yield versus(f"{scaled(500)} {work}, peak MB", cores, most["peak"], "2 GB", 2000, 1)


def tenfold(work: str, cores: int, whole: Row, tenth: Row) -> Iterator[Row]:
    """Say whether time and memory are linear, from a run and one on a tenth of its sites."""
    for unit, key in [("s", "seconds"), ("MB beyond the imports", "growth")]:
        yield versus(f"{work}, {unit}", cores, whole[key], "a tenth of them", tenth[key], LINEAR)


def million() -> Iterator[Row]:
    """Sites of 5,000 days with a random effect"""
    size, rows = (scaled(200), 5000, 14), f"{5000 * scaled(200):,} rows"
    for cores in options.cores:
        plain, process = (run_large(model, size, cores) for model in ("plain", "process"))
        before = {"seconds": np.nan}
        if options.baseline:
            before = run_large("plain", size, cores, PYTHONPATH=options.baseline)
        yield versus(f"{rows}, s", cores, plain["seconds"], "`--baseline`", before["seconds"], 1)
        yield versus(f"{rows}, peak MB", cores, plain["peak"], "1 GB", 1000, 1)
        work = f"{rows} with `Autoregressive`"
        yield versus(f"{work}, s", cores, process["seconds"], "without", plain["seconds"], 4)
        yield versus(f"{work}, MB beyond the imports", cores, process["growth"], "1.2 GB", 1200, 1)
        yield from tenfold(
            work, cores, process, run_large("process", (size[0] // 10, 5000, 14), cores)
        )


def strata() -> Iterator[Row]:
    """Time-stratified case-crossover: strata of site, month and weekday"""
    n_sites, n_days = scaled(200), 2191  # six years, or 504 strata a site
    for cores in options.cores:
        whole, tenth = (
            run_large("strata", (n, n_days, 14), cores) for n in (n_sites, n_sites // 10)
        )
        yield from tenfold(f"About {500 * n_sites:,} strata", cores, whole, tenth)


def two_stage() -> Iterator[Row]:
    """`TwoStageModel` of a `LagModel`, on sites of 14 years, to a pooled rate ratio"""
    few, many = (3, 6) if options.small else (50, 500)
    for form, cores in product(["CrossBasis", "Ace"], options.cores):
        # By default only the quicker form goes to full size, and only on the most cores.
        quicker, most = form == "CrossBasis", cores == options.cores[-1]
        if not (quicker or most or options.slow):
            continue
        some = run_large(f"two-stage {form}", (few, 5114, 14), cores)["seconds"]
        if (quicker and most) or options.slow:
            whole = run_large(f"two-stage {form}", (many, 5114, 14), cores)["seconds"]
            yield versus(f"{many} sites, `{form}`, s", cores, whole, f"{few} sites", some, LINEAR)
            alone = many * run_large(f"one site {form}", (1, 5114, 14), 1, 15)["seconds"] / cores
            yield versus(f"{many} sites, `{form}`, s", cores, whole, f"{many} fits", alone, 1.2)
        else:
            yield versus(f"{few} sites, `{form}`, s", cores, some, "", np.nan)


def first_use() -> Iterator[Row]:
    """Importing this package and one small fit"""
    with tempfile.TemporaryDirectory() as cache:
        command = sys.executable, "-c", FIRST_FIT
        cold, *warm = (float(last_line(*command, NUMBA_CACHE_DIR=cache)) for _ in range(4))
    yield versus("Empty cache, s", joblib.cpu_count(), cold, "warm cache", float(np.median(warm)))
    if options.baseline:
        command = sys.executable, "-P", "-c", FIRST_FIT  # -P keeps this checkout off the path
        with tempfile.TemporaryDirectory() as cache:
            before = last_line(*command, NUMBA_CACHE_DIR=cache, PYTHONPATH=options.baseline)
        yield versus("Empty cache, s", joblib.cpu_count(), cold, "`--baseline`", float(before), 0.4)


def ace_packages() -> Iterator[Row]:
    """The same model in R"""
    if not DATA.is_dir():
        return
    data = pd.read_csv(DATA / "sim_w1_f1_n1000.csv")
    pipe = pipeline(ace.AceDLNMRegressor(terms=[ace.Smooth("time")]), "pm25", "time")
    ours, frame = seconds(lambda: pipe.fit(data, data["y"]), 41), data.assign(x=data["pm25"])
    for name in ("aceDLNM", "aceDLNMadditive"):
        yield versus("Simulation A, 1,000 rows, s", 1, ours, name, run_r(name, "ace", frame, 1)[0])


def baselines() -> Iterator[Row]:
    """The baselines, against the same model in mgcv"""
    X, y = datasets.load_chicago(return_X_y=True)
    made = simulation.make_fixed_average(random_state=0)
    wide = ace.DRFDLNMRegressor(terms=[ace.Smooth("time", 20)], n_basis=(19, 19))
    cases = {
        "gam": ("GAM, Chicago ozone", ace.GAMRegressor(terms=CHICAGO_TERMS), "o3"),
        "dlm": ("DLM, Chicago ozone", ace.DLMRegressor(terms=CHICAGO_TERMS), "o3"),
        "drf": (
            "DRF-DLNM, Chicago temperature",
            ace.DRFDLNMRegressor(terms=chicago_terms("temp")),
            "temp",
        ),
        "drf19": ("DRF-DLNM, Simulation B", wide, "exposure"),
    }
    for name, (label, model, exposure) in cases.items():
        data, outcome, when = (made.X, made.y, "time") if model is wide else (X, y, "date")
        ours = seconds(partial(pipeline(model, exposure, when).fit, data, outcome))
        theirs = run_r("gam", name, for_r(data, exposure, outcome), 1 if options.small else 3)[0]
        yield versus(f"{label}, s", 1, ours, "mgcv `gam`", theirs)


def scale() -> Iterator[Row]:
    """Ten times the work, from sites of 5,000 days with `max_lag=14`"""
    cores, n = options.cores[-1], scaled(20)
    base = run_large("plain", (n, 5000, 14), cores, 3)["seconds"]
    sizes = {
        "`max_lag`": (n, 5000, 140),
        "the days": (n, 50_000, 14),
        "the sites": (10 * n, 5000, 14),
    }
    for name, size in sizes.items():
        ours = run_large("plain", size, cores)["seconds"]
        yield versus(f"Ten times {name}, s", cores, ours, f"{n} sites", base, LINEAR)
    data = large.many_sites(10 * n, 5000).query("time >= 14").drop(columns="date")
    theirs = run_r("bam", "sites", data, 1, cores)[0]
    yield versus("Ten times the sites, s", cores, ours, "mgcv `bam`, lag 0", theirs)


def _small_fit(pipe: Any, data: Any) -> float:
    return clone(pipe).fit(data.X, data.y)[-1].laml_


def workers() -> Iterator[Row]:
    """Small fits on joblib, with the workers already started"""
    sets = [simulation.make_ace(random_state=seed) for seed in range(scaled(200))]
    jobs = [joblib.delayed(_small_fit)(data.pipeline(), data) for data in sets]
    one, two = (seconds(partial(joblib.Parallel(n_jobs), jobs), 3) for n_jobs in (1, 2))
    yield versus(f"{len(jobs)} fits of 1,000 rows, s", 2, two, "one job", one)


PARTS = [chicago, default_model, panel, pooled_study, london, several_exposures, results]
PARTS += [levels, million, strata, cohorts, two_stage, first_use]
SLOW_PARTS = [ace_packages, baselines, exposure_sets, scale, workers]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[p.__name__ for p in PARTS + SLOW_PARTS])
    parser.add_argument("--cores", nargs="+", type=int, default=[1, 2][: joblib.cpu_count()])
    parser.add_argument("--slow", action="store_true", help="add the parts that take longest")
    parser.add_argument("--small", action="store_true", help="try the parts on little data")
    parser.add_argument("--baseline", help="another checkout, to time on the million rows")
    return parser.parse_args()


def main() -> None:
    warnings.simplefilter("ignore", UserWarning)
    print(f"{platform.machine()}, {joblib.cpu_count()} cores, Python {platform.python_version()}")
    print("Target is the largest ratio that is good enough. An empty cell was not measured.")
    default = [part.__name__ for part in PARTS + SLOW_PARTS * options.slow]
    missed, start = [], time.perf_counter()
    for part in PARTS + SLOW_PARTS:
        if part.__name__ not in (options.only or default):
            continue
        if rows := list(part()):
            show(str(part.__doc__), rows)
            missed += [row for row in rows if row["Met"] == "no"]
        else:
            print(f"\nSkipped {part.__name__}: ../shared/data is absent.")
    if missed:
        show("Targets that are missed", missed)
    print(f"\nThis took {(time.perf_counter() - start) / 60:.1f} minutes.")


if __name__ == "__main__":
    options = parse_arguments()
    main()
