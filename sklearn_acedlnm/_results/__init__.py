"""Every question that a fitted model can answer.

`fitted` holds what is saved of a fit, and the `Results` object that every question takes first. A
question writes its answer as a function of the coefficients, and `uncertainty` turns that into an
estimate with limits. The questions are in `effects` (rate ratios, curves and tests), `attribution`
(attributable numbers) and `prediction` (results row by row). `checks` tests the model against its
data, and `reporting` puts the fit into words.
"""

from . import checks

__all__ = ["checks"]
