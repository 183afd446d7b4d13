"""Attributable numbers and fractions (Gasparrini and Leone 2014).

`fractions` reads the user's arguments, and picks the rows with their actual and counterfactual
histories. `minima` gives each row its own minimum risk along a modifier, `counterfactual` builds
the histories in which only some days are replaced, and `extrapolation` warns of rows unlike those
in training. `totals` adds up the rows, and finds the limits of the sums.
"""

from .fractions import attributable, attributable_frame, gather_burdens
from .totals import burden_draws

__all__ = ["attributable", "attributable_frame", "burden_draws", "gather_burdens"]
