"""A fit in words.

`summary` is the printed account of a fit. `headline` chooses the comparisons that lead it, and
`cautions` finds what its reader should know, short of a failed check.

`description` is the paragraph for a paper's methods. It takes its words for terms from
`lag_phrases`, `covariate_phrases` and `basis_phrases`, and for numbers and lists from `prose`.
`naming` has the user's names and units of columns, for words and figures alike.
"""

from . import description, prose, summary
from .cautions import collinearity
from .headline import Headline, comparison, exposures_by_interest, headlines, is_event
from .naming import ColumnLabels, Naming
from .summary import Summary

__all__ = [
    "ColumnLabels",
    "Headline",
    "Naming",
    "Summary",
    "collinearity",
    "comparison",
    "description",
    "exposures_by_interest",
    "headlines",
    "is_event",
    "prose",
    "summary",
]
