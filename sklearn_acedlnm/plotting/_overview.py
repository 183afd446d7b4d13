"""One figure of a whole model."""

from collections.abc import Callable
from functools import partial
from string import ascii_lowercase
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .. import CrossBasis
from .._docstrings import shared_docs
from .._pipelines import final_step
from .._terms.covariate import Covariate
from ._curves import (
    LagWeightsDisplay,
    RateRatioDisplay,
    ResponseCurveDisplay,
    SustainedResponseDisplay,
    TermDisplay,
)
from ._style import panels
from ._surface import SurfaceDisplay


class OverviewDisplay:
    """The lag weights, response curve and rate ratios of each exposure, then each covariate.

    Make one with `from_estimator`.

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

    def __init__(self, displays: list[Any]) -> None:
        self.displays = displays
        self.ax_ = np.array([np.ravel(display.ax_)[0] for display in displays])
        self.figure_ = displays[0].figure_

    @classmethod
    @shared_docs
    def from_estimator(
        cls,
        estimator: Any,
        *,
        reference: float | None = None,
        covariates: bool = True,
        level: float = 0.95,
        exposure: Any = None,
        n_columns: int = 4,
        ax: Any = None,
    ) -> Self:
        """Draw four panels for each exposure, or three for a DRF-DLNM, and one for each term.

        Parameters
        ----------
        {estimator}
        reference : float, default=None
            The exposure to compare with; None takes the training median, and by lag the lower
            quartile. With several exposures, it needs ``exposure``.
        covariates : bool, default=True
            Whether to draw the covariate terms.
        {level}
        exposure : str, default=None
            Which exposure; None draws them all.
        n_columns : int, default=4
            Panels in a row of a new figure.
        ax : array-like of Axes, default=None
            One for each panel; None makes a figure.

        Returns
        -------
        display
            It holds each panel's display.
        """
        model = final_step(estimator)[0]
        check_is_fitted(model)
        names = model.exposures_ if exposure is None else [exposure]
        if reference is not None and len(names) > 1:
            raise ValueError(f"reference needs exposure=, one of {names}.")
        draw: list[Callable[..., Any]] = []
        for name in names:
            model.exposure_quantiles(0.5, exposure=name)  # a wrong name fails before a figure opens
            if any(isinstance(t, CrossBasis) and t.column == name for t in model.lag_terms_):
                draw.append(
                    partial(SurfaceDisplay.from_estimator, exposure=name, reference=reference)
                )
            else:
                kinds = (LagWeightsDisplay, ResponseCurveDisplay)
                draw += [partial(kind.from_estimator, exposure=name) for kind in kinds]
            ratios = (SustainedResponseDisplay, RateRatioDisplay)
            draw += [partial(r.from_estimator, exposure=name, reference=reference) for r in ratios]
        if covariates:
            draw += [
                partial(TermDisplay.from_estimator, column=term)
                for term in model.terms_
                if isinstance(term, Covariate)
            ]
        axes = panels(ax, len(draw), n_columns)
        for letter, each in zip(ascii_lowercase, axes, strict=False):
            each.set_title(letter, loc="left", fontweight="bold")
        return cls(
            [panel(model, level=level, ax=each) for panel, each in zip(draw, axes, strict=True)]
        )
