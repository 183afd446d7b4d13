"""Small areas: one fit of all, in which each area's effect departs from the common one.

`study` has the steps from start to end, and is the place to begin. It takes turns between two fits.
One is a `LagModel` of all areas, whose terms `common_model` lists. The other is pooling's Gaussian
model, whose sites are the areas. Each of the following uses only those above it:

- `directions`: the few ways in which an area may depart; `scores`: what its rows say of those.
- `correlation`: how alike neighbours are; `departures`: the structure of the Gaussian model.
- `search`: its variances and its reach; `errors`: the posterior of the departures.
- `dispersion`: shocks that would pass for departures; `differences`: the test that there are none.
- `effect`: each area's coefficients with their errors, which is what is saved.
- `results`: the views that pooling's results ask; `exceedance` and `summary` are our own.
"""

from . import summary
from .common_model import common_terms, refuse_division
from .correlation import MAX_AREAS, check_size
from .exceedance import exceedance
from .results import AreaResults
from .study import AreaFitter, AreaStudy

__all__ = [
    "MAX_AREAS",
    "AreaFitter",
    "AreaResults",
    "AreaStudy",
    "check_size",
    "common_terms",
    "exceedance",
    "refuse_division",
    "summary",
]
