"""The search for the highest maximum of LAML, which often has several in the lag weights.

An ascent of the whole model (`optimize.Ascent`) finds only the maximum nearest to its start, and
each of its steps is costly. So many starts are first followed on a cheap model of one lag term, and
only the promising ends are handed to the whole model, which alone decides between them.

- `strategy` is the plan: which starts are tried, in which order, and when to stop. Read it first.
- `screen` is the cheap model, and the starts on it.
- `ascents` runs the whole model's ascents, and keeps the best one and its rivals.
- `starts` makes starts for the whole model where a term cannot be screened.
- `basins` is the rule by which an ascent of either model stops once its end is known.
"""

from .ascents import RIVAL_TOLERANCE, Iterate, Laplace, Options
from .strategy import Search

__all__ = ["RIVAL_TOLERANCE", "Iterate", "Laplace", "Options", "Search"]
