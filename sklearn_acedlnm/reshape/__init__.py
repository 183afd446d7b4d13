"""The rows that a model takes: from cohorts, from lists of cases, and with episodes marked.

Each function takes a pandas, polars or Arrow table, reads its times as ``time=`` does, and returns
a new pandas frame.
"""

from ._cases import count_cases, referent_days
from ._cohorts import person_periods
from ._episodes import episodes

__all__ = ["count_cases", "episodes", "person_periods", "referent_days"]
