"""Terms and rows become blocks for the solver.

`specification` turns a regressor's settings into the full list of terms, with `automatic` for
``terms="auto"``. `outcome` reads y and the weights. A `Design` (`design`) then chooses the usable
rows, lets each term learn its basis, and hands the blocks to the solver. On the way, `validation`
refuses what cannot be fitted and warns of what is probably a slip.
"""

from .design import Design
from .outcome import read_outcome, read_weight
from .specification import Specification, is_nested, listed_terms

__all__ = ["Design", "Specification", "is_nested", "listed_terms", "read_outcome", "read_weight"]
