"""Results that fit the model again: without the exposure, with a false one, or with other terms."""

from dataclasses import replace
from typing import NamedTuple, Protocol, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone

from .._common.aliases import Array, Column, Label, RowValues, TableLike
from .._common.arguments import LIMIT_COLUMNS, check_integer
from .._common.docstrings import shared_docs
from .._common.linalg import TINY
from .._common.progress import in_parallel
from .._design import Design, read_outcome
from .._fitting import Estimate, FixedSmoothing, Settings, solve
from .._frame.exposure import Axis, Exposure, noted_axis
from .._frame.table import Table
from .._results.effects import AssociationTestResult, bootstrap_test
from .._results.fitted import Effect, Reference, Results, require_weights
from .._terms import ExposureTerm, LagTerm, Term
from .parameters import Terms
from .placebo_shifts import shifted_tables, steps_a_year
from .ratio_question import AS_FITTED, Answering, RatioQuestion, Variants, variant_models
from .sensitivity_models import sensitivity_models

# `sensitivity` leaves out this share of the rows, and at least this many: an episode or two. More
# would move an estimate that no few days are to blame for.
INFLUENTIAL_SHARE, FEWEST_INFLUENTIAL = 0.002, 5


class ExposureRecord(NamedTuple):
    """The table from which an estimator reads an exposure, the columns read, and its time."""

    table: Table
    columns: list[str]
    axis: Axis | None


class LastStep(Protocol):
    """What a refit needs of the regressor, which is the estimator itself or its last step."""

    @property
    def terms_(self) -> list[Term]: ...

    @property
    def smoothing(self) -> FixedSmoothing: ...

    def _design(
        self, table: Table, y: RowValues, sample_weight: RowValues | None, terms: Terms
    ) -> Design: ...

    def _settings(self) -> Settings: ...


class Refittable(Answering, Protocol):
    """What a refit needs of an estimator. The public functions below become its methods."""

    def _results(self) -> Results: ...

    def _last_step(self) -> LastStep: ...

    def _exposure_record(self, X: TableLike, exposure: Exposure) -> ExposureRecord:
        """Return where the exposure is read from: X, or the estimator's own ``series``."""

    def _with_record(self, X: TableLike, record: pd.DataFrame) -> tuple[Self, TableLike]:
        """Return an estimator and an X whose fit would read the exposure from ``record``."""

    def _parameters_for(self, exposure: list[LagTerm], others: list[Term]) -> dict[str, object]:
        """Return the parameters that give a clone exactly these terms."""


def _as_fitted(
    regressor: LastStep, results: Results, table: Table, y: RowValues, weight: RowValues | None
) -> tuple[Design, Settings]:
    """Return the fitted model's design on these rows, and the settings that fit it in silence."""
    settings = regressor._settings()
    options = replace(settings.options, seed=results.fit.posterior.seed, report=None)
    design = regressor._design(table, y, weight, regressor.terms_)
    return design, replace(settings, options=options)


@shared_docs
def association_test(
    self: Refittable,
    X: TableLike,
    y: RowValues,
    n_boot: int = 199,
    n_jobs: int | None = None,
    *,
    sample_weight: RowValues | None = None,
    exposure: Column | LagTerm | None = None,
    progress: bool = True,
) -> AssociationTestResult:
    """Test for no association, by a parametric bootstrap from the fit without the exposure.

    The lag weights are not identified when there is no association, so a Wald test does not
    hold. The statistic is the gain in LAML. Other exposures stay in both models, but a
    `Mixture` is tested as a whole. An `Autoregressive` process is drawn anew for each data set,
    and `Strata` keep their totals.

    Parameters
    ----------
    {X}
    {y}
    n_boot : int, default=199
        The number of bootstrap data sets; the least p-value is 1 / (n_boot + 1).
    n_jobs : int, default=None
        The number of joblib workers. The result does not depend on it.
    {result_weight}
    {exposure}
    progress : bool, default=True
        Whether to show a progress bar.

    Returns
    -------
    AssociationTestResult
        With ``pvalue`` and ``statistic``.
    """
    results, regressor = self._results(), self._last_step()
    tested = results.terms_of(exposure)
    n_boot = check_integer(n_boot, "n_boot", 1)
    require_weights(results.fit.report, sample_weight)
    design, settings = _as_fitted(
        regressor, results, results.read(X), results.outcome(X, y), sample_weight
    )
    names = {term.name for term in tested}
    # Asked about a whole exposure, the test also covers what it does to the effects of others.
    modifier = None if isinstance(exposure, LagTerm) else tested[0].exposure.name
    dropped = []
    for term in design.fitted[: len(design.lag_terms)]:
        assert isinstance(term, ExposureTerm)
        for level in range(term.n_levels):
            if term.name in names:
                dropped += term.labels(level)
            for each in term.modifiers:
                if each.name == modifier:
                    dropped += term.change_labels(each, level)
    return bootstrap_test(design, dropped, settings.for_solver(design), n_boot, n_jobs, progress)


