"""The display of a covariate term."""

import datetime as dt
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from .. import Cyclic, Factor, RandomEffect, Tensor
from .._common.aliases import Array, Column, Duration, Label
from .._common.docstrings import shared_docs
from .._estimators import LagEstimator
from .._results.reporting import ColumnLabels, Naming
from .._terms import PERIOD_DAYS, Covariate
from ._calendar import MONTHS, WEEKDAYS
from ._display import CurveDisplay
from ._models import collect, leading_curve, regressors
from ._style import as_ratios, number, sentence
from ._ticks import label_positions
from ._types import Curves, Models

_ONE_DAY = pd.Timedelta(days=1)
# A period within this share of a year, a week or a day is labelled as one, so 365 days is a year.
_SAME_PERIOD = 0.005
_WHOLE_CYCLE = 0.999  # a curve that spans this share of its period spans it all, but for rounding
# A result ends in its grid and then three columns of limits. A surface's grid has two columns.
_LAST_GRID_COLUMN, _FIRST_OF_TWO = -4, -5
_ORIGIN = pd.Timestamp("2001-01-01")  # a New Year's Day and a Monday


class _CycleAxis(NamedTuple):
    """A cycle's length and ticks, in days from its start."""

    days: float
    ticks: Array
    labels: tuple[str, ...]


_CYCLES = {
    "Month": _CycleAxis(
        PERIOD_DAYS["year"], PERIOD_DAYS["year"] * (np.arange(12) + 0.5) / 12, MONTHS
    ),
    "Weekday": _CycleAxis(7.0, np.arange(7.0), WEEKDAYS),
    "Hour": _CycleAxis(1.0, np.arange(8) / 8, tuple(map(str, range(0, 24, 3)))),
}


@shared_docs
class TermDisplay(CurveDisplay):
    """A covariate's curve or levels. Weekdays and months are in calendar order.

    {curve_display}
    """

    @classmethod
    @shared_docs
    def from_estimator(
        cls,
        estimator: Models,
        column: Column | Covariate,
        *,
        level: float = 0.95,
        simultaneous: bool = False,
        group: Label | None = None,
        ratios: bool = False,
        labels: ColumnLabels = None,
        ax: Axes | None = None,
        **line_kw: Any,
    ) -> Self:
        """Draw ``term_effect(column)``.

        Dates get a date axis, or in a `Cyclic` its months, weekdays or hours. A `Tensor` is
        drawn along its first column, at three values of its second.

        Parameters
        ----------
        {estimators}
        column : column name or term
            Which covariate. A column gives the sum of its terms.
        {level}
        {simultaneous}
        {group}
        ratios : bool, default=False
            Draw ratios on a log axis, in place of their logarithms.
        {labels}
        {ax}

        Returns
        -------
        display
            It holds the curves and the artists.
        """
        naming = Naming(labels)
        terms = _terms_on(next(iter(regressors(estimator).values())), column)

        def effect(model: LagEstimator) -> pd.DataFrame | Curves:
            frame = model.term_effect(column, level=level, simultaneous=simultaneous, group=group)
            frame = as_ratios(frame) if ratios else frame
            if terms and all(isinstance(term, Tensor) for term in terms):
                return _slices(frame, naming)
            if terms and all(isinstance(term, Factor | RandomEffect) for term in terms):
                return _with_levels(frame, getattr(terms[0], "calendar", None))
            return frame

        curves = collect(estimator, effect)
        first = leading_curve(curves)
        x, ylabel = first.iloc[:, 0], sentence(first.columns.name)
        if ratios and terms:
            ylabel += f" against {x.iloc[0] if isinstance(terms[0], Factor) else 'average'}"
        periods = [term.period for term in terms if isinstance(term, Cyclic)]
        if terms and len(periods) == len(terms) and x.dtype.kind == "M":
            curves = _within_cycle(curves, max(map(_period_days, periods)))
        xlabel = naming.heading(leading_curve(curves).columns[0])
        return cls._of(curves, xlabel, ylabel).plot(ax, **line_kw)

    def _format_x(self, x: pd.Series) -> None:
        cycle = _CYCLES.get(leading_curve(self.curves).attrs.get("cycle"))
        if cycle is None:
            return super()._format_x(x)
        ticks = np.append(cycle.ticks, cycle.ticks + cycle.days)
        low, high = self.ax_.get_xlim()
        shown = (ticks >= low) & (ticks <= high)
        if shown.any():
            labels = np.tile(cycle.labels, 2)[shown].tolist()
            label_positions(self.ax_, ticks[shown], labels, levels=False)


