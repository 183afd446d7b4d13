"""Opens regressors that were saved in format 1, as fits that give the same numbers and limits."""

from typing import Any

import numpy as np

from .._frame.dates import DAY
from .._frame.exposure import Exposure, Levels, Numbers
from .._results.checks import autocorrelation, basis_size
from .._results.fitted import Fit, Report
from .._state import decode, migration
from .._terms import (
    Ace,
    AceForm,
    AverageForm,
    CovariateTerm,
    CrossBasis,
    CrossBasisForm,
    DistributedLag,
    ExposureTerm,
    LagTerm,
    LevelBasis,
    LinearBasis,
    Linearization,
    LinearLagForm,
    MovingAverage,
    SplineBasis,
    total,
)

Saved = dict[str, Any]


@migration(1)
def _from_format_1(state: Saved) -> Saved:
    if "family" not in state:  # a transformer, whose state has not changed
        return state
    state = {"covariance": "model", **state}
    model, report = state.pop("_model", None), state.pop("_report", None)
    if model is None:
        return state
    posterior, by = decode(model["posterior"]), model["by"]
    named = {model["offset"], by, *(each["column"] for each in model["covariates"])}
    spare = [f"x{k}" for k in range(state["n_features_in_"]) if f"x{k}" not in named]
    levels = None if by is None else Levels(by, model["levels"])
    lagged = [_lag_term(each, spare, levels, posterior.coef) for each in model["exposures"]]
    requests = [request for request, _ in lagged]
    fit = Fit(
        family_name=model["family_name"],
        psi=model["psi"],
        intercept=model["intercept"],
        requests=[*requests, *state["terms_"]],
        terms=[*(term for _, term in lagged), *map(_covariate, model["covariates"])],
        offset=model["offset"],
        mean_offset=model["mean_offset"],
        posterior=posterior,
        report=_report(state, report),
    )
    return state | {"_fit": fit, "lag_terms_": requests, "autoregression_": None, "step_": None}


def _report(state: Saved, saved: Saved) -> Report:
    measures = ("theta", "scale", "loglik", "aic", "laml", "edf", "converged", "n_iter")
    report = Report(
        n_samples=state["n_samples_fit_"],
        **{name: state[f"{name}_"] for name in measures},
        **{k: decode(saved[k]) for k in ("left_out", "weighted", "n_hessians", "blocks", "notes")},
    )
    correlation = autocorrelation.of_format1(saved["autocorrelation"], saved["n_pairs"])
    report.checks = [basis_size.of_format1(report), correlation]
    return report


def _covariate(saved: Saved) -> CovariateTerm:
    old, column, label = saved["basis"], saved["column"], saved["label"]
    variable: Any = Numbers([column], saved["is_date"], saved["day_first"])
    if saved["levels"] is not None:
        variable = Levels(column, saved["levels"])
        basis: Any = LevelBasis(old["n_levels"], old["random"], saved["mean_row"])
    elif old["__record__"] == "linear_basis":
        basis = LinearBasis(old["mean"], old["scale"], DAY if saved["is_date"] else 1.0)
    else:
        basis = decode(old)
    ranges = [np.array([saved["low"], saved["high"]])]
    return CovariateTerm(label, [basis], None, [variable], ranges, spans={label: saved["span"]})


def _form(saved: Saved, name: str, last: int, by: Levels | None) -> tuple[LagTerm, Any]:
    def fields(*names: str) -> list[Any]:
        return [decode(saved[name]) for name in names]

    if saved["__record__"] == "adaptive_term":
        knots = fields("centre", "origin", "spacing")
        bases = fields("lag_basis", "lag_penalties", "curve_basis", "curve_penalties", "shared")
        request = Ace(
            name, last, len(saved["curve_basis"]), by=by and by.name,
            shared_weights=saved["shared"], fade=bool(np.diff(saved["lag_basis"].shape)),
        )  # fmt: skip
        return request, AceForm(0, last, *knots, *bases)
    if saved["__record__"] == "linear_lag_term":
        parts = fields("mean_features", "lag_basis", "penalties")
        return DistributedLag(name, last), LinearLagForm(0, last, *parts)
    if saved["__record__"] == "average_term":
        weights, spline = fields("lag_weights", "spline")
        used = np.flatnonzero(weights).tolist()
        even = np.ptp(weights[used[0] : used[-1] + 1]) == 0
        window = {"lags": (used[0], used[-1])} if even else {"weights": weights}
        return MovingAverage(name, n_basis=len(spline.basis), **window), AverageForm(
            0, last, weights, spline
        )
    origin, spacing, basis = fields("origin", "spacing", "exposure_basis")
    margin = SplineBasis(origin, spacing, -np.inf, np.inf, "linear", basis, np.zeros((0, 0)))
    surface = CrossBasis(name, last, n_basis=(len(basis), saved["lag_basis"].shape[1]))
    return surface, CrossBasisForm(0, last, margin, *fields("lag_basis", "penalties", "mean_row"))


def _lag_term(
    saved: Saved, spare: list[str], by: Levels | None, coef: Any
) -> tuple[LagTerm, ExposureTerm]:
    old = saved["exposure"]
    columns, bare = decode(old["columns"]), old["bare"]
    integrated = bare and bool(columns.n_integrals)
    exposure = Exposure(columns, spare if bare else None, integrated, old["mean"], old["quantiles"])
    request, form = _form(saved, exposure.name, columns.max_lag, by)
    seen = saved.get("ace_quantiles", [])
    term = ExposureTerm(exposure.name, [form], by, exposure, cumulative_quantiles=seen)
    by_symbol = zip(*(term.labels(level) for level in range(term.n_levels)), strict=True)
    labels = dict.fromkeys(label for each in by_symbol for label in each)
    term.spans = dict(zip(labels, saved["spans"], strict=True))
    means = [term.mean]
    for level, row in enumerate(saved.get("mean_rows", [])):
        index, n_curve = term.index(term.labels(level)), form.curve_basis.shape[1]
        value = np.array([row[-n_curve:] @ coef[index[-n_curve:]]])
        means.append(Linearization(value, row[None], index))
    term.mean = total(means).merged()
    return request, term
