"""From people to the rows that a model takes: cohorts, and lists of cases.

Each function takes a pandas, polars or Arrow table, reads its times as ``time=`` does, and returns
a new pandas frame.
"""

from ._cases import count_cases, referent_days
from ._cohorts import person_periods

__all__ = ["count_cases", "person_periods", "referent_days"]
