"""A fit in words.

`summary` is the printed account of a fit, and `description` the paragraph for a paper's methods.
`headline` chooses the comparisons that lead the summary, and `cautions` finds what its reader
should know about the lag weights and the curve, short of a failed check. `naming` has the
user's names and units of columns, for words and figures alike.
"""

from . import description, summary
from .headline import comparison, headlines
from .naming import ColumnLabels, Naming
from .summary import Summary

__all__ = ["ColumnLabels", "Naming", "Summary", "comparison", "description", "headlines", "summary"]
