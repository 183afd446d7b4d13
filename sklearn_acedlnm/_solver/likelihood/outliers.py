"""Rows that lie further from a fit than chance allows."""

import numpy as np

from ..._common.aliases import Array
from .joint import Likelihood
from .point import LikelihoodPoint

# How far an outlier's deviance residual lies beyond the largest that chance would give, in standard
# deviations. A smaller margin would find milder outliers, and more that are only chance.
OUTLIER_MARGIN = 1.5


def scaled_deviance(likelihood: Likelihood, point: LikelihoodPoint) -> Array:
    """Return, for each row at unit weight, twice the log-likelihood that a perfect fit gains."""
    family = likelihood.family
    mean = family.mean(likelihood.linear_predictor(point))
    deviance = family.deviance(likelihood.outcome.y, mean, point.psi)
    return deviance * np.exp(-point.psi) if family.extra == "scale" else deviance


def outlier_limit(n_rows: int) -> float:
    """Return the scaled deviance that the largest of so many rows hardly reaches by chance.

    The signed root of a scaled deviance is roughly standard normal, and the largest of n such
    values is about sqrt(2 log n).
    """
    return (np.sqrt(2 * np.log(n_rows)) + OUTLIER_MARGIN) ** 2
