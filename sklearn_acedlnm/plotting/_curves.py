"""Displays of one estimated curve with its interval, for one model or several."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._docstrings import shared_docs
from .._pipelines import final_step, named_models
from ._style import (
    COLORS,
    DASHES,
    GREY,
    baseline,
    literal,
    null_value,
    panels,
    sentence,
)
from ._ticks import format_dates

_RUG_LEVELS = np.linspace(0, 1, 201)


def _regressors(estimator: Any) -> dict[str, Any]:
    several = isinstance(estimator, Mapping | list | tuple)
    models = named_models(estimator) if several else {"": estimator}
    return {str(name): final_step(model)[0] for name, model in models.items()}


def _collect(estimator: Any, result: Callable[[Any], pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Return one curve for each model, and for each level of a model's ``by``."""
    curves = {}
    for name, regressor in _regressors(estimator).items():
        frame = result(regressor)
        if frame.shape[1] == 4:
            curves[name] = frame
            continue
        levels = frame.groupby(frame.iloc[:, 0].to_numpy(), sort=False)
        parts = {level: part.iloc[:, 1:] for level, part in levels}
        first, *others = parts.values()
        if all(np.array_equal(first, other) for other in others):  # shared lag weights
            curves[name] = first
            continue
        for level, part in parts.items():
            curves[f"{name}, {level}" if name else str(level)] = part
    return curves


def _first(estimator: Any, exposure: Any) -> tuple[Any, str]:
    """Return the first regressor, and the name of its exposure."""
    regressor = next(iter(_regressors(estimator).values()))
    return regressor, literal(regressor.exposures_[0] if exposure is None else exposure)


