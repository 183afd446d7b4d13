"""Dates written as text. All cells of a column follow one pattern, and nothing is guessed.

Each text is split into a date and a time of day. The first few dates choose one of `_PATTERNS`,
which then reads the fields of all of them.
"""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._common.aliases import Array
from . import calendars
from .calendars import DAY, HOUR, MINUTE, DayOrders
from .codes import numbered_unit
from .layout import TimeLayout
from .words import month_number

# This many texts choose the pattern: enough to outvote a stray cell, and quick on any column.
_N_VOTERS = 9

_ISO = re.compile(r"\d{4}([-/])\d{1,2}\1\d{1,2}([T ][\d:.]+)?$")  # 2001-03-04 13:30
_TIME_OF_DAY = re.compile(
    r"(?:[t ,:_]+| at )"  # what parts it from the date
    r"(?P<hour>\d{1,2})"
    r"(?:[:h](?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?= ?[ap]m))"  # 1:30:59, or 1 pm
    r" ?(?P<half>[ap])?\.?(?:m\.?)?"  # am or p.m.
    r" ?(?P<zone>z|(?:utc|gmt)?[+-]\d\d(?::?\d\d)?|utc|gmt)?$"
)
_COMPACT = re.compile(  # 20010304t133059
    r"^(\d{4})(\d\d)(\d\d)(?:[t _](\d\d):?(\d\d):?(\d\d)?(?=$|[z+-])|(?=[t _]))"
)
_YEAR_AFTER_TIME = re.compile(r"( \d\d:\d\d:\d\d(?: utc| gmt)?) (\d{4})$")  # mar 4 13:30:59 2001
_PERIOD = re.compile(r"^(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$")  # how pandas writes a week
# What adds nothing to a date: the weekday, the ending of "4th", and "of".
_FILLERS = re.compile(
    r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +|(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:of|de) "
)
# The symbols in which `_PATTERNS` are written.
_FIELDS = {
    "Y": r"(?P<year>\d{4})",
    "Z": r"(?P<short_year>\d\d)",
    "M": r"(?P<month>\d{1,2})",
    "B": r"(?P<month_name>[^\W\d_]{3,})",
    "D": r"(?P<day>\d{1,2})",
    "A": r"(?P<first>\d{1,2})[-/. ] ?(?P<second>\d{1,2})",  # day and month, in either order
    "J": r"(?P<day_of_year>\d{3})",
    "N": r"(?P<number>\d{1,2})",  # of a week, month or quarter
    "V": r"(?:w|wk|week|ew|kw|se)[-. ]?(?P<week>\d{1,2})",
    "Q": r"q(?P<quarter>\d)",
    "~": r"[-/.,_ ]*",  # any separator, or none
}
_PATTERNS = [
    re.compile("".join(_FIELDS.get(symbol, symbol) for symbol in symbols))
    for symbols in (
        "Y[-/. 年] ?M[-/. 月] ?D日?",  # 2001-03-04
        "A[-/. ] ?Y",  # 04/03/2001
        "D~B~Y",  # 4 march 2001
        "B~D[-/., ]+Y",  # march 4, 2001
        "Y~B~D",  # 2001-mar-04
        "B~Y",  # march 2001
        "Y~B",  # 2001 mar
        "Y[m年]M月?",  # 2001m3
        "Y[-/_ ]N",  # 2001-03
        "N[-/]Y",  # 03/2001
        "Y-J",  # 2001-063
        "Y~V(?:-?(?P<weekday>[1-7]))?",  # 2001-w09 and 2001-w09-7
        "V[-/., ]+Y",  # week 9, 2001
        "Y~Q",  # 2001q1
        "Q~Y",  # q1 2001
        # Two-digit years are recognized only to be refused.
        "A[-/.]Z",
        "D~B~Z",
        "B~D[-/., ]+Z",
    )
]
_MONTH_AND_TWO_DIGITS = re.compile(r"\d*[-/ ]?([^\W\d_]{3,})[-/. ]*\d*")


class Stamp(NamedTuple):
    """A text, split into its date and what follows it."""

    date: str  # in lower case, without fillers
    time_of_day: float  # seconds since midnight: 0 if none is given, NaN if it is invalid
    utc_offset: float  # seconds ahead of UTC, or NaN if none is given


def _spell_out(compact: re.Match[str]) -> str:
    """Put the separators into a match of `_COMPACT`."""
    year, month, day, hour, minute, second = compact.groups()
    if hour is None:
        return f"{year}-{month}-{day}"
    return f"{year}-{month}-{day} {hour}:{minute}:{second or '00'}"


def _seconds_since_midnight(time: re.Match[str]) -> float:
    """Read a match of `_TIME_OF_DAY`; an impossible time is NaN."""
    hour, minute = int(time["hour"]), int(time["minute"] or 0)
    last_hour = 12 if time["half"] else 24
    if hour > last_hour or minute >= 60:
        return np.nan
    if time["half"] == "a":
        hour = hour % 12
    elif time["half"] == "p":
        hour = hour % 12 + 12
    second = float((time["second"] or "0").replace(",", "."))
    return HOUR * hour + MINUTE * minute + second


