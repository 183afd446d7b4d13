"""A map of each area's ratio, probability, minimum risk or burden."""

import warnings
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from matplotlib.ticker import PercentFormatter

from .._common.aliases import Array, Label, RowValues, TableLike
from .._common.arguments import check_level
from .._common.docstrings import shared_docs
from .._common.warn import warn
from .._estimators import PooledEstimator, SmallAreaModel
from .._frame.table import listing, match_labels
from .._maps import Shapes, best_naming, read_shapes
from .._results.fitted import ModifierChoice, Reference, Within
from .._results.reporting import ColumnLabels, Naming
from ..exceptions import ExtrapolationWarning
from . import _style
from ._models import amount
from ._shown_effect import ShownEffect
from ._style import literal, number, sentence, wrap
from ._ticks import ratio_ticks

_SHOWN = ("ratio", "probability", "minimum", "burden")
_HEIGHT = 3.6  # inches: a panel, with its colour scale and its key below it
_HATCH, _UNKNOWN_COLOR = "/////", "0.85"
_HATCH_COLOR = (0.0, 0.0, 0.0, 0.45)  # darkens any colour, where a grey would match some
_VEIL = (1.0, 1.0, 1.0, 0.7)  # a white through which an area's colour still shows
_OUTLINED = 300  # with more areas than this, their outlines would hide their colours


class _Layer(NamedTuple):
    """The arguments of the display that depend on what it shows."""

    values: pd.Series
    weak: pd.Series
    label: str
    weak_label: str
    centre: float | None
    scale: Literal["linear", "log", "percent"]


