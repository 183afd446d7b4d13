"""Attributable numbers and fractions (Gasparrini and Leone 2014).

A burden compares rows under two versions of the data. `targets` and `other_columns` read which
columns change, and `references` gives each row the exposure with which it is compared. `burden`
holds rows with their changes: `counterfactual` sets some days to a reference, and `other_series`
puts in a whole other series. `forward` has the outcomes that follow a row, and `extrapolation`
warns of rows unlike those in training. `totals` adds up the rows and finds the limits, which
`own_minimum` widens where the reference was estimated. `fractions` is the public function.
"""

from .burden import Burden, Change, divided, noted_reference
from .counterfactual import SPLINE_REACH
from .extrapolation import check_modifier
from .forward import check_direction
from .fractions import (
    NO_ROW_COUNTS,
    attributable,
    attributable_frame,
    attributable_table,
    gather_burdens,
)
from .other_columns import Counterfactual, read_counterfactual
from .other_series import near, windows
from .references import SharedReference
from .targets import Ranges, References, Target, changeable, modifiers_of, read_requests, readers_of
from .totals import (
    Lines,
    as_fractions,
    burden_estimates,
    burden_limits,
    log_of_mean,
    widened,
    with_fractions,
)

__all__ = [
    "Burden",
    "Change",
    "Counterfactual",
    "Lines",
    "NO_ROW_COUNTS",
    "Ranges",
    "References",
    "SPLINE_REACH",
    "SharedReference",
    "Target",
    "as_fractions",
    "attributable",
    "attributable_frame",
    "attributable_table",
    "burden_estimates",
    "burden_limits",
    "changeable",
    "check_direction",
    "check_modifier",
    "divided",
    "gather_burdens",
    "log_of_mean",
    "modifiers_of",
    "near",
    "noted_reference",
    "read_counterfactual",
    "read_requests",
    "readers_of",
    "widened",
    "windows",
    "with_fractions",
]