def _terms_on(model: LagEstimator, column: Column | Covariate) -> list[Covariate]:
    """Return the covariates that ``column`` names: its own terms, or else parts of a date."""
    if isinstance(column, Covariate):
        return [column]
    name = str(tuple(column) if isinstance(column, list) else column)
    terms = [t for t in getattr(model, "terms_", []) if isinstance(t, Covariate)]
    parts = [term for term in terms if getattr(term, "calendar", None) == name]
    own = [term for term in terms if str(getattr(term, "column", None)) == name]
    return [term for term in own if not getattr(term, "calendar", None)] or own or parts


def _with_levels(frame: pd.DataFrame, calendar: str | None) -> pd.DataFrame:
    """Return a factor's effects with labels for levels, which are short for a calendar's."""
    levels = frame.iloc[:, _LAST_GRID_COLUMN].astype(object)
    if calendar == "weekday":
        levels = levels.str[:3]
    elif calendar == "month":
        levels = levels.map(lambda month: MONTHS[month - 1])
    frame.isetitem(frame.shape[1] + _LAST_GRID_COLUMN, levels)
    return frame.rename(columns={calendar: sentence(calendar)})


def _slices(frame: pd.DataFrame, naming: Naming) -> Curves:
    """Return a surface at the quarters of the range of its second column."""
    second, name = frame.iloc[:, _LAST_GRID_COLUMN], frame.columns[_LAST_GRID_COLUMN]
    n_points = int(np.argmax(frame.iloc[:, _FIRST_OF_TWO] != frame.iloc[0, _FIRST_OF_TWO]))
    place, slices = np.arange(len(frame)) % n_points, Curves()
    for k in n_points * np.arange(1, 4) // 4:
        values = second[place == k]
        value = values.iloc[0]
        label = f"{value:%Y-%m-%d}" if second.dtype.kind == "M" else number(value)
        label = naming.amount(name, label)
        if values.nunique() > 1:  # each level has its own range
            label = ("low", "middle", "high")[len(slices)]
        slices[f"{naming.name(name)} {label}"] = frame[place == k].drop(columns=name)
    return slices


def _period_days(period: Duration) -> float:
    if isinstance(period, dt.timedelta | np.timedelta64):
        return pd.Timedelta(period) / _ONE_DAY
    return PERIOD_DAYS[period] if isinstance(period, str) else float(period)


def _within_cycle(curves: Curves, days: float) -> Curves:
    """Return curves of dates against the days since the start of the year, week, day or cycle."""
    name = next(
        (k for k, cycle in _CYCLES.items() if abs(days / cycle.days - 1) < _SAME_PERIOD), None
    )
    # A period such as 365 days drifts against the calendar, so count from near the dates.
    start = min(curve.iloc[0, 0] for curve in curves.values())
    if name is None:
        origin = start
    elif name == "Month":
        origin = start.normalize().replace(month=1, day=1)
    else:
        origin = _ORIGIN
    shown = {}
    for label, curve in curves.items():
        since = ((curve.iloc[:, 0] - origin) / _ONE_DAY).to_numpy()
        phase, order = since - days * (since[0] // days), np.arange(len(curve))
        if np.ptp(phase) > _WHOLE_CYCLE * days:  # a whole cycle, whose last point repeats its first
            turn = np.argsort(phase[:-1] % days)
            order = np.append(turn, turn[0])
            phase = np.append(phase[turn] % days, phase[turn[0]] % days + days)
        shown[label] = curve.iloc[order, 1:].reset_index(drop=True)
        shown[label].insert(0, name or f"Days into a cycle of {days:.4g}", phase)
        shown[label].attrs["cycle"] = name
    return shown
