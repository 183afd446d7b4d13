"""Attributable numbers under other series of exposure, such as those of climate models.

The method is that of Vicedo-Cabrera, Sera and Gasparrini (2019): `attribution` on other rows, whose
outcomes are the observed means at each time of year. `calendars` reads the times, `series` finds
which rows follow each other, and `observed` has those means. `bias` warns of a scenario that is
unlike the observations. `table` reads the scenarios with those four, and `unchanged` their
modifiers. `gather` turns them into burdens, which `burden` adds up quickly. `lines` compares and
averages the sums, and `projection` is the public function.
"""

from .gather import gather_scenarios
from .lines import Baseline, LineCells, Totals, cell_codes, check_parts, projection_frame
from .projection import project, projection_table, totals_of

__all__ = [
    "Baseline",
    "LineCells",
    "Totals",
    "cell_codes",
    "check_parts",
    "gather_scenarios",
    "project",
    "projection_frame",
    "projection_table",
    "totals_of",
]
