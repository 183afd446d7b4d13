"""The pooled curve of a study among those of its sites."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from .._common.aliases import Label, Time
from .._common.docstrings import shared_docs
from .._estimators import PooledEstimator
from .._pooling.first_stage import at_percentiles, percentiles_of
from .._results.reporting import ColumnLabels, Naming
from ..exceptions import ExtrapolationWarning
from . import _style
from ._models import amount, lag_label
from ._shown_effect import MANY_SITES, ShownEffect
from ._style import COLORS, literal, sentence, wrap
from ._ticks import whole_numbers
from ._types import Reference, WhichExposure

_N_POINTS = 201  # of a curve
_SHOWN = (0.005, 0.995)  # the quantiles between which a curve is drawn
_SAMPLED_SITES = 100  # whose curves show the spread of many


class SiteCurvesDisplay:
    """The pooled cumulative curve with its interval, over each site's BLUP.

    Make one with `from_estimator`. An exposure that is a yes or no is drawn by lag.

    Parameters
    ----------
    pooled : DataFrame
        Columns ``value`` or ``lag``, ``estimate``, ``lower`` and ``upper``.
    sites : dict of DataFrame
        The same for each site.
    xlabel : str
        The label of the x axis.
    reference_name : str, default=""
        What the reference in ``pooled.attrs`` is.
    notes : list of str, default=()
        Remarks to write at the top of the panel.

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
        notes: Sequence[str] = (),
    ) -> None:
        self.pooled = pooled
        self.sites = sites
        self.xlabel = xlabel
        self.reference_name = reference_name
        self.notes = notes

    @classmethod
    @shared_docs
    def from_estimator(
        cls,
        estimator: PooledEstimator,
        *,
        reference: Reference | None = None,
        level: float = 0.95,
        exposure: WhichExposure = None,
        group: Label | None = None,
        modifier: Time | None = None,
        sites: Sequence[Label] | None = None,
        labels: ColumnLabels = None,
        ax: Axes | None = None,
    ) -> Self:
        """Draw each curve over the central 99% of its own exposures.

        Parameters
        ----------
        estimator : TwoStageModel or SmallAreaModel
            A fitted model.
        reference : float or "minimum", default=None
            The reference of every curve; "minimum" is the pooled one. None takes the summary's.
        {level}
        exposure : str, default=None
            Which of the pooled exposures; None takes the first.
        group : label, default=None
            For a term with ``by``, which level; it must be given.
        {modifier}
        sites : list of labels, default=None
            Whose curves to draw. None takes all, or of over 500 small areas a sample of 100.
        {labels}
        ax : Axes, default=None
            Where to draw; None makes a figure.

        Returns
        -------
        SiteCurvesDisplay
            It holds the curves and the artists.
        """
        shown, naming = ShownEffect.of(estimator, exposure, group, modifier), Naming(labels)
        baseline, name = shown.reference(reference)
        notes, n_sites = [], len(estimator.sites_)
        if sites is None:
            sites = shown.sample_of_sites(_SAMPLED_SITES if n_sites > MANY_SITES else n_sites)
        if len(sites) < n_sites:
            notes.append(f"{len(sites):,} of {n_sites:,} sites")

        if shown.is_event:
            value = shown.usual_comparison().value
            curve = partial(estimator.rate_ratio, value, baseline, True, level, **shown.arguments)
            xlabel = lag_label(shown.answers.estimator(estimator.sites_[0]))
            compared = (amount(naming, shown.name, each) for each in (value, baseline))
            notes.append(f"{naming.name(shown.name)} at {' against '.join(compared)}")
        else:
            curve = partial(_cumulative_curve, shown, baseline, level)
            xlabel = naming.heading(shown.name)
            if shown.in_percentiles:
                xlabel = f"Percentile of {naming.name(shown.name)}"

        pooled = curve(site=None)
        # A site may never reach the common reference, which its curve then shows.
        with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
            curves = {site: curve(site=site) for site in sites}
        return cls(pooled, curves, xlabel=literal(xlabel), reference_name=name, notes=notes).plot(
            ax
        )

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
        grid = "lag" if "lag" in pooled else "value"
        self.ax_, self.figure_ = ax, ax.figure
        _style.effect_axis(ax, pooled.columns.name)
        # The more sites there are, the fainter is each.
        faint: dict[str, Any] = {
            "color": "0.4",
            "lw": 0.6,
            "alpha": np.clip(3 / max(len(self.sites), 1) ** 0.5, 0.1, 0.7),
        }
        self.site_lines_ = {
            site: ax.plot(curve[grid], curve["estimate"], **faint)[0]
            for site, curve in self.sites.items()
        }
        self.interval_ = ax.fill_between(
            pooled[grid],
            pooled["lower"],
            pooled["upper"],
            color=COLORS[0],
            alpha=0.3,
            lw=0,
            zorder=3,
        )
        (self.line_,) = ax.plot(
            pooled[grid], pooled["estimate"], color=COLORS[0], lw=2, label="Pooled", zorder=4
        )
        ax.plot([], [], color="0.4", lw=0.6, label="Sites (BLUP)")
        ax.margins(x=0.01)
        if grid == "lag":
            whole_numbers(ax.xaxis)
        elif "reference" in pooled.attrs:
            _style.mark_reference(ax, pooled.attrs["reference"], self.reference_name)
        for note in self.notes:
            _style.caption(ax, literal(note))
        ax.set(xlabel=wrap(self.xlabel), ylabel=sentence(pooled.columns.name))
        _style.legend(ax)
        heights = [curve["estimate"] for curve in self.sites.values()]
        _style.make_room(ax, np.concatenate([pooled["lower"], pooled["upper"], *heights]))
        return self


def _cumulative_curve(
    shown: ShownEffect, reference: float, level: float, site: Label | None
) -> pd.DataFrame:
    """Return a site's ratios, or the pooled ones, over the usual sustainable exposures."""
    _, effect = shown.at(site)
    covered = np.array(effect.sustained_range())
    if shown.in_percentiles:
        ends = 100 * np.array(_SHOWN)
        covered = percentiles_of(covered, shown.quantiles(site))
    else:
        ends = at_percentiles(100 * np.array(_SHOWN), shown.quantiles(site))
    low, high = np.clip(ends, *covered)
    grid = np.linspace(low, high, _N_POINTS)
    curve = shown.estimator.sustained_response(grid, reference, level, site=site, **shown.arguments)
    return _style.as_ratios(curve)
