"""The transformer: from a table's columns to each site's `MonitorRecord`, and back."""

from collections.abc import Iterator, Sequence
from importlib import import_module
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ..._common.aliases import Array, Duration, TableLike, TimeColumns
from ..._common.arguments import number
from ..._common.docstrings import shared_docs
from ..._common.threads import serial_blas
from ..._common.warn import warn
from ..._frame.exposure import CALIBRATION_ATTRIBUTE, CalibrationNote, calibration_notes
from ..._frame.grid import Timeline, infer_grid
from ..._frame.table import (
    Columns,
    Table,
    allows_absent_columns,
    as_list,
    as_numbers,
    check_cells,
    fitted_names,
    is_below_detection,
    listing,
    measurement_notes,
    read_after_fit,
    read_for_fit,
    spelling_notes,
    unfitted_on_failure,
)
from ..._results.reporting import ColumnLabels, Naming
from ..._saving.state import VersionedState, public
from . import words
from .record import MonitorRecord
from .site import MonitoredSite


@public
@allows_absent_columns
class ExposureCalibrator(VersionedState, TransformerMixin, BaseEstimator):
    """Add the expected true exposure, given the readings of noisy or sparse monitors.

    A model of the monitors' plain mean finds too small an effect. One of the expected true
    exposure does not: this is regression calibration. The true exposure has a season, a weekly
    cycle and a memory. Each monitor has a level, and an error that may persist from step to step.
    The outcome is never used. A model after this step adds the calibration's own uncertainty to
    its intervals, as long as the frame keeps its ``attrs``.

    Parameters
    ----------
    monitors : column or list of columns
        The readings, with NaN where there is none.
    time : column or list of columns
        The time, in any form that `LagModel` reads.
    name : str
        The new column. It is on the level of the average monitor, and ``<name>_sd`` has the
        standard deviation of the true exposure about it. It may replace one of ``monitors``.
    scale : {"linear", "log"}, default="linear"
        Whether levels and errors add to the exposure or multiply it, as they do for most
        pollutants. On the log scale, a reading of zero or less, or text such as "<2" or "ND", is
        below detection. A lone monitor without ``error_sd`` keeps all its numbers, even those.
    error_sd : float, default=None
        The standard deviation, on ``scale``, of a lone monitor's error. None takes it as exact.
        Monitors that read at the same times estimate their own.
    predictors : list of columns, default=()
        What follows the exposure from step to step, such as another pollutant or visibility. List
        the confounders of the outcome model too, if they do.
    group : column or list of columns, default=None
        What tells sites apart. Each is calibrated alone, from the monitors that it has.
    causal : bool, default=False
        Use no reading or predictor from after a row's own step, as a forecast must.
    step : str, Timedelta or number, default=None
        The length of a step, as in `LagModel`.

    Attributes
    ----------
    monitors_ : DataFrame
        A row for each site and monitor. ``level`` is its ratio to the average monitor, or on the
        linear scale its difference. ``error`` is a standard deviation on ``scale``, and
        ``persistence`` the error's correlation a step later. ``share`` is the part of the steps at
        which it has a reading, and ``below_detection`` that part of its readings.
    reliability_ : float, or Series by site
        The share of the true exposure's variance that the new column recovers.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    References
    ----------
    Carroll, Ruppert, Stefanski and Crainiceanu (2006). Measurement Error in Nonlinear Models.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from sklearn_acedlnm import ExposureCalibrator
    >>> rng = np.random.default_rng(0)
    >>> true = rng.normal(20, 4, (2000, 1))
    >>> X = pd.DataFrame(true + rng.normal([-1, 1], [2, 4], (2000, 2)), columns=["park", "kerb"])
    >>> X["date"] = pd.date_range("2001", periods=2000)
    >>> calibrator = ExposureCalibrator(["park", "kerb"], "date", "no2").fit(X)
    >>> calibrator.monitors_[["level", "error"]].round()  # doctest: +NORMALIZE_WHITESPACE
             level  error
    monitor
    park      -1.0    2.0
    kerb       1.0    4.0
    """

    # The private attributes that a fit sets. Their names are part of the saved format.
    _learned = (
        "_timeline",
        "_grid",
        "_monitors",  # the names of the columns
        "_predictors",
        "_records",  # for each site, what the fit saw, which is history for later rows
        "_sites",
    )

    def __init__(
        self,
        monitors: Columns,
        time: TimeColumns,
        name: str,
        *,
        scale: str = "linear",
        error_sd: float | None = None,
        predictors: Columns = (),
        group: Columns | None = None,
        causal: bool = False,
        step: Duration | None = None,
    ) -> None:
        self.monitors = monitors
        self.time = time
        self.name = name
        self.scale = scale
        self.error_sd = error_sd
        self.predictors = predictors
        self.group = group
        self.causal = causal
        self.step = step

    @unfitted_on_failure
    @serial_blas()
    def fit(self, X: TableLike, y: object = None) -> Self:
        """Estimate each monitor's level and error, and how the true exposure moves.

        Parameters
        ----------
        X : DataFrame
            The rows, in any order. Those of one site and time must have the same readings.
        y : None
            Ignored.

        Returns
        -------
        self
            The fitted transformer.
        """
        # 1. Read the arguments and the table.
        if self.scale not in ("linear", "log"):
            raise ValueError(f'scale must be "linear" or "log"; got {self.scale!r}.')
        if not isinstance(self.causal, bool | np.bool_):
            raise ValueError(f"causal must be True or False; got {self.causal!r}.")
        error_sd = None if self.error_sd is None else number(self.error_sd, "error_sd")
        if error_sd is not None and error_sd < 0:
            raise ValueError(f"error_sd must be 0 or more; got {self.error_sd!r}.")
        table = read_for_fit(self, X)
        self._learn_columns(table)
        groups, times = self._timeline.learn(table)
        self._grid = infer_grid(times, groups, self.step)
        for name in self._timeline.group:
            for note in spelling_notes(table.labels(name).present(), name):
                warn(note)

        # 2. Fit each site.
        self._records = [record for _, _, _, record in self._read(table)]
        names = [", ".join(labels) for labels in self._timeline.levels]
        settings = self.scale == "log", error_sd, self._grid.days, bool(self.causal)
        sites = []
        for name, record in zip(names, self._records, strict=True):
            try:
                sites.append(MonitoredSite.fit(record, *settings))
            except ValueError as error:
                raise ValueError(f"At {name!r}: {error}" if name else str(error)) from None
        words.warn_of_design(sites, self._records, names, self._monitors, error_sd)

        # 3. Report.
        tables = [
            site.table(record).set_axis(pd.Index(self._monitors)[site.monitors].rename("monitor"))
            for site, record in zip(sites, self._records, strict=True)
        ]
        self.monitors_, self.reliability_ = tables[0], sites[0].quality.reliability
        if self._timeline.group:
            first = np.unique(groups, return_index=True)[1]
            labels = {name: table.column(name).to_numpy()[first] for name in self._timeline.group}
            index = pd.DataFrame(labels).set_index(self._timeline.group).index
            self.monitors_ = pd.concat(tables, keys=index, names=index.names)
            self.reliability_ = pd.Series([site.quality.reliability for site in sites], index)
        self._sites = sites
        return self

    def _learn_columns(self, table: Table) -> None:
        self._timeline = Timeline.of(table, self.time, self.group)
        if self._timeline.source == "order":
            raise ValueError("ExposureCalibrator needs each row's time. Name it with time=.")
        self._monitors = [table.resolve(each, "monitors") for each in as_list(self.monitors)]
        self._predictors = [table.resolve(each, "predictors") for each in as_list(self.predictors)]
        named = [*self._monitors, *self._predictors, *self._timeline.columns]
        if not self._monitors or len(set(named)) < len(named):
            raise ValueError(
                "monitors must name one or more columns, and no column may have two roles; got "
                f"{listing(named)} as monitors, predictors, time and group."
            )
        if not isinstance(self.name, str) or not self.name:
            raise ValueError(f"name must be text, that of the new column; got {self.name!r}.")
        for new in self._new_columns:
            if new in table.names and not (new == self.name and new in self._monitors):
                raise ValueError(
                    f"ExposureCalibrator makes a column {new!r}, and X has one. Rename it, or "
                    "choose another name=."
                )

    @property
    def _new_columns(self) -> list[str]:
        return [self.name, f"{self.name}_sd"]

    def _numbers(self, table: Table, name: str) -> Array:
        """Return a monitor's or a predictor's values, and warn of any that look like codes."""
        cells = table.column(table.resolve(name, "The calibrator"))
        is_marked = np.zeros(len(cells), bool)
        if self.scale == "log" and name in self._monitors and cells.dtype.kind not in "biuf":
            is_marked = np.array([is_below_detection(cell) for cell in cells])
            cells = cells.astype(object).mask(is_marked)
        values = as_numbers(cells, name)
        for note in measurement_notes(values, repr(name)):
            warn(note)
        return np.where(is_marked, -np.inf, values)

    def _read(self, table: Table) -> Iterator[tuple[int, Array, Array, MonitorRecord]]:
        """Yield each site's number, its rows, their positions in time, and their record."""
        timeline = self._timeline
        groups, levels = timeline.groups(table)
        if unseen := levels[len(timeline.levels) :]:
            raise ValueError(
                f"{', '.join(timeline.group)!r} has sites that fit never saw: "
                f"{listing([', '.join(labels) for labels in unseen])}. Fit with their rows too."
            )
        times = timeline.times(table, groups)
        positions = self._grid.positions(times, timeline.time)
        names = [*self._monitors, *self._predictors]
        values = pd.DataFrame({name: self._numbers(table, name) for name in names})
        for site, rows in values.groupby(groups).indices.items():
            check_cells(np.ptp(positions[rows]) + 1, len(names), "Look for a stray time.")
            by_step = values.take(rows).groupby(positions[rows])
            differs = (by_step.max() > by_step.min()).any()
            if differs.any():
                raise ValueError(
                    f"{differs.idxmax()!r} differs between rows that have the same "
                    f"{timeline.time!r}. If they are sites, name their column with group=. If they "
                    "are monitors, give each a column, with DataFrame.pivot."
                )
            yield (
                site,
                rows,
                positions[rows],
                MonitorRecord.of(by_step.first(), len(self._monitors)),
            )

    @serial_blas()
    def transform(self, X: TableLike) -> pd.DataFrame:
        """Add the calibrated exposure, from these rows joined with those seen in `fit`.

        Parameters
        ----------
        X : DataFrame
            The rows. Where they repeat a time seen in `fit`, their readings win.

        Returns
        -------
        DataFrame
            The columns of `get_feature_names_out`, with the rows and the index of X.
        """
        check_is_fitted(self)
        table = read_after_fit(self, X)
        moments = np.empty((2, len(table)))
        for site, rows, positions, new in self._read(table):
            record = self._records[site].updated(new)
            self._warn_of_new_monitors(site, record)
            exposure = np.array(self._sites[site].exposure(record))
            moments[:, rows] = exposure[:, positions - record.start]
        seen = [name for name in fitted_names(self) if name in table.frame.columns]
        frame = table.frame[seen].assign(**dict(zip(self._new_columns, moments, strict=True)))
        note = CalibrationNote(
            columns=[*self._monitors, self._new_columns[1]],
            group=self._timeline.group,
            sites=self._timeline.levels,
            errors=[site.quality.effect_error for site in self._sites],
        )
        notes = calibration_notes(table.frame) | {self.name: note}
        frame.attrs = {**frame.attrs, CALIBRATION_ATTRIBUTE: notes}
        return frame

    def _warn_of_new_monitors(self, site: int, record: MonitorRecord) -> None:
        before, now = ((~np.isnan(r.readings)).sum(axis=0) for r in (self._records[site], record))
        for place in np.setdiff1d(np.flatnonzero(now > before), self._sites[site].monitors):
            warn(
                f"{self._monitors[place]!r} has readings that are not used, since it had too few "
                "in fit to tell its level. Fit again with these rows."
            )

    @shared_docs
    def describe(self, labels: ColumnLabels = None) -> str:
        """Return a paragraph for a methods section: what was done, and what it means.

        Parameters
        ----------
        {labels}

        Returns
        -------
        str
            The paragraph.
        """
        check_is_fitted(self)
        return words.describe(
            self._sites,
            self._records,
            self.monitors_,
            self.name,
            self._predictors,
            self._grid,
            Naming(labels),
        )

    def plot(self, X: TableLike, **options: Any) -> Any:
        """Draw the readings of these rows, and the calibrated exposure with its band.

        Parameters
        ----------
        X : DataFrame
            The rows to draw, of one site. A few months are easiest to read.
        **options
            Passed to `plotting.CalibrationDisplay.from_estimator`.

        Returns
        -------
        CalibrationDisplay
            Its ``figure_`` can be saved.
        """
        plotting = import_module("sklearn_acedlnm.plotting")  # a higher layer, and slow to load
        return plotting.CalibrationDisplay.from_estimator(self, X, **options)

    def get_feature_names_out(self, input_features: Sequence[str] | Array | None = None) -> Array:
        """Return the names of the output columns.

        Parameters
        ----------
        input_features : array-like of str, default=None
            The names of the input columns; None takes those seen in `fit`.

        Returns
        -------
        ndarray of str
            The input columns, then the two new ones.
        """
        check_is_fitted(self)
        names = [*fitted_names(self, input_features), *self._new_columns]
        return np.array(list(dict.fromkeys(names)), dtype=object)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_sites")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = []
        return tags
