"""One figure of a whole model."""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from string import ascii_lowercase
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from .._common.arguments import check_integer
from .._common.docstrings import shared_docs
from .._estimators import LagEstimator
from .._results.reporting import ColumnLabels, exposures_by_interest, is_event
from .._terms import AceForm, CovariateTerm, LinearLagForm, Mixture, SingleIndexForm
from ..exceptions import ExtrapolationWarning
from ._calendar import in_calendar_order
from ._covariates import TermDisplay
from ._curves import LagWeightsDisplay, MixtureWeightsDisplay, ResponseCurveDisplay
from ._display import MOST_NAMED
from ._models import answering_step, first_model, is_number, usual_modifier_values
from ._ratios import RateRatioDisplay, SustainedResponseDisplay
from ._style import close_on_error, null_value, panels
from ._surface import SurfaceDisplay, share_scale
from ._types import Drawn, PanelAxes, Reference, WhichExposure

_MOST_SURFACES = 4  # that are drawn of one exposure, over its levels of ``by`` and its modifier
# Draws one panel, given the estimator, ``level``, ``labels`` and ``ax``.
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
        labels: ColumnLabels = None,
        ax: PanelAxes | None = None,
    ) -> Self:
        """Draw four panels for each exposure, or three for a surface, and one for each covariate.

        A term with a ``modifier`` is drawn at its 10th and 90th percentiles. The surfaces of one
        exposure share their colour scale. An exposure that is a yes or no has no curve, and gets
        two panels of 1 against 0: at each lag, and cumulated. A `Mixture` has its weights, its lag
        weights and its curve, and then the rate ratio of each column.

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
        {labels}
        ax : array-like of Axes, default=None
            One for each panel; None makes a figure.

        Returns
        -------
        display
            It holds each panel's display.
        """
        model = answering_step(estimator)[0]
        results = model._results()
        names: list[WhichExposure] = [exposure]
        if exposure is None:
            names = [*exposures_by_interest(results)]
        elif isinstance(exposure, Mixture):
            names = [*results.exposures_of(exposure)]
        has_own = results.exposure is not None  # a LagModel has an exposure of its own
        if is_number(reference) and len(names) > 1 and not has_own:
            raise ValueError(f"reference needs exposure=, one of {names}.")
        effects = model.summary().effects
        draw: list[Panel] = [
            partial(display.from_estimator, exposure=term)
            for term in model.lag_terms_
            if isinstance(term, Mixture)
            and (
                exposure is None
                or isinstance(exposure, Mixture)
                and exposure.columns == term.columns
            )
            for display in (MixtureWeightsDisplay, LagWeightsDisplay, ResponseCurveDisplay)
        ]
        for k, name in enumerate(names):
            asked = None if has_own and k > 0 else reference  # it is for the first, its own
            draw += [
                partial(p, exposure=name) for p in _exposure_panels(model, name, asked, effects)
            ]
        # Random departures from a common curve are no `CovariateTerm`, and have no panel.
        pairs = zip(results.fit.requests, results.fit.terms, strict=True)
        drawable = [request for request, term in pairs if isinstance(term, CovariateTerm)]
        draw += [
            partial(TermDisplay.from_estimator, column=term, ratios=True)
            for term in drawable
            if covariates
        ]
        if not draw:
            raise ValueError("This model has no exposure, and no covariate to draw.")
        n_rows = math.ceil(len(draw) / check_integer(n_columns, "n_columns", 1))
        axes = panels(ax, len(draw), math.ceil(len(draw) / n_rows))  # rows of about equal length
        with close_on_error(axes[0].figure if ax is None else None):
            for letter, each in zip(ascii_lowercase, axes, strict=False):
                each.set_title(letter, loc="left", fontweight="bold")
            displays = [
                panel(estimator, level=level, labels=labels, ax=each)
                for panel, each in zip(draw, axes, strict=True)
            ]
        surfaces = [each for each in displays if isinstance(each, SurfaceDisplay)]
        for name in {each.name for each in surfaces}:
            share_scale([each for each in surfaces if each.name == name])
        return cls(displays)


