"""The figure of a study of many sites: their curves beside a forest plot."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from matplotlib.artist import getp

from .._common.aliases import Label, Time
from .._common.docstrings import shared_docs
from .._common.warn import warn
from .._estimators import PooledEstimator
from .._results.reporting import ColumnLabels, Naming
from . import _style
from ._forest import MOST_NAMED_SITES, ForestDisplay, forest_height, site_name
from ._shown_effect import ShownEffect
from ._site_curves import SiteCurvesDisplay
from ._style import literal
from ._types import PanelAxes, Reference, WhichExposure

_LETTER_INCHES = 0.06  # the width of a letter in a site's name
_MOST_ROWS = 6  # of panels, one for each level of ``by`` and value of a modifier


class SitesDisplay:
    """The figure of a study of many sites: a `SiteCurvesDisplay` beside a `ForestDisplay`.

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
        estimator: PooledEstimator,
        value: float | None = None,
        reference: Reference | None = None,
        *,
        per: float | None = None,
        level: float = 0.95,
        exposure: WhichExposure = None,
        group: Label | None = None,
        modifier: Time | None = None,
        labels: ColumnLabels = None,
        ax: PanelAxes | None = None,
    ) -> Self:
        """Draw the panels.

        Parameters
        ----------
        estimator : TwoStageModel or SmallAreaModel
            A fitted model.
        value, reference, per
            The comparison, as in `ForestDisplay.from_estimator`. The curves share its reference.
            What is not given is settled by the first row.
        {level}
        exposure : str, default=None
            Which of the pooled exposures; None takes the first.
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
        strata = ShownEffect.of(estimator, exposure, group, modifier).strata(Naming(labels))
        if len(strata) > _MOST_ROWS:
            warn(
                f"Only {_MOST_ROWS} of {len(strata)} effects are drawn. Choose others with group=."
            )
            strata = dict(list(strata.items())[:_MOST_ROWS])
        sites = estimator.sites_
        axes = _style.panels(ax, 2 * len(strata), 2, height=forest_height(len(sites)))
        lefts, rights = axes[::2], axes[1::2]
        if ax is None:  # make room for the names, and keep the curves from stretching with them
            if len(sites) <= MOST_NAMED_SITES:
                figure, letters = axes[0].figure.figure, max(len(site_name(s)) for s in sites)
                figure.set_figwidth(figure.get_figwidth() + _LETTER_INCHES * letters)
            if forest_height(len(sites)) > _style.PANEL_WIDTH:
                for left in lefts:
                    left.set(box_aspect=1, anchor="N")

        of_curves = reference
        if len(strata) > 1:  # rows that are compared must make the same comparison
            usual = next(iter(strata.values())).usual_comparison()
            if per is None and value is None:
                value = usual.value
            if reference is None:
                of_curves, reference = usual.reference, usual.reference if per is None else None
        rows = []
        for (title, stratum), left, right in zip(strata.items(), lefts, rights, strict=True):
            shared: dict[str, Any] = {"level": level, "labels": labels, **stratum.arguments}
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
