"""A fitted model, as every question sees it.

`fit` is what is saved: the terms, the posterior, and the counts and checks of `report`. `results`
joins a fit to its estimator's present settings, and reads the arguments that questions share, such
as ``exposure``, ``group`` and ``reference``. `effect` is the effect of the exposure that they pick,
as a function of its history. `second_fit` is the same model in another form, and `evidence` says
how probable each form is. `weights` reads the rows' weights, which a weighted fit insists on.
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
from .evidence import log_evidence, log_predictive_score
from .fit import BATCH_ROWS, Fit, OtherForm
from .report import Check, Report
from .results import ExposureChoice, Reference, Results, Within, level_code, levels_of, stacked
from .second_fit import SecondFit
from .weights import require_weights, row_weights

__all__ = [
    "BATCH_ROWS",
    "Check",
    "Effect",
    "ExposureChoice",
    "Fit",
    "GRID_POINTS",
    "Reference",
    "OtherForm",
    "Report",
    "Results",
    "SecondFit",
    "SEARCH_POINTS",
    "Within",
    "concatenated",
    "is_beyond",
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