class MapDisplay:
    """A map of a value for each area, which is hatched where the evidence is weak.

    Parameters
    ----------
    values : Series
        By area. An area of ``shapes`` without a value is grey.
    shapes : GeoJSON, its file, or anything with ``__geo_interface__``
        The boundaries. Whichever of their properties matches the areas names them.
    weak : Series of bool, default=None
        By area, whether to hatch it.
    unobserved : Series of bool, default=None
        By area, whether its value rests only on the others. Such an area is pale.
    label, weak_label : str
        What the colours and the hatching mean.
    centre : float, default=None
        The value from which colours run to red and to blue. None takes one run of colours.
    scale : {"linear", "log", "percent"}, default="linear"
        That of the colours.

    Attributes
    ----------
    ax_ : Axes
        The axes.
    figure_ : Figure
        Their figure.
    areas_, hatching_ : PatchCollection
        The coloured areas, and the hatching over the weak ones.
    colorbar_ : Colorbar
        The colour scale.
    """

    def __init__(
        self,
        values: pd.Series,
        shapes: Any,
        *,
        weak: pd.Series | None = None,
        unobserved: pd.Series | None = None,
        label: str = "",
        weak_label: str = "Weak evidence",
        centre: float | None = None,
        scale: Literal["linear", "log", "percent"] = "linear",
    ) -> None:
        self.values = values
        self.shapes = shapes
        self.weak = weak
        self.unobserved = unobserved
        self.label = label
        self.weak_label = weak_label
        self.centre = centre
        self.scale = scale

    @classmethod
    @shared_docs
    def from_estimator(
        cls,
        estimator: PooledEstimator,
        shapes: Any,
        value: float | None = None,
        reference: Reference | None = None,
        *,
        show: Literal["ratio", "probability", "minimum", "burden"] = "ratio",
        threshold: float | Literal["pooled"] = "pooled",
        X: TableLike | None = None,
        y: RowValues | None = None,
        within: Within | None = None,
        level: float = 0.95,
        group: Label | None = None,
        modifier: ModifierChoice = None,
        labels: ColumnLabels = None,
        ax: Axes | None = None,
    ) -> Self:
        """Draw a result of each area, and hatch those whose interval leaves its side in doubt.

        Parameters
        ----------
        estimator : SmallAreaModel or TwoStageModel
            A fitted model.
        shapes : GeoJSON, its file, or anything with ``__geo_interface__``
            The boundaries.
        value : float, default=None
            The exposure of interest; None takes the summary's.
        reference : float or "minimum", default=None
            The exposure to compare with; "minimum" is each area's own. None takes the summary's.
        show : {"ratio", "probability", "minimum", "burden"}, default="ratio"
            The `rate_ratio`, its `exceedance` of ``threshold``, the `minimum_risk`, or the
            `attributable` fraction. A minimum is compared with the pooled one, and a burden with
            zero.
        threshold : float or "pooled", default="pooled"
            The ratio with which each area's is compared.
        X, y : default=None
            For a burden, the rows and their outcome.
        within : (float, float), default=None
            For a minimum or a burden, as in its method.
        {level}
        group : label, default=None
            For a term with ``by``, which level; it must be given.
        {modifier}
        {labels}
        ax : Axes, default=None
            Where to draw; None makes a figure.

        Returns
        -------
        MapDisplay
            It holds the values and the artists.
        """
        if show not in _SHOWN:
            raise ValueError(f"show must be one of {listing(_SHOWN)}; got {show!r}.")
        if np.asarray(value).ndim:
            raise ValueError("A map shows one comparison. Give a single value.")
        shown, naming = ShownEffect.of(estimator, None, group, modifier), Naming(labels)
        shown.at(None)  # refuses a term with ``by`` and no level
        shapes, level = read_shapes(shapes), check_level(level)
        if reference is None and show != "minimum":
            reference = shown.usual_comparison().reference

        if show == "minimum":
            layer = _minimum(shown, within, level, naming)
        elif show == "burden":
            layer = _burden(shown, X, y, reference, within, level, naming)
        else:
            value = shown.usual_comparison().value if value is None else value
            layer = _ratio(shown, value, reference, threshold, level, naming, show == "probability")
        unobserved = None
        if isinstance(estimator, SmallAreaModel):
            unobserved = pd.Series(estimator._study.n_rows == 0, estimator.sites_)
        return cls(shapes=shapes, unobserved=unobserved, **layer._asdict()).plot(ax)

    def plot(self, ax: Axes | None = None, **patch_kw: Any) -> Self:
        """Draw the map.

        Parameters
        ----------
        ax : Axes, default=None
            Where to draw; None makes a figure.
        **patch_kw
            Passed to matplotlib for the areas, such as ``cmap``.

        Returns
        -------
        self
            With the artists.
        """
        shapes = read_shapes(self.shapes)
        paths = [_path(shapes.polygons(place)) for place in range(len(shapes.geometries))]
        rows = self._rows(shapes)
        values = np.append(self.values.to_numpy(float), np.nan)[rows]
        is_weak, is_pale = self._flags(self.weak)[rows], self._flags(self.unobserved)[rows]

        def collection(chosen: Array, **style: Any) -> PatchCollection:
            patches = [PathPatch(paths[place]) for place in np.flatnonzero(chosen)]
            self.ax_.add_collection(artist := PatchCollection(patches, **style))
            return artist

        (ax,) = _style.panels(ax, 1, height=_HEIGHT)
        self.ax_, self.figure_, known = ax, ax.figure, np.isfinite(values)
        style: dict[str, Any] = {
            "cmap": "YlOrRd" if self.centre is None else "RdBu_r",
            "norm": self._norm(values[known]),
        }
        style |= {"edgecolor": "0.35" if len(paths) <= _OUTLINED else "face", "linewidth": 0.2}
        self.areas_ = collection(known, array=values[known], **(style | patch_kw))
        hatching: dict[str, Any] = {"facecolor": "none", "edgecolor": _HATCH_COLOR}
        hatching |= {"hatch": _HATCH, "linewidth": 0}
        self.hatching_ = collection(is_weak, **hatching)
        collection(is_pale, facecolor=_VEIL, linewidth=0, antialiased=False)
        collection(~known, facecolor=_UNKNOWN_COLOR, edgecolor="white", linewidth=0.2)
        ax.set_axis_off()
        ax.margins(0.01)
        ax.autoscale_view()
        ax.set_aspect(_aspect(ax.dataLim.get_points()), adjustable="datalim")

        key = []
        if is_weak.any():
            key.append(
                Patch(label=wrap(literal(self.weak_label), 2 * _style.LABEL_LETTERS), **hatching)
            )
        if is_pale.any():
            pale: dict[str, Any] = {"facecolor": self.areas_.cmap(0.8), "alpha": 1 - _VEIL[3]}
            key.append(Patch(label="Pale: no data, so predicted from other areas", **pale))
        if not known.all():
            key.append(Patch(label="No estimate", facecolor=_UNKNOWN_COLOR))
        if key:
            ax.legend(
                handles=key,
                loc="lower center",
                bbox_to_anchor=(0.5, 1),
                frameon=False,
                fontsize="x-small",
            )
        self._draw_scale()
        return self

    def _flags(self, flags: pd.Series | None) -> Array:
        """Return a flag for each value, and last, one for the shapes without a value."""
        flags = pd.Series(False) if flags is None else flags
        return np.append(flags.reindex(self.values.index, fill_value=False), False)

    def _rows(self, shapes: Shapes) -> Array:
        """Return each shape's position among the values, or -1."""
        areas = list(map(str, self.values.index))
        names = best_naming(shapes.namings, areas, str(self.values.index.name))
        distinct = list(dict.fromkeys(names))
        places = match_labels(areas, distinct)
        if absent := [area for area, place in zip(areas, places, strict=True) if place is None]:
            message = f"The shapes lack {listing(absent)}. They have {listing(distinct, 3)}."
            if len(absent) == len(areas):
                raise ValueError(f"{message} Give them a property with the areas' names.")
            warn(message)
        found = {distinct[place]: row for row, place in enumerate(places) if place is not None}
        return np.array([found.get(name, -1) for name in names])

    def _norm(self, values: Array) -> Normalize:
        """Return a scale that spans the values, and reaches as far on both sides of a centre."""
        if self.centre is None:
            return LogNorm() if self.scale == "log" else Normalize()
        if self.scale == "log":
            reach = np.exp(np.abs(np.log(values / self.centre)).max(initial=0.01))
            return LogNorm(self.centre / reach, self.centre * reach)
        if self.scale == "percent" and self.centre == 0.5:  # a probability
            return Normalize(0, 1)
        reach = np.abs(values - self.centre).max() or 1.0
        return Normalize(self.centre - reach, self.centre + reach)

    def _draw_scale(self) -> None:
        bar = self.figure_.colorbar(
            self.areas_, ax=self.ax_, location="bottom", fraction=0.05, pad=0.02, aspect=25
        )
        bar.set_label(wrap(literal(self.label), _style.LABEL_LETTERS + 12))
        if self.scale == "log":
            ratio_ticks(bar.ax.xaxis)
        elif self.scale == "percent":
            bar.ax.xaxis.set_major_formatter(PercentFormatter(1))
        self.colorbar_ = bar


