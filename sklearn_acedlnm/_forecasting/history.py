"""What a fitted `LagModel` keeps of its rows, so that it can forecast without them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from .._common.aliases import Array
from .._fitting import Estimate
from .._frame.exposure import LagColumns, Rows, categories_of, has_separate_record, noted_axis
from .._frame.grid import Observations
from .._frame.table import as_numbers, listing
from .._results.checks import is_trend
from .._results.fitted import Fit
from .._saving.state import record
from .._terms import FittedTerm, RandomCurves
from .borrowing import shrunk_coefficients
from .course import Course, SeriesPanel
from .offsets import refuse_overflow, warn_of_jumps
from .scale import Scale
from .timetable import Timetable, on_steps, split_keys

# Forecasts learn from the latest steps: this many, or as many as make so many cells in all series.
_MOST_STEPS, _MOST_CELLS = 20_000, 2_000_000


def carried_terms(fit: Fit) -> list[FittedTerm]:
    """Return the process and the trends beside it, whose place the outcome's `Course` takes.

    A trend at each fitted step has seen the steps after it. Errors about it would look smaller, and
    quicker to fade, than those of a forecast are.
    """
    if fit.process is None:
        return []
    trends = [t for t in fit.terms if is_trend(t.common if isinstance(t, RandomCurves) else t)]
    return [fit.process, *trends]


@record("forecast_outcomes")
@dataclass(frozen=True)
class Outcomes:
    """Rows' predictors without the `carried_terms`, and their outcomes less the means of those."""

    keys: Array
    eta: Array
    residuals: Array  # NaN for a missing outcome

    @classmethod
    def of(cls, fit: Fit, rows: Rows, keys: Array, y: Array, eta: Array | None = None) -> Self:
        """Read some rows, whose whole linear predictor may be known already."""
        if eta is None:
            eta = fit.predictor(rows, fit.coef, derivatives=False).value
        for term in carried_terms(fit):
            eta = eta - term.effect(rows, fit.coef, derivatives=False).value
        refuse_overflow(fit, eta, "X")
        return cls(keys, eta, y - fit.family.mean(eta))

    def replaced_by(self, later: Self) -> Self:
        """Return the rows of both, of which the later count where the two have the same key."""
        kept = ~np.isin(self.keys, later.keys)
        pairs = zip(vars(self).values(), vars(later).values(), strict=True)
        return type(self)(*(np.append(own[kept], new) for own, new in pairs))


