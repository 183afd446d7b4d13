"""Results that fit the model again: without the exposure, with a false one, or with other terms."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from .._arguments import LIMIT_COLUMNS, check_integer, finite
from .._design import read_outcome
from .._docstrings import shared_docs
from .._frame.dates import DAY
from .._frame.exposure import Axis, noted_axis
from .._frame.grid import SERIES_SPACING, Grid
from .._frame.table import Table
from .._progress import in_parallel
from .._results.effects import AssociationTestResult, bootstrap_test
from .._results.fitted import Results
from .._terms import ExposureTerm
from .._typing import Array
from .._warn import warn
from .alternatives import alternatives

YEAR_DAYS = 365.2425
WHOLE_YEAR = 0.9  # of the longest, for the last year to lend its exposure
INFLUENTIAL_SHARE, FEWEST_INFLUENTIAL = 0.002, 5


@shared_docs
def association_test(
    self: Any,
    X: Any,
    y: Any,
    n_boot: int = 199,
    n_jobs: int | None = None,
    *,
    sample_weight: Any = None,
    exposure: Any = None,
    progress: bool = True,
) -> AssociationTestResult:
    """Test for no association, by a parametric bootstrap from the fit without the exposure.

    The lag weights are not identified when there is no association, so a Wald test does not
    hold. The statistic is the gain in LAML. Other exposures stay in both models. An
    `Autoregressive` process is drawn anew for each data set, and `Strata` keep their totals.

    Parameters
    ----------
    {X}
    {y}
    n_boot : int, default=199
        The number of bootstrap data sets; the least p-value is 1 / (n_boot + 1).
    n_jobs : int, default=None
        The number of joblib workers. The result does not depend on it.
    {sample_weight}
    {exposure}
    progress : bool, default=True
        Whether to show a progress bar.

    Returns
    -------
    AssociationTestResult
        With ``pvalue`` and ``statistic``.
    """
    results, regressor = self._results(), self._last_step()
    terms, n_boot = results.terms_of(exposure), check_integer(n_boot, "n_boot", 1)
    _require_weights(results, sample_weight)
    table, y = results.read(X), results.outcome(X, y)
    design = regressor._design(table, y, sample_weight, regressor.terms_, quiet=True)
    settings = regressor._solver_settings(design, results.fit.posterior.seed, verbose=False)
    tested = [term for term in design.fitted if any(term.name == each.name for each in terms)]
    dropped = [label for term in tested for k in range(term.n_levels) for label in term.labels(k)]
    return bootstrap_test(design, dropped, settings, n_boot, n_jobs, progress)


def _require_weights(results: Results, sample_weight: Any) -> None:
    if results.fit.report.weighted and sample_weight is None:
        raise ValueError("The model was fitted with sample_weight. Pass it here too.")


class _Comparison:
    """A rate ratio to ask of other fits. Its reference is settled once, by the first fit."""

    def __init__(self, results: Results, value: Any, reference: Any, **options: Any) -> None:
        self.terms: list[ExposureTerm] = results.terms_of(options["exposure"])
        self.effect = results.effect(self.terms, options["group"], options["modifier"])
        self.values = finite(value, "value").ravel()
        self.reference = results.reference(self.effect, reference)
        self.options = options | {"exposure": self.terms[0].exposure.name}
        self.measure = results.fit.family.effect_name

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("terms", "effect")}

    def of(self, model: Any) -> pd.DataFrame:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            frame = model.rate_ratio(self.values, self.reference, **self.options)
        checks = model.check()
        return frame.assign(failed_checks=", ".join(checks["check"][~checks["passed"]].unique()))

    def refit(self, key: Any, model: Any, X: Any, y: Any, weight: Any) -> tuple[Any, pd.DataFrame]:
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                fitted = clone(model).set_params(verbose=0).fit(X, y, weight)
            return key, self.of(fitted)
        except ValueError as error:
            return key, pd.DataFrame({"value": self.values, "error": str(error)})

    def table(self, name: str, frames: dict[Any, pd.DataFrame]) -> pd.DataFrame:
        stacked = pd.concat(frames, names=[name, None]).reset_index(0).reset_index(drop=True)
        table = stacked.reindex(columns=[name, "value", *LIMIT_COLUMNS, "failed_checks", "error"])
        table.attrs.update(reference=self.reference, exposure=self.options["exposure"])
        if len(failed := table.dropna(subset="error")):
            warn(
                f"{failed[name].nunique()} of {len(frames)} fits failed. {failed['error'].iloc[0]}"
            )
        return table.rename_axis(columns=self.measure)


@shared_docs
def placebo_test(
    self: Any,
    X: Any,
    y: Any,
    value: Any,
    reference: Any,
    level: float = 0.95,
    *,
    shifts: Any = None,
    sample_weight: Any = None,
    exposure: Any = None,
    group: Any = None,
    modifier: float | None = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Refit with the exposure of other years, which can have had no effect.

    Each row takes the exposure of the same date some years later, going round to the first year
    after the last whole one. That keeps its season and its autocorrelation. If the intervals are
    honest, about one in twenty excludes no effect.

    Parameters
    ----------
    {X}
    {y}
    value : float or array-like
        The sustained exposure of interest.
    reference : float or "minimum"
        The exposure to compare with; "minimum" is that of this fit.
    {level}
    shifts : list of int, default=None
        The shifts, in years; None takes all that the series allows and the lags do not reach.
    {sample_weight}
    {exposure}
    group : label, default=None
        In a model with ``by``, which level; it must be given.
    {modifier}
    {study_parameters}

    Returns
    -------
    DataFrame
        One row for each ``shift`` and ``value``: ``estimate``, ``lower``, ``upper``, whether that
        is a ``false_finding``, the ``failed_checks``, and the ``error`` of a fit that failed.
        ``attrs["observed"]`` has the estimate and limits with the true exposure.
    """
    results = self._results()
    _require_weights(results, sample_weight)
    asked = _Comparison(
        results, value, reference, level=level, exposure=exposure, group=group, modifier=modifier
    )
    table, columns, axis = self._exposure_record(X, asked.terms[0].exposure)
    if asked.terms[0].exposure.names is not None and not table.bare:
        raise ValueError(
            "placebo_test moves a series in time, and a wide table holds none. For a placebo, fit "
            "the model to columns of the exposure after the outcome."
        )
    if axis is None or asked.terms[0].exposure.names is not None:
        raise ValueError(
            "placebo_test moves the exposure in time, so it needs a series with a time column. "
            "Name it with time=, and pass X as the transformers return it."
        )
    steps = (noted_axis(results.read(X)) or axis).grid  # of the rows, in which lags are counted
    reach = int((asked.effect.n_lags - 1) / _steps_a_year(steps))
    y, moved = results.outcome(X, y), dict(_shifted(table, columns, axis, shifts, reach))
    jobs = [(k, *self._with_record(X, frame), y, sample_weight) for k, frame in moved.items()]
    frames = dict(in_parallel(asked.refit, jobs, n_jobs, "placebos", progress))
    result = asked.table("shift", {shift: frames[shift] for shift in moved})
    null = results.fit.family.effect(np.zeros(1))[0]
    result.insert(5, "false_finding", (result["lower"] > null) | (result["upper"] < null))
    result.attrs["observed"] = asked.of(self)[["value", *LIMIT_COLUMNS]].to_dict("list")
    return result


