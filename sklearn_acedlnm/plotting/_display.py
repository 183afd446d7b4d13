"""What the displays of curves share: estimates and their intervals, on one axis."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from .._common.aliases import Array, Label
from . import _style
from ._calendar import in_calendar_order
from ._models import joined, leading_curve
from ._style import COLORS, DASHES, MARKERS, literal, wrap
from ._ticks import format_dates, label_positions, whole_numbers
from ._types import Curves

MOST_NAMED = 8  # more curves than this cannot be told apart by a legend
_MOST_LETTERS = 14  # of a level's name on an axis
_DODGE = 0.6  # the share of the gap between two positions over which several curves' points spread


class CurveDisplay:
    """The base of the displays that draw estimates and intervals along one axis."""

    _points: ClassVar[bool] = False  # whether to draw points with bars, and not lines with bands
    _line_style: ClassVar[dict[str, Any]] = {}
    lines_: list[Line2D]
    intervals_: list[Artist]

    def __init__(
        self,
        curves: Mapping[str, pd.DataFrame],
        *,
        xlabel: str,
        ylabel: str,
        rug: ArrayLike | None = None,
        reference: ArrayLike | None = None,
        reference_name: str = "",
        notes: Sequence[str] = (),
    ) -> None:
        self.curves = curves
        self.xlabel = xlabel
        self.ylabel = ylabel
        self.rug = rug
        self.reference = reference
        self.reference_name = reference_name
        self.notes = notes

    def plot(self, ax: Axes | None = None, *, name: str | None = None, **line_kw: Any) -> Self:
        """Draw the curves. More than eight are thin, and have no legend or intervals.

        Parameters
        ----------
        ax : Axes, default=None
            Where to draw; None makes a figure. Curves drawn there earlier keep their colours.
        name : str, default=None
            The label of a single curve in the legend.
        **line_kw
            Passed to matplotlib for each line, such as ``color``.

        Returns
        -------
        self
            With ``ax_``, ``figure_``, ``lines_``, ``intervals_`` and ``rug_``.
        """
        (ax,) = _style.panels(ax, 1)
        self.ax_, self.figure_, self.lines_, self.intervals_ = ax, ax.figure, [], []
        first = leading_curve(self.curves)
        _style.effect_axis(ax, first.columns.name)
        self._draw_curves(name, normalize_kwargs(line_kw, Line2D))
        self._format_x(first.iloc[:, 0])
        self.rug_ = None if self.rug is None else _style.draw_rug(ax, self.rug)
        self._mark_reference()
        notes = list(self.notes)
        if len(self.curves) > MOST_NAMED:
            notes.append(f"{len(self.curves)} curves, without intervals")
        for note in notes:
            _style.caption(ax, literal(note))
        ax.set(xlabel=wrap(self.xlabel, _style.LABEL_LETTERS + 4), ylabel=wrap(self.ylabel))
        drawn = [line for line in ax.lines if line.get_gid() == "estimate"]
        _style.legend(ax, [line for line in drawn if _is_named(line)])
        # Keep the captions and the legend clear of all curves on the axes, earlier ones too.
        bands = [each for each in ax.collections if each.get_gid() == "interval"]
        heights = [np.asarray(path.vertices)[:, 1] for band in bands for path in band.get_paths()]
        heights += [np.asarray(line.get_ydata(), float) for line in drawn]
        _style.make_room(ax, np.concatenate([[_style.null_value(first.columns.name)], *heights]))
        return self

    def _draw_curves(self, name: str | None, line_kw: dict[str, Any]) -> None:
        """Draw each curve in the next colour that these axes have not used."""
        n_curves, levels = len(self.curves), self._levels()
        earlier = sum(line.get_gid() == "estimate" for line in self.ax_.lines)
        for i, (label, curve) in enumerate(self.curves.items()):
            x, k = curve.iloc[:, 0].to_numpy(), earlier + i
            if levels is not None:
                x = pd.Index(levels, dtype=object).get_indexer(curve.iloc[:, 0].astype(object))
            style: dict[str, Any] = {"color": COLORS[k % len(COLORS)], "gid": "estimate"}
            if n_curves > MOST_NAMED:
                style |= {"color": COLORS[earlier % len(COLORS)], "linewidth": 0.6, "alpha": 0.6}
                style |= {"marker": "." if len(x) == 1 else "none"}
                self.lines_ += self.ax_.plot(x, curve["estimate"].to_numpy(), **(style | line_kw))
                continue
            style["label"] = literal(joined(name, label))
            if self._points or levels is not None:
                dodged = x + _DODGE * (i - (n_curves - 1) / 2) / n_curves
                self._draw_points(
                    dodged, curve, style | {"marker": MARKERS[k % len(MARKERS)]} | line_kw
                )
            else:
                style |= {"linestyle": DASHES[k % len(DASHES)], **self._line_style}
                self._draw_line(x, curve, style | line_kw)

    def _draw_line(self, x: Array, curve: pd.DataFrame, style: dict[str, Any]) -> None:
        (line,) = self.ax_.plot(x, curve["estimate"].to_numpy(), **style)
        alpha = 0.22 if len(self.curves) <= 2 else 0.12
        band = self.ax_.fill_between(
            x, curve["lower"], curve["upper"], color=line.get_color(), alpha=alpha, linewidth=0
        )
        self.ax_.margins(x=0.01)
        band.set_gid("interval")
        self.lines_.append(line)
        self.intervals_.append(band)

    def _draw_points(self, x: Array, curve: pd.DataFrame, style: dict[str, Any]) -> None:
        # Markers shrink as they crowd, from 4 points to 1.5.
        size = float(np.clip(90 / (len(x) * len(self.curves)), 1.5, 4))
        marker: dict[str, Any] = {"markersize": size, "linestyle": "none"}
        (line,) = self.ax_.plot(x, curve["estimate"].to_numpy(), **(marker | style))
        bars = self.ax_.vlines(
            x, curve["lower"], curve["upper"], color=line.get_color(), lw=0.3 * size, gid="interval"
        )
        self.lines_.append(line)
        self.intervals_.append(bars)

    def _levels(self) -> list[Label] | None:
        """Return the labels along the x axis, or None if it holds numbers or dates."""
        grids = [curve.iloc[:, 0] for curve in self.curves.values()]
        if self._points or all(x.dtype.kind in "fM" and len(x) > 1 for x in grids):
            return None
        return in_calendar_order(list(dict.fromkeys(level for x in grids for level in x)))

    def _format_x(self, x: pd.Series) -> None:
        """Give the x axis ticks that suit levels, dates or lags."""
        if (levels := self._levels()) is not None:
            named = not all(isinstance(level, int | np.integer) for level in levels)
            label_positions(self.ax_, range(len(levels)), [*map(self._tick_label, levels)], named)
            self.ax_.update_datalim([(-0.3, 1), (len(levels) - 0.7, 1)], updatey=False)
        elif x.dtype.kind == "M":
            format_dates(self.ax_)
        elif x.name == "lag":
            whole_numbers(self.ax_.xaxis)

    def _tick_label(self, level: Label) -> str:
        return _style.shortened(literal(str(level).removesuffix(" 00:00:00")), _MOST_LETTERS)

    def _mark_reference(self) -> None:
        """Mark a shared reference by a line, or else each curve's own by a circle."""
        if self.reference is None:
            return
        values = np.unique(self.reference)
        if len(values) == 1:
            _style.mark_reference(self.ax_, values[0], self.reference_name)
            return
        null = _style.null_value(leading_curve(self.curves).columns.name)
        for value, line in zip(np.ravel(self.reference), self.lines_, strict=True):
            color = line.get_color()
            self.ax_.plot(value, null, "o", markersize=4, color=color, mfc="white", gid="reference")
        _style.caption(self.ax_, f"\N{WHITE CIRCLE} Reference ({self.reference_name})")

    @classmethod
    def _of(cls, curves: Curves, xlabel: str, ylabel: str = "", **more: Any) -> Self:
        measure = _style.sentence(leading_curve(curves).columns.name)
        return cls(curves, xlabel=literal(xlabel), ylabel=literal(ylabel or measure), **more)


def _is_named(line: Line2D) -> bool:
    """Say whether a line has a label of ours; matplotlib calls the others "_child0" and so on."""
    return not re.fullmatch(r"(_child\d+|_nolegend_)?", str(line.get_label()))