def _path(polygons: list[list[Array]]) -> Path:
    """Return one path of all rings. A hole shows only if it runs against its outer ring."""
    rings = []
    for polygon in polygons:
        for is_hole, ring in enumerate(polygon):
            x, y = (ring - ring[0]).T
            is_clockwise = x[:-1] @ y[1:] < x[1:] @ y[:-1]
            rings.append(Path(ring if is_clockwise == bool(is_hole) else ring[::-1], closed=True))
    return Path.make_compound_path(*rings)


def _aspect(corners: Array) -> float:
    """A degree of longitude is shorter than one of latitude. Other coordinates are alike."""
    if (np.abs(corners) <= (180, 90)).all() and np.ptp(corners, axis=0).all():
        return float(1 / np.cos(np.radians(corners[:, 1].mean())))
    return 1.0


def _by_site(shown: ShownEffect, frame: pd.DataFrame) -> pd.DataFrame:
    return frame.set_axis(pd.Index(shown.estimator.sites_, name=shown.answers.column))


def _holds(frame: pd.DataFrame, value: float) -> pd.Series:
    return (frame["lower"] <= value) & (value <= frame["upper"])


def _in_doubt(limit: str, level: float) -> str:
    return f"Not clearly above or below {limit} ({100 * level:g}%)"


