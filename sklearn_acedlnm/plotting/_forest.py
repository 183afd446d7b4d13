"""The forest plot of a study: one rate ratio at each site."""

import warnings
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike
from scipy import special

from .._common.aliases import Array, Label, Time
from .._common.arguments import LIMIT_COLUMNS
from .._common.docstrings import shared_docs
from .._estimators import PooledEstimator
from .._pooling import TwoStageStudy
from .._pooling.first_stage import at_percentiles, results_of
from .._pooling.results import sustained_contrast
from .._results.effects import contrasts
from .._results.fitted import levels_of
from .._results.reporting import ColumnLabels, Naming
from .._terms import Ace
from ..exceptions import ExtrapolationWarning
from . import _style
from ._models import amount
from ._shown_effect import MANY_SITES, ShownEffect
from ._style import COLORS, literal, number, sentence, wrap
from ._types import Reference, WhichExposure

MOST_NAMED_SITES = 40  # on the axis
_MOST_SITES = 1000  # that are drawn unasked: more than a printed panel has room for
_ROW_INCHES = 0.17  # the height of a site's name
_MARGIN_INCHES = 1.6  # of the plot's height, for its legend, its pooled row and its axis
_UNNAMED_INCHES = 5.0  # its height where the sites are too many to name
_NAME_LETTERS = 22  # a longer name is shortened


class ForestDisplay:
    """One rate ratio at each site, alone and as its BLUP, above the pooled one.

    Make one with `from_estimator`. Beyond 40 sites, their names are left out.

    Parameters
    ----------
    blups, separate : DataFrame
        Columns ``estimate``, ``lower`` and ``upper``, with the sites as index. ``separate`` may
        have no rows.
    pooled : Series
        The same three numbers.
    xlabel : str
        The label of the x axis.
    note : str, default=""
        Which sites these are, if not all. It is written along the y axis.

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
        self,
        blups: pd.DataFrame,
        separate: pd.DataFrame,
        pooled: pd.Series,
        *,
        xlabel: str,
        note: str = "",
    ) -> None:
        self.blups = blups
        self.separate = separate
        self.pooled = pooled
        self.xlabel = xlabel
        self.note = note

    @classmethod
    @shared_docs
    def from_estimator(
        cls,
        estimator: PooledEstimator,
        value: float | None = None,
        reference: Reference | None = None,
        *,
        per: float | None = None,
        level: float = 0.95,
        exposure: WhichExposure = None,
        group: Label | None = None,
        modifier: Time | None = None,
        sites: Sequence[Label] | None = None,
        labels: ColumnLabels = None,
        ax: Axes | None = None,
    ) -> Self:
        """Draw the sites in the order of their BLUPs.

        A site alone is its own fit, or for chosen bases the estimate that is pooled. It is left out
        if the site's exposure never reached the two values, and among more than 500 sites. Small
        areas have no fits of their own.

        Parameters
        ----------
        estimator : TwoStageModel or SmallAreaModel
            A fitted model.
        value : float, default=None
            The exposure of interest; None takes the summary's.
        reference : float or "minimum", default=None
            The reference at every site; "minimum" is the pooled one. None takes the summary's.
        per : float, default=None
            Instead of ``value``, a rise from ``reference``, or else from each site's median.
        {level}
        exposure : str, default=None
            Which of the pooled exposures; None takes the first.
        group : label, default=None
            For a term with ``by``, which level; it must be given.
        {modifier}
        sites : list of labels, default=None
            Which to draw. None takes all, or an even sample of 1,000 small areas.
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
        shown, naming = ShownEffect.of(estimator, exposure, group, modifier), Naming(labels)
        view, _ = shown.at(None)  # refuses a term with ``by`` and no level
        baseline = None  # a rise is from each site's median, unless a reference is given
        if per is None or reference is not None:
            baseline, _ = shown.reference(reference)
        if per is None and value is None:
            value = shown.usual_comparison().value
        asked = {"value": value, "reference": baseline, "per": per, "level": level}
        asked |= shown.arguments
        if sites is None:
            sites = shown.sample_of_sites(_MOST_SITES)
        sites = list(dict.fromkeys(map(shown.answers.label, sites)))

        # An event never lasts for a whole window. But where the lags add up, as all but an Ace's
        # do, the ratio of one that did is the product of one step's ratios.
        with warnings.catch_warnings():
            if shown.is_event and not any(isinstance(each, Ace) for each in view.fit.requests):
                warnings.simplefilter("ignore", ExtrapolationWarning)
            pooled = estimator.rate_ratio(**asked)
        with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
            blups = estimator.rate_ratio(**asked, site=sites).set_axis(sites)
            separate = _own_ratios(shown, blups, level)

        name = shown.name
        if value is None or baseline is None:
            assert per is not None
            comparison = f"per {amount(naming, name, per)} of {naming.name(name)}"
        elif shown.in_percentiles:
            comparison = f"percentile {number(value)} against {number(baseline)}"
        else:
            both = amount(naming, name, value), amount(naming, name, baseline)
            comparison = f"{naming.name(name)} {' against '.join(both)}"
        xlabel = f"{sentence(pooled.columns.name)},\n{literal(comparison)}"
        note = ""
        if len(sites) < len(estimator.sites_):
            note = f"{len(sites):,} of {len(estimator.sites_):,} sites"
        return cls(blups, separate, pooled.iloc[0], xlabel=xlabel, note=note).plot(ax)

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
        (ax,) = _style.panels(ax, 1, height=forest_height(n_sites))
        named = n_sites <= MOST_NAMED_SITES
        self.ax_, self.figure_ = ax, ax.figure
        self.lines_: list[Line2D] = []
        self.intervals_: list[LineCollection] = []
        _style.effect_axis(ax, blups.columns.name, "x")
        rows = np.arange(n_sites)
        size = 3.5 if named else 1.2  # of the markers
        gap = max(n_sites / MOST_NAMED_SITES, 1)  # the rows that one line of text takes
        last = n_sites - 1 + 1.5 * gap  # the row of the pooled effect
        ax.axvspan(self.pooled["lower"], self.pooled["upper"], color=COLORS[0], alpha=0.1, lw=0)
        own = self.separate.reindex(blups.index)
        alone = "Site alone" if len(self.separate) else None  # without a label it has no legend
        self._points(rows - 0.2, own, size, color="0.55", mfc="white", label=alone)
        self._points(rows + 0.2, blups, size, color=COLORS[0], label="BLUP")
        self._points([last], self.pooled.to_frame().T, 6, color="black", marker="D")
        names = [literal(site_name(site)) for site in blups.index] if named else []
        ax.set_yticks([*rows[: len(names)], last], [*names, "Pooled"], fontsize="small")
        ax.tick_params("y", length=0)
        ax.set(
            xlabel=wrap(self.xlabel), ylabel=self.note or ("" if named else f"{n_sites:,} sites")
        )
        if n_missing := self.separate["estimate"].isna().sum():
            _style.caption(ax, f"Out of range at {n_missing} of {n_sites} sites")
        inches = 0.5 if n_missing else 0.3  # left free at the top, for the legend and a caption
        ax.set_ylim(last + gap, -0.5 - (last + gap) * inches / (forest_height(n_sites) - 1))
        if (
            own["estimate"].notna().any()
        ):  # the widest intervals of sites alone may run off the axis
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
        # Thousands of bars would merge into one block, and hide the estimates.
        alpha = (
            1.0 if len(part) <= MOST_NAMED_SITES else max(MOST_NAMED_SITES / len(part), 0.03) ** 0.7
        )
        bars = self.ax_.hlines(rows, lower, upper, style["color"], lw=size / 3.5, alpha=alpha)
        self.intervals_.append(bars)


