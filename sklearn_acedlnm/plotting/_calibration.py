"""The display of monitors' readings, and of the exposure that was calibrated from them."""

from typing import Self

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import stats

from .._common.aliases import TableLike
from .._common.arguments import check_level
from .._common.docstrings import shared_docs
from .._frame.dates import to_dates
from .._frame.grid import Timeline
from .._frame.table import as_list, as_table, listing
from .._results.reporting import ColumnLabels, Naming
from .._transformers import ExposureCalibrator
from . import _style
from ._style import COLORS, MARKERS, literal, wrap
from ._ticks import format_dates

_LONG_GAP = 10  # usual spacings of the rows; the line breaks at a longer gap, as between summers


class CalibrationDisplay:
    """Each monitor's readings as points, and the calibrated exposure as a line with its band.

    Parameters
    ----------
    readings : DataFrame
        A column for each monitor, indexed by time.
    exposure : DataFrame
        The columns ``estimate``, ``lower`` and ``upper``, indexed by time.
    ylabel : str
        What the exposure is called.

    Attributes
    ----------
    ax_, figure_, line_, interval_, points_
        The artists, once `plot` has drawn them.
    """

    def __init__(self, readings: pd.DataFrame, exposure: pd.DataFrame, *, ylabel: str) -> None:
        self.readings = readings
        self.exposure = exposure
        self.ylabel = ylabel

    def plot(self, ax: Axes | None = None) -> Self:
        """Draw the figure.

        Parameters
        ----------
        ax : Axes, default=None
            Where to draw; None makes a figure.

        Returns
        -------
        self
            With the artists.
        """
        is_new = ax is None
        (ax,) = _style.panels(ax, 1)
        self.ax_, self.figure_ = ax, ax.figure
        if is_new:
            ax.figure.figure.set_figwidth(2 * _style.PANEL_WIDTH)

        times = self.exposure.index.to_numpy()
        spacings = np.diff(times)
        breaks = 1 + np.flatnonzero(spacings > _LONG_GAP * np.median(spacings))
        estimate, lower, upper = np.insert(self.exposure.to_numpy(), breaks, np.nan, axis=0).T
        x = np.insert(times, breaks, times[breaks])
        size = float(np.clip(30 / np.sqrt(len(times)), 0.6, 3.5))  # marks shrink as they crowd
        self.interval_ = ax.fill_between(x, lower, upper, color="0.82", lw=0, gid="interval")
        (self.line_,) = ax.plot(x, estimate, "k", lw=0.35 * size, label="Calibrated", zorder=3)
        self.points_ = []
        colors = COLORS[:-1]  # the last is the line's black
        for k, (name, values) in enumerate(self.readings.items()):
            color, marker = colors[k % len(colors)], MARKERS[k % len(MARKERS)]
            self.points_ += ax.plot(
                times, values.to_numpy(), marker, color=color, ms=size, mew=0, label=literal(name)
            )

        ax.margins(x=0.01)
        ax.set(ylabel=wrap(literal(self.ylabel)))
        if times.dtype.kind == "M":
            format_dates(ax)
        else:
            ax.set(xlabel=literal(self.exposure.index.name))
        artists = [self.line_, *self.points_]
        legend = ax.legend(
            artists,
            [str(each.get_label()) for each in artists],
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=4,
            fontsize="small",
            frameon=False,
            markerscale=4 / size,
        )
        legend.get_lines()[0].set_linewidth(1.2)
        return self

    @classmethod
    @shared_docs
    def from_estimator(
        cls,
        estimator: ExposureCalibrator,
        X: TableLike,
        *,
        level: float = 0.95,
        labels: ColumnLabels = None,
        ax: Axes | None = None,
    ) -> Self:
        """Draw some rows' readings, and their calibrated exposure.

        Parameters
        ----------
        estimator : ExposureCalibrator
            A fitted one.
        X : DataFrame
            The rows to draw, of one site. A few months are easiest to read.
        level : float, default=0.95
            The chance that the true exposure lies in the band.
        {labels}
        ax : Axes, default=None
            Where to draw; None makes a figure.

        Returns
        -------
        CalibrationDisplay
            With the artists.
        """
        naming, table = Naming(labels), as_table(X, cls.__name__)
        calibrated = as_table(estimator.transform(X), cls.__name__)
        timeline = Timeline.of(table, estimator.time, estimator.group)
        _, times = timeline.learn(table)
        if len(timeline.levels) > 1:
            sites = listing([", ".join(each) for each in timeline.levels])
            raise ValueError(f"X has the sites {sites}. Pass the rows of one.")
        distinct, rows = np.unique(times.values, return_index=True)
        if len(rows) < 2:
            raise ValueError("X has a single time, which makes no line. Pass more rows.")
        index = pd.Index(to_dates(distinct) if times.is_date else distinct, name=timeline.time)

        mean, sd = calibrated.matrix([estimator.name, f"{estimator.name}_sd"])[rows].T
        z = stats.norm.ppf((1 + check_level(level)) / 2) * np.array([[-1], [1]])
        limits = mean + z * sd
        if estimator.scale == "log":  # the quantiles of a lognormal with that mean and deviation
            variance = np.log1p(np.divide(sd, mean, out=np.zeros_like(sd), where=sd > 0) ** 2)
            limits = mean * np.exp(z * np.sqrt(variance) - variance / 2)
        exposure = pd.DataFrame({"estimate": mean, "lower": limits[0], "upper": limits[1]}, index)

        readings = pd.DataFrame(index=index)
        for name in as_list(estimator.monitors):
            cells = table.column(table.resolve(name, "monitors")).astype(object)
            values = pd.to_numeric(cells, errors="coerce").to_numpy(float)[rows]  # not "<2"
            if not np.isnan(values).all():
                readings[naming.name(name)] = values
        return cls(readings, exposure, ylabel=naming.heading(estimator.name)).plot(ax)
