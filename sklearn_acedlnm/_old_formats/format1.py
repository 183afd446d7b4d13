"""Opens regressors that were saved in format 1, as fits that give the same numbers and limits."""

from typing import Any

import numpy as np

from .._common.aliases import Array
from .._frame.dates import DAY
from .._frame.exposure import Exposure, Levels, Numbers
from .._results.fitted import Fit, Report
from .._saving.state import State, decode, migration
from .._terms import (
    Ace,
    AceForm,
    AverageForm,
    CovariateTerm,
    CrossBasis,
    CrossBasisForm,
    DistributedLag,
    ExposureTerm,
    Form,
    LagTerm,
    LevelBasis,
    LinearBasis,
    Linearization,
    LinearLagForm,
    MovingAverage,
    SplineBasis,
    total,
)
from .format1_checks import autocorrelation_check, basis_size_check


@migration(1)
def _from_format_1(state: State) -> State:
    """Rebuild a regressor's ``_model`` and ``_report`` as one `Fit`."""
    if "family" not in state:  # a transformer, whose state has not changed
        return state
    state = {"covariance": "model", **state}
    model, report = state.pop("_model", None), state.pop("_report", None)
    if model is None:  # saved before a fit
        return state

    posterior, by = decode(model["posterior"]), model["by"]
    levels = None if by is None else Levels(by, model["levels"])
    # In a table without names, the exposure is in the columns that nothing else reads.
    taken = {model["offset"], by, *(each["column"] for each in model["covariates"])}
    spare = [f"x{k}" for k in range(state["n_features_in_"]) if f"x{k}" not in taken]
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


def _report(state: State, saved: State) -> Report:
    """Gather the report, part of which format 1 kept as attributes of the estimator."""
    attributes = ("theta", "scale", "loglik", "aic", "laml", "edf", "converged", "n_iter")
    fields = ("left_out", "weighted", "n_hessians", "blocks", "notes")
    report = Report(
        n_samples=state["n_samples_fit_"],
        **{name: state[f"{name}_"] for name in attributes},
        **{name: decode(saved[name]) for name in fields},
    )
    report.checks = [
        basis_size_check(report),
        autocorrelation_check(saved["autocorrelation"], saved["n_pairs"]),
    ]
    return report


def _covariate(saved: State) -> CovariateTerm:
    old, column, label = saved["basis"], saved["column"], saved["label"]
    variable: Numbers | Levels = Numbers([column], saved["is_date"], saved["day_first"])
    basis: LevelBasis | LinearBasis | SplineBasis
    if saved["levels"] is not None:
        variable = Levels(column, saved["levels"])
        basis = LevelBasis(old["n_levels"], old["random"], saved["mean_row"])
    elif old["__record__"] == "linear_basis":
        basis = LinearBasis(old["mean"], old["scale"], DAY if saved["is_date"] else 1.0)
    else:
        basis = decode(old)
    ranges = [np.array([saved["low"], saved["high"]])]
    return CovariateTerm(label, [basis], None, [variable], ranges, spans={label: saved["span"]})


def _form(saved: State, name: str, last: int, by: Levels | None) -> tuple[LagTerm, Form]:
    """Return the lag term that a user would ask for today, and its fitted form."""

    def read(*fields: str) -> list[Any]:
        return [decode(saved[field]) for field in fields]

    if saved["__record__"] == "adaptive_term":  # AceDLNMRegressor
        n_rows, n_columns = saved["lag_basis"].shape
        request = Ace(
            name,
            last,
            len(saved["curve_basis"]),
            by=None if by is None else by.name,
            shared_weights=saved["shared"],
            fade=n_rows != n_columns,  # weights that must fade have fewer free coefficients
        )
        knots = read("centre", "origin", "spacing")
        bases = read("lag_basis", "lag_penalties", "curve_basis", "curve_penalties", "shared")
        return request, AceForm(0, last, *knots, *bases)

    if saved["__record__"] == "linear_lag_term":  # DLMRegressor
        parts = read("mean_features", "lag_basis", "penalties")
        return DistributedLag(name, last), LinearLagForm(0, last, *parts)

    if saved["__record__"] == "average_term":  # GAMRegressor
        weights, spline = read("lag_weights", "spline")
        used = np.flatnonzero(weights).tolist()
        if np.ptp(weights[used[0] : used[-1] + 1]) == 0:
            average = MovingAverage(name, lags=(used[0], used[-1]), n_basis=len(spline.basis))
        else:
            average = MovingAverage(name, weights=weights, n_basis=len(spline.basis))
        return average, AverageForm(0, last, weights, spline)

    # DRFDLNMRegressor
    origin, spacing, basis = read("origin", "spacing", "exposure_basis")
    margin = SplineBasis(origin, spacing, -np.inf, np.inf, "linear", basis, np.zeros((0, 0)))
    n_basis = len(basis), saved["lag_basis"].shape[1]
    surface = CrossBasis(name, last, n_basis=n_basis, smoothness="uniform")
    return surface, CrossBasisForm(0, last, margin, *read("lag_basis", "penalties", "mean_row"))


def _lag_term(
    saved: State, spare: list[str], by: Levels | None, coef: Array
) -> tuple[LagTerm, ExposureTerm]:
    """Return one exposure's lag term, as it would be asked for and as it was fitted."""
    old = saved["exposure"]
    columns, bare = decode(old["columns"]), old["bare"]
    integrated = bare and bool(columns.n_integrals)
    exposure = Exposure(columns, spare if bare else None, integrated, old["mean"], old["quantiles"])
    request, form = _form(saved, exposure.name, columns.max_lag, by)
    seen = saved.get("ace_quantiles", [])
    term = ExposureTerm(exposure.name, [form], by, exposure, cumulative_quantiles=seen)

    # The spans were saved in order: w of every level, then f of every level. A shared w comes once.
    by_symbol = zip(*(term.labels(level) for level in range(term.n_levels)), strict=True)
    labels = dict.fromkeys(label for each in by_symbol for label in each)
    term.spans = dict(zip(labels, saved["spans"], strict=True))

    # An `Ace` saved each level's mean row of the Jacobian. Its last columns are f's, in which the
    # term is linear, so they give the mean itself too.
    means = [term.mean]
    for level, row in enumerate(saved.get("mean_rows", [])):
        index, n_curve = term.index(term.labels(level)), saved["curve_basis"].shape[1]
        value = np.array([row[-n_curve:] @ coef[index[-n_curve:]]])
        means.append(Linearization(value, row[None], index))
    term.mean = total(means).merged()
    return request, term
