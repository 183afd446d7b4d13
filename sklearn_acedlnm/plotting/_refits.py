"""Displays of a rate ratio over other fits: with false exposures, and with other terms."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from .._common.aliases import RowValues, TableLike
from .._common.docstrings import shared_docs
from .._results.reporting import ColumnLabels, Naming
from .._transformers.pipelines import final_step
from . import _style
from ._models import amount, answering_step
from ._style import COLORS, literal, sentence, wrap
from ._ticks import whole_numbers
from ._types import PanelAxes, Reference

_AS_FITTED = "as fitted"  # the analysis that leads a table of ``sensitivity``
_MARGIN_INCHES = 1.0  # of its figure, for the axis and its label
_ROW_INCHES = 0.32  # the height of one analysis, whose name may take two lines
_ROW_LETTERS = 22  # on one line of that name


class _RefitDisplay(ABC):
    """The base of the displays of a table with one row for each fit and value."""

    _method: ClassVar[str]  # the model's method that makes the table

    def __init__(self, table: pd.DataFrame) -> None:
        self.table = table

    @shared_docs
    def plot(self, ax: PanelAxes | None = None, *, labels: ColumnLabels = None) -> Self:
        """Draw one panel for each value of the exposure.

        Parameters
        ----------
        ax : Axes or array-like of Axes, default=None
            One for each value; None makes a figure.
        {labels}

        Returns
        -------
        self
            With the artists.
        """
        naming = Naming(labels)
        parts = list(self.table.groupby("value", sort=False))
        axes = _style.panels(ax, len(parts), 3, self._height(parts[0][1]))
        self.ax_ = axes[0] if len(axes) == 1 else np.array(axes)
        self.figure_ = axes[0].figure
        self.lines_: list[Line2D] = []
        self.intervals_: list[LineCollection] = []
        for each, (value, part) in zip(axes, parts, strict=True):
            comparison = literal(self._comparison(value, naming))
            self._draw(each, part, sentence(self.table.columns.name), comparison)
        return self

    def _comparison(self, value: float, naming: Naming) -> str:
        """Return what a panel compares, such as "temperature 28 °C against 20 °C"."""
        attrs = self.table.attrs
        name = attrs.get("exposure", "at")
        if attrs.get("per") is not None and np.size(attrs["per"]) == 1:
            return f"per {amount(naming, name, np.ravel(attrs['per'])[0])} of {naming.name(name)}"
        text = f"{naming.name(name)} {amount(naming, name, value)}"
        if "reference" in attrs:
            text += f" against {amount(naming, name, attrs['reference'])}"
        return text

    @classmethod
    @shared_docs
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        X: TableLike,
        y: RowValues,
        value: ArrayLike | None = None,
        reference: Reference | None = None,
        *,
        labels: ColumnLabels = None,
        ax: PanelAxes | None = None,
        **options: Any,
    ) -> Self:
        """Make the fits, and draw them.

        Parameters
        ----------
        estimator : LagModel, regressor or Pipeline
            A fitted model. `SensitivityDisplay` also takes a `TwoStageModel`.
        X, y : DataFrame, and array-like or column name
            The data to which it was fitted.
        value : float or array-like
            The sustained exposure of interest; each gets a panel.
        reference : float or "minimum"
            The exposure to compare with.
        {labels}
        ax : Axes or array-like of Axes, default=None
            One for each value; None makes a figure.
        **options
            Passed to the model's method, such as ``n_jobs``, ``exposure``, or for
            ``sensitivity`` its ``variants`` and ``per``.

        Returns
        -------
        display
            It holds the table and the artists.
        """
        model, features = final_step(estimator, X)
        if not hasattr(model, cls._method):
            model, features = answering_step(estimator, X)  # which says why not
        Naming(labels)  # refuses bad ones before the fits
        table = getattr(model, cls._method)(features, y, value, reference, **options)
        return cls(table).plot(ax, labels=labels)

    def _height(self, part: pd.DataFrame) -> float:
        """Return the least height of a panel of these fits, in inches."""
        return 0.0

    @abstractmethod
    def _draw(self, ax: Axes, part: pd.DataFrame, measure: str, comparison: str) -> None:
        """Draw the fits at one value."""

    def _points(
        self, ax: Axes, at: ArrayLike, part: pd.DataFrame, across: bool = False, **style: Any
    ) -> None:
        """Draw estimates with their intervals, which run upwards or else ``across``."""
        if not len(part):
            return
        estimate = part["estimate"].to_numpy()
        style = {"marker": "o", "markersize": 4.5, "linestyle": "none", "zorder": 3, **style}
        if across:
            self.lines_ += ax.plot(estimate, np.asarray(at), **style)
            bars = ax.hlines(at, part["lower"], part["upper"], style["color"], lw=1.2)
        else:
            self.lines_ += ax.plot(np.asarray(at), estimate, **style)
            bars = ax.vlines(at, part["lower"], part["upper"], style["color"], lw=1.2)
        self.intervals_.append(bars)


@shared_docs
class PlaceboDisplay(_RefitDisplay):
    """``placebo_test``: the rate ratio, beside those with the exposure of other years.

    {refit_display}
    """

    _method = "placebo_test"

    def _draw(self, ax: Axes, part: pd.DataFrame, measure: str, comparison: str) -> None:
        _style.effect_axis(ax, measure)
        fitted, limits = part.dropna(subset="estimate"), ["value", "estimate", "lower", "upper"]
        observed = pd.DataFrame(self.table.attrs.get("observed"), columns=limits)
        observed = observed[observed["value"] == part["value"].iloc[0]]
        self._points(
            ax, [0] * len(observed), observed, color=COLORS[0], marker="D", label="Observed"
        )
        found = fitted["false_finding"].to_numpy(bool)
        honest, false = fitted[~found], fitted[found]
        self._points(ax, honest["shift"], honest, color="0.35", mfc="white", label="Placebo")
        self._points(ax, false["shift"], false, color=COLORS[1], label="False finding")
        n_failed = len(part) - len(fitted)
        failed = f"; {n_failed} more failed to fit" if n_failed else ""
        _style.caption(ax, f"False findings: {len(false)} of {len(fitted)}{failed}")
        whole_numbers(ax.xaxis)
        ax.set(xlabel="Shift of the exposure (years)", ylabel=wrap(f"{measure},\n{comparison}"))
        _style.legend(ax)
        heights = pd.concat([fitted[["lower", "upper"]], observed[["lower", "upper"]]])
        _style.make_room(ax, np.append(heights.to_numpy(float), _style.null_value(measure)))


@shared_docs
class SensitivityDisplay(_RefitDisplay):
    """``sensitivity``: a rate ratio under other analyses. An open point failed a model check.

    The band is the interval as fitted. Variants whose labels are pairs, such as
    ``("Trend", "8 df a year")``, are drawn under their first part as a heading.

    {refit_display}
    """

    _method = "sensitivity"

    def _height(self, part: pd.DataFrame) -> float:
        headings, _ = self._names(part)
        return _MARGIN_INCHES + _ROW_INCHES * (len(part) + len(set(headings) - {""}))

    def _names(self, part: pd.DataFrame) -> tuple[list[str], list[str]]:
        """Return each analysis's heading, which may be empty, and its name under that."""
        kinds = self.table.attrs.get("kinds", {})
        headings, names = [], []
        for analysis in part["analysis"]:
            if isinstance(analysis, tuple) and len(analysis) > 1:
                headings.append(str(analysis[0]))
                names.append(", ".join(map(str, analysis[1:])))
            else:
                headings.append(kinds.get(analysis, ""))
                is_ours = analysis in kinds or analysis == _AS_FITTED
                names.append(sentence(analysis) if is_ours else str(analysis))
        return headings, names

    def _draw(self, ax: Axes, part: pd.DataFrame, measure: str, comparison: str) -> None:
        # 1. Give each analysis a row, and each heading one above the first of its analyses.
        headings, names = self._names(part)
        groups, distinct = pd.factorize(np.array(headings, object))
        rows = np.argsort(np.argsort(groups, kind="stable")) + np.cumsum(distinct != "")[groups]
        titles = {rows[groups == k].min() - 1: text for k, text in enumerate(distinct) if text}

        # 2. Draw the ratios over the band of the model as it was fitted.
        _style.effect_axis(ax, measure, "x")
        fitted = part["estimate"].notna().to_numpy()
        doubtful = (part["failed_checks"].fillna("") != "").to_numpy()
        for which, face in ((fitted & ~doubtful, COLORS[0]), (fitted & doubtful, "white")):
            self._points(ax, rows[which], part[which], across=True, color=COLORS[0], mfc=face)
        for _, own in part[part["analysis"] == _AS_FITTED].iterrows():
            ax.axvspan(own["lower"], own["upper"], color=COLORS[0], alpha=0.1, linewidth=0)
            ax.axvline(own["estimate"], color=COLORS[0], linewidth=0.7, linestyle="--")

        # 3. Name the rows.
        names = [
            name if done else f"{name} (no fit)" for name, done in zip(names, fitted, strict=True)
        ]
        texts = [wrap(literal(text), _ROW_LETTERS) for text in [*names, *titles.values()]]
        ax.set_yticks([*rows, *titles], texts, fontsize="small", linespacing=0.95)
        for label in ax.get_yticklabels()[len(names) :]:
            label.set_fontweight("bold")
        ax.tick_params("y", length=0)
        ax.set_xlabel(wrap(f"{measure},\n{comparison}", _ROW_LETTERS))
        top = -0.5
        if doubtful.any():
            top -= 0.6  # rows, for the caption
            _style.caption(ax, "\N{WHITE CIRCLE} Failed a check")
        ax.set_ylim(rows.max() + 0.5, top)
