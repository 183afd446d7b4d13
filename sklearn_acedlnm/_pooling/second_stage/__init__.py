"""The second stage: pool the sites' coefficients of the common forms into one effect.

Start with `pool`, which has the steps. Each of the following uses only those above it:

- `sample`: what is given; `curves`: the cumulative curves in it.
- `variances`: the variances of a hierarchical model, by marginal likelihood.
- `shared_errors`: the correlation of sites that have dates in common.
- `unpenalized`: the classical meta-regressions; `adaptive`: the model of penalized curves.
- `wald`: tests; `effect`: the result, which gives the pooled effect or a site's BLUP.
- `joint`: the same for several exposures.
"""

from .adaptive import AdaptiveFit
from .effect import PooledEffect
from .joint import JointEffect
from .pool import (
    PlainCurves,
    compare_curves,
    design_effect,
    pool_penalized,
    pool_unpenalized,
)
from .sample import SiteSample
from .unpenalized import BetweenUncertainty, fixed_effect_mean
from .wald import CurveTests

__all__ = [
    "AdaptiveFit",
    "BetweenUncertainty",
    "CurveTests",
    "JointEffect",
    "PlainCurves",
    "PooledEffect",
    "SiteSample",
    "compare_curves",
    "design_effect",
    "fixed_effect_mean",
    "pool_penalized",
    "pool_unpenalized",
]
