"""Figures of fitted models, as scikit-learn style displays.

Each ``from_estimator`` takes a `LagModel`, a pipeline or a regressor, draws on ``ax`` or on a new
figure, and returns a display that holds the artists. None calls ``show``. The displays of one
curve also take a dict of models, and draw them on one axis.

`_display` draws curves with intervals for `_curves`, `_ratios`, `_covariates`, `_attributable` and
the slices of `_surface`. `_joint` shows two exposures at once, `_diagnostics` residuals, `_refits`
placebos and other analyses, `_projection` scenarios, `_forecast` forecasts and backtests,
`_calibration` monitors' readings, `_map` small areas, and `_overview` a whole model in one figure.
`_sites` puts a study's `_site_curves` beside its `_forest`, for one `_shown_effect`. `_models` has
the questions that they all ask of a model, and `_style`, `_ticks` and `_calendar` the look they
share.
"""

from ._attributable import AttributableDisplay
from ._calibration import CalibrationDisplay
from ._covariates import TermDisplay
from ._curves import LagWeightsDisplay, MixtureWeightsDisplay, ResponseCurveDisplay
from ._diagnostics import DiagnosticsDisplay
from ._forecast import BacktestDisplay, ForecastDisplay
from ._forest import ForestDisplay
from ._joint import InteractionDisplay, JointRatioDisplay
from ._map import MapDisplay
from ._overview import OverviewDisplay
from ._projection import ProjectionDisplay
from ._ratios import RateRatioDisplay, SustainedResponseDisplay
from ._refits import PlaceboDisplay, SensitivityDisplay
from ._site_curves import SiteCurvesDisplay
from ._sites import SitesDisplay
from ._surface import SurfaceDisplay

__all__ = [
    "AttributableDisplay",
    "BacktestDisplay",
    "CalibrationDisplay",
    "DiagnosticsDisplay",
    "ForecastDisplay",
    "ForestDisplay",
    "InteractionDisplay",
    "JointRatioDisplay",
    "LagWeightsDisplay",
    "MapDisplay",
    "MapDisplay",
    "MixtureWeightsDisplay",
    "OverviewDisplay",
    "PlaceboDisplay",
    "ProjectionDisplay",
    "RateRatioDisplay",
    "ResponseCurveDisplay",
    "SensitivityDisplay",
    "SiteCurvesDisplay",
    "SitesDisplay",
    "SurfaceDisplay",
    "SustainedResponseDisplay",
    "TermDisplay",
]
