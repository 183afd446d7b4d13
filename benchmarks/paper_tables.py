"""Rebuild the paper's simulation tables, with the published figures in brackets.

The run resumes from its checkpoints; delete the output folder after a change to the library.
"""

import re
import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import published
from common import DATA, ROOT, pipeline, show, study_parser
from sklearn_acedlnm import (
    AceDLNMRegressor,
    DLMRegressor,
    DRFDLNMRegressor,
    ExtrapolationWarning,
    GAMRegressor,
    Smooth,
    datasets,
)
from sklearn_acedlnm import simulation as sim

MEASURES = ("rmse", "coverage", "width")
WINDOWS = {"lag 0": (0, 0), "lags 0-1": (0, 1), "lags 0-7": (0, 7), "lags 0-14": (0, 14)}
TREND = [Smooth("time", 20)]
effect_only = partial(sim.score_fit, targets=("effect",))
Row = dict[str, Any]


def effect_by_uncertainty(model: Any, data: sim.SimulatedData) -> dict[str, dict[str, float]]:
    """Score the effect by default, and for the ACE model with no and with all uncertainty."""
    scores = effect_only(model, data)
    for choice in (False, True) * isinstance(model[-1], AceDLNMRegressor):
        model[-1].set_params(smoothing_uncertainty=choice)
        scores[str(choice)] = effect_only(model, data)["effect"]
    return scores


def beside(ours: float, theirs: float) -> str:
    return f"{ours:.3f} ({theirs:.3f})"


def cells(label: str, row: pd.Series, theirs: Any, measures: Any = MEASURES) -> Row:
    pairs = zip(measures, theirs, strict=True)
    return {f"{label} {name}".replace("rmse", "RMSE"): beside(row[name], x) for name, x in pairs}