class _CurveDisplay:
    _points: ClassVar[bool] = False
    lines_: list[Artist]
    intervals_: list[Artist]

    def __init__(
        self, curves: Mapping[str, pd.DataFrame], *, xlabel: str, ylabel: str, rug: Any = None
    ) -> None:
        self.curves = curves
        self.xlabel = xlabel
        self.ylabel = ylabel
        self.rug = rug

    def plot(self, ax: Axes | None = None, *, name: str | None = None, **line_kw: Any) -> Self:
        """Draw the curves.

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
        (self.ax_,) = panels(ax, 1)
        self.figure_, self.lines_, self.intervals_ = self.ax_.figure, [], []
        earlier = sum(line.get_gid() == "estimate" for line in self.ax_.lines)
        for i, (label, curve) in enumerate(self.curves.items()):
            style = {"color": COLORS[(earlier + i) % len(COLORS)], "gid": "estimate"}
            style["label"] = literal(", ".join(filter(None, [name, label])))
            x = curve.iloc[:, 0]
            if self._points or not (x.dtype.kind in "fM" and len(x) > 1):
                self._draw_points(curve, i, style | line_kw)
            else:
                dashes = {"linestyle": DASHES[(earlier + i) % len(DASHES)]}
                self._draw_line(curve, style | ({} if "ls" in line_kw else dashes) | line_kw)
        baseline(self.ax_, null_value(curve.columns.name))
        self.rug_ = None
        if self.rug is not None:
            self.rug_ = self.ax_.vlines(
                self.rug, 0, 0.03, transform=self.ax_.get_xaxis_transform(), color=GREY, lw=0.5
            )
        self.ax_.set(xlabel=self.xlabel, ylabel=self.ylabel)
        if self.ax_.get_legend_handles_labels()[0]:
            # matplotlib's search for a free place does not see the bars around points.
            above: dict[str, Any] = {
                "loc": "lower right",
                "bbox_to_anchor": (1, 1),
                "ncols": 3,
                "borderpad": 0,
            }
            self.ax_.legend(frameon=False, fontsize="small", **(above if self._points else {}))
        return self

    def _draw_line(self, curve: pd.DataFrame, style: dict[str, Any]) -> None:
        x = curve.iloc[:, 0].to_numpy()
        (line,) = self.ax_.plot(x, curve["estimate"].to_numpy(), **style)
        alpha = 0.22 if len(self.curves) <= 2 else 0.12
        band = self.ax_.fill_between(
            x, curve["lower"], curve["upper"], color=line.get_color(), alpha=alpha, linewidth=0
        )
        self.ax_.margins(x=0.01)
        if x.dtype.kind == "M":
            format_dates(self.ax_)
        self.lines_.append(line)
        self.intervals_.append(band)

    def _draw_points(self, curve: pd.DataFrame, index: int, style: dict[str, Any]) -> None:
        x = np.arange(len(curve)) + 0.6 * (index - (len(self.curves) - 1) / 2) / len(self.curves)
        marker: dict[str, Any] = {
            "marker": "osD^v"[index % 5],
            "markersize": 4,
            "linestyle": "none",
        }
        (line,) = self.ax_.plot(x, curve["estimate"].to_numpy(), **(marker | style))
        bars = self.ax_.vlines(x, curve["lower"], curve["upper"], color=line.get_color(), lw=1.2)
        if self._points:
            self.ax_.xaxis.set_major_locator(MaxNLocator(integer=True))
        else:
            every = -(-len(curve) // 20)
            labels = [literal(level) for level in curve.iloc[::every, 0]]
            slant: dict[str, Any] = (
                {"rotation": 40, "ha": "right"} if sum(map(len, labels)) > 30 else {}
            )
            self.ax_.set_xticks(
                range(0, len(curve), every), labels, rotation_mode="anchor", **slant
            )
        self.lines_.append(line)
        self.intervals_.append(bars)

    @classmethod
    def _of(
        cls, curves: dict[str, pd.DataFrame], xlabel: str, ylabel: str = "", rug: Any = None
    ) -> Self:
        measure = sentence(next(iter(curves.values())).columns.name)
        return cls(curves, xlabel=xlabel, ylabel=ylabel or measure, rug=rug)


@shared_docs
class LagWeightsDisplay(_CurveDisplay):
    """The lag weights w.

    {curve_display}
    """

    @classmethod
    @shared_docs
    def from_estimator(
        cls,
        estimator: Any,
        *,
        level: float = 0.95,
        simultaneous: bool = False,
        exposure: Any = None,
        group: Any = None,
        ax: Axes | None = None,
        **line_kw: Any,
    ) -> Self:
        """Draw ``lag_weights``.

        Parameters
        ----------
        {estimators}
        {level}
        {simultaneous}
        {exposure}
        {group}
        {ax}

        Returns
        -------
        display
            It holds the curves and the artists.
        """
        options = dict(level=level, simultaneous=simultaneous, exposure=exposure, group=group)
        curves = _collect(estimator, lambda model: model.lag_weights(**options))
        label = f"Lag weight of {_first(estimator, exposure)[1]}"
        return cls._of(curves, "Lag", label).plot(ax, **line_kw)


@shared_docs
class ResponseCurveDisplay(_CurveDisplay):
    """The response curve f, with a rug of the cumulative exposure at every half percent.

    {curve_display}
    """

    @classmethod
    @shared_docs
    def from_estimator(
        cls,
        estimator: Any,
        *,
        reference: float | None = None,
        level: float = 0.95,
        simultaneous: bool = False,
        exposure: Any = None,
        group: Any = None,
        ax: Axes | None = None,
        **line_kw: Any,
    ) -> Self:
        """Draw ``response_curve``. Among several models, a GAM is put on the ACE model's scale.

        Parameters
        ----------
        {estimators}
        reference : float, default=None
            The cumulative exposure at which f is zero; None centres each curve.
        {level}
        {simultaneous}
        {exposure}
        {group}
        {ax}

        Returns
        -------
        display
            It holds the curves and the artists.
        """
        several = len(_regressors(estimator)) > 1
        options = dict(level=level, simultaneous=simultaneous, exposure=exposure, group=group)
        curves = _collect(
            estimator,
            lambda model: model.response_curve(None, reference, ace_scale=several, **options),
        )
        first, name = _first(estimator, exposure)
        rug = None
        if len(curves) == 1:
            rug = first.exposure_quantiles(
                _RUG_LEVELS, cumulative=True, exposure=exposure, group=group
            )
        return cls._of(curves, f"Cumulative exposure to {name}", rug=rug).plot(ax, **line_kw)


@shared_docs
class SustainedResponseDisplay(_CurveDisplay):
    """The overall rate ratio of a sustained exposure, in its own units, with a rug of its values.

    {curve_display}
    """

    @classmethod
    @shared_docs
    def from_estimator(
        cls,
        estimator: Any,
        *,
        reference: float | None = None,
        level: float = 0.95,
        exposure: Any = None,
        group: Any = None,
        ax: Axes | None = None,
        **line_kw: Any,
    ) -> Self:
        """Draw ``rate_ratio`` over the exposures that the data cover. It suits all four regressors.

        Parameters
        ----------
        {estimators}
        reference : float, default=None
            The exposure to compare with; None takes the training median.
        {level}
        {exposure}
        {group}
        {ax}

        Returns
        -------
        display
            It holds the curves and the artists.
        """
        first, name = _first(estimator, exposure)
        seen = first.exposure_quantiles(_RUG_LEVELS, exposure=exposure)
        against = float(np.median(seen)) if reference is None else reference

        def ratios(model: Any) -> pd.DataFrame:
            grid = model.sustained_response(exposure=exposure, group=group).iloc[:, -4].to_numpy()
            per_level = grid.reshape(-1, np.argmax(np.append(np.diff(grid) < 0, True)) + 1)
            values = np.linspace(per_level[:, 0].max(), per_level[:, -1].min(), per_level.shape[1])
            return model.rate_ratio(values, against, level=level, exposure=exposure, group=group)

        curves = _collect(estimator, ratios)
        values = pd.concat(curves.values())["value"]
        rug = seen[(seen >= values.min()) & (seen <= values.max())]
        display = cls._of(curves, f"Sustained {name}", rug=rug)
        display.ylabel += f" against {against:.3g}"
        return display.plot(ax, **line_kw)


@shared_docs
class RateRatioDisplay(_CurveDisplay):
    """The rate ratio at each lag.

    {curve_display}
    """

    _points = True

    @classmethod
    @shared_docs
    def from_estimator(
        cls,
        estimator: Any,
        value: float | None = None,
        reference: float | None = None,
        *,
        level: float = 0.95,
        exposure: Any = None,
        group: Any = None,
        ax: Axes | None = None,
        **line_kw: Any,
    ) -> Self:
        """Draw ``rate_ratio(value, reference, by_lag=True)``.

        Parameters
        ----------
        {estimators}
        value, reference : float, default=None
            The two exposures; None takes the upper and the lower quartile in training.
        {level}
        {exposure}
        {group}
        {ax}

        Returns
        -------
        display
            It holds the curves and the artists.
        """
        first, name = _first(estimator, exposure)
        lower, upper, top = first.exposure_quantiles([0.25, 0.75, 0.995], exposure=exposure)
        high = float((upper if upper > lower else top) if value is None else value)
        low = float(lower if reference is None else reference)
        options = dict(level=level, exposure=exposure, group=group)
        curves = _collect(estimator, lambda model: model.rate_ratio(high, low, True, **options))
        display = cls._of(curves, "Lag")
        display.ylabel += f", {name} {high:.3g} against {low:.3g}"
        return display.plot(ax, **line_kw)


@shared_docs
class TermDisplay(_CurveDisplay):
    """A covariate's curve or levels.

    {curve_display}
    """

    @classmethod
    @shared_docs
    def from_estimator(
        cls,
        estimator: Any,
        column: Any,
        *,
        level: float = 0.95,
        simultaneous: bool = False,
        ax: Axes | None = None,
        **line_kw: Any,
    ) -> Self:
        """Draw ``term_effect(column)``. Dates get a date axis.

        Parameters
        ----------
        {estimators}
        column : column name or term
            Which covariate.
        {level}
        {simultaneous}
        {ax}

        Returns
        -------
        display
            It holds the curves and the artists.
        """
        curves = _collect(
            estimator,
            lambda model: model.term_effect(column, level=level, simultaneous=simultaneous),
        )
        return cls._of(curves, literal(getattr(column, "column", column))).plot(ax, **line_kw)
