"""Figures of fitted models, as scikit-learn style displays.

Each ``from_estimator`` takes a pipeline or a regressor, draws on ``ax`` or on a new figure, and
returns a display that holds the artists. None calls ``show``. The displays of one curve also
take a dict of models, and draw them on one axis.
"""

from ._curves import (
    LagWeightsDisplay,
    RateRatioDisplay,
    ResponseCurveDisplay,
    SustainedResponseDisplay,
    TermDisplay,
)
from ._diagnostics import DiagnosticsDisplay
from ._overview import OverviewDisplay
from ._sites import ForestDisplay, SiteCurvesDisplay, SitesDisplay
from ._surface import SurfaceDisplay

__all__ = [
    "DiagnosticsDisplay",
    "ForestDisplay",
    "LagWeightsDisplay",
    "OverviewDisplay",
    "RateRatioDisplay",
    "ResponseCurveDisplay",
    "SiteCurvesDisplay",
    "SitesDisplay",
    "SurfaceDisplay",
    "SustainedResponseDisplay",
    "TermDisplay",
]
