"""Cohorts: coverage on the miners' real doses, time beside R's coxph, and 100,000 people.

Each replicate keeps the miners' doses and follow-up, and draws about as many lung cancers as they
had, from a known effect.
"""

import itertools
import multiprocessing
import shutil
import subprocess
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

import sklearn_acedlnm as ace
from common import DATA, show, study_parser
from large import peak_megabytes
from sklearn_acedlnm.bases import NaturalSpline, Polynomial

MAX_LAG, MIN_LAG, N_EVENTS = 40, 2, 258
LAGS = np.arange(MAX_LAG + 1)


def levelling(dose: np.ndarray) -> np.ndarray:
    """Return about the log hazard ratio that the miners show at their peak."""
    return 0.3 * dose / (dose + 60)


def peak(at: float, spread: float) -> np.ndarray:
    return np.exp(-0.5 * (np.log(LAGS.clip(1) / at) / spread) ** 2) * (LAGS >= MIN_LAG)


# The log hazard ratio of histories, of shape (n, MAX_LAG + 1), against no dose.
TRUTHS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "levels off, peaks at 11": lambda x: levelling(x) @ peak(11, 0.5),
    "levels off, peaks at 22": lambda x: levelling(x) @ peak(22, 0.3),
    "levels off, decays": lambda x: levelling(x) @ (np.exp(-LAGS / 10) * (LAGS >= MIN_LAG)) * 1.5,
    "linear, peaks at 11": lambda x: 0.0006 * x @ peak(11, 0.5),
    "excess risk of a weighted sum": lambda x: np.log1p(0.006 * x @ peak(11, 0.7)),
    "none": lambda x: np.zeros(len(x)),
}
PUBLISHED = ace.CrossBasis(
    "radon",
    MAX_LAG,
    MIN_LAG,
    NaturalSpline(knots=[30, 150], bounds=(0, 1000)),
    NaturalSpline(knots=[10, 20], intercept=False),
)
LINEAR = ace.CrossBasis("radon", MAX_LAG, MIN_LAG, Polynomial(1), NaturalSpline(knots=[10, 20]))
MODELS = {
    "CrossBasis": ace.CrossBasis("radon", MAX_LAG, MIN_LAG),
    "bare column": "radon",
    "published bases": PUBLISHED,
}
# The doses are about the quartiles of those above zero, and the 95th percentile.
DOSES, SCORED_LAGS, YEARS_SINCE = (25, 100, 300), (3, 5, 8, 11, 15, 20, 25, 30, 35), (2, 10, 20)
HISTORIES = {
    "one year": [dose * (lag == LAGS) for dose in DOSES for lag in SCORED_LAGS],
    "ten years": [d * ((k <= LAGS) & (k + 10 > LAGS)) for d in DOSES for k in YEARS_SINCE],
}


@cache
def miners() -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
    """Return the rows, the doses, and each row's history."""
    cohort, doses = pd.read_csv(DATA / "miners.csv.gz"), pd.read_csv(DATA / "miners_radon.csv.gz")
    rows = ace.reshape.person_periods(cohort, "entry", "exit", "lung_cancer", time="age")
    by_age = np.zeros((cohort["id"].max() + 1, MAX_LAG + rows["age"].max() + 1))
    by_age[doses["id"], MAX_LAG + doses["age"]] = doses["radon"]
    person, age = rows[["id", "age"]].to_numpy().T[..., None]
    return rows, doses, by_age[person, MAX_LAG + age - LAGS]


def cox(exposure: Any, doses: pd.DataFrame, **options: Any) -> ace.LagModel:
    options = {"max_lag": MAX_LAG, "terms": [ace.Linear("born")], **options}
    return ace.LagModel(
        exposure, "age", group="id", family="cox", series=doses, absent=0, **options
    )


def with_events(rows: pd.DataFrame, eta: np.ndarray, n_events: int, seed: int) -> pd.DataFrame:
    """Draw about ``n_events`` from these log hazards, and end each person's rows at the first."""
    risk, chance = np.exp(eta - eta.max()), np.random.default_rng(seed).random(len(rows))
    risk *= n_events / risk.sum()
    rows = rows.assign(event=(chance < risk).astype(int))
    return rows[rows.groupby("id")["event"].cumsum() == rows["event"]]


def replicate(truth: str, model: str, seed: int) -> list[dict[str, Any]]:
    warnings.simplefilter("ignore", UserWarning)
    (rows, doses, histories), effect = miners(), TRUTHS[truth]
    baseline = 5 * np.log(rows["age"]) + 0.03 * rows["born"]  # Armitage and Doll's power of age
    rows = with_events(rows, baseline.to_numpy() + effect(histories), N_EVENTS, seed)
    fit, found = cox(MODELS[model], doses).fit(rows, "event"), []
    for kind, asked in HISTORIES.items():
        for history, true in zip(asked, effect(np.array(asked)), strict=True):
            estimate, lower, upper = np.log(fit.contrast(history, 0).iloc[0])
            scores = {"true": true, "error": estimate - true, "width": upper - lower}
            names = {"Truth": truth, "Model": model, "Dose for": kind, "seed": seed}
            where = {"dose": history.max(), "lag": history.argmax()}
            found.append({**names, **where, **scores, "covered": lower <= true <= upper})
    return found


