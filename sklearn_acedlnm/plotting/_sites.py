"""Displays of a `TwoStageModel`: the pooled curve among the sites', and a forest plot."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from matplotlib.artist import getp
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike
from scipy import special

from .. import TwoStageModel
from .._arguments import LIMIT_COLUMNS
from .._docstrings import shared_docs
from .._frame.dates import to_dates
from .._pooling.first_stage import at_percentiles, percentiles_of, results_of
from .._pooling.results import sustained_contrast
from .._results.effects import contrasts
from .._results.fitted import levels_of
from .._results.reporting import ColumnLabels, Naming, comparison
from .._typing import Array, Label, Time
from .._warn import warn
from ..exceptions import ExtrapolationWarning
from . import _style
from ._models import amount
from ._style import COLORS, literal, number, sentence, wrap
from ._types import PanelAxes, Reference

_MOST_NAMED = 40  # sites on the axis of a forest plot
_ROW_INCHES, _LETTER_INCHES = 0.17, 0.06  # the height of a site's name, and the width of a letter
_MARGIN_INCHES = 1.6  # of a forest plot's height, for its legend, its pooled row and its axis
_UNNAMED_INCHES = 5.0  # its height where the sites are too many to name
_NAME_LETTERS = 22  # a longer name is shortened
_N_POINTS = 201  # of a curve
_SHOWN = (0.005, 0.995)  # the quantiles between which a curve is drawn
_LOW_AND_HIGH = (0.1, 0.9)  # the quantiles of a modifier at which the effect is shown
_MOST_ROWS = 6  # of panels, one for each level of ``by`` and value of a modifier


class _Stratum(NamedTuple):
    """Which of a term's effects is shown: at one level of ``by``, and one value of its modifier."""

    group: Label | None
    modifier: Time | None


def _require_study(estimator: object) -> None:
    if not isinstance(estimator, TwoStageModel):
        raise ValueError(
            f"This display draws the sites of a TwoStageModel; got a {type(estimator).__name__}. "
            "For one fit, use OverviewDisplay."
        )


def _one_stratum(estimator: TwoStageModel, group: Label | None, modifier: Time | None) -> _Stratum:
    by = estimator._answers().study.common.layout.by
    if by is not None and group is None:
        raise ValueError(f"This panel shows one level of {by.name!r}. Choose it with group=.")
    return _Stratum(group, modifier)


def _strata(
    estimator: TwoStageModel, group: Label | None, modifier: Time | None, naming: Naming
) -> dict[str, _Stratum]:
    """Return, by title, each level and the modifier's low and high value, unless they are given."""
    layout = estimator._answers().study.common.layout
    levels: dict[str, Label | None] = {"": group}
    if layout.by is not None and group is None:
        levels = {f"{naming.name(layout.by.name)} {level}": level for level in layout.by.levels}
    values: dict[str, Time | None] = {"": modifier}
    if layout.modifier is not None and modifier is None:
        variable, seen = layout.modifier.variable, layout.modifier.quantiles
        ends = np.quantile(seen, _LOW_AND_HIGH, method="nearest")
        if ends[0] == ends[1]:  # a rare yes-or-no modifier
            ends = seen[[0, -1]]
        texts = [naming.amount(variable.name, layout.modifier.text(end)) for end in ends]
        titles = [f"{naming.name(variable.name)} {text}" for text in texts]
        values = dict(zip(titles, to_dates(ends) if variable.is_date else ends, strict=True))
    strata = [
        (", ".join(filter(None, (of_level, of_value))), _Stratum(level, value))
        for of_level, level in levels.items()
        for of_value, value in values.items()
    ]
    if len(strata) > _MOST_ROWS:
        warn(f"Only {_MOST_ROWS} of {len(strata)} effects are drawn. Choose others with group=.")
    return dict(strata[:_MOST_ROWS])


class _DefaultComparison(NamedTuple):
    """Two exposures, in the units of the pooled curve."""

    value: float
    reference: float
    reference_name: str


def _usual_comparison(estimator: TwoStageModel, stratum: _Stratum) -> _DefaultComparison:
    """Return the summary's last value, its reference and the reference's name."""
    pooled = estimator._answers().view(None)
    values, reference, name = comparison(pooled, pooled.effect(pooled.terms_of(None), *stratum))
    both = np.array([values[-1], reference])
    if _in_percentiles(estimator):
        both = percentiles_of(both, estimator._answers().quantiles(None))
    return _DefaultComparison(both[0], both[1], name)


