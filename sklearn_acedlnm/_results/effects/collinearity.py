"""Which exposures move so closely together that the data cannot tell their effects apart."""

import numpy as np

from ..._common.linalg import TINY
from ..._frame.exposure import QUANTILE_LEVELS
from ..._terms import Linearization
from ..fitted import EffectResults, concatenated, steady_version
from ..uncertainty import Point

# An interval counts as inflated if it is this many times as wide as it would be with the other
# exposures' effects known. That is a variance inflation factor of 4, or for two exposures a
# correlation of 0.87.
MOST_WIDENING = 2.0


def collinear_exposures(results: EffectResults) -> dict[str, float]:
    """Return how many times its neighbours widen each exposure's interval, where that is much.

    Take each exposure's log ratio for a rise over its interquartile range, and let R be the
    correlations of those estimates. The diagonal of R⁻¹ holds the variance inflation factors.
    """
    fit, rises = results.fit, []
    sources = {name: fit.sources[name] for name in fit.exposures}
    names = [name for name, source in sources.items() if not source.integrated]
    if len(names) < 2:
        return {}
    for name in names:
        seen, terms = sources[name].quantiles, fit.readers([name])
        low, high = np.interp([0.25, 0.75], QUANTILE_LEVELS, seen)
        ends = (high, low) if low < high else (seen[-1], seen[0])  # a rare event has no such range
        first, second = (steady_version(terms, {name: end}, {}) for end in ends)
        rises.append(fit.change(first, second))

    def log_ratios(point: Point) -> Linearization:
        return concatenated([rise(point) for rise in rises])

    covariance = fit.posterior.covariance(log_ratios(fit.point), results.sampling)
    errors = np.sqrt(covariance.diagonal()) + TINY
    correlation = covariance / errors / errors[:, None]
    widening = np.sqrt(np.linalg.pinv(correlation, hermitian=True).diagonal())
    return {
        name: float(own) for name, own in zip(names, widening, strict=True) if own > MOST_WIDENING
    }