@shared_docs
def placebo_test(
    self: Refittable,
    X: TableLike,
    y: RowValues,
    value: ArrayLike,
    reference: Reference,
    level: float = 0.95,
    *,
    shifts: ArrayLike | None = None,
    sample_weight: RowValues | None = None,
    exposure: Column | LagTerm | None = None,
    group: Label | None = None,
    modifier: float | None = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Refit with the exposure of other years, which can have had no effect.

    Each row takes the exposure of the same date some years later, going round to the first year
    after the last whole one of its own series. That keeps its season and its autocorrelation. If
    the intervals are honest, about one in twenty excludes no effect.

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
        The shifts, in years; None takes all that the longest series allows and the lags do not
        reach. A shorter series goes round the shifts that it allows.
    {result_weight}
    {exposure}
    group : label, default=None
        In a model with ``by``, which level; it must be given.
    {modifier}
    {study_parameters}

    Returns
    -------
    DataFrame
        One row for each ``shift`` and ``value``: ``estimate``, ``lower``, ``upper``, whether that
        is a ``false_finding``, the ``failed_checks``, the ``error`` of a fit that failed, and the
        ``n_samples`` that it used. A fit that failed is NA, and counts neither way.
        ``attrs["observed"]`` has the estimate and limits with the true exposure.
    """
    results = self._results()
    results.fit.family.require_answer("placebo_test")
    require_weights(results.fit.report, sample_weight)
    effect = results.effect(results.terms_of(exposure), group, modifier)
    question = RatioQuestion.of(results, effect, value, reference, None, level, group, modifier)
    table, columns, axis = self._exposure_record(X, effect.exposure)
    is_wide = effect.exposure.names is not None
    if is_wide and not table.bare:
        raise ValueError(
            "placebo_test moves a series in time, and a wide table holds none. For a placebo, fit "
            "the model to columns of the exposure after the outcome."
        )
    if axis is None or is_wide:
        raise ValueError(
            "placebo_test moves the exposure in time, so it needs a series with a time column. "
            "Name it with time=, and pass X as the transformers return it."
        )
    # Lags count the steps of the rows, which may be longer than those of the exposure's record.
    row_grid = (noted_axis(results.read(X)) or axis).grid
    reach = int((effect.n_lags - 1) / steps_a_year(row_grid))  # in whole years
    outcome = results.outcome(X, y)
    records = dict(shifted_tables(table, columns, axis, shifts, reach))
    jobs = []
    for shift, record in records.items():
        model, shifted_X = self._with_record(X, record)
        jobs.append((shift, model, shifted_X, outcome, sample_weight))
    answers = dict(in_parallel(question.refit_and_ask, jobs, n_jobs, "placebos", progress))

    result = question.table("shift", {shift: answers[shift] for shift in records})
    no_effect = results.fit.family.effect(np.zeros(1))[0]
    false_finding = (result["lower"] > no_effect) | (result["upper"] < no_effect)
    false_finding = false_finding.astype("boolean").mask(result["estimate"].isna())
    result.insert(list(result).index("failed_checks"), "false_finding", false_finding)
    result.attrs["observed"] = question.ask(self)[["value", *LIMIT_COLUMNS]].to_dict("list")
    return result


@shared_docs
def sensitivity(
    self: Refittable,
    X: TableLike,
    y: RowValues,
    value: ArrayLike | None = None,
    reference: Reference | None = None,
    level: float = 0.95,
    *,
    per: float | None = None,
    variants: Variants | None = None,
    sample_weight: RowValues | None = None,
    exposure: Column | LagTerm | None = None,
    group: Label | None = None,
    modifier: float | None = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Return a rate ratio under other trends, lags and forms, or under ``variants`` of your own.

    The usual menu has the adjustment for time of most papers: a spline of 8 or 12 degrees of
    freedom a year, and no latent process. It ends with a fit without influential days. Those
    are the rows that move the ratio most: as many as 0.2% of those with events, and at least five.
    A regressor cannot try a longer lag than its interpolator gives, as `LagModel` does. The other
    models choose their own smoothness.

    Parameters
    ----------
    {X}
    {y}
    value : float or array-like
        The sustained exposure of interest.
    reference : float or "minimum"
        The exposure to compare with; "minimum" is that of this fit.
    {level}
    per : float, default=None
        Instead of ``value``, a rise from ``reference``, which then defaults to the median.
    variants : dict, default=None
        In place of the usual menu: for each label, the settings to give `set_params`, as in
        ``{"lags to 7": {"max_lag": 7}}``. A label may be a pair, of a heading and an item.
    {result_weight}
    {exposure}
    group : label, default=None
        In a model with ``by``, which level; it must be given.
    {modifier}
    {study_parameters}

    Returns
    -------
    DataFrame
        One row for each ``analysis`` and ``value``, this fit first: ``estimate``, ``lower``,
        ``upper``, the ``failed_checks``, the ``error`` of a fit that failed, and its ``n_samples``.
    """
    results, regressor = self._results(), self._last_step()
    require_weights(results.fit.report, sample_weight)
    effect = results.effect(results.terms_of(exposure), group, modifier)
    question = RatioQuestion.of(results, effect, value, reference, per, level, group, modifier)
    table = results.read(X)
    outcome = read_outcome(results.outcome(X, y), table, results.fit.family)
    if variants is not None:
        models = variant_models(self, variants)
        jobs = [(name, model, X, outcome, sample_weight) for name, model in models.items()]
        return question.beside(self, jobs, n_jobs, progress)

    # 1. The same data, with other terms.
    has_interpolator = regressor is not self
    menu = list(sensitivity_models(results.fit, effect.exposure, has_interpolator))
    models = {
        each.name: clone(self).set_params(**self._parameters_for(each.exposure_terms, each.others))
        for each in menu
    }
    unchanged = models.pop(AS_FITTED).set_params(smoothing=regressor.smoothing)
    jobs = [(name, model, X, outcome, sample_weight) for name, model in models.items()]

    # 2. The same terms, without the most influential rows. Those keep their exposure, which is
    #    the history of later rows, and lose only their outcome.
    again = solve(*_as_fitted(regressor, results, table, outcome, sample_weight))
    influential = _influential_rows(again, replace(results, fit=again.fit), effect, question)
    without = np.where(np.isin(np.arange(len(outcome)), influential), np.nan, outcome)
    last_name = f"without the {len(influential)} most influential rows"
    jobs.append((last_name, unchanged, X, without, sample_weight))

    result = question.beside(self, jobs, n_jobs, progress)
    kinds = {each.name: each.kind for each in menu if each.kind}
    result.attrs["kinds"] = kinds | {last_name: "Influential rows"}
    result.attrs["influential"] = influential.tolist()
    return result


def _influential_rows(
    estimate: Estimate, results: Results, effect: Effect, question: RatioQuestion
) -> Array:
    """Return the positions of the rows whose scores move the ratios most.

    To first order, a row moves a log ratio by its score times the ratio's derivative in that score.
    Rows are ranked by their greatest share in any ratio's sum of squared moves.
    """
    design, solution = estimate.design, estimate.solution
    terms = results.terms_of(question.exposure)
    effect = results.effect_in(terms, effect.levels, effect.modifier)
    quantity = effect.sustained(question.values, question.reference, check=False)
    ratio = quantity(effect.point).merged()

    working = solution.working
    moves = working.sensitivity(ratio.index, ratio.jacobian.T) * working.score[:, None]
    shares = (moves**2 / ((moves**2).sum(axis=0) + TINY)).max(axis=1)
    # Where events are rare, every influential row has one, so a share of all rows would take most.
    count = max(round(INFLUENTIAL_SHARE * np.count_nonzero(design.outcome.y)), FEWEST_INFLUENTIAL)
    positions = design.rows.take(np.arange(len(design.rows.table)))  # of the rows that were used
    return np.sort(positions[np.argsort(-shares)[:count]])
