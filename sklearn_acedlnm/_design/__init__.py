"""Terms and rows become blocks for the solver.

`specification` turns a regressor's settings into the full list of terms, with `automatic` for
``terms="auto"``. `outcome` reads y and the weights. A `Design` (`design`) then chooses the usable
rows, lets each term learn its basis, and hands the blocks to the solver. On the way, `validation`
refuses what cannot be fitted and warns of what is probably a slip, as `row_faults` does for rows
that are absent, repeated or without their time. `spans` tells what terms already hold.
`risk_sets` has what a cohort needs besides.
"""

from .design import Design
from .outcome import read_outcome, read_weight
from .spans import curve_variable, unexplained_share
from .specification import Specification, is_nested, listed_terms

__all__ = [
    "curve_variable",
    "unexplained_share",
    "Design",
    "Specification",
    "is_nested",
    "listed_terms",
    "read_outcome",
    "read_weight",
]
