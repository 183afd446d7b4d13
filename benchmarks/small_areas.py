"""The time and the memory of SmallAreaModel, and how often its test finds areas to differ.

Each fit gets a process of its own, so that the peak memory is that of one. With --replicates, the
errors of the map and the size of the test are measured on simulated lattices.
"""

import json
import subprocess
import sys
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import ndimage, signal

import sklearn_acedlnm as ace
from common import show, study_parser
from large import peak_megabytes
from sklearn_acedlnm._common.aliases import Array

HOT, MILD = 24.0, 16.0
SUMMERS = (
    pd.date_range("2007-01-01", "2012-12-31").to_series().loc[lambda d: d.dt.month.between(5, 9)]
)
MONTHS = pd.date_range("2001-01-01", periods=240, freq="MS").to_series()
# The model, the number of areas, the times and the mean count.
SIZES = {
    "LagModel with strata": ("strata", 983, SUMMERS, 0.12),
    "SmallAreaModel": ("areas", 983, SUMMERS, 0.12),
    "557 areas by 240 months": ("areas", 557, MONTHS, 3.0),
    "5,570 areas by 240 months": ("areas", 5570, MONTHS, 3.0),
}


def lattice(n_areas: int) -> tuple[Array, list[tuple[int, int]]]:
    """Return each area's row and column on a square map, and pairs that give it six neighbours."""
    side = int(np.ceil(np.sqrt(n_areas)))
    places = np.column_stack(np.divmod(np.arange(n_areas), side))
    codes = {tuple(place): area for area, place in enumerate(places.tolist())}
    steps = ((0, 1), (1, 0), (1, 1))
    pairs = [(k, codes.get((y + dy, x + dx))) for (y, x), k in codes.items() for dy, dx in steps]
    return places, [(first, second) for first, second in pairs if second is not None]


def heat(temperature: Any) -> Any:
    return 0.04 * np.logaddexp(0, temperature - 18) ** 1.3


def simulate(
    n_areas: int, times: pd.Series, mean: float, pattern: str, shocks: str, seed: int
) -> tuple[pd.DataFrame, list[tuple[int, int]], Array]:
    """Return the rows, the pairs, and each area's true log ratio at HOT against MILD."""
    rng, (places, pairs), n_times = np.random.default_rng(seed), lattice(n_areas), len(times)
    side = places.max() + 1

    def smooth(values: Array, reach: float) -> Array:
        """Smooth noise of shape (side, side, n) over the map, and give it unit variance."""
        field = ndimage.gaussian_filter(values, (reach, reach, 0), mode="wrap")[tuple(places.T)]
        return (field - field.mean()) / field.std()

    def wander(*shape: int) -> Array:
        return signal.lfilter([0.6], [1, -0.8], rng.normal(size=(*shape, n_times)))

    reach = {"none": 0, "independent": 0, "patches": 2, "broad": side / 6}[pattern]
    strength = 1 + (pattern != "none") * 0.5 * smooth(rng.normal(size=(side, side, 1)), reach)
    season = np.cos(2 * np.pi * (times.dt.day_of_year.to_numpy() - 200) / 365.25)
    temp = 14 + 4 * season + 3 * wander() + smooth(wander(side, side), side / 6)
    eta = rng.normal(0, 0.3, (n_areas, 1)) + 0.1 * wander() + strength * heat(temp)
    if shocks != "shared":
        eta += 0.4 * smooth(wander(side, side), 0 if shocks == "own" else 2)

    rows = pd.MultiIndex.from_product([range(n_areas), times], names=["area", "date"])
    data = pd.DataFrame({"temp": temp.ravel(), "y": rng.poisson(mean * np.exp(eta)).ravel()}, rows)
    return data.reset_index(), pairs, strength[:, 0] * (heat(HOT) - heat(MILD))


def small_areas(pairs: list[tuple[int, int]]) -> ace.SmallAreaModel:
    return ace.SmallAreaModel(ace.LagModel(ace.CrossBasis("temp", 3), "date"), "area", pairs)


def measure(name: str) -> dict[str, float]:
    kind, n_areas, times, mean = SIZES[name]

    def fit(n_areas: int) -> tuple[int, float]:
        data, pairs, _ = simulate(n_areas, times, mean, "patches", "shared", seed=0)
        model = small_areas(pairs)
        if kind == "strata":
            data = data.assign(year=data["date"].dt.year, month=data["date"].dt.month)
            terms = [ace.Strata(["area", "year", "month"])]
            model = model.estimator.set_params(group="area", family="quasipoisson", terms=terms)
        start = time.process_time()
        model.fit(data, "y")
        return len(data), time.process_time() - start

    fit(9)  # loads the compiled code
    n_rows, seconds = fit(n_areas)
    return {"rows": n_rows, "seconds": seconds, "peak MB": peak_megabytes()}


def replicate(pattern: str, shocks: str, seed: int) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    data, pairs, truth = simulate(100, MONTHS, 3.0, pattern, shocks, seed)
    model = small_areas(pairs).fit(data, "y")
    estimate, lower, upper = np.log(
        model.rate_ratio(HOT, MILD, site=model.sites_).iloc[:, 2:]
    ).T.values
    return {
        "pattern": pattern,
        "shocks": shocks,
        "RMSE": np.sqrt(np.mean((estimate - truth) ** 2)),
        "width": np.mean(upper - lower),
        "covered": np.mean((lower <= truth) & (truth <= upper)),
        "p < 0.05": float(model.heterogeneity_.pvalue < 0.05),
    }


def main() -> None:
    parser = study_parser(__doc__, replicates=0)
    parser.add_argument("--one", choices=SIZES, help="time one fit, and print the result as JSON")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.one:
        print(json.dumps(measure(options.one)))
    elif options.replicates:
        cases = [(pattern, "shared") for pattern in ("independent", "patches", "broad", "none")]
        cases += [
            (pattern, shocks) for pattern in ("patches", "none") for shocks in ("own", "regional")
        ]
        jobs = (
            delayed(replicate)(*case, seed) for case in cases for seed in range(options.replicates)
        )
        table = pd.DataFrame(Parallel(options.jobs)(jobs))
        show(
            "100 areas by 240 months",
            table.groupby(["pattern", "shocks"], sort=False).mean().reset_index(),
        )
    else:
        runs = {
            name: subprocess.check_output([sys.executable, __file__, "--one", name])
            for name in SIZES
        }
        show("Small areas", [{"fit": name, **json.loads(output)} for name, output in runs.items()])


if __name__ == "__main__":
    main()