def _reference(
    estimator: TwoStageModel, given: Reference | None, stratum: _Stratum
) -> tuple[float, str]:
    """Return one reference for all sites, as the pooled curve settles it, and its name."""
    if given is None:
        usual = _usual_comparison(estimator, stratum)
        return usual.reference, usual.reference_name
    value = estimator.sustained_response(reference=given, **stratum._asdict()).attrs["reference"]
    return value, "minimum risk" if isinstance(given, str | pd.DataFrame) else ""


def _in_percentiles(estimator: TwoStageModel) -> bool:
    return estimator._answers().study.common.scale.percentile


class SiteCurvesDisplay:
    """The pooled cumulative curve with its interval, over each site's BLUP.

    Make one with `from_estimator`.

    Parameters
    ----------
    pooled : DataFrame
        Columns ``value``, ``estimate``, ``lower`` and ``upper``.
    sites : dict of DataFrame
        The same for each site.
    xlabel : str
        The label of the x axis.
    reference_name : str, default=""
        What the reference in ``pooled.attrs`` is.

    Attributes
    ----------
    ax_ : Axes
        The axes.
    figure_ : Figure
        Their figure.
    line_, interval_ : Artist
        The pooled estimate and its interval.
    site_lines_ : dict of Line2D
        Each site's curve.
    """

    def __init__(
        self,
        pooled: pd.DataFrame,
        sites: dict[Label, pd.DataFrame],
        *,
        xlabel: str,
        reference_name: str = "",
    ) -> None:
        self.pooled = pooled
        self.sites = sites
        self.xlabel = xlabel
        self.reference_name = reference_name

    @classmethod
    @shared_docs
    def from_estimator(
        cls,
        estimator: TwoStageModel,
        *,
        reference: Reference | None = None,
        level: float = 0.95,
        group: Label | None = None,
        modifier: Time | None = None,
        labels: ColumnLabels = None,
        ax: Axes | None = None,
    ) -> Self:
        """Draw each curve over the central 99% of its own exposures.

        Parameters
        ----------
        estimator : TwoStageModel
            A fitted model.
        reference : float or "minimum", default=None
            The reference of every curve; "minimum" is the pooled one. None takes the summary's.
        {level}
        group : label, default=None
            For a term with ``by``, which level; it must be given.
        {modifier}
        {labels}
        ax : Axes, default=None
            Where to draw; None makes a figure.

        Returns
        -------
        SiteCurvesDisplay
            It holds the curves and the artists.
        """
        _require_study(estimator)
        stratum = _one_stratum(estimator, group, modifier)
        reference, name = _reference(estimator, reference, stratum)
        percentile = _in_percentiles(estimator)

        def curve(site: Label) -> pd.DataFrame:
            whose = {"site": site, **stratum._asdict()}
            covered = estimator.sustained_response(**whose)["value"]
            ends = (
                100 * np.array(_SHOWN)
                if percentile
                else estimator.exposure_quantiles(_SHOWN, site=site)
            )
            low, high = np.clip(ends, covered.min(), covered.max())
            grid = np.linspace(low, high, _N_POINTS)
            return _style.as_ratios(estimator.sustained_response(grid, reference, level, **whose))

        pooled = curve(None)
        # A site may never reach the common reference, which its curve then shows.
        with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
            sites = {site: curve(site) for site in estimator.sites_}
        naming, exposure = Naming(labels), estimator._answers().exposure_name
        xlabel = (
            f"Percentile of {naming.name(exposure)}" if percentile else naming.heading(exposure)
        )
        return cls(pooled, sites, xlabel=literal(xlabel), reference_name=name).plot(ax)

    def plot(self, ax: Axes | None = None) -> Self:
        """Draw the curves.

        Parameters
        ----------
        ax : Axes, default=None
            Where to draw; None makes a figure.

        Returns
        -------
        self
            With the artists.
        """
        (ax,) = _style.panels(ax, 1)
        pooled = self.pooled
        self.ax_, self.figure_ = ax, ax.figure
        _style.effect_axis(ax, pooled.columns.name)
        # The more sites there are, the fainter is each.
        faint: dict[str, Any] = {
            "color": "0.4",
            "lw": 0.6,
            "alpha": np.clip(3 / len(self.sites) ** 0.5, 0.1, 0.7),
        }
        self.site_lines_ = {
            site: ax.plot(curve["value"], curve["estimate"], **faint)[0]
            for site, curve in self.sites.items()
        }
        self.interval_ = ax.fill_between(
            pooled["value"],
            pooled["lower"],
            pooled["upper"],
            color=COLORS[0],
            alpha=0.3,
            lw=0,
            zorder=3,
        )
        (self.line_,) = ax.plot(
            pooled["value"], pooled["estimate"], color=COLORS[0], lw=2, label="Pooled", zorder=4
        )
        ax.plot([], [], color="0.4", lw=0.6, label="Sites (BLUP)")
        ax.margins(x=0.01)
        if "reference" in pooled.attrs:
            _style.mark_reference(ax, pooled.attrs["reference"], self.reference_name)
        ax.set(xlabel=wrap(self.xlabel), ylabel=sentence(pooled.columns.name))
        _style.legend(ax)
        heights = [curve["estimate"] for curve in self.sites.values()]
        _style.make_room(ax, np.concatenate([pooled["lower"], pooled["upper"], *heights]))
        return self


