"""Plots of the quantile residuals."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from sklearn.base import BaseEstimator

from .._common.aliases import Array, Column, RowValues, TableLike, TimeColumns
from .._common.docstrings import shared_docs
from .._frame.grid import autocorrelation
from .._results.reporting import ColumnLabels, Naming
from .._transformers.pipelines import interpolator_of
from ._models import answering_step, lag_label
from ._style import COLORS, GREY, baseline, caption, literal, make_room, panels, wrap
from ._ticks import format_dates, whole_numbers
from ._types import PanelAxes

_MAX_LAG = 30  # of the autocorrelation: a month of daily data
_NOISE_LIMIT = 1.96  # standard errors, within which 95% of the autocorrelations of noise lie
_GIVEN_PROCESS = "Taking out the fitted AR(1) makes short lags negative"


class DiagnosticsDisplay:
    """Randomized quantile residuals: a normal QQ plot, their course, and their autocorrelation.

    Make one with `from_estimator`.

    Parameters
    ----------
    residuals : ndarray
        The residuals, with none missing.
    times : array-like
        The time of each.
    autocorrelation : ndarray
        Their autocorrelation at lags 1, 2, ...
    lag_label : str, default="Lag"
        The label of the lag axis.
    note : str, default=""
        A remark to write above the autocorrelation.
    time_label : str, default="Time"
        The label of the time axis.

    Attributes
    ----------
    ax_ : ndarray of Axes
        The three panels.
    figure_ : Figure
        Their figure.
    qq_, scatter_, bars_ : Artist
        What each panel shows.
    """

    def __init__(
        self,
        residuals: Array,
        times: ArrayLike,
        autocorrelation: Array,
        *,
        lag_label: str = "Lag",
        note: str = "",
        time_label: str = "Time",
    ) -> None:
        self.residuals = residuals
        self.times = times
        self.autocorrelation = autocorrelation
        self.lag_label = lag_label
        self.note = note
        self.time_label = time_label

    def plot(self, ax: PanelAxes | None = None) -> Self:
        """Draw the three panels.

        Parameters
        ----------
        ax : three Axes, default=None
            Where to draw; None makes a figure.

        Returns
        -------
        self
            With the artists.
        """
        qq, course, correlogram = axes = panels(ax, 3)
        self.ax_, self.figure_ = np.array(axes), qq.figure
        n = len(self.residuals)
        dots: dict[str, Any] = {
            "marker": ".",
            "linestyle": "none",
            "color": COLORS[0],
            "rasterized": True,
        }

        expected = special.ndtri((np.arange(n) + 0.5) / n)
        qq.axline((0, 0), slope=1, color=GREY, linewidth=0.7)
        (self.qq_,) = qq.plot(expected, np.sort(self.residuals), markersize=3, **dots)
        qq.set(xlabel="Normal quantile", ylabel="Quantile residual")

        (self.scatter_,) = course.plot(self.times, self.residuals, markersize=2, alpha=0.5, **dots)
        course.axhline(0, color="black", linewidth=0.7)
        course.set(xlabel=wrap(literal(self.time_label)), ylabel="Quantile residual")
        if np.asarray(self.times).dtype.kind == "M":
            format_dates(course)

        lags, noise = np.arange(1, len(self.autocorrelation) + 1), _NOISE_LIMIT / np.sqrt(n)
        correlogram.axhspan(-noise, noise, color="0.88", linewidth=0)
        baseline(correlogram, 0)
        self.bars_ = correlogram.vlines(lags, 0, self.autocorrelation, color=COLORS[0], lw=2)
        whole_numbers(correlogram.xaxis)
        correlogram.set(xlabel=self.lag_label, ylabel="Autocorrelation")
        if self.note:
            caption(correlogram, self.note)
            make_room(correlogram, np.append(self.autocorrelation, [-noise, noise]))
        return self

    @classmethod
    @shared_docs
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        X: TableLike,
        y: RowValues,
        *,
        sample_weight: RowValues | None = None,
        time: TimeColumns | None = None,
        group: Column | None = None,
        labels: ColumnLabels = None,
        ax: PanelAxes | None = None,
    ) -> Self:
        """Draw the diagnostics. Autocorrelation is within series, and skips gaps.

        With `Autoregressive`, the residuals are from the fitted process. They are then narrower
        than normal, and negatively correlated at short lags, even if the model is right.

        Parameters
        ----------
        {estimator}
        X : DataFrame or array
            What ``estimator`` takes.
        {y}
        {result_weight}
        time, group : column name, default=None
            The time, and what tells series apart. None takes those of the pipeline's
            interpolator; without one, a date index or else the row order.
        {labels}
        ax : three Axes, default=None
            Where to draw; None makes a figure.

        Returns
        -------
        display
            It holds the residuals and the artists.
        """
        naming = Naming(labels)
        regressor, features = answering_step(estimator, X)
        regressor._results().fit.family.require_answer(cls.__name__)
        residuals = regressor.residuals(features, y, sample_weight=sample_weight)
        source = interpolator_of(estimator) or regressor  # a LagModel of a wide table has a time
        own, step = getattr(source, "time", None), getattr(source, "step", None)
        label = lag_label(estimator)
        if time is not None and time != own:
            step, label = None, "Lag (steps)"
        time = own if time is None else time
        group = getattr(source, "group", None) if group is None else group

        times, correlations = autocorrelation(X, residuals, time, group, step, _MAX_LAG)
        process = regressor.autoregression_
        note = _GIVEN_PROCESS if process is not None and process.edf >= 1 else ""
        used = ~np.isnan(residuals)
        time_label = naming.heading(time) if time in naming else "Time"
        return cls(
            residuals[used],
            times[used],
            correlations,
            lag_label=label,
            note=note,
            time_label=time_label,
        ).plot(ax)