def _exposure_panels(
    model: LagEstimator, exposure: WhichExposure, reference: Reference | None, effects: pd.DataFrame
) -> Iterator[Panel]:
    """Yield the panels of one exposure. ``effects`` is what the summary says of all."""
    name = first_model(model, exposure)[1]
    effects = effects[effects["exposure"] == name]
    levels = in_calendar_order(effects["group"].dropna().unique().tolist())
    n_levels = max(len(levels), 1)
    terms = model._results().terms_of(exposure)
    # With too many levels to tell twice as many curves apart, the modifier stays at its mean.
    modifiers = usual_modifier_values(terms) if 2 * n_levels <= MOST_NAMED else None

    if not effects.empty and is_event(terms[0].exposure.quantiles):
        event = partial(RateRatioDisplay.from_estimator, reference=reference, modifier=modifiers)
        yield partial(_quietly, event)
        # An Ace's cumulated ratio is that of an event which lasts, as few do.
        if any(term.form.last for term in terms) and not any(
            isinstance(term.form, AceForm) for term in terms
        ):
            yield partial(_quietly, event, by_lag="cumulative")
        return

    weighted = [term for term in terms if isinstance(term.form, SingleIndexForm)]
    is_mixed = all(len(term.exposures) > 1 for term in terms)  # a mixture has drawn its w and f
    if weighted and not is_mixed:
        modified = [term.form for term in weighted if term.modifiers]
        # A modifier changes the weights of a distributed lag, and the curve f of every form.
        changes_weights = any(isinstance(form, LinearLagForm) for form in modified)
        yield partial(
            LagWeightsDisplay.from_estimator, modifier=modifiers if changes_weights else None
        )
        yield partial(ResponseCurveDisplay.from_estimator, modifier=modifiers if modified else None)
    if effects.empty:  # a bare array, whose units are unknown
        return

    # The summary reports both ends of a U-shaped curve, each with a raised risk.
    raised = effects[effects["estimate"] > null_value(effects.columns.name)]
    n_u_shaped = raised["group"].astype(str).duplicated().sum()
    u_shaped = reference is None and n_u_shaped > n_levels / 2

    def against(draw: Panel, **options: object) -> Panel:
        panel = partial(draw, **{"reference": "minimum" if u_shaped else reference, **options})
        return partial(_quietly, panel) if reference is None else panel

    if len(weighted) < len(terms) and n_levels <= _MOST_SURFACES:
        drawn_at = [None]
        if modifiers is not None and 2 * n_levels <= _MOST_SURFACES:
            drawn_at = list(pd.Series(modifiers))
        for group, at in product(levels or [None], drawn_at):
            yield against(SurfaceDisplay.from_estimator, group=group, modifier=at)
    yield against(SustainedResponseDisplay.from_estimator, modifier=modifiers)
    if is_mixed:
        return

    by_lag = partial(against, RateRatioDisplay.from_estimator, modifier=modifiers)
    if u_shaped and (levels or modifiers is not None):  # both ends of each would be too many
        yield by_lag(value=effects["value"][effects["estimate"].idxmax()])
    elif levels or u_shaped or not (reference is None or is_number(reference)):
        yield by_lag()
    elif reference is None:  # what the summary compares
        yield by_lag(value=effects["value"].tolist(), reference=effects["reference"].iloc[0])
    else:
        yield by_lag(value=[value for value in effects["value"] if value != reference] or None)


def _quietly(panel: Panel, *arguments: object, **options: Any) -> Drawn:
    """Draw without the warnings about exposures that the caller did not choose."""
    with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
        warnings.filterwarnings("ignore", "Risk is least at")
        return panel(*arguments, **options)