def _steps_a_year(grid: Grid) -> float:
    if grid.clock == "number":
        return YEAR_DAYS
    return (12.0 if grid.clock == "month" else YEAR_DAYS * DAY) / grid.step


def _shifts(shifts: Any, n_years: int, reach: int) -> list[int]:
    """Return the shifts to try, none of which lies within the ``reach`` of the lags, in years."""
    allowed = range(reach + 1, n_years - reach)
    if not allowed:
        least = f"more than {2 * reach + 1} years" if reach else "more than one year"
        raise ValueError(
            f"placebo_test needs {least} of rows" + ", for lags so long" * bool(reach) + "."
        )
    listed = allowed if shifts is None else np.ravel(shifts).tolist()
    for shift in listed:
        if (
            check_integer(shift, "Each of shifts", 1 - n_years, n_years - 1) % n_years
            not in allowed
        ):
            raise ValueError(
                f"A shift of {shift} leaves the true exposure in the window. Leave it out."
            )
    return list(map(int, listed))


def _shifted(
    table: Table, columns: list[str], axis: Axis, shifts: Any, reach: int
) -> Iterator[tuple[int, pd.DataFrame]]:
    """Yield each shift, and the table with ``columns`` from that many years later."""
    keys, year = axis.keys(table), _steps_a_year(axis.grid)
    if axis.grid.clock == "number":
        warn("The time is a number, so placebo_test takes a step for a day. Else pass dates.")
    steps = keys - np.rint(keys / SERIES_SPACING).astype(np.int64) * SERIES_SPACING
    years = np.floor((steps - steps.min() + 0.5) / year).astype(int)
    present = np.flatnonzero(np.bincount(years) > 0.05 * np.bincount(years).max())
    elapsed = steps - steps.min() - years * year
    if len(present) > 2 and elapsed[years == present[-1]].max() < WHOLE_YEAR * elapsed.max():
        present = present[:-1]  # a year cut short would leave most rows without an exposure
    place = np.searchsorted(present, years)
    order, values = np.argsort(keys), table.frame[columns].reset_index(drop=True)
    # A record of every third day, say, must move by a multiple of three days.
    stride = int(pd.Series(np.diff(np.unique(keys))).mode().min()) if np.ptp(keys) else 1
    for shift in _shifts(shifts, len(present), reach):
        moves = year * (present[(place + shift) % len(present)] - years)
        wanted = keys + stride * np.rint(moves / stride).astype(np.int64)
        source = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
        taken = values.reindex(np.where(keys[source] == wanted, source, -1))
        yield shift, table.frame.assign(**{name: taken[name].to_numpy() for name in columns})