def _against(shown: ShownEffect, reference: Reference | None, naming: Naming) -> str:
    if isinstance(reference, str | pd.DataFrame):
        return "the minimum risk"
    return _exposure(shown, float(np.asarray(reference)), naming)


def _exposure(shown: ShownEffect, value: float, naming: Naming) -> str:
    if shown.in_percentiles:
        return f"percentile {number(value)}"
    return amount(naming, shown.name, value)


def _ratio(
    shown: ShownEffect,
    value: float,
    reference: Reference | None,
    threshold: float | Literal["pooled"],
    level: float,
    naming: Naming,
    as_probability: bool,
) -> _Layer:
    estimator, asked = shown.estimator, {"value": value, "reference": reference, **shown.arguments}
    if as_probability and not isinstance(estimator, SmallAreaModel):
        raise ValueError('show="probability" needs a SmallAreaModel. Use show="ratio".')
    pooled = estimator.rate_ratio(**asked)
    measure = str(pooled.columns.name)
    centre = pooled["estimate"].iloc[0] if isinstance(threshold, str) else threshold
    limit = f"the pooled {number(centre)}" if isinstance(threshold, str) else number(centre)
    compared = (
        f"{naming.name(shown.name)} {_exposure(shown, value, naming)} against "
        f"{_against(shown, reference, naming)}"
    )
    weak_label = _in_doubt(limit, level)

    # The pooled ratio has warned of an extrapolation. Smoothing is what fills in an area's range.
    with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
        if isinstance(estimator, SmallAreaModel):  # which knows the error that all areas share
            frame = estimator.exceedance(
                value, reference, threshold, group=shown.group, modifier=shown.modifier
            )
            above = _by_site(shown, frame)["probability"]
            weak = (above - 0.5).abs() < level / 2
            if as_probability:
                label = f"Probability of a {measure} above {limit},\n{compared}"
                return _Layer(above, weak, label, weak_label, 0.5, "percent")
        ratios = _by_site(shown, estimator.rate_ratio(**asked, level=level, site=estimator.sites_))
    if not isinstance(estimator, SmallAreaModel):
        weak = _holds(ratios, centre)
    scale: Literal["log", "linear"] = "log" if _style.null_value(measure) else "linear"
    label = f"{sentence(measure)},\n{compared}"
    return _Layer(ratios["estimate"], weak, label, weak_label, centre, scale)


def _minimum(shown: ShownEffect, within: Within | None, level: float, naming: Naming) -> _Layer:
    estimator, asked = shown.estimator, {"within": within, "level": level, **shown.arguments}
    pooled = estimator.minimum_risk(**asked)["estimate"].iloc[0]
    own = _by_site(shown, estimator.minimum_risk(**asked, site=estimator.sites_))
    unit = (
        f"percentile of {naming.name(shown.name)}"
        if shown.in_percentiles
        else naming.heading(shown.name)
    )
    weak_label = _in_doubt(f"the pooled {_exposure(shown, pooled, naming)}", level)
    label = f"Minimum risk, {unit}"
    return _Layer(own["estimate"], _holds(own, pooled), label, weak_label, pooled, "linear")


def _burden(
    shown: ShownEffect,
    X: TableLike | None,
    y: RowValues | None,
    reference: Reference | None,
    within: Within | None,
    level: float,
    naming: Naming,
) -> _Layer:
    if X is None or y is None:
        raise ValueError('show="burden" needs the rows and their outcome. Pass X= and y=.')
    burden = shown.estimator.attributable(
        X, y, reference, within, level, by=shown.answers.column, group=shown.group
    )
    against = _against(shown, reference, naming)
    label = f"Fraction attributable to {naming.name(shown.name)},\nagainst {against}"
    weak_label = _in_doubt("zero", level)
    return _Layer(burden["fraction"], _holds(burden, 0.0), label, weak_label, None, "percent")