class ForestDisplay:
    """One rate ratio at each site, alone and as its BLUP, above the pooled one.

    Make one with `from_estimator`. Beyond 40 sites, their names are left out.

    Parameters
    ----------
    blups, separate : DataFrame
        Columns ``estimate``, ``lower`` and ``upper``, with the sites as index.
    pooled : Series
        The same three numbers.
    xlabel : str
        The label of the x axis.

    Attributes
    ----------
    ax_ : Axes
        The axes.
    figure_ : Figure
        Their figure.
    lines_, intervals_ : list of Artist
        The estimates and intervals of the separate fits, the BLUPs and the pooled effect.
    """

    def __init__(
        self, blups: pd.DataFrame, separate: pd.DataFrame, pooled: pd.Series, *, xlabel: str
    ) -> None:
        self.blups = blups
        self.separate = separate
        self.pooled = pooled
        self.xlabel = xlabel

    @classmethod
    @shared_docs
    def from_estimator(
        cls,
        estimator: TwoStageModel,
        value: float | None = None,
        reference: Reference | None = None,
        *,
        per: float | None = None,
        level: float = 0.95,
        group: Label | None = None,
        modifier: Time | None = None,
        labels: ColumnLabels = None,
        ax: Axes | None = None,
    ) -> Self:
        """Draw the sites in the order of their BLUPs.

        A site alone is its own fit, or for chosen bases the estimate that is pooled. It is left out
        if the site's exposure never reached the two values.

        Parameters
        ----------
        estimator : TwoStageModel
            A fitted model.
        value : float, default=None
            The exposure of interest; None takes the summary's.
        reference : float or "minimum", default=None
            The reference at every site; "minimum" is the pooled one. None takes the summary's.
        per : float, default=None
            Instead of ``value``, a rise from ``reference``, or else from each site's median.
        {level}
        group : label, default=None
            For a term with ``by``, which level; it must be given.
        {modifier}
        {labels}
        ax : Axes, default=None
            Where to draw; None makes a figure.

        Returns
        -------
        ForestDisplay
            It holds the ratios and the artists.
        """
        if np.asarray(value).ndim or np.asarray(per).ndim:
            raise ValueError("A forest plot shows one comparison. Give a single value.")
        _require_study(estimator)
        stratum = _one_stratum(estimator, group, modifier)
        baseline = None  # a rise is from each site's median, unless a reference is given
        if per is None or reference is not None:
            baseline, _ = _reference(estimator, reference, stratum)
        if per is None and value is None:
            value = _usual_comparison(estimator, stratum).value
        asked = {"value": value, "reference": baseline, "per": per, "level": level}
        asked |= stratum._asdict()
        pooled, sites = estimator.rate_ratio(**asked), estimator.sites_
        with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
            blups = estimator.rate_ratio(**asked, site=sites).set_axis(sites)
            references = blups.attrs["reference"]
            if not isinstance(references, dict):
                references = dict.fromkeys(sites, references)
            own = [
                _own_ratio(estimator, site, stratum, blups.iloc[k], references[site], level)
                for k, site in enumerate(sites)
            ]
        separate = pd.DataFrame(own, sites, ["estimate", "lower", "upper"])
        naming, name = Naming(labels), estimator._answers().exposure_name
        if value is None or baseline is None:
            assert per is not None
            comparison = f"per {amount(naming, name, per)} of {naming.name(name)}"
        elif _in_percentiles(estimator):
            comparison = f"percentile {number(value)} against {number(baseline)}"
        else:
            both = amount(naming, name, value), amount(naming, name, baseline)
            comparison = f"{naming.name(name)} {' against '.join(both)}"
        xlabel = f"{sentence(pooled.columns.name)},\n{literal(comparison)}"
        return cls(blups, separate, pooled.iloc[0], xlabel=xlabel).plot(ax)

    def plot(self, ax: Axes | None = None) -> Self:
        """Draw the ratios.

        Parameters
        ----------
        ax : Axes, default=None
            Where to draw; None makes a figure.

        Returns
        -------
        self
            With the artists.
        """
        blups, n_sites = self.blups.sort_values("estimate", ascending=False), len(self.blups)
        (ax,) = _style.panels(ax, 1, height=_height(n_sites))
        named = n_sites <= _MOST_NAMED
        self.ax_, self.figure_ = ax, ax.figure
        self.lines_: list[Line2D] = []
        self.intervals_: list[LineCollection] = []
        _style.effect_axis(ax, blups.columns.name, "x")
        rows = np.arange(n_sites)
        size = 3.5 if named else 1.2  # of the markers
        gap = max(n_sites / _MOST_NAMED, 1)  # the rows that one line of text takes
        last = n_sites - 1 + 1.5 * gap  # the row of the pooled effect
        ax.axvspan(self.pooled["lower"], self.pooled["upper"], color=COLORS[0], alpha=0.1, lw=0)
        own = self.separate.reindex(blups.index)
        self._points(rows - 0.2, own, size, color="0.55", mfc="white", label="Site alone")
        self._points(rows + 0.2, blups, size, color=COLORS[0], label="BLUP")
        self._points([last], self.pooled.to_frame().T, 6, color="black", marker="D")
        names = [literal(_shortened(site)) for site in blups.index] if named else []
        ax.set_yticks([*rows[: len(names)], last], [*names, "Pooled"], fontsize="small")
        ax.tick_params("y", length=0)
        ax.set(xlabel=wrap(self.xlabel), ylabel="" if named else f"{n_sites} sites")
        if n_missing := own["estimate"].isna().sum():
            _style.caption(ax, f"Out of range at {n_missing} of {n_sites} sites")
        inches = 0.5 if n_missing else 0.3  # left free at the top, for the legend and a caption
        ax.set_ylim(last + gap, -0.5 - (last + gap) * inches / (_height(n_sites) - 1))
        if n_missing < n_sites:  # the widest intervals of sites alone may run off the axis
            low = min(own["lower"].quantile(0.2), own["estimate"].min(), blups["lower"].min())
            high = max(own["upper"].quantile(0.8), own["estimate"].max(), blups["upper"].max())
            ends = [
                low,
                high,
                *self.pooled[["lower", "upper"]],
                _style.null_value(blups.columns.name),
            ]
            ax.dataLim.intervalx = (min(ends), max(ends))
            ax.autoscale_view(scaley=False)
        _style.legend(ax)
        _style.make_room(ax)
        return self

    def _points(self, rows: ArrayLike, part: pd.DataFrame, size: float, **style: Any) -> None:
        estimate, lower, upper = part[["estimate", "lower", "upper"]].to_numpy(float).T
        style = {"marker": "o", "markersize": size, "linestyle": "none", "zorder": 3, **style}
        self.lines_ += self.ax_.plot(estimate, rows, markeredgewidth=size / 5, **style)
        self.intervals_.append(self.ax_.hlines(rows, lower, upper, style["color"], lw=size / 3.5))