@record("forecast_history")
@dataclass(frozen=True)
class History:
    """The series of a fit, and of the updates since.

    Attributes
    ----------
    windows : list of LagColumns
        The exposures, with their longest lags.
    exposures : list of Observations
        Each one's value at each step.
    series : ndarray of shape (n_series,)
        The numbers of the series that had a fitted outcome.
    last_steps : ndarray of shape (n_series,)
        The step of each one's last row.
    last_rows : DataFrame
        The groups of each one, and the last known value of its covariates and its offset.
    varying : list of str
        Those columns that change within some series.
    coef : ndarray or None
        The coefficients of forecasts, where they differ from the fit's: see `borrowing`.
    scale, fitted, later
        The scale of the outcome, the fitted outcomes and those of updates. A model without a
        process takes its rows to be independent, and so has none of these.
    offset_ranges : ndarray of shape (n_series,) or None
        How far the offset moved within each series of the fit.
    """

    timetable: Timetable
    windows: list[LagColumns]
    exposures: list[Observations]
    series: Array
    last_steps: Array
    last_rows: pd.DataFrame
    varying: list[str]
    coef: Array | None = None
    scale: Scale | None = None
    fitted: Outcomes | None = None
    later: Outcomes | None = None
    offset_ranges: Array | None = None

    @classmethod
    def of(cls, estimate: Estimate) -> Self | str:
        """Return the history of a fit, or else why it cannot forecast and the remedy."""
        try:
            return _obstacle(estimate.fit, estimate.design.rows.everything) or cls._of(estimate)
        except ValueError as error:  # which must not fail a fit that may never forecast
            return f"its rows could not be kept. {str(error).rstrip('.')}"

    @classmethod
    def _of(cls, estimate: Estimate) -> Self:
        fit, usable = estimate.fit, estimate.design.rows
        rows, axis = usable.everything, noted_axis(usable.table)
        assert axis is not None
        keys = rows.keys
        series = np.unique(split_keys(usable.keys)[0])
        columns = [*axis.timeline.group, *_covariates(fit, rows, axis.timeline.columns)]
        nothing = Observations(np.zeros(0, np.int64), np.zeros(0))
        history = cls(
            timetable=Timetable.of(axis, rows.table),
            windows=list(rows.lagged),
            exposures=[nothing] * len(rows.lagged),
            series=series,
            last_steps=np.full(len(series), split_keys(keys)[1].min()),
            last_rows=pd.DataFrame(columns=columns),
            varying=[],
            coef=shrunk_coefficients(fit),
        )._with_rows(rows, keys)
        if fit.offset is not None and fit.offset in columns:
            offsets = pd.Series(rows.numbers(fit.offset)).groupby(split_keys(keys)[0])
            ranges = (offsets.max() - offsets.min()).loc[series].to_numpy()
            history = replace(history, offset_ranges=ranges)
        if fit.process is None:
            return history

        fit, outcome = history.forecasting(fit), estimate.design.outcome.y
        eta = estimate.solution.eta if history.coef is None else None
        fitted = Outcomes.of(fit, usable, usable.keys, outcome, eta)
        history = replace(history, scale=Scale.of(fit, outcome), fitted=fitted)

        y = estimate.design.samples[0].outcome
        assert y is not None
        late = history._is_after_fit(keys) & ~np.isnan(y)
        if late.any() and (late := late & ~fit.complete(rows)).any():
            history = replace(history, later=Outcomes.of(fit, rows[late], keys[late], y[late]))
        return history

    def forecasting(self, fit: Fit) -> Fit:
        """Return the fit with the coefficients of forecasts."""
        if self.coef is None:
            return fit
        return replace(fit, posterior=replace(fit.laplace, coef=self.coef))

    def _is_after_fit(self, keys: Array) -> Array:
        """Say which keys follow the last fitted outcome of their series.

        Such outcomes matter most, so they count even where the exposure is late and a fit would
        leave them out. Its training mean then stands in.
        """
        assert self.fitted is not None
        fitted = np.sort(self.fitted.keys)
        after = np.searchsorted(fitted, keys)
        series = np.r_[-1, split_keys(fitted)[0], -1]  # of each fitted key, between two of none
        own = split_keys(keys)[0]
        return (series[after] == own) & (series[after + 1] != own)

    def updated(self, fit: Fit, rows: Rows, y: Array) -> Self:
        """Return the history with more rows, which replace those of the same series and step."""
        keys = self.timetable.axis.keys(rows.table)
        own = np.isin(split_keys(keys)[0], self.series)
        if not own.any() or not np.isnan(y[~own]).all():
            group = self.timetable.axis.timeline.group
            names = listing(categories_of(rows[~own], group, "group").levels)
            raise ValueError(
                f"The model was fitted to no outcome of {names} in {listing(group)}. Leave those "
                "rows out, or fit it again."
            )
        places = np.searchsorted(self.series, split_keys(keys[own])[0])
        self.check_offset(fit, rows[own], places, "X")
        history = self._with_rows(rows, keys)
        if self.fitted is not None:
            rows, keys, y = rows[own], keys[own], y[own]
            y = np.where(fit.complete(rows) | self._is_after_fit(keys), y, np.nan)
            later = Outcomes.of(self.forecasting(fit), rows, keys, y)
            later = later if self.later is None else self.later.replaced_by(later)
            history = replace(history, later=later)
            if "course" in vars(self):  # it rests on the fitted outcomes alone
                vars(history)["course"] = self.course
            if (known := ~np.isnan(y)).any():
                fit.warn_if_filled(rows[known])
        return history

    def check_offset(self, fit: Fit, rows: Rows, places: Array, source: str) -> None:
        """Warn if the offset jumps in later rows, which have these ``places`` in ``series``."""
        if fit.offset is not None and self.offset_ranges is not None:
            last = as_numbers(self.last_rows[fit.offset], fit.offset)[places]
            warn_of_jumps(fit, rows.numbers(fit.offset), last, self.offset_ranges[places], source)

    def _with_rows(self, rows: Rows, keys: Array) -> Self:
        """Take in the exposures and the covariates of all rows of a table."""
        table, (own, step) = rows.table, split_keys(keys)
        order = np.argsort(keys, kind="stable")
        order = order[np.isin(own[order], self.series)]
        ends = order[np.append(np.diff(own[order]) > 0, True)]
        places = np.searchsorted(self.series, own[ends])
        last_steps = self.last_steps.copy()
        last_steps[places] = np.maximum(last_steps[places], step[ends])

        exposures = []
        for window, known in zip(self.windows, self.exposures, strict=True):
            if has_separate_record(table):  # the last row's window may hold steps that have no row
                earlier = keys[ends, None] - np.arange(window.n_lags)
                lags = table.matrix(window.lags)[ends]
                known = known.updated(Observations.from_rows(earlier.ravel(), lags.ravel()))
            new = Observations.from_rows(keys, rows.numbers(window.lags[0]))
            exposures.append(known.updated(new) if len(known.keys) else new)

        # Revised rows, from before a series' last, do not change its last values.
        order = order[step[order] >= self.last_steps[np.searchsorted(self.series, own[order])]]
        columns = {name: table.column(table.resolve(name, "The model")) for name in self.last_rows}
        frame = pd.DataFrame(
            {name: each.array[order] for name, each in columns.items()}, own[order]
        )
        if len(self.last_rows):
            frame = pd.concat([self.last_rows, frame])
        last_rows, varying = frame.groupby(level=0).last(), list(self.varying)
        for name in frame.columns.difference([*varying, *self.timetable.axis.timeline.group]):
            values = frame[name].dropna()
            if (values.to_numpy() != last_rows[name].loc[values.index].to_numpy()).any():
                varying.append(name)
        return replace(
            self,
            exposures=exposures,
            last_steps=last_steps,
            last_rows=last_rows,
            varying=varying,
        )

    @property
    def origin(self) -> int:
        """The last step that any series has a row for."""
        return int(self.last_steps.max())

    def latest_steps(self, keys: Array, last: int) -> range:
        """Return the steps up to ``last`` that forecasts learn from, within the ``keys``."""
        most = min(_MOST_STEPS, _MOST_CELLS // len(self.series))
        return range(max(int(split_keys(keys)[1].min(initial=last)), last + 1 - most), last + 1)

    def _panel(self, outcomes: Outcomes, last: int) -> SeriesPanel:
        assert self.scale is not None
        steps = self.latest_steps(outcomes.keys, last)
        eta = on_steps(outcomes.keys, outcomes.eta, steps, self.series)
        y = on_steps(outcomes.keys, outcomes.residuals, steps, self.series)
        y += np.exp(eta) if self.scale.is_log else eta
        return SeriesPanel(np.rint(y) if self.scale.whole else y, eta)

    @property
    def panel(self) -> SeriesPanel:
        """The outcomes as they now stand, up to the origin."""
        assert self.fitted is not None
        outcomes = self.fitted if self.later is None else self.fitted.replaced_by(self.later)
        return self._panel(outcomes, self.origin)

    @cached_property
    def course(self) -> Course:
        """How outcomes carry on. It is learnt when first needed, which most fits never are."""
        assert self.fitted is not None and self.scale is not None
        last = int(split_keys(self.fitted.keys)[1].max())
        return Course(self._panel(self.fitted, last), self.scale)


def _obstacle(fit: Fit, rows: Rows) -> str | None:
    """Return why a model cannot forecast, and the remedy."""
    if fit.family.follows_people or fit.strata is not None:
        return "the level of a later stratum is unknown. Fit a series without Strata"
    if fit.family_name == "binomial":
        return "later trials are unknown. Fit the counts, with the log of the trials as offset"
    is_wide = any(term.exposure.names is not None for term in fit.exposure_terms)
    if noted_axis(rows.table) is None or is_wide:
        return "its exposures are no series in time. Give each one column, and name time="
    if any(window.n_leads for window in rows.lagged):
        return "leads are no part of a forecast. Fit it without a negative min_lag"
    if not pd.Index(rows.keys).is_unique:
        return "several rows share a time. Name the columns that tell them apart in group="
    return None


def _covariates(fit: Fit, rows: Rows, placing: list[str]) -> list[str]:
    """Return the columns that a fit reads, besides the exposures, the time and the groups."""
    names = [name for term in fit.terms for each in term.variables for name in each.columns]
    if fit.offset is not None:
        names.append(fit.offset)
    return [n for n in dict.fromkeys(names) if n not in placing and not rows.same_step(n)]
