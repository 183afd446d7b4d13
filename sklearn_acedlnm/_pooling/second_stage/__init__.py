"""The second stage: pool the sites' coefficients of the common forms into one effect.

Start with `pool`, whose `pool_sites` has the steps. `structure` says how sites are taken to differ
where they are too few to estimate a whole covariance. `effect` holds the result, and gives the
pooled effect or a site's BLUP from it. The meta-regression itself is in `meta_regression`.
"""

from .effect import PooledEffect
from .pool import BetweenUncertainty, pool_sites
from .structure import fixed_effect_mean

__all__ = ["BetweenUncertainty", "PooledEffect", "fixed_effect_mean", "pool_sites"]
