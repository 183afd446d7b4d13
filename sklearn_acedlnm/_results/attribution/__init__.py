"""attribution."""

from .fractions import attributable, attributable_frame, gather_burdens
from .totals import burden_draws

__all__ = ["attributable", "attributable_frame", "burden_draws", "gather_burdens"]