def coverage(replicates: int, jobs: int, models: list[str]) -> None:
    cases = itertools.product(TRUTHS, models, range(replicates))
    found = pd.DataFrame(sum(Parallel(jobs)(delayed(replicate)(*case) for case in cases), []))
    found = pd.concat([found, found.assign(Truth="all")])
    table = found.groupby(["Dose for", "Truth", "Model"], sort=False).agg(
        Covered=("covered", lambda covered: f"{covered.mean():.1%}"),
        Truly=("true", "mean"),
        Bias=("error", "mean"),
        RMSE=("error", lambda errors: np.sqrt(np.mean(errors**2))),
        Width=("width", "mean"),
    )
    for kind in HISTORIES:
        title = f"Log hazard ratios of {kind} of radon, in {replicates} replicates"
        show(title, table.loc[kind].reset_index())


def beside_coxph(repeats: int = 5) -> None:
    """Time whole analyses from the two tables, and in R also the call of coxph alone."""
    cohort, table = pd.read_csv(DATA / "miners.csv.gz"), []
    _, doses, _ = miners()
    for name, term in {"linear": LINEAR, "curved": PUBLISHED}.items():
        seconds = []
        for _ in range(repeats + 1):  # the first loads the kernels
            start = time.process_time()
            rows = ace.reshape.person_periods(cohort, "entry", "exit", "lung_cancer", time="age")
            fit = cox(term, doses, covariance="model").fit(rows, "lung_cancer")
            ratio = fit.contrast(100 * (LAGS == 11), 0)["estimate"].item()
            seconds.append(time.process_time() - start)
        peer = [np.nan] * 3
        if shutil.which("Rscript"):
            command = ["Rscript", Path(__file__).with_name("coxph.R"), DATA, name, str(repeats)]
            peer = list(map(float, subprocess.check_output(command, text=True).split()))
        ours = float(np.median(seconds[1:]))
        times = {"CPU seconds": ours, "R": peer[0], "of which coxph": peer[1]}
        ratios = {"Hazard ratio at lag 11": f"{ratio:.6f}", "by coxph": f"{peer[2]:.6f}"}
        table.append({"Model": name, **times, **ratios})
    show("The miners, beside coxph", table)


def large_fit(exposure: Any, n_people: int) -> dict[str, Any]:
    """Fit people of 20 steps each, who have a dose in a third of their steps."""
    warnings.simplefilter("ignore", UserWarning)
    for n in (500, n_people):  # the first loads the kernels
        rng, before = np.random.default_rng(0), peak_megabytes()
        ages = (rng.integers(40, 60, n)[:, None] + np.arange(30)).ravel()
        lives = pd.DataFrame({"id": np.arange(n).repeat(30), "age": ages})
        lives["born"] = rng.integers(1900, 1940, n).repeat(30)
        lives["radon"] = rng.lognormal(4, 1, 30 * n) * (rng.random(30 * n) < 1 / 3)
        eta = np.convolve(levelling(lives["radon"]), peak(4, 0.5)[:11])[: 30 * n] + 0.05 * ages
        followed = np.tile(np.arange(30) >= 10, n)
        rows = with_events(lives[followed].drop(columns="radon"), eta[followed], n // 20, seed=1)
        model = cox(exposure, lives[lives["radon"] > 0], max_lag=10)
        del lives, eta, ages
        start = time.process_time()
        model.fit(rows, "event").rate_ratio(100, 0)
    seconds, growth = time.process_time() - start, peak_megabytes() - before
    return {"People": n, "Rows": len(rows), "CPU seconds": seconds, "Peak MB": growth}


def in_own_process(exposure: Any, n_people: int) -> dict[str, Any]:
    """Do `large_fit` on one core, in a process of its own, so that the peak is that of one fit."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, initializer=threadpool_limits, initargs=(1,)) as pool:
        return pool.submit(large_fit, exposure, n_people).result()


def large(sizes: list[int]) -> None:
    spline, table = NaturalSpline(df=3), []
    chosen = ace.CrossBasis("radon", basis=NaturalSpline(knots=[30, 150]), lag_basis=spline)
    terms = {"chosen bases": chosen, "CrossBasis": ace.CrossBasis("radon"), "bare column": "radon"}
    for (name, term), size in itertools.product(terms.items(), sizes):
        table.append({"Model": name, **in_own_process(term, size)})
    show("People of 20 steps each, with 10 lags", table)


if __name__ == "__main__":
    parser = study_parser(__doc__, replicates=100)
    parser.add_argument("parts", nargs="*", default=["coverage", "coxph", "large"])
    parser.add_argument("--models", nargs="+", choices=list(MODELS), default=list(MODELS))
    parser.add_argument("--people", nargs="+", type=int, default=[25_000, 100_000])
    arguments = parser.parse_args()
    if "coverage" in arguments.parts:
        coverage(arguments.replicates, arguments.jobs, arguments.models)
    if "coxph" in arguments.parts:
        beside_coxph()
    if "large" in arguments.parts:
        large(arguments.people)
