"""dates."""

from .calendars import FIRST_YEAR, LAST_YEAR, WEEKS_FROM_JANUARY, within
from .codes import find_code, refuse_other_codes
from .times import DAY, Times, as_times, holds_dates, read_times, time_columns, to_dates, to_seconds
from .words import month_number, unit_in_name

__all__ = [
    "DAY",
    "FIRST_YEAR",
    "LAST_YEAR",
    "Times",
    "WEEKS_FROM_JANUARY",
    "as_times",
    "find_code",
    "holds_dates",
    "month_number",
    "read_times",
    "refuse_other_codes",
    "time_columns",
    "to_dates",
    "to_seconds",
    "unit_in_name",
    "within",
]