@shared_docs
def sensitivity(
    self: Any,
    X: Any,
    y: Any,
    value: Any,
    reference: Any,
    level: float = 0.95,
    *,
    sample_weight: Any = None,
    exposure: Any = None,
    group: Any = None,
    modifier: float | None = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Return a rate ratio under other trends, lags and forms, and without influential days.

    Those are the 0.2% of rows, and at least five, that move the ratio most. A regressor cannot
    try a longer lag than its interpolator gives, as `LagModel` does. The other models choose
    their own smoothness.

    Parameters
    ----------
    {X}
    {y}
    value : float or array-like
        The sustained exposure of interest.
    reference : float or "minimum"
        The exposure to compare with; "minimum" is that of this fit.
    {level}
    {sample_weight}
    {exposure}
    group : label, default=None
        In a model with ``by``, which level; it must be given.
    {modifier}
    {study_parameters}

    Returns
    -------
    DataFrame
        One row for each ``analysis`` and ``value``, this fit first: ``estimate``, ``lower``,
        ``upper``, the ``failed_checks``, and the ``error`` of a fit that failed.
    """
    results, regressor = self._results(), self._last_step()
    _require_weights(results, sample_weight)
    asked = _Comparison(
        results, value, reference, level=level, exposure=exposure, group=group, modifier=modifier
    )
    table = results.read(X)
    y = read_outcome(results.outcome(X, y), table, results.fit.family)
    models = {
        name: clone(self).set_params(**self._parameters_for(*terms))
        for name, terms in alternatives(results.fit, asked.terms[0].exposure, regressor is not self)
    }
    unchanged = models.pop("as fitted").set_params(smoothing=regressor.smoothing)
    jobs = [(name, model, X, y, sample_weight) for name, model in models.items()]
    influential = _influential_rows(regressor, table, y, sample_weight, asked)
    fewer = np.where(np.isin(np.arange(len(y)), influential), np.nan, y)
    name = f"without the {len(influential)} most influential rows"
    jobs.append((name, unchanged, X, fewer, sample_weight))
    frames = dict(in_parallel(asked.refit, jobs, n_jobs, "analyses", progress))
    ordered = {job[0]: frames[job[0]] for job in jobs}
    result = asked.table("analysis", {"as fitted": asked.of(self), **ordered})
    result.attrs["influential"] = influential.tolist()
    return result


def _influential_rows(regressor: Any, table: Table, y: Array, weight: Any, asked: Any) -> Array:
    """Return the positions of the rows whose scores move the ratios most."""
    again = clone(regressor).set_params(verbose=0)
    X = table.frame.to_numpy() if table.bare else table.frame
    design, solution = again._fit_quietly(X, y, weight, repeat=True)
    terms = again._results().terms_of(asked.options["exposure"])
    effect = replace(asked.effect, terms=terms, coef=solution.coef, departure=None)
    ratio = effect.sustained(asked.values, asked.reference, check=False)(solution.coef).merged()
    influence = (
        solution.working.sensitivity(ratio.index, ratio.jacobian.T)
        * solution.working.score[:, None]
    )
    share = (influence**2 / ((influence**2).sum(axis=0) + 1e-300)).max(axis=1)
    count = max(round(INFLUENTIAL_SHARE * len(share)), FEWEST_INFLUENTIAL)
    return np.sort(design.rows.take(np.arange(len(y)))[np.argsort(-share)[:count]])
