"""The exposure-lag surface, with slices through it."""

from collections.abc import Sequence
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from .._common.aliases import Array, Label
from .._common.docstrings import shared_docs
from .._estimators import LagEstimator
from .._results.reporting import ColumnLabels, Naming
from . import _models, _style
from ._display import CurveDisplay
from ._models import first_model, is_number, warnings_as_notes
from ._style import RUG_LEVELS, as_ratios, literal, sentence, wrap
from ._ticks import ratio_ticks
from ._types import Curves, PanelAxes, Reference, ResultOptions, WhichExposure

_USUAL_EXPOSURES = (0.005, 0.995)  # the quantiles whose effects set the ends of the colour scale
_LEAST_REACH = 1e-9  # of that scale, which a flat surface would leave without a width
_SLICE_SHARES = (0, 0.09, 0.45)  # of the window, rounded up: lags 0, 2 and 10 of 21
_ONE_SURFACE_COLUMNS = 5  # of a result: the value, the lag, the estimate and its two limits
_NEAR_SHARE = 0.01  # of the usual range; a slice this near the reference would be flat


class SurfaceDisplay:
    """The rate ratio of each exposure at each lag, beside slices along lag and along exposure.

    Make one with `from_estimator`.

    Parameters
    ----------
    surface : DataFrame
        The result of ``exposure_lag_surface``, for one level. Its logarithms are drawn as ratios.
    by_lag, by_exposure : dict of DataFrame
        The slices, by label.
    name : str
        The exposure's name.
    lag_label : str, default="Lag"
        The label of the lag axis.
    reference_name : str, default=""
        What the surface's reference is, such as "median".
    rug : array-like, default=None
        Exposures to mark along their axis.
    notes : list of str, default=()
        Remarks to write above the surface.

    Attributes
    ----------
    ax_ : ndarray of Axes
        The surface, the slices along lag, and those along exposure.
    figure_ : Figure
        Their figure.
    mesh_ : QuadMesh
        The surface.
    colorbar_ : Colorbar
        Its scale.
    lines_ : list of Line2D
        The slices.
    """

    def __init__(
        self,
        surface: pd.DataFrame,
        by_lag: Curves,
        by_exposure: Curves,
        *,
        name: str,
        lag_label: str = "Lag",
        reference_name: str = "",
        rug: ArrayLike | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        self.surface = surface
        self.by_lag = by_lag
        self.by_exposure = by_exposure
        self.name = name
        self.lag_label = lag_label
        self.reference_name = reference_name
        self.rug = rug
        self.notes = notes

    def plot(self, ax: PanelAxes | None = None, *, n_columns: int = 3) -> Self:
        """Draw the surface and its slices.

        Parameters
        ----------
        ax : Axes or three Axes, default=None
            Where to draw; one takes the surface alone, and None makes a figure.
        n_columns : int, default=3
            Panels in a row of a new figure.

        Returns
        -------
        self
            With the artists.
        """
        surface_alone = ax is not None and np.array(ax).size == 1
        axes = _style.panels(ax, 1 if surface_alone else 3, n_columns)
        self.ax_, self.figure_ = np.array(axes), axes[0].figure
        surface = as_ratios(self.surface)
        self._draw_surface(axes[0], surface)
        self.lines_: list[Line2D] = []
        if surface_alone:
            return self
        _, lag_axes, exposure_axes = axes
        by_lag = {label: as_ratios(curve) for label, curve in self.by_lag.items()}
        self.lines_ += CurveDisplay._of(by_lag, self.lag_label).plot(lag_axes).lines_
        by_exposure = CurveDisplay._of(
            {label: as_ratios(curve) for label, curve in self.by_exposure.items()},
            self.name,
            rug=self.rug,
            reference=surface.attrs.get("reference"),
            reference_name=self.reference_name,
        )
        self.lines_ += by_exposure.plot(exposure_axes).lines_
        return self

    def _draw_surface(self, ax: Axes, surface: pd.DataFrame) -> None:
        table = surface.pivot(index="lag", columns="value", values="estimate")
        is_ratio = _style.null_value(surface.columns.name) == 1
        values = table.columns.to_numpy()
        effects = (np.log(table) if is_ratio else table).to_numpy()
        # The colours end at the effects of the usual exposures, which the rarest would wash out.
        ends = (
            values[[0, -1]]
            if self.rug is None
            else np.quantile(np.asarray(self.rug), _USUAL_EXPOSURES)
        )
        first, last = np.searchsorted(values, ends)
        reach = max(np.abs(effects[:, max(first - 1, 0) : last + 1]).max(), _LEAST_REACH)
        edges = np.r_[values[0], (values[1:] + values[:-1]) / 2, values[-1]]
        lags = np.r_[table.index, table.index[-1] + 1] - 0.5
        self.mesh_ = ax.pcolormesh(edges, lags, table, cmap="RdBu_r", rasterized=True)
        self._effects, self._measure = effects, surface.columns.name
        self._draw_colours(reach)
        ax.set(xlabel=wrap(literal(self.name)), ylabel=self.lag_label)
        ticks = np.array(
            MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]).tick_values(*lags[[0, -1]])
        )
        ax.set_yticks(ticks[np.isin(ticks, table.index)])
        ax.spines["left"].set_bounds(*lags[[0, -1]])
        if self.rug is not None:
            _style.draw_rug(ax, self.rug)
        if (reference := surface.attrs.get("reference")) is not None:
            _style.mark_reference(ax, reference, self.reference_name)
        for note in self.notes:
            _style.caption(ax, wrap(literal(note), _style.NARROW_LETTERS))
        _style.make_room(ax, lags)
        rug_room = 0.0 if self.rug is None else 0.04 * np.ptp(ax.get_ylim())
        ax.set_ylim(bottom=lags[0] - rug_room)

    def _draw_colours(self, reach: float) -> None:
        """Let the colours run to ``reach`` either way on the link scale, and draw their key."""
        is_ratio = _style.null_value(self._measure) == 1
        self._reach = reach
        self.mesh_.set_norm(
            LogNorm(np.exp(-reach), np.exp(reach)) if is_ratio else Normalize(-reach, reach)
        )
        # An inset stays beside its own panel, however wide the others in that column are.
        scale = self.ax_[0].inset_axes((1.03, 0, 0.045, 1))
        self.colorbar_ = self.figure_.colorbar(
            self.mesh_,
            scale,
            label=sentence(self._measure),
            extend=_pointed_ends(self._effects, reach),
        )
        self.colorbar_.outline.set_visible(False)
        if is_ratio:
            ratio_ticks(scale.yaxis)

    @classmethod
    @shared_docs
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        *,
        reference: Reference | None = None,
        values: ArrayLike | None = None,
        lags: ArrayLike | None = None,
        level: float = 0.95,
        exposure: WhichExposure = None,
        group: Label | None = None,
        modifier: float | None = None,
        n_columns: int = 3,
        labels: ColumnLabels = None,
        ax: PanelAxes | None = None,
    ) -> Self:
        """Draw ``exposure_lag_surface``.

        Parameters
        ----------
        {estimator}
        reference : float or "minimum", default=None
            The exposure to compare with; None takes the training median.
        values : array-like, default=None
            The exposures at which to slice. None takes the 1st and 99th percentiles, and in
            place of one that is next to the reference, the 10th or the 90th on the far side.
        lags : array-like of int, default=None
            The lags at which to slice; None takes three.
        {level}
        {exposure}
        group : label, default=None
            In a model with ``by``, which level; it must be given.
        {modifier}
        n_columns : int, default=3
            Panels in a row of a new figure.
        {labels}
        ax : Axes or three Axes, default=None
            Where to draw; one takes the surface alone, and None makes a figure.

        Returns
        -------
        display
            It holds the results and the artists.
        """
        model, name = first_model(estimator, exposure)
        naming = Naming(labels)
        options = ResultOptions(level=level, exposure=exposure, group=group)
        terms = model._results().terms_of(exposure)
        modifiers, held = _models.modifier_values(terms, modifier, naming)
        if len(modifiers) != 1:
            raise ValueError(f"A surface is drawn at one value of a modifier; got {modifier!r}.")
        (at,) = modifiers.values()
        surface_at = partial(model.exposure_lag_surface, modifier=at, **options)
        chosen = values is not None or modifier is not None or is_number(reference)
        with warnings_as_notes(chosen) as notes:
            surface = surface_at(None, reference)
            if surface.shape[1] > _ONE_SURFACE_COLUMNS:
                levels = surface.iloc[:, 0].unique().tolist()
                raise ValueError(f"Say which level with group=: {levels}.")
            baseline = surface.attrs["reference"]
            values = _informative(model, exposure, baseline) if values is None else values
            along_lag = surface_at(np.unique(values), baseline)
        if lags is None:
            lags = _telling_lags(surface)
        by_lag = {}
        for value, part in along_lag.astype({"lag": float}).groupby("value"):
            place = _models.percentile_name(model, exposure, value)
            text = _models.amount(naming, name, value)
            label = f"{text} ({place})" if place else f"{naming.name(name)} = {text}"
            by_lag[label] = part.drop(columns="value")
        by_exposure = {
            f"Lag {lag}": part.drop(columns="lag")
            for lag, part in surface_at(None, baseline, lags=lags).groupby("lag")
        }
        return cls(
            surface,
            by_lag,
            by_exposure,
            name=naming.heading(name),
            lag_label=_models.lag_label(estimator),
            reference_name=_models.reference_name(model, exposure, reference, baseline),
            rug=model.exposure_quantiles(RUG_LEVELS, exposure=exposure),
            notes=[*filter(None, ["" if group is None else str(group), *modifiers]), *held, *notes],
        ).plot(ax, n_columns=n_columns)


