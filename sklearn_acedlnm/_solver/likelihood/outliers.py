"""Rows that lie further from a fit than chance allows."""

import numpy as np

from ..._typing import Array
from .joint import Likelihood, Point


def scaled_deviance(likelihood: Likelihood, point: Point) -> Array:
    """Return twice the log-likelihood that a perfect fit would gain, for one of each row."""
    family = likelihood.family
    mean = family.mean(likelihood.linear_predictor(point))
    deviance = family.deviance(likelihood.outcome.y, mean, point.psi)
    return deviance * np.exp(-point.psi) if family.extra == "scale" else deviance


def outlier_limit(n_rows: int) -> float:
    """Return the scaled deviance that the largest of so many rows hardly reaches by chance."""
    return (np.sqrt(2 * np.log(n_rows)) + 1.5) ** 2
