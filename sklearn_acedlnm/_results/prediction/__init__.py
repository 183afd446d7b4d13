"""Results for each row of a table.

`predictions` holds the public questions: means, intervals, scores and residuals. `predictive` is
the distribution of a new outcome, `forecast` widens robust intervals beyond the fitted times, and
`local_splines` makes the intervals of many rows cheap. `samples` draws whole fits.
"""

from . import predictions, samples

__all__ = ["predictions", "samples"]