def share_scale(displays: list[SurfaceDisplay]) -> None:
    """Give drawn surfaces the widest of their colour scales and lag axes, so that they compare."""
    reach = max(display._reach for display in displays)
    limits = np.array([display.ax_[0].get_ylim() for display in displays])
    for display in displays:
        display.ax_[0].set_ylim(limits.min(), limits.max())
        if display._reach < reach:
            display.colorbar_.remove()
            display._draw_colours(reach)


def _pointed_ends(effects: Array, reach: float) -> str:
    """Return matplotlib's word for the ends of a colour scale that some effects go beyond."""
    below, above = effects.min() < -reach, effects.max() > reach
    if below:
        return "both" if above else "min"
    return "max" if above else "neither"


def _telling_lags(surface: pd.DataFrame) -> Array:
    """Return up to three lags, none of them before ``min_lag``, where a slice would be flat."""
    sizes = surface["estimate"].abs()
    estimated = surface.loc[sizes > 1e-9 * sizes.max(), "lag"]  # what is smaller is rounding
    estimated = estimated[estimated >= 0]  # leads are only controls
    first, last = estimated.min() if len(estimated) else 0, surface["lag"].max()
    return np.unique(first + np.ceil((last - first) * np.array(_SLICE_SHARES))).astype(int)


def _informative(model: LagEstimator, exposure: WhichExposure, reference: float) -> list[float]:
    """Return two exposures whose ratios say something, which those at the reference do not."""
    levels = [0, 0.01, 0.1, 0.9, 0.99, 1]
    lowest, low, lower, upper, high, highest = model.exposure_quantiles(levels, exposure=exposure)
    near = _NEAR_SHARE * (high - low)
    pair = [low, high]
    if abs(low - reference) <= near:
        pair = [upper, high]
    elif abs(high - reference) <= near:
        pair = [low, lower]
    return [v for v in pair if v != reference] or [highest if highest != reference else lowest]
