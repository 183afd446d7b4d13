"""The step that knows about time.

A *sample* is one value of the exposure, and a *key* its place among all series and steps (see
`axis_keys`). A row's *anchor* is the key of the latest sample in its window. Unless ``series`` is
given, the samples are the rows' own values, and each row's anchor is its own key.
"""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._common.aliases import (
    Array,
    Column,
    Duration,
    Label,
    RowValues,
    TableLike,
    Time,
    TimeColumns,
)
from .._common.arguments import check_integer
from .._common.threads import serial_blas
from .._common.warn import warn
from .._frame.dates import Times, as_times, holds_dates
from .._frame.exposure import (
    AXIS_ATTRIBUTE,
    CALIBRATION_ATTRIBUTE,
    Axis,
    LagColumns,
    calibration_notes,
)
from .._frame.grid import (
    Observations,
    Timeline,
    axis_keys,
    infer_grid,
    last_samples,
    record_grid,
    refuse_short_ends,
    refuse_sparse_rows,
    sampling_grid,
    warn_if_dates_may_differ,
    warn_if_weeks_may_end,
)
from .._frame.table import (
    Columns,
    Table,
    allows_absent_columns,
    as_list,
    as_numbers,
    as_table,
    fitted_names,
    holds_labels,
    limits,
    listing,
    measurement_notes,
    read_after_fit,
    read_for_fit,
    spelling_notes,
    unfitted_on_failure,
)
from .._saving.foreign import Zone, portable_zone
from .._saving.state import VersionedState, public
from .._splines import sample_spline, sample_windows
from . import record_faults
from .leakage import warn_if_outcome_leaks
from .saved_series import is_packed, pack_series, unpack_series

# The relative difference up to which X and series hold one value: room for single precision.
_SAME_VALUE = 1e-6