def _utc_offset(zone: str | None) -> float:
    """Return the seconds by which "z", "+02" or "utc-05:30" is ahead of UTC."""
    if not zone:
        return np.nan
    digits = re.sub(r"\D", "", zone).ljust(4, "0")
    seconds = HOUR * int(digits[:2]) + MINUTE * int(digits[2:])
    return -seconds if "-" in zone else seconds


def split_stamp(text: str) -> Stamp:
    """Split a text into its date, its time of day and its offset from UTC."""
    # Rewrite the unusual forms, so that any time of day comes last.
    text = " ".join(text.lower().split())
    text = _YEAR_AFTER_TIME.sub(r" \2\1", text)
    text = _PERIOD.sub(r"\1", text)
    text = _COMPACT.sub(_spell_out, text)
    time = _TIME_OF_DAY.search(text)
    if time is None:
        return Stamp(_FILLERS.sub("", text), 0.0, np.nan)
    date = _FILLERS.sub("", text[: time.start()])
    return Stamp(date, _seconds_since_midnight(time), _utc_offset(time["zone"]))


def _pattern_of(text: str) -> re.Pattern[str] | None:
    """Return the first pattern that fits, where any word in a month's place must be a month."""
    date = split_stamp(text).date
    for pattern in _PATTERNS:
        match = pattern.fullmatch(date)
        if match is None:
            continue
        if "month_name" not in pattern.groupindex or month_number(match["month_name"]) > 0:
            return pattern
    return None


def common_pattern(texts: Sequence[str]) -> re.Pattern[str] | None:
    """Return the commonest pattern of the first few texts, if at least half of them are dates."""
    voters = texts[:_N_VOTERS]
    votes = Counter(_pattern_of(text) for text in voters)
    votes.pop(None, None)
    if votes.total() < max(len(voters) / 2, 1):
        return None
    winner, _ = votes.most_common(1)[0]
    return winner


def refuse_month_with_two_digits(text: str, name: str) -> None:
    """Refuse Jan-87 and 5 Jan, which may be labels to other readers but are no times."""
    match = _MONTH_AND_TWO_DIGITS.fullmatch(text.strip())
    if match and month_number(match[1]) > 0:
        raise calendars.two_digit_year_error(name, text)


def read_text(texts: Sequence[str], name: str, layout: TimeLayout) -> tuple[Array, Array]:
    """Return the wall clock and the offset from UTC of distinct texts, and fill in ``layout``."""
    if _ISO.match(texts[0]) and all(map(_ISO.match, texts)):  # the usual case, and much faster
        dates = pd.to_datetime(pd.Index(texts), format="ISO8601", errors="coerce")
        if not dates.hasnans:
            microseconds = dates.to_numpy().astype("datetime64[us]").view(np.int64)
            return microseconds / 1e6, np.full(len(texts), np.nan)
    pattern = common_pattern(texts) or _PATTERNS[0]
    if "short_year" in pattern.groupindex:
        raise calendars.two_digit_year_error(name, texts[0])
    stamps = [split_stamp(text) for text in texts]
    matches = [pattern.fullmatch(stamp.date) for stamp in stamps]
    fields = {}
    for field in pattern.groupindex:
        read = month_number if field == "month_name" else float
        cells = [read(match[field]) if match and match[field] else np.nan for match in matches]
        fields[field.removesuffix("_name")] = np.array(cells)
    wall = _assemble(fields, texts, name, layout) + [stamp.time_of_day for stamp in stamps]
    if np.isnan(wall).any():
        raise ValueError(
            f"{name!r} holds dates as text, but {texts[np.isnan(wall).argmax()]!r} is not one in "
            "the same layout. Correct it, or convert the column with pandas.to_datetime."
        )
    return wall, np.array([stamp.utc_offset for stamp in stamps])


def _assemble(
    fields: dict[str, Array], texts: Sequence[str], name: str, layout: TimeLayout
) -> Array:
    """Return the start of each day or period, from the fields that the pattern has read."""
    year = fields["year"]
    if "first" in fields:
        readings = DayOrders.of(year, fields["first"], fields["second"])
        return calendars.choose_day_order(readings, texts, name, layout)
    if "day" in fields:
        return calendars.from_month_and_day(year, fields["month"], fields["day"])
    if "week" in fields:
        weekday = fields.get("weekday", np.full(len(year), np.nan))
        if np.isnan(weekday).all():
            layout["unit"] = "week"
        else:
            calendars.assume_iso_weeks(layout)
        iso = any("W" in text for text in texts[:_N_VOTERS])
        starts = calendars.from_weeks(year, fields["week"], name, layout, iso)
        return starts + np.nan_to_num(weekday - 1) * DAY
    # One field is left beside the year: a month, a quarter, a day of the year or a bare number.
    (field,) = set(fields) - {"year"}
    if field != "number":
        layout["unit"] = field.replace("_", " ")
    elif layout.get("unit") not in ("week", "month"):
        layout["unit"] = numbered_unit(year, fields[field], name)
    return calendars.from_year_and_number(year, fields[field], layout["unit"], name, layout)
