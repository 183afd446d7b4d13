"""A fitted model, as every question sees it.

A question that needs no rows asks `effect_results`, which reads ``exposure`` and ``reference``, as
`settings` does ``group`` and ``modifier``. It holds an `effect_fit`: terms with a posterior, and
perhaps a second form. Single fits and pooled effects both are one. Every ratio is a difference in
those terms between two `versions` of the data. `effect` is the case in which one exposure differs.

`fit` and `results` add what a question about rows needs. A `Fit` is what is saved, with the counts
and checks of `report`. `evidence` says how probable each form is. `weights` reads row weights.
"""

from .effect import (
    GRID_POINTS,
    SEARCH_POINTS,
    Effect,
    concatenated,
    is_beyond,
    relative,
    warn_outside,
)
from .effect_fit import EffectFit, SecondFit
from .effect_results import (
    EffectResults,
    ExposureChoice,
    Reference,
    Within,
    stacked,
)
from .evidence import log_evidence, log_predictive_score
from .fit import BATCH_ROWS, Fit
from .report import Check, Report
from .results import Results
from .settings import (
    ModifierChoice,
    chosen_levels,
    groupings,
    held_values,
    level_code,
    levels_of,
    modifier_value,
)
from .versions import steady_version, summed_under
from .weights import require_weights, row_weights

__all__ = [
    "BATCH_ROWS",
    "Check",
    "Effect",
    "EffectFit",
    "EffectResults",
    "ExposureChoice",
    "Fit",
    "GRID_POINTS",
    "Reference",
    "ModifierChoice",
    "Report",
    "Results",
    "SecondFit",
    "SEARCH_POINTS",
    "Within",
    "concatenated",
    "chosen_levels",
    "groupings",
    "held_values",
    "is_beyond",
    "modifier_value",
    "steady_version",
    "summed_under",
    "level_code",
    "levels_of",
    "log_evidence",
    "log_predictive_score",
    "relative",
    "require_weights",
    "row_weights",
    "stacked",
    "warn_outside",
]
