"""One figure of a whole model."""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from string import ascii_lowercase
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .. import CrossBasis
from .._arguments import check_integer
from .._docstrings import shared_docs
from .._estimators import LagEstimator
from .._pipelines import final_step
from .._terms import Covariate
from ..exceptions import ExtrapolationWarning
from ._calendar import in_calendar_order
from ._covariates import TermDisplay
from ._curves import LagWeightsDisplay, ResponseCurveDisplay
from ._models import first_model, is_number, lag_terms
from ._ratios import RateRatioDisplay, SustainedResponseDisplay
from ._style import close_on_error, panels
from ._surface import SurfaceDisplay
from ._types import Drawn, PanelAxes, Reference, WhichExposure

_MOST_SURFACES = 4  # levels of ``by`` that get a surface each
# Draws one panel, given the estimator, ``level`` and ``ax``.
Panel: TypeAlias = Callable[..., Drawn]


class OverviewDisplay:
    """The lag weights, response curve and rate ratios of each exposure, then each covariate.

    Make one with `from_estimator`, or with `LagModel.plot`.

    Parameters
    ----------
    displays : list
        The display of each panel, already drawn.

    Attributes
    ----------
    ax_ : ndarray of Axes
        The panels.
    figure_ : Figure
        Their figure.
    """

    def __init__(self, displays: list[Drawn]) -> None:
        self.displays = displays
        self.ax_ = np.array([np.array(display.ax_).ravel()[0] for display in displays])
        self.figure_ = displays[0].figure_

    @classmethod
    @shared_docs
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        *,
        reference: Reference | None = None,
        covariates: bool = True,
        level: float = 0.95,
        exposure: WhichExposure = None,
        n_columns: int = 4,
        ax: PanelAxes | None = None,
    ) -> Self:
        """Draw four panels for each exposure, or three for a surface, and one for each covariate.

        Parameters
        ----------
        {estimator}
        reference : float or "minimum", default=None
            The exposure to compare with. None takes the minimum risk for a U-shaped curve, and
            else the training median, and by lag the lower quartile. In a `LagModel` it is for
            the model's own exposure; elsewhere, among several, a number needs ``exposure``.
        covariates : bool, default=True
            Whether to draw the covariate terms.
        {level}
        exposure : str, default=None
            Which exposure; None draws them all.
        n_columns : int, default=4
            The most panels in a row of a new figure. Each is as wide as a journal's column.
        ax : array-like of Axes, default=None
            One for each panel; None makes a figure.

        Returns
        -------
        display
            It holds each panel's display.
        """
        model = final_step(estimator)[0]
        check_is_fitted(model)
        names = list(lag_terms(model)) if exposure is None else [exposure]
        has_own = hasattr(model, "form_")  # a LagModel has an exposure of its own
        if is_number(reference) and len(names) > 1 and not has_own:
            raise ValueError(f"reference needs exposure=, one of {names}.")
        effects = model.summary().effects
        draw: list[Panel] = []
        for k, name in enumerate(names):
            asked = None if has_own and k > 0 else reference  # it is for the first, its own
            draw += [
                partial(p, exposure=name) for p in _exposure_panels(model, name, asked, effects)
            ]
        draw += [
            partial(TermDisplay.from_estimator, column=term, ratios=True)
            for term in model.terms_
            if covariates and isinstance(term, Covariate)
        ]
        if not draw:
            raise ValueError("This model has no exposure, and no covariate to draw.")
        n_rows = math.ceil(len(draw) / check_integer(n_columns, "n_columns", 1))
        axes = panels(ax, len(draw), math.ceil(len(draw) / n_rows))  # rows of about equal length
        with close_on_error(axes[0].figure if ax is None else None):
            for letter, each in zip(ascii_lowercase, axes, strict=False):
                each.set_title(letter, loc="left", fontweight="bold")
            pairs = zip(draw, axes, strict=True)
            return cls([panel(estimator, level=level, ax=each) for panel, each in pairs])


def _exposure_panels(
    model: LagEstimator, exposure: WhichExposure, reference: Reference | None, effects: pd.DataFrame
) -> Iterator[Panel]:
    """Yield the panels of one exposure. ``effects`` is what the summary says of all."""
    name = first_model(model, exposure)[1]
    effects = effects[effects["exposure"] == name]
    levels = in_calendar_order(effects["group"].dropna().unique().tolist())
    terms = [exposure] if hasattr(exposure, "column") else lag_terms(model)[name]
    if not all(isinstance(term, CrossBasis) for term in terms):
        yield LagWeightsDisplay.from_estimator
        yield ResponseCurveDisplay.from_estimator
    if effects.empty:  # a bare array, whose units are unknown
        return

    # The summary reports both ends of a U-shaped curve, and one comparison of any other.
    # So most levels are U-shaped if they have nearer two comparisons each than one.
    u_shaped = reference is None and len(effects) > 1.5 * max(len(levels), 1)

    def against(draw: Panel, **options: object) -> Panel:
        panel = partial(draw, reference=reference, **options)
        return partial(_quietly, panel, reference="minimum") if u_shaped else panel

    if any(isinstance(term, CrossBasis) for term in terms) and len(levels) <= _MOST_SURFACES:
        yield from (
            against(SurfaceDisplay.from_estimator, group=group) for group in levels or [None]
        )
    yield against(SustainedResponseDisplay.from_estimator)
    if u_shaped and levels:  # both ends of each level's curve would be too many for a panel
        yield against(
            RateRatioDisplay.from_estimator, value=effects["value"][effects["estimate"].idxmax()]
        )
    elif levels or u_shaped or not (reference is None or is_number(reference)):
        yield against(RateRatioDisplay.from_estimator)
    else:
        reported = [value for value in effects["value"] if value != reference]
        panel = against(RateRatioDisplay.from_estimator, value=reported or None)
        yield partial(_quietly, panel) if reference is None else panel


def _quietly(panel: Panel, *arguments: object, **options: Any) -> Drawn:
    """Draw without the warnings about exposures that the caller did not choose."""
    with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
        warnings.filterwarnings("ignore", "Risk is least at")
        return panel(*arguments, **options)