def _height(n_sites: int) -> float:
    """Return the height of a forest plot, in inches."""
    if n_sites > _MOST_NAMED:
        return _UNNAMED_INCHES
    return max(_MARGIN_INCHES + _ROW_INCHES * n_sites, _style.PANEL_HEIGHT)


def _shortened(site: Label) -> str:
    text, half = str(site), _NAME_LETTERS // 2
    cut = f"{text[:half]}\N{HORIZONTAL ELLIPSIS}{text[1 - half :]}"
    return text if len(text) <= _NAME_LETTERS else cut


def _own_ratio(
    estimator: TwoStageModel,
    site: Label,
    stratum: _Stratum,
    blup: pd.Series,
    reference: float,
    level: float,
) -> Array:
    """Return the limits of the site's ratio with no pooling; NaN beyond its exposures or levels."""
    answers, value = estimator._answers(), blup["value"]
    study, view = answers.study, answers.view(site)
    if _in_percentiles(estimator):
        value = blup["exposure"]
        reference = float(at_percentiles(np.array(reference), answers.quantiles(site)))
    effect = view.effect(view.terms_of(None), *stratum)
    low, high = effect.quantiles[[0, -1]]
    if not (low <= value <= high and low <= reference <= high):
        return np.full(3, np.nan)

    if study.effect.first_stage is None:
        own = results_of(answers.estimators[site])
        by = levels_of(own.terms_of(study.exposure))
        if by is not None and effect.label not in by.levels:
            return np.full(3, np.nan)
        asked = {"level": level, "exposure": study.exposure, **stratum._asdict()}
        return contrasts.rate_ratio(own, value, reference, **asked)[LIMIT_COLUMNS].to_numpy()[0]
    contrast = sustained_contrast(view, effect, value, reference)
    estimate, error = study.effect.alone(study.sites.index(site), contrast)
    return view.fit.family.effect(
        estimate + special.ndtri((1 + level) / 2) * error * np.r_[0, -1, 1]
    )


