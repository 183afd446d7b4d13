"""The results of a fitted study: of the pooled effect, or of sites' BLUPs.

Pooling has no result functions of its own. `views` presents the pooled effect or a BLUP as the
results of one fit, with a `posterior`, so that those of a single model serve. `study_results`
chooses the view, asks it, and stacks the answers of several sites. It serves any study that meets
`protocol`, and `two_stage_results` completes it for sites that each have a model.

`percentiles` translates exposures to and from the percentile scale. `burdens` and `projections` put
their questions to the sites by `site_questions`, and add them up by `sums`. `summary` has the text.
"""

from . import summary
from .percentiles import ExposureArguments
from .posterior import PooledPosterior
from .protocol import Study
from .study_results import ModeratorValues, Sites, StudyResults
from .two_stage_results import TwoStageResults
from .views import sustained_contrast

__all__ = [
    "ExposureArguments",
    "ModeratorValues",
    "PooledPosterior",
    "Sites",
    "Study",
    "StudyResults",
    "TwoStageResults",
    "summary",
    "sustained_contrast",
]