def forest_height(n_sites: int) -> float:
    """Return the height of a forest plot, in inches."""
    if n_sites > MOST_NAMED_SITES:
        return _UNNAMED_INCHES
    return max(_MARGIN_INCHES + _ROW_INCHES * n_sites, _style.PANEL_HEIGHT)


def site_name(site: Label) -> str:
    text, half = str(site), _NAME_LETTERS // 2
    cut = f"{text[:half]}\N{HORIZONTAL ELLIPSIS}{text[1 - half :]}"
    return text if len(text) <= _NAME_LETTERS else cut


def _own_ratios(shown: ShownEffect, blups: pd.DataFrame, level: float) -> pd.DataFrame:
    """Return each site's ratio with no pooling, or no rows if there are none to draw."""
    sites, references = list(blups.index), blups.attrs["reference"]
    if len(sites) > MANY_SITES or not isinstance(shown.answers.estimators, dict):
        return pd.DataFrame(columns=LIMIT_COLUMNS, dtype=float)
    if not isinstance(references, dict):
        references = dict.fromkeys(sites, references)
    rows = [
        _own_ratio(shown, site, blups.iloc[k], references[site], level)
        for k, site in enumerate(sites)
    ]
    return pd.DataFrame(rows, sites, LIMIT_COLUMNS)


def _own_ratio(
    shown: ShownEffect, site: Label, blup: pd.Series, reference: float, level: float
) -> Array:
    """Return the limits of one site's; NaN beyond its exposures or levels."""
    answers, value, (view, effect) = shown.answers, blup["value"], shown.at(site)
    if shown.in_percentiles:
        value = blup["exposure"]
        reference = float(at_percentiles(np.array(reference), shown.quantiles(site)))
    low, high = effect.quantiles[[0, -1]]
    if not (low <= value <= high and low <= reference <= high):
        return np.full(3, np.nan)

    study = answers.study
    assert isinstance(study, TwoStageStudy)
    if study.effect.first_stage is None or len(study.in_effect) > 1:
        own = results_of(answers.estimator(site))
        by = levels_of(own.terms_of(shown.name))
        if by is not None and effect.label not in by.levels:
            return np.full(3, np.nan)
        asked = {**shown.arguments, "level": level, "exposure": shown.name}
        return contrasts.rate_ratio(own, value, reference, **asked)[LIMIT_COLUMNS].to_numpy()[0]
    contrast = sustained_contrast(view, effect, value, reference)
    estimate, error = study.effect.alone(answers.position(site), contrast)
    return view.fit.family.effect(
        estimate + special.ndtri((1 + level) / 2) * error * np.r_[0, -1, 1]
    )