class SitesDisplay:
    """The figure of a two-stage analysis: a `SiteCurvesDisplay` beside a `ForestDisplay`.

    Make one with `from_estimator`. A term with ``by`` has such a row for each level, and one with a
    modifier has a row at its 10th and its 90th percentile. The rows share their scales.

    Parameters
    ----------
    curves : SiteCurvesDisplay
        The left panel.
    forest : ForestDisplay
        The right panel.
    further : list of (SiteCurvesDisplay, ForestDisplay), default=()
        Any further rows.

    Attributes
    ----------
    ax_ : ndarray of Axes
        The axes, row after row.
    figure_ : Figure
        Their figure.
    """

    def __init__(
        self,
        curves: SiteCurvesDisplay,
        forest: ForestDisplay,
        further: Sequence[tuple[SiteCurvesDisplay, ForestDisplay]] = (),
    ) -> None:
        self.curves = curves
        self.forest = forest
        self.further = further
        self.ax_ = np.array([panel.ax_ for row in [(curves, forest), *further] for panel in row])
        self.figure_ = curves.figure_

    @classmethod
    @shared_docs
    def from_estimator(
        cls,
        estimator: TwoStageModel,
        value: float | None = None,
        reference: Reference | None = None,
        *,
        per: float | None = None,
        level: float = 0.95,
        group: Label | None = None,
        modifier: Time | None = None,
        labels: ColumnLabels = None,
        ax: PanelAxes | None = None,
    ) -> Self:
        """Draw the panels.

        Parameters
        ----------
        estimator : TwoStageModel
            A fitted model.
        value, reference, per
            The comparison, as in `ForestDisplay.from_estimator`. The curves share its reference.
            What is not given is settled by the first row.
        {level}
        group : label, default=None
            For a term with ``by``, draw only this level.
        modifier : float or date, default=None
            For a term with a modifier, draw only this value.
        {labels}
        ax : two Axes for each row, default=None
            Where to draw; None makes a figure.

        Returns
        -------
        SitesDisplay
            It holds the displays.
        """
        _require_study(estimator)
        sites, strata = (
            estimator._answers().study.sites,
            _strata(estimator, group, modifier, Naming(labels)),
        )
        axes = _style.panels(ax, 2 * len(strata), 2, height=_height(len(sites)))
        lefts, rights = axes[::2], axes[1::2]
        if ax is None:  # make room for the names, and keep the curves from stretching with them
            if len(sites) <= _MOST_NAMED:
                figure, letters = axes[0].figure.figure, max(len(_shortened(s)) for s in sites)
                figure.set_figwidth(figure.get_figwidth() + _LETTER_INCHES * letters)
            if _height(len(sites)) > _style.PANEL_WIDTH:
                for left in lefts:
                    left.set(box_aspect=1, anchor="N")

        of_curves = reference
        if len(strata) > 1:  # rows that are compared must make the same comparison
            usual = _usual_comparison(estimator, next(iter(strata.values())))
            if per is None and value is None:
                value = usual.value
            if reference is None:
                of_curves, reference = usual.reference, usual.reference if per is None else None
        rows = []
        for (title, stratum), left, right in zip(strata.items(), lefts, rights, strict=True):
            shared: dict[str, Any] = {"level": level, "labels": labels, **stratum._asdict()}
            curves = SiteCurvesDisplay.from_estimator(
                estimator, reference=of_curves, ax=left, **shared
            )
            forest = ForestDisplay.from_estimator(
                estimator, value, reference, per=per, ax=right, **shared
            )
            left.set_title(literal(title), fontsize="medium")
            rows.append((curves, forest))
        for panels, name in ((lefts, "xlim"), (lefts, "ylim"), (rights, "xlim")):
            ends = np.array([getp(panel, name) for panel in panels])
            for panel in panels:
                panel.set(**{name: (ends.min(), ends.max())})
        return cls(*rows[0], rows[1:])
