"""The expected true exposure, given the readings of monitors that err and fail.

`calibrator` is the transformer, which keeps a `site` for each group. `record` turns a site's
readings into the numbers of a Gaussian model. That model is in `chains`, and `estimation` finds its
parameters with the help of `banded`. `swings` says what the result does to a lag model, and `words`
describes it.
"""

from .calibrator import ExposureCalibrator

__all__ = ["ExposureCalibrator"]
