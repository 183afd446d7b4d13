"""Attributable numbers and fractions (Gasparrini and Leone 2014).

`fractions` reads the user's arguments, and picks the rows with their actual and counterfactual
histories. `references` gives each row the exposure with which it is compared, `counterfactual`
builds the histories in which only some days are replaced, and `other_series` those of a whole other
series. `extrapolation` warns of rows unlike those in training. `totals` adds up the rows, and finds
the limits of the sums and of their differences.
"""

from .counterfactual import SPLINE_REACH
from .extrapolation import check_modifier
from .fractions import (
    attributable,
    attributable_frame,
    check_direction,
    gather_burdens,
    noted_reference,
)
from .other_series import MAX_GAP, Counterfactual, near, read_counterfactual, windows
from .references import replaced_range, shared_references
from .totals import Burden, burden_draws, burden_estimates, burden_limits, limits_of_draws

__all__ = [
    "Burden",
    "Counterfactual",
    "MAX_GAP",
    "SPLINE_REACH",
    "attributable",
    "attributable_frame",
    "burden_draws",
    "burden_estimates",
    "burden_limits",
    "check_direction",
    "check_modifier",
    "gather_burdens",
    "limits_of_draws",
    "near",
    "noted_reference",
    "read_counterfactual",
    "replaced_range",
    "shared_references",
    "windows",
]
