"""Backtests on real series: their scores, and their time beside R's hhh4.

With --peer it also runs hhh4, from R's surveillance, which takes a few minutes.
"""

import argparse
import json
import subprocess
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import sklearn_acedlnm as ace
from common import DATA, show

LEVELS = [0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975]


class Task(NamedTuple):
    rows: pd.DataFrame  # area, time, cases and the weather
    weather: list[str]
    max_lag: int
    horizon: int
    first_origin: str
    every: int

    @property
    def times(self) -> pd.DatetimeIndex:
        return pd.DatetimeIndex(self.rows["time"].unique()).sort_values()

    @property
    def origins(self) -> pd.DatetimeIndex:
        times = self.times[: -self.horizon]
        return times[times >= self.first_origin][:: self.every]

    def model(self) -> ace.LagModel:
        first, *others = (ace.CrossBasis(name, self.max_lag) for name in self.weather)
        return ace.LagModel(first, "time", group="area", terms=others)


def tasks() -> dict[str, Task]:
    vietnam = pd.read_csv(DATA / "vietnam_dengue.csv.gz", parse_dates=["time_period"])
    names = {"location": "area", "time_period": "time", "disease_cases": "cases"}
    singapore = pd.read_csv(DATA / "singapore_dengue.csv", parse_dates=["date"], dayfirst=True)
    singapore = singapore.rename(columns={"date": "time", "dengue_cases": "cases"}).assign(area=0)
    cities = pd.read_csv(DATA / "cities.csv.gz", parse_dates=["date"])
    cities = cities.rename(columns={"site": "area", "date": "time", "death": "cases"})
    regions = cities[~cities["area"].isin(["Valencia", "Greece"])]
    weeks = regions.groupby(["area", pd.Grouper(key="time", freq="W")]).agg(
        cases=("cases", "sum"), temp=("temp", "mean"), days=("temp", "size")
    )
    weeks, greece = weeks[weeks["days"] == 7].reset_index(), cities[cities["area"] == "Greece"]
    late = str(greece["time"].quantile(0.7).date())
    return {
        "Dengue, Vietnam, monthly": Task(
            vietnam.rename(columns=names), ["mean_temperature", "rainfall"], 3, 3, "2006-12", 4
        ),
        "Dengue, Singapore, weekly": Task(
            singapore, ["maximum_temperature", "rainfall"], 12, 8, "2012", 11
        ),
        "Deaths, England and Wales, weekly": Task(weeks, ["temp"], 3, 4, "2010-06", 9),
        "Deaths, Greece, daily": Task(greece, ["temp"], 14, 7, late, 37),
    }


def seven_quantile_score(quantiles: pd.DataFrame, task: Task) -> float:
    """Return the interval score of log(1 + cases) at `LEVELS`, from any method's quantiles."""
    table = quantiles.merge(task.rows, on=["area", "time"]).dropna(subset="cases")
    level, error = table["quantile"], np.log1p(table["cases"]) - np.log1p(table["value"])
    return float(2 * np.maximum(level * error, (level - 1) * error).mean())


def touching(areas: list[str]) -> pd.DataFrame:
    """Return which provinces have a point of their boundaries in common."""
    points = {}
    for feature in json.loads((DATA / "vietnam_provinces.geojson").read_text())["features"]:
        shape = feature["geometry"]
        polygons = shape["coordinates"] if "Multi" in shape["type"] else [shape["coordinates"]]
        points[feature["id"]] = {tuple(point) for polygon in polygons for point in polygon[0]}
    cells = [[int(a != b and bool(points[a] & points[b])) for b in areas] for a in areas]
    return pd.DataFrame(cells, areas, areas)


def hhh4(task: Task) -> dict[str, Any]:
    times = task.times
    with tempfile.TemporaryDirectory() as folder:
        rows, pairs, out = (Path(folder) / name for name in ("rows", "pairs", "out"))
        task.rows.assign(step=times.get_indexer(task.rows["time"]) + 1).to_csv(rows, index=False)
        touching(sorted(task.rows["area"].unique())).to_csv(pairs)
        settings = map(str, [times.get_loc(task.origins[0]) + 1, task.every, task.horizon])
        command = ["Rscript", Path(__file__).with_name("hhh4.R"), rows, pairs, *settings, out]
        seconds = float(subprocess.check_output(command, text=True).split()[-1])
        table = pd.read_csv(out)
    table["time"] = times[table["step"] + table["horizon"] - 1]
    return {
        "Work": "hhh4's backtest",
        "CPU seconds": seconds,
        "Score": seven_quantile_score(table, task),
    }


def one_update(task: Task) -> list[dict[str, Any]]:
    """Time a fit, its first forecast, and then each month's update with a forecast."""
    rows, origin = task.rows, task.origins[-2]
    start = time.process_time()
    model = task.model().fit(rows[rows["time"] <= origin], "cases")
    marks = [time.process_time()]
    model.forecast(task.horizon)
    marks.append(time.process_time())
    for later in task.times[task.times > origin][:5]:
        model.update(rows[rows["time"] == later], "cases").forecast(task.horizon)
        marks.append(time.process_time())
    fit, first, *updates = np.diff(marks, prepend=start)
    seconds = {
        "One fit": fit,
        "Its first forecast": first,
        "Update and forecast": np.median(updates),
    }
    return [{"Work": name, "CPU seconds": float(value)} for name, value in seconds.items()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", action="store_true", help="also run hhh4")
    parser.add_argument("--only", default="", help="the series whose name has this word")
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    scores, times = [], []
    for name, task in tasks().items():
        if options.only not in name:
            continue
        is_timed = "Vietnam" in name
        if is_timed:
            task.model().fit(task.rows[:1000], "cases")  # loads the kernels
        start = time.process_time()
        result = ace.backtest(
            task.model(), task.rows, "cases", task.horizon, task.origins, progress=False
        )
        seconds = time.process_time() - start
        shown = ["wis", "wis_persistence", "wis_season", "coverage_50", "coverage_95"]
        scores.append({"Series": name, **result.scores(log=True)[shown].iloc[0]})
        if is_timed:
            score = seven_quantile_score(result.quantiles(LEVELS), task)
            times = [{"Work": "Our backtest", "CPU seconds": seconds, "Score": score}]
            times += [hhh4(task)] if options.peer else []
            times += one_update(task)
    show("Backtests, on the scale log(1 + count)", scores)
    if times:
        show("Vietnam's 57 provinces", times)


if __name__ == "__main__":
    main()
