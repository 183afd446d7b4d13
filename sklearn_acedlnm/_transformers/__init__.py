"""The two steps that turn a time series into rows that stand alone.

`interpolator` gives each row its exposure history, and `lag_integral` adds that history's integrals
against the lag basis. Three files serve the interpolator: `leakage` warns of an exposure that is
made from the outcome, `record_faults` of gaps and of a ``series`` that does not suit the rows, and
`saved_series` makes that argument fit for saving.

`calibration` is a step before those two, for an exposure that monitors measure with error.
`pipelines` gets at the steps of a model that may be a pipeline or a search.
"""

from .calibration import ExposureCalibrator
from .interpolator import ExposureSplineInterpolator
from .lag_integral import LagIntegralTransformer

__all__ = [
    "ExposureCalibrator",
    "ExposureSplineInterpolator",
    "LagIntegralTransformer",
    "pipelines",
]
