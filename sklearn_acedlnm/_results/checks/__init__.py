"""Model checks, made at the end of each fit while its rows are still at hand.

`suite` runs the checks, shares the significance level among them and reports the failures. The
checks are `convergence`, `basis_size`, `autocorrelation`, `dispersion`, `season`, `lag_form`,
`modifier_form` and `influential_days`. None of them refits the model: they use the score tests and
one-step estimates of `checked_fit`, on a `subsample` if the table is very large. `row_times` finds
where the rows lie in time, and `advice_text` has the phrases that the advice shares.
"""

from . import lag_form
from .advice_text import p_equals
from .checked_fit import chi_square_pvalue, stored_percentiles
from .row_times import RowTimes, is_trend
from .suite import all_checks, check, run_checks, warn_once

__all__ = [
    "RowTimes",
    "all_checks",
    "check",
    "chi_square_pvalue",
    "is_trend",
    "lag_form",
    "p_equals",
    "run_checks",
    "stored_percentiles",
    "warn_once",
]
