"""The results of a fitted study: of the pooled effect, or of sites' BLUPs.

Pooling has no result functions of its own. `views` presents the pooled effect or a BLUP as the
`Results` of one fit, so that those of a single model serve. `study_results` chooses the view, asks
it, and stacks the answers of several sites. `percentiles` translates exposures to and from the
percentile scale, `totals` adds up attributable outcomes over sites and `scenarios` projections, and
`summary` writes the text.
"""

from . import summary
from .percentiles import ExposureArguments
from .posterior import PooledPosterior
from .study_results import ModeratorValues, Sites, StudyResults
from .views import sustained_contrast

__all__ = [
    "ExposureArguments",
    "ModeratorValues",
    "PooledPosterior",
    "Sites",
    "StudyResults",
    "summary",
    "sustained_contrast",
]