class Tables:
    def __init__(self, exposure: pd.Series, folder: Path, n_jobs: int) -> None:
        self.exposure, self.folder, self.n_jobs = exposure, folder, n_jobs
        self.fits: list[pd.DataFrame] = []
        self.misses: list[str] = []

    def run(self, name: str, generator: Callable, models: Any, n: int, scorer: Any) -> Any:
        seed = zlib.crc32(re.sub(r"-dlm$|\+fine$", "", name).encode())  # one for each cell
        options = {"checkpoint": self.folder / name, "n_jobs": self.n_jobs, "random_state": seed}
        results = sim.run_study(generator, models, n, scorer=scorer, **options)
        self.fits.append(results.drop_duplicates(["replicate", "model"]))
        return sim.summarize(results)

    def require(self, holds: bool, what: str) -> None:
        if not holds:
            self.misses.append(what)

    def simulation_a(self, n_replicates: int) -> None:
        tables: dict[str, list[Row]] = {"1": [], "4": [], "5": [], "6": []}
        ratios = []
        for (w, f, n), paper in published.SIMULATION_A.items():
            generator = partial(sim.make_ace, n, w, f, exposure=self.exposure)
            targets = ("w", "w_delta", "f", "trend", "theta") + ("effect",) * (f == "iii")
            scorer, name = partial(sim.score_fit, targets=targets), f"a-{w}-{f}-{n}"
            ours = self.run(name, generator, None, n_replicates, scorer).loc["model"]
            key, row = {"w": w, "f": f, "N": n}, {}
            for target, theirs in (("w", paper[:3]), ("f", paper[3:6])):
                row |= cells(target, ours.loc[target], theirs)
                ratios.append({"cell": name, "target": target, **ours.loc[target]})
                ratios[-1] |= {
                    m: ours.loc[target, m] / theirs[i] for i, m in ((0, "rmse"), (2, "width"))
                }
            tables["1"].append(key | row)
            theta = cells(
                "θ", ours.loc["theta"].rename({"error": "bias"}), paper[9:11], ["bias", "rmse"]
            )
            tables["4"].append(key | cells("h", ours.loc["trend"], paper[6:9]) | theta)
            tables["5"].append(key | cells("delta", ours.loc["w_delta"], paper[11:], MEASURES[1:]))
            if f == "iii":
                linear, theirs = (
                    DLMRegressor(terms=[Smooth("time", n // 100)]),
                    published.LINEAR_F[w, n],
                )
                dlm = self.run(f"{name}-dlm", generator, linear, n_replicates, effect_only).iloc[0]
                both = cells("ACE", ours.loc["effect"], theirs[:3]) | cells("DLM", dlm, theirs[3:])
                tables["6"].append({"w": w, "N": n} | both)
        show("Table 1", tables["1"])
        show("Web Tables 4 and 5", [a | b for a, b in zip(tables["4"], tables["5"], strict=True)])
        show("Web Table 6", tables["6"])
        self.judge_table_1(pd.DataFrame(ratios))

    def judge_table_1(self, ratios: pd.DataFrame) -> None:
        rows = []
        for target, part in ratios.groupby("target", sort=False):
            rows.append(
                {
                    "Target": target,
                    "Mean RMSE ratio": f"{part['rmse'].mean():.3f}",
                    "Largest RMSE ratio": f"{part['rmse'].max():.3f}",
                    "Largest width ratio": f"{part['width'].max():.3f}",
                    "Least coverage": f"{part['coverage'].min():.3f}",
                    "Largest Monte Carlo error of a coverage": f"{part['coverage_mcse'].max():.3f}",
                }
            )
            self.require(part["rmse"].mean() <= 1, f"mean RMSE of {target}")
        for row in ratios.itertuples():
            self.require(row.rmse <= 1.1, f"{row.cell}: RMSE of {row.target}")
            self.require(row.width <= 1.1, f"{row.cell}: width of {row.target}")
            self.require(row.coverage >= 0.93, f"{row.cell}: coverage of {row.target}")
        show("Table 1 against the paper", rows)

    def simulation_b(self, n_replicates: int) -> None:
        models = {
            "ACE": AceDLNMRegressor(terms=TREND),
            **{f"GAM {name}": GAMRegressor(terms=TREND, lags=w) for name, w in WINDOWS.items()},
            "DRF": DRFDLNMRegressor(terms=TREND, n_basis=(19, 19)),
        }
        rows, choices = [], []
        for name, paper in published.SIMULATION_B.items():
            truth = {"lags": WINDOWS[name]} if name in WINDOWS else {"w": "i"}
            generator = partial(sim.make_fixed_average, 2000, exposure=self.exposure, **truth)
            table = self.run(f"b-{name}", generator, models, n_replicates, effect_by_uncertainty)
            ours = table.xs("effect", level="target")
            for measure, theirs in zip(MEASURES, paper, strict=False):
                both = dict(zip(models, map(beside, ours[measure], theirs), strict=True))
                rows.append({"Truth": name, "Measure": measure.replace("rmse", "RMSE"), **both})
            self.require(ours.loc["ACE", "rmse"] <= 1.1 * paper[0][0], f"{name}: RMSE")
            same = np.array_equal(np.argsort(ours["rmse"]), np.argsort(paper[0]))
            self.require(same, f"{name}: ranking")
            ace = table.loc["ACE", "coverage"].rename({"effect": '"auto"'}).map("{:.3f}".format)
            finer = pipeline(models["ACE"], "exposure", "time")
            finer.set_params(lagintegraltransformer__n_basis=40)
            fine = self.run(f"b-{name}+fine", generator, finer, n_replicates, effect_only).iloc[0]
            choices.append(
                {"Truth": name, "Paper": f"{paper[1][0]:.3f}", **ace}
                | {
                    "40 lag functions": f"{fine['coverage']:.3f}",
                    "Their RMSE": f"{fine['rmse']:.3f}",
                }
            )
        show("Table 2", rows)
        show("Coverage of the ACE-DLNM by smoothing_uncertainty", choices)

    def misspecified(self) -> Iterator[tuple[str, Callable, dict[str, Any], Any]]:
        models = {"ACE": AceDLNMRegressor(terms=TREND), "DRF": DRFDLNMRegressor(terms=TREND)}
        for roughness, paper in published.ADDITIVE_LAGS.items():
            generator = partial(sim.make_additive_lags, 2000, roughness, exposure=self.exposure)
            yield f"A, roughness {roughness:g}", generator, models, paper
        models = {"ACE": AceDLNMRegressor("poisson", []), "DRF": DRFDLNMRegressor("poisson", [])}
        generator = partial(sim.make_lag_surface, exposure=datasets.load_chicago()["temp"])
        yield "B", generator, models, published.LAG_SURFACE

    def misspecification(self, n_replicates: int) -> None:
        rows = []
        for name, generator, models, paper in self.misspecified():
            ours = self.run(f"m-{name}", generator, models, n_replicates, effect_only)
            ace = cells("ACE", ours.iloc[0], paper[:2], MEASURES[:2])
            rows.append(
                {"Scenario": name} | ace | cells("DRF", ours.iloc[1], paper[2:], MEASURES[:2])
            )
            self.require(ours["rmse"].iloc[0] <= 1.1 * paper[0], f"{name}: RMSE")
            if paper[0] != paper[2]:
                self.require(ours["rmse"].iloc[0] > ours["rmse"].iloc[1], f"{name}: ranking")
        show("Web Tables 7 and 8", rows)

    def conclude(self) -> None:
        fits = pd.concat(self.fits)
        n_failed, n_converged = fits["failure"].count(), fits["converged"].sum()
        print(f"\n{len(fits):,} fits: {n_failed} raised, {n_converged:,} converged.")
        self.require(n_failed == 0 and n_converged >= 0.999 * len(fits), "convergence")
        if self.misses:
            raise SystemExit("Missed: " + "; ".join(self.misses))


def draw_figure_1(exposure: pd.Series, path: Path, n_replicates: int = 50) -> None:
    figure, axes = plt.subplots(2, 3, figsize=(10, 5.4), layout="constrained")
    for kind, column in zip(("i", "ii", "iii"), axes.T, strict=True):
        for seed in range(n_replicates):
            data = sim.make_ace(1000, kind, kind, exposure=exposure, random_state=seed)
            model = data.pipeline().fit(data.X, data.y)[-1]
            with warnings.catch_warnings(category=ExtrapolationWarning, action="ignore"):
                curves = model.lag_weights(), model.response_curve(data.response["ace"])
            for ax, curve in zip(column, curves, strict=True):
                ax.plot(curve.iloc[:, 0], curve["estimate"], color="#0072B2", alpha=0.2, lw=0.8)
        response = data.response["value"] - data.response["value"].mean()
        column[0].plot(data.weights["lag"], data.weights["value"], "k--", label="Truth")
        column[1].plot(data.response["ace"], response, "k--")
        column[0].set(title=f"Type {kind}", xlabel="Lag", ylabel="w")
        column[1].set(xlabel="Cumulative exposure", ylabel="f, centred")
    axes[0, 0].legend(frameon=False)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = study_parser(__doc__, 1000)
    parser.add_argument("exposure", nargs="?", type=Path, default=DATA / "waterloo_pm25.csv")
    parser.add_argument("--other-replicates", type=int, default=200)
    parser.add_argument("--output", type=Path, default=ROOT / "build" / "paper_tables")
    options = parser.parse_args()
    exposure = pd.read_csv(options.exposure)["pm25"]
    tables = Tables(exposure, options.output, options.jobs)
    tables.simulation_a(options.replicates)
    tables.simulation_b(options.other_replicates)
    tables.misspecification(options.other_replicates)
    draw_figure_1(exposure, options.output / "figure1.png")
    tables.conclude()


if __name__ == "__main__":
    main()
