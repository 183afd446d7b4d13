"""The two steps that turn a time series into rows that stand alone."""

from .interpolator import ExposureSplineInterpolator
from .lag_integral import LagIntegralTransformer

__all__ = ["ExposureSplineInterpolator", "LagIntegralTransformer"]
