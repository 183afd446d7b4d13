"""Displays of forecasts: a fan chart, and a backtest's calibration and skill."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from .._common.aliases import Array, Label
from .._common.docstrings import shared_docs
from .._estimators import LagModel
from .._forecasting import Backtest, Forecast, covered, sample_quantiles
from .._frame.table import listing
from .._results.reporting import ColumnLabels, Naming
from . import _style
from ._style import COLORS, GREY, literal, wrap
from ._ticks import format_dates, whole_numbers
from ._types import PanelAxes

_MOST_PANELS, _PANEL_COLUMNS = 6, 3
_FANS = {0.95: 0.15, 0.8: 0.2, 0.5: 0.3}  # the opacity of each central interval; they add up
_CALIBRATED_LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)
_RIVALS = {"persistence": "Persistence", "season": "Usual season"}


class ForecastDisplay:
    """A fan chart: the latest outcomes, then the median with its 50, 80 and 95% intervals.

    Parameters
    ----------
    forecast : Forecast
        What ``LagModel.forecast`` returned.

    Attributes
    ----------
    ax_ : Axes or ndarray of Axes
        One for each group that is drawn.
    figure_ : Figure
        The figure.
    lines_, intervals_ : list
        The medians and the fans.
    """

    def __init__(self, forecast: Forecast) -> None:
        self.forecast = forecast

    @classmethod
    @shared_docs
    def from_estimator(
        cls,
        estimator: LagModel,
        horizon: int,
        *,
        group: Label | Sequence[Label] | None = None,
        labels: ColumnLabels = None,
        ax: PanelAxes | None = None,
        **options: Any,
    ) -> Self:
        """Forecast, and draw that.

        Parameters
        ----------
        estimator : LagModel
            A fitted model.
        horizon : int
            The number of steps ahead.
        group : label or list of labels, default=None
            As in `plot`.
        {labels}
        ax : Axes or array-like of Axes, default=None
            One for each group; None makes a figure.
        **options
            Passed to the model's ``forecast``, such as ``future``.

        Returns
        -------
        display
            It holds the forecast and the artists.
        """
        return cls(estimator.forecast(horizon, **options)).plot(ax, group=group, labels=labels)

    @shared_docs
    def plot(
        self,
        ax: PanelAxes | None = None,
        *,
        group: Label | Sequence[Label] | None = None,
        threshold: Any = None,
        labels: ColumnLabels = None,
    ) -> Self:
        """Draw a panel for each group.

        Parameters
        ----------
        ax : Axes or array-like of Axes, default=None
            One for each group; None makes a figure.
        group : label or list of labels, default=None
            Which groups. None draws up to six, those with the highest forecasts.
        threshold : float, array-like or mapping, default=None
            As in ``Forecast.exceedance``. It is drawn, with the chance that any step passes it.
        {labels}

        Returns
        -------
        self
            With the artists.
        """
        forecast, naming = self.forecast, Naming(labels)
        ahead, before = (
            _rows_by_group(forecast, each) for each in (forecast._rows, forecast._recent)
        )
        shown = self._chosen(ahead, group)
        limits = None if threshold is None else forecast._thresholds(threshold)
        axes = _style.panels(ax, len(shown), _PANEL_COLUMNS)
        self.ax_ = axes[0] if len(axes) == 1 else np.array(axes)
        self.figure_ = axes[0].figure
        self.lines_: list[Line2D] = []
        self.intervals_: list[Collection] = []
        if group is None and len(shown) < len(ahead):
            note = f"The {len(shown)} of {len(ahead):,} groups with the highest forecasts"
            if ax is None:
                self.figure_.suptitle(note, fontsize="medium")
            else:  # the title of the caller's figure is the caller's
                _style.caption(axes[0], note)
        for each, label in zip(axes, shown, strict=True):
            rows, recent = ahead[label], forecast._recent.iloc[before.get(label, [])]
            heights = self._draw(each, rows, recent)
            if limits is not None:
                self._mark(each, rows, limits[rows])
                heights = np.append(heights, limits[rows])
            if forecast._group:
                parts = label if isinstance(label, tuple) else [label]
                each.set_title(wrap(literal(", ".join(map(str, parts)))), fontsize="medium")
            each.set_ylabel(wrap(literal(naming.heading(forecast._outcome))))
            if forecast._rows[forecast._time].dtype.kind == "M":
                format_dates(each)
            else:
                each.set_xlabel(literal(naming.heading(forecast._time)))
            if each is axes[0]:
                _style.legend(each)
            _style.make_room(each, heights)
        return self

    def _chosen(self, ahead: dict[Label, list[int]], group: object) -> list[Label]:
        if group is None:
            if len(ahead) <= _MOST_PANELS:
                return list(ahead)
            medians = np.median(self.forecast._paths, axis=1)
            return sorted(ahead, key=lambda label: -medians[ahead[label]].sum())[:_MOST_PANELS]
        chosen = list(group) if isinstance(group, list | np.ndarray | pd.Index) else [group]
        if not self.forecast._group:
            raise ValueError("This forecast has no groups. Leave group= out.")
        if not chosen or any(label not in ahead for label in chosen):
            raise ValueError(f"group must be among {listing(list(ahead))}; got {group!r}.")
        return chosen

    def _times(self, rows: pd.DataFrame) -> Array:
        times = rows[self.forecast._time]
        return (times.dt.tz_localize(None) if times.dtype.kind == "M" else times).to_numpy()

    def _draw(self, ax: Axes, rows: list[int], recent: pd.DataFrame) -> Array:
        """Draw one group, and return the heights that were drawn."""
        times, paths = self._times(self.forecast._rows.iloc[rows]), self.forecast._paths[rows]
        observed = recent["value"].to_numpy()
        style: dict[str, Any]
        if len(recent):
            style = {"color": "0.2", "linewidth": 0.8, "marker": "o", "markersize": 2.5}
            ax.plot(self._times(recent), observed, label="Observed", **style)
        heights = [observed]
        for level, opacity in _FANS.items():
            low, high = sample_quantiles(paths, [(1 - level) / 2, (1 + level) / 2]).T
            heights += [low, high]
            style = {"color": COLORS[0], "alpha": opacity}
            if level == min(_FANS):
                style["label"] = "50, 80, 95%"
            if len(times) == 1:  # a fan has no width
                self.intervals_.append(ax.vlines(times, low, high, linewidth=8, **style))
            else:
                self.intervals_.append(ax.fill_between(times, low, high, linewidth=0, **style))
        median, marker = sample_quantiles(paths, [0.5]), "o" if len(times) == 1 else ""
        self.lines_ += ax.plot(times, median, color=COLORS[0], marker=marker, label="Median")
        return np.concatenate(heights)

    def _mark(self, ax: Axes, rows: list[int], limits: Array) -> None:
        times = self._times(self.forecast._rows.iloc[rows])
        ax.plot(times, limits, color=COLORS[1], linestyle="--", marker="_", label="Threshold")
        chance = (self.forecast._paths[rows] > limits[:, None]).any(axis=0).mean()
        _style.caption(ax, f"Chance of passing it: {chance:.0%}")


def _rows_by_group(forecast: Forecast, rows: pd.DataFrame) -> dict[Label, list[int]]:
    positions: dict[Label, list[int]] = {}
    for position, label in enumerate(forecast._labels(rows)):
        positions.setdefault(label, []).append(position)
    return positions


class BacktestDisplay:
    """A backtest's calibration, and its score by horizon beside those of two simple forecasts.

    Parameters
    ----------
    backtest : Backtest
        What `backtest` returned.

    Attributes
    ----------
    ax_ : ndarray of Axes
        The two panels.
    figure_ : Figure
        The figure.
    lines_ : list of Line2D
        The coverage at the first and the last horizon, then the scores.
    """

    def __init__(self, backtest: Backtest) -> None:
        self.backtest = backtest

    @shared_docs
    def plot(
        self, ax: PanelAxes | None = None, *, log: bool = False, labels: ColumnLabels = None
    ) -> Self:
        """Draw the two panels. Intervals of small counts lie above the diagonal.

        Parameters
        ----------
        ax : array-like of two Axes, default=None
            Where to draw; None makes a figure.
        log : bool, default=False
            As in ``Backtest.scores``.
        {labels}

        Returns
        -------
        self
            With the artists.
        """
        scores = self.backtest.scores("horizon", log=log)
        if not len(scores):
            raise ValueError("No forecast has an outcome yet to be judged by. Use earlier origins.")
        outcome = literal(Naming(labels).name(self.backtest._outcome))
        calibration, skill = axes = _style.panels(ax, 2)
        self.ax_, self.figure_ = np.array(axes), axes[0].figure
        self.lines_: list[Line2D] = []
        self._draw_calibration(calibration, scores["horizon"].iloc[[0, -1]].unique())
        self._draw_skill(skill, scores)
        measure = f"log(1 + {outcome})" if log else outcome
        skill.set_ylabel(wrap(f"Interval score of {measure}\n(lower is better)"))
        return self

    def _draw_calibration(self, ax: Axes, horizons: Array) -> None:
        result = self.backtest
        style: dict[str, Any]
        ax.plot([0, 1], [0, 1], color=GREY, linewidth=0.7)
        for horizon, marker, line in zip(horizons, _style.MARKERS, _style.DASHES, strict=False):
            rows = (result._rows["horizon"] == horizon).to_numpy() & ~np.isnan(result._observed)
            paths, observed = result._paths[rows], result._observed[rows]
            shares = [covered(paths, observed, level).mean() for level in _CALIBRATED_LEVELS]
            name = f"{horizon} step{'s' if horizon > 1 else ''} ahead"
            style = {"marker": marker, "markersize": 3.5, "linestyle": line, "color": COLORS[0]}
            self.lines_ += ax.plot(_CALIBRATED_LEVELS, shares, label=name, **style)
        ax.set(
            xlabel="Level of the interval", ylabel="Outcomes within it", xlim=(0, 1), ylim=(0, 1.02)
        )
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_formatter(PercentFormatter(1))
        ax.legend(loc="lower right", fontsize="small", frameon=False)

    def _draw_skill(self, ax: Axes, scores: pd.DataFrame) -> None:
        columns = {"wis": "Model"} | {f"wis_{key}": name for key, name in _RIVALS.items()}
        style: dict[str, Any]
        for k, (column, name) in enumerate(columns.items()):
            if scores[column].notna().any():
                style = {"color": COLORS[k], "marker": _style.MARKERS[k], "markersize": 3.5}
                self.lines_ += ax.plot(scores["horizon"], scores[column], label=name, **style)
        ax.update_datalim([(1, 0)])
        whole_numbers(ax.xaxis)
        ax.set_xlabel("Steps ahead")
        _style.legend(ax)
        _style.make_room(ax, np.append(scores[list(columns)].to_numpy(float), 0.0))
        ax.set_ylim(bottom=0)
