"""What is learned about how a time is written, so that a later table is read the same way.

A lone row does not show whether 03/04/2001 is in March, or how the weeks of its year are numbered.
The readers therefore note in a `TimeLayout` what the first table showed, and follow any note that
is already there. It is saved with the model, so it holds built-in types only.
"""

from typing import TypeAlias, TypedDict

# How the weeks of a year are numbered, as a pair: the weekday on which they start (Monday is 0),
# and the day of January that week 1 holds. With None for the weekday, each year has 52 weeks
# from 1 January, as in Stata.
WeekNumbering: TypeAlias = list[int | None]

TimeLayout = TypedDict(
    "TimeLayout",
    {
        # The column holds plain numbers, however much later ones look like codes.
        "numbers": bool,
        # The kind of code, for dates that are written as numbers; see `codes`.
        "code": str,
        # The period that each time names: "week", "month", "quarter" or "day of year".
        "unit": str,
        # Whether 03/04/2001 is the third of April.
        "day_first": bool | None,
        # The numberings that fit the weeks seen so far, the likeliest first.
        "weeks": list[WeekNumbering],
        # The year in which those numberings are lined up with each other.
        "year": int,
        # For a time in several columns, what each of them counts.
        "parts": list[str],
        # The name of the part that is a whole date, if there is one, and its own layout.
        "date column": str,
        "date": "TimeLayout",
        # Whether the column of hours writes 13:30 as 1330.
        "hhmm": bool,
    },
    total=False,
)

# A layout as a model keeps it. Models of format 1 kept only whether the day came first.
SavedLayout: TypeAlias = TimeLayout | bool | None