@public
@allows_absent_columns
class ExposureSplineInterpolator(VersionedState, TransformerMixin, BaseEstimator):
    """Give each row its own exposure history, from a natural cubic spline through the series.

    This is the only step that knows about order, dates, gaps and sites. Each exposure column
    is replaced by its values at lags 0 to ``max_lag``, four numbers that pin the spline on
    that window, and a flag for whether the window is complete. What is unknown is NaN. Other
    columns, the row order and the index are kept.

    Parameters
    ----------
    exposure : column or list of columns, default=None
        None takes the first column that is not the time or a group.
    time : column or list of columns, default=None
        Numbers, dates, periods, dates as text, codes such as 20010304 or 200152, or columns such
        as ``["year", "week"]``. None takes the index if it holds dates, else the row order; with
        row order, each call is a series of its own.
    max_lag : int or dict, default=14
        The longest lag, in steps of the rows' time. A dict gives one for each exposure.
    group : column or list of columns, default=None
        What tells separate series apart, such as sites. History never crosses groups.
    step : str, Timedelta or number, default=None
        The length of a step, such as "hour", "day", "week" or "month". None infers it. Where the
        time is plain numbers, such as day counts or decimal years, this says what they mean;
        without it they have no season and no weekday.
    max_gap : int, default=2
        Up to this many missing steps in a row are bridged by the spline, with a warning; a
        longer gap splits the series. Where ``series`` is finer than the rows, these are its steps.
    series : DataFrame, default=None
        The whole exposure record, with the same time, group and exposure columns, at the rows'
        step or a finer one. It is then the only source of exposure, so a row's features do not
        depend on how the rows are split. A row's time is the start of its step.
    causal : bool, default=False
        Use no exposure from after a row's own step, as a forecast must.
    min_history : int, default=None
        Count a window as complete only if this many earlier steps are known, even where
        ``max_lag`` is shorter. Models with different ``max_lag`` then use the same rows.
    absent : float or dict, default=None
        The exposure at steps that the record lacks, such as 0 before entry or between doses. None
        is unknown, and so is a NaN in the record. A dict gives it for some of the exposures.
    max_lead : int or dict, default=0
        Also give the exposure up to this many steps later, as a negative control. A dict gives it
        for some of the exposures.

    Attributes
    ----------
    exposures_ : list of str
        The names of the exposures.
    step_ : str
        The step of the rows, such as "1 day".
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_acedlnm import ExposureSplineInterpolator
    >>> X = pd.DataFrame({"day": [1, 2, 3, 4], "o3": [10.0, 30.0, 20.0, 25.0]})
    >>> lagged = ExposureSplineInterpolator("o3", "day", max_lag=1).fit_transform(X)
    >>> lagged[["o3__lag0of1", "o3__lag1of1", "o3__complete"]]
       o3__lag0of1  o3__lag1of1  o3__complete
    0         10.0          NaN           0.0
    1         30.0         10.0           1.0
    2         20.0         30.0           1.0
    3         25.0         20.0           1.0
    """

    # The private attributes that a fit sets. Their names are part of the saved format.
    _learned = (
        "_max_gap",
        "_min_history",
        "_absent",  # by name, for each exposure that has such a value
        "_timeline",  # how to read each row's time and series
        "_separate",  # whether the samples come from ``series``
        "_grid",  # of the rows
        "_sampling",  # the grid of the samples
        "_zone",  # the time zone of ``series``
        "_columns",  # for each exposure, its `LagColumns`
        "_observed",  # for each exposure, its samples as `Observations`
    )

    def __init__(
        self,
        exposure: Columns | None = None,
        time: TimeColumns | None = None,
        max_lag: int | Mapping[Any, int] = 14,
        *,
        group: Columns | None = None,
        step: Duration | None = None,
        max_gap: int = 2,
        series: TableLike | None = None,
        causal: bool = False,
        min_history: int | None = None,
        absent: float | Mapping[Any, float | None] | None = None,
        max_lead: int | Mapping[Any, int] = 0,
    ) -> None:
        self.exposure = exposure
        self.time = time
        self.max_lag = max_lag
        self.group = group
        self.step = step
        self.max_gap = max_gap
        self.series = series
        self.causal = causal
        self.min_history = min_history
        self.absent = absent
        self.max_lead = max_lead

    @unfitted_on_failure
    def fit(self, X: TableLike, y: RowValues | None = None) -> Self:
        """Learn the time grid, and remember the exposure as history for later rows.

        Parameters
        ----------
        X : DataFrame or array of shape (n_samples, n_features)
            The rows, in any order.
        y : array-like of shape (n_samples,), default=None
            The outcome. It serves only to warn of an exposure that is made from it.

        Returns
        -------
        self
            The fitted transformer.
        """
        self._fit(X, y)
        return self

    def _fit(self, X: TableLike, y: RowValues | None) -> tuple[Table, Array | None]:
        """Fit, and return X as a table, with its anchors if the fit has found them."""
        # 1. Read the arguments.
        self._max_gap = check_integer(self.max_gap, "max_gap", 0, limits.MAX_LAG)
        history = 0 if self.min_history is None else self.min_history
        self._min_history = check_integer(history, "min_history", 0, limits.MAX_LAG)
        if not isinstance(self.causal, bool | np.bool_):
            raise ValueError(f"causal must be True or False; got {self.causal!r}.")
        table = read_for_fit(self, X)
        self._timeline = timeline = Timeline.of(table, self.time, self.group)
        self._separate = self.series is not None
        source = as_table(self.series, "series") if self._separate else table
        max_lags = self._max_lags(source)
        self.exposures_ = list(max_lags)
        self._absent = self._absent_values(source)

        # 2. Find the grid of the rows, and that of the samples. From here on, ``groups`` and
        # ``times`` are those of the samples.
        groups, times = timeline.learn(table)
        if self._separate and timeline.settle_weeks(source):
            groups, times = timeline.learn(table)
        self._grid = infer_grid(times, groups, None if timeline.source == "order" else self.step)
        self.step_ = self._grid.describe()
        self._sampling, per_step = self._grid, 1
        self._zone: Zone | None = None
        if self._separate:
            if self.step is None:
                refuse_short_ends(times, self._grid, timeline.time)
            row_times = times
            groups, times, per_step = self._read_series(source)
            if per_step > 1:
                warn_if_weeks_may_end(row_times, self._grid, timeline.time)
            warn_if_dates_may_differ(row_times, times, self._sampling, timeline.time)
        elif self.step is None and max(max_lags.values()) > 0:
            refuse_sparse_rows(times, groups, self._grid, self._max_gap, timeline.time)
        max_leads = self._by_exposure(self.max_lead, "max_lead", source)
        leads = {k: check_integer(n, "max_lead", 0, limits.MAX_LAG) for k, n in max_leads.items()}
        self._columns = [
            LagColumns(name, max_lag, per_step, bool(self.causal), n_leads=leads.get(name, 0))
            for name, max_lag in max_lags.items()
        ]
        self._check_output(table)

        # 3. Remember the samples, and look for signs that they are not what the user means.
        positions = self._sampling.positions(times, timeline.time)
        keys = timeline.keys(times, groups, positions, "series" if self._separate else "X")
        self._observed = [self._observe(source, keys, name) for name in self.exposures_]
        for name, observed in zip(self.exposures_, self._observed, strict=True):
            if not len(observed.keys):
                raise ValueError(f"The exposure {name!r} is missing in every row. Use another.")
            if self._separate:  # the regressor sees only the rows' own steps, or their means
                values = as_numbers(source.column(name), name)
                for note in measurement_notes(values, f"In series, {name!r}"):
                    warn(note)
        anchors = None if self._separate else keys
        if y is not None and per_step == 1:
            anchors = self._anchors(table) if anchors is None else anchors
            for columns, observed in zip(self._columns, self._observed, strict=True):
                warn_if_outcome_leaks(columns, observed, anchors, y)
        return table, anchors

    @unfitted_on_failure
    def fit_transform(self, X: TableLike, y: RowValues | None = None) -> pd.DataFrame:
        """Call `fit` and then `transform`, and stay unfitted if either fails.

        Parameters
        ----------
        X : DataFrame or array of shape (n_samples, n_features)
            The rows, in any order.
        y : array-like of shape (n_samples,), default=None
            As in `fit`.

        Returns
        -------
        DataFrame
            The columns of `get_feature_names_out`.
        """
        return self._transform(*self._fit(X, y))

    def _max_lags(self, source: Table) -> dict[str, int]:
        """Return the longest lag of each exposure, by its name in the table of samples."""
        reserved = self._timeline.columns
        default = [name for name in source.names if name not in reserved][:1]
        wanted = default if self.exposure is None else as_list(self.exposure)
        names = [source.resolve(column, "exposure") for column in wanted]
        if not names or len(set(names) - set(reserved)) < len(names):
            raise ValueError(
                "exposure must name one or more different columns, other than the time and the "
                f"groups; got {self.exposure!r}."
            )
        given: dict[str, object] = dict.fromkeys(names, self.max_lag)
        if isinstance(self.max_lag, Mapping | pd.Series):
            given = {source.resolve(key, "max_lag"): lag for key, lag in self.max_lag.items()}
            if set(given) != set(names):
                raise ValueError(
                    f"max_lag has entries for {listing(list(given))}, but needs exactly one for "
                    f"each exposure: {listing(names)}."
                )
        return {n: check_integer(given[n], "max_lag", 0, limits.MAX_LAG) for n in names}

    def _by_exposure(self, setting: object, role: str, source: Table) -> dict[str, object]:
        """Return a setting, which is for all exposures or a dict for some, by their names."""
        if not isinstance(setting, Mapping | pd.Series):
            return dict.fromkeys(self.exposures_, setting)
        given = {source.resolve(key, role): value for key, value in setting.items()}
        for name in given:
            if name not in self.exposures_:
                raise ValueError(
                    f"{role} names {name!r}, but the exposures are {listing(self.exposures_)}."
                )
        return given

    def _absent_values(self, source: Table) -> dict[str, float]:
        """Return ``absent`` by the name of each exposure that has it."""
        values = {}
        for name, value in self._by_exposure(self.absent, "absent", source).items():
            if isinstance(value, numbers.Real) and np.isfinite(float(value)):
                values[name] = float(value)
            elif value is not None:
                raise ValueError(
                    f"absent must be a number such as 0, or None for unknown; got {value!r}."
                )
        return values

    def _completed(self, name: str, observed: Observations, anchors: Array, n: int) -> Observations:
        """Return the samples, with ``absent`` at the other steps of windows of ``n`` samples."""
        if name not in self._absent:
            return observed
        return observed.completed(self._absent[name], anchors, n)

    def _read_series(self, series: Table) -> tuple[Array, Times, int]:
        """Learn the samples' grid. Return their series numbers and times, and ``per_step``."""
        timeline = self._timeline
        if timeline.source == "order":
            raise ValueError("series needs times to be matched to the rows. Name them with time=.")
        n_in_rows = len(timeline.levels)
        groups, timeline.levels = timeline.groups(series)
        record_faults.warn_if_unmatched(
            timeline.group, timeline.levels, n_in_rows, pd.unique(groups), bool(self._absent)
        )
        for name in timeline.group:
            for note in spelling_notes(series.labels(name).present(), name):
                warn(f"In series, {note}")
        times = timeline.times(series, groups)
        self._zone = portable_zone(times.zone)
        own = record_grid(self._grid, times, groups)
        self._sampling, per_step = sampling_grid(self._grid, own, timeline.time)
        # Numbers, such as the ages at which doses were had, may be all even by chance.
        if times.is_date and own.step > self._sampling.step:
            for name, absent in self._absent.items():
                record_faults.warn_if_coarser(name, absent, own.describe())
        return groups, times, per_step

    def _check_output(self, table: Table) -> None:
        """Refuse windows that are too large, or whose columns' names are taken."""
        for columns in self._columns:
            n_samples = max(columns.n_lags, self._min_history + 1) * columns.per_step
            if n_samples > limits.MAX_WINDOW_SAMPLES:
                raise ValueError(
                    f"The window of {columns.exposure!r} would hold {n_samples:,} samples, past "
                    f"the limit of {limits.MAX_WINDOW_SAMPLES:,}. Lower max_lag or resample series."
                )
            limits.check_cells(len(table), n_samples, "Lower max_lag, or use longer steps.")
            taken = sorted(set(columns.window) & set(table.names))
            if taken:
                raise ValueError(
                    f"The column {taken[0]!r} has the name of one that is generated for the "
                    f"exposure {columns.exposure!r}. Rename it."
                )

    @staticmethod
    def _observe(table: Table, keys: Array, name: str) -> Observations:
        column = table.column(table.resolve(name, "exposure"))
        return Observations.from_rows(keys, _exposure_values(column, name))

    def transform(self, X: TableLike) -> pd.DataFrame:
        """Add each row's history, from these rows joined with those seen in `fit`.

        Parameters
        ----------
        X : DataFrame or array of shape (n_samples, n_features)
            The rows. Where they repeat a time seen in `fit`, their exposure wins.

        Returns
        -------
        DataFrame
            The columns of `get_feature_names_out`.
        """
        check_is_fitted(self)
        return self._transform(read_after_fit(self, X))

    @serial_blas()
    def _transform(self, table: Table, anchors: Array | None = None) -> pd.DataFrame:
        """Return the generated columns, then the others, with a note of the rows' axis."""
        anchors = self._anchors(table) if anchors is None else anchors
        parts, gaps = [], {}
        for columns, observed in zip(self._columns, self._observed, strict=True):
            if not self._separate:
                new = self._observe(table, anchors, columns.exposure)
                observed = new if self._timeline.source == "order" else observed.updated(new)
            n_samples = max(columns.n_lags, self._min_history + 1) * columns.per_step
            ahead = columns.n_leads * columns.per_step
            observed = self._completed(
                columns.exposure, observed, anchors + ahead, n_samples + ahead
            )
            if self._separate:
                self._warn_if_ignored(table, anchors, columns, observed)
            values = self._window(columns, observed, anchors)
            parts.append(pd.DataFrame(values.T, table.frame.index, columns.window, copy=False))
            gaps[columns.exposure] = record_faults.Gaps.of(
                columns, observed, anchors, self._max_gap
            )
        record_faults.warn_of_gaps(gaps, self._separate)
        seen = [name for name in fitted_names(self) if name not in self.exposures_]
        kept = table.frame[[name for name in seen if name in table.frame.columns]]
        lagged = pd.concat([*parts, kept], axis=1)
        axis = Axis(self._timeline, self._grid)
        bridged = {name: each.n_bridged for name, each in gaps.items()}
        spacings = {name: each.spacing for name, each in gaps.items()}
        lagged.attrs[AXIS_ATTRIBUTE] = axis.note(
            bridged, self._separate, self._absent, self._max_gap, spacings
        )
        if notes := calibration_notes(table.frame) | calibration_notes(self.series):
            lagged.attrs[CALIBRATION_ATTRIBUTE] = notes
        return lagged

    def _anchors(self, table: Table) -> Array:
        """Return the key of the latest sample in each row's window."""
        timeline, name = self._timeline, self._timeline.time
        groups, _ = timeline.groups(table)
        times = timeline.times(table, groups)
        if not self._separate:
            return timeline.keys(times, groups, self._grid.positions(times, name), "X")
        per_step = self._columns[0].per_step
        positions = last_samples(times, self._grid, self._sampling, per_step, self._zone, name)
        return axis_keys(groups, positions)

    def _window(self, columns: LagColumns, observed: Observations, anchors: Array) -> Array:
        """Return the generated columns, in an array of shape (len(columns.window), n_rows)."""
        limits.check_cells(len(anchors), len(columns.window), "Transform fewer rows at a time.")
        knots, values, max_gap = observed.keys, observed.values, self._max_gap
        samples, edges = sample_windows(
            knots, values, anchors, columns.n_samples, max_gap, columns.causal
        )
        complete = ~np.isnan(samples.sum(axis=0) + edges.sum(axis=0))
        if self._min_history > columns.max_lag:
            earlier = np.arange(columns.n_samples, (self._min_history + 1) * columns.per_step)
            sampled = sample_spline(knots, values, anchors, earlier, max_gap, columns.causal)
            complete &= ~np.isnan(sampled[: len(earlier)].sum(axis=0))
        leads = self._leads(columns, observed, anchors)
        if columns.per_step == 1:  # the samples are the lags
            return np.vstack([samples, edges, complete, leads])
        lags = samples.reshape(columns.n_lags, columns.per_step, -1).mean(axis=1)
        return np.vstack([lags, samples, edges, complete, leads])

    def _leads(self, columns: LagColumns, observed: Observations, anchors: Array) -> Array:
        """Return the exposure at later steps, in an array of shape (n_leads, n_rows)."""
        n_samples = columns.n_leads * columns.per_step
        if not n_samples:
            return np.zeros((0, len(anchors)))
        samples = sample_spline(
            observed.keys, observed.values, anchors + n_samples, np.arange(n_samples), self._max_gap
        )
        return samples[:n_samples][::-1].reshape(columns.n_leads, columns.per_step, -1).mean(axis=1)

    @staticmethod
    def _warn_if_ignored(
        table: Table, anchors: Array, columns: LagColumns, observed: Observations
    ) -> None:
        """Warn if X has an exposure of its own that differs from the one in ``series``."""
        name = columns.exposure
        if columns.per_step > 1 or name not in table.frame.columns:
            return
        own = as_numbers(table.column(name), name)
        differs = ~np.isnan(own) & ~np.isclose(own, observed.at(anchors), rtol=_SAME_VALUE)
        if differs.any():
            warn(
                f"In {differs.sum()} rows, {name!r} in X is not what series holds, and series is "
                "what is used. To use those values, put them in series."
            )

    def _with_later_samples(self, samples: TableLike) -> Self:
        """Return a copy that also remembers these exposures: rows of X, or of ``series``."""
        table, timeline = as_table(samples, "update"), self._timeline
        groups, _ = timeline.groups(table)
        times = timeline.times(table, groups)
        keys = timeline.keys(times, groups, self._sampling.positions(times, timeline.time), "X")
        later: Self = object.__new__(type(self))  # copy.copy would save and load it
        later.__dict__.update(vars(self))
        later._observed = [
            old.updated(self._observe(table, keys, name))
            for name, old in zip(self.exposures_, self._observed, strict=True)
        ]
        return later

    def evaluate(
        self,
        times: Time | ArrayLike,
        exposure: Column | None = None,
        group: Label | Sequence[Label] | None = None,
    ) -> Array:
        """Return the spline X(t) that was seen in `fit`; at an observed time, the observation.

        The window of the row at time t runs back from t plus half a step.

        Parameters
        ----------
        times : array-like
            Times of the kind seen in `fit`, on or off the grid. With row order, row numbers.
        exposure : column, default=None
            Which exposure, if there are several.
        group : label or tuple of labels, default=None
            Which series, if there are several.

        Returns
        -------
        ndarray of shape (n_times,)
            NaN in a long gap, and more than half a step outside the series.
        """
        check_is_fitted(self)
        timeline = self._timeline
        name = self.exposures_[0] if exposure is None and len(self.exposures_) == 1 else exposure
        if str(name) not in self.exposures_:
            raise ValueError(f"exposure must be one of {listing(self.exposures_)}; got {name!r}.")
        level = [str(label) for label in as_list(group)]
        if level not in timeline.levels:
            known = listing([", ".join(labels) for labels in timeline.levels])
            raise ValueError(f"group must be one of the series in fit ({known}); got {group!r}.")
        column = pd.Series(times if np.asarray(times).ndim else [times])
        steps = self._sampling.coordinates(as_times(column, "times", timeline.layout), "times")
        observed = self._observed[self.exposures_.index(str(name))]
        # Shift the keys, so that those of the chosen series are its positions.
        zero = axis_keys(np.array(timeline.levels.index(level)), np.array(0))
        near = zero + np.rint(np.nan_to_num(steps)).astype(np.int64)
        observed = self._completed(str(name), observed, near, 1)
        knots = observed.keys - zero
        return sample_spline(knots, observed.values, steps, np.zeros(1), self._max_gap)[0]

    def get_feature_names_out(self, input_features: Sequence[str] | Array | None = None) -> Array:
        """Return the names of the output columns.

        Parameters
        ----------
        input_features : array-like of str, default=None
            The names of the input columns; None takes those seen in `fit`.

        Returns
        -------
        ndarray of str
            Each exposure's generated columns, then the other input columns.
        """
        check_is_fitted(self)
        renamed = dict(zip(fitted_names(self), fitted_names(self, input_features), strict=True))
        generated = [
            renamed.get(columns.exposure, columns.exposure) + name[len(columns.exposure) :]
            for columns in self._columns
            for name in columns.window
        ]
        kept = [new for old, new in renamed.items() if old not in self.exposures_]
        return np.array(generated + kept, dtype=object)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if self.series is not None and hasattr(self, "_observed"):
            needed = [*self._timeline.columns, *self.exposures_]
            state["series"] = pack_series(self.series, needed)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if hasattr(self, "_observed") and not hasattr(
            self, "_absent"
        ):  # saved before there was one
            self._absent = {}
        if is_packed(self.series):
            self.series = unpack_series(self.series)
        if hasattr(self, "_observed") and self._timeline.layout is None:
            self._upgrade_first_release()

    def _upgrade_first_release(self) -> None:
        """Fill in the layout that the first release did not save, and mend the name of its zone."""
        numbers = self._grid.clock == "number"
        self._timeline.layout = {"numbers": numbers, "day_first": self._timeline.day_first}
        self._zone = portable_zone(self._zone)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_observed")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = []
        return tags


def _exposure_values(column: pd.Series, name: str) -> Array:
    """Return an exposure as floats, with advice of its own for one that is in categories."""
    try:
        return as_numbers(column, name)
    except ValueError:
        if column.dtype.kind in "fcmM" or holds_dates(column) or not holds_labels(column):
            raise
    raise ValueError(
        f"The exposure {name!r} is in categories, such as {listing(column.dropna().unique(), 3)}, "
        "but a history needs numbers. Give the measurements, with "
        f"CrossBasis({name!r}, basis=bases.Steps(breaks)) for an effect of each interval; or give "
        "each category but one an indicator, a column of 0 and 1, as an exposure of its own."
    )
