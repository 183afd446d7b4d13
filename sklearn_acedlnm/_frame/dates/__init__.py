"""Times in whatever form they come, as plain numbers. Dates become seconds since 1970.

`times` is the way in: it returns `Times`, and picks the reader for a column. `text` reads dates
such as "4 March 2001", `codes` numbers such as 20010304, and `parts` columns such as year and
month. All three rest on `calendars`, the arithmetic of months and weeks, and on `words`, the names
of months and units. `layout` is what they learn from one table for reading the next. Whatever has
two possible readings is refused.
"""

from .calendars import (
    DAY,
    FIRST_YEAR,
    HOUR,
    LAST_YEAR,
    MINUTE,
    WEEK,
    WEEKS_FROM_JANUARY,
    YEAR,
    in_mean_years,
    is_whole_between,
)
from .codes import are_day_codes, find_code, refuse_other_codes
from .layout import SavedLayout, TimeLayout
from .times import Times, as_times, holds_dates, read_times, time_columns, to_dates, to_seconds
from .words import month_number, unit_in_name

__all__ = [
    "DAY",
    "FIRST_YEAR",
    "HOUR",
    "LAST_YEAR",
    "MINUTE",
    "SavedLayout",
    "TimeLayout",
    "Times",
    "WEEK",
    "WEEKS_FROM_JANUARY",
    "YEAR",
    "are_day_codes",
    "as_times",
    "find_code",
    "holds_dates",
    "in_mean_years",
    "is_whole_between",
    "month_number",
    "read_times",
    "refuse_other_codes",
    "time_columns",
    "to_dates",
    "to_seconds",
    "unit_in_name",
]
