"""Dates written as text. One column has one layout, and nothing is guessed."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._typing import Array
from . import calendars
from .calendars import DAY
from .codes import numbered_unit
from .words import month_number

_ISO = re.compile(r"\d{4}([-/])\d{1,2}\1\d{1,2}([T ][\d:.]+)?$")
_CLOCK = re.compile(
    r"(?:[t ,:_]+| at )(\d{1,2})(?:[:h](\d\d)(?::(\d\d(?:[.,]\d+)?))?|(?= ?[ap]m))"
    r" ?([ap])?\.?(?:m\.?)? ?(z|(?:utc|gmt)?[+-]\d\d(?::?\d\d)?|utc|gmt)?$"
)
_COMPACT = re.compile(r"^(\d{4})(\d\d)(\d\d)(?:[t _](\d\d):?(\d\d):?(\d\d)?(?=$|[z+-])|(?=[t _]))")
_YEAR_AFTER_CLOCK = re.compile(r"( \d\d:\d\d:\d\d(?: utc| gmt)?) (\d{4})$")
_PERIOD = re.compile(r"^(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$")  # how pandas writes a week
_FILLERS = re.compile(
    r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +|(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:of|de) "
)
_FIELDS = {
    "Y": r"(?P<year>\d{4})",
    "Z": r"(?P<short_year>\d\d)",
    "M": r"(?P<month>\d{1,2})",
    "B": r"(?P<month_name>[^\W\d_]{3,})",
    "D": r"(?P<day>\d{1,2})",
    "A": r"(?P<first>\d{1,2})[-/. ] ?(?P<second>\d{1,2})",
    "J": r"(?P<day_of_year>\d{3})",
    "N": r"(?P<number>\d{1,2})",
    "V": r"(?:w|wk|week|ew|kw|se)[-. ]?(?P<week>\d{1,2})",
    "Q": r"q(?P<quarter>\d)",
    "~": r"[-/.,_ ]*",
}
_LAYOUTS = [
    re.compile("".join(_FIELDS.get(symbol, symbol) for symbol in layout))
    for layout in (
        "Y[-/. 年] ?M[-/. 月] ?D日?", "A[-/. ] ?Y", "D~B~Y", "B~D[-/., ]+Y", "Y~B~D",
        "B~Y", "Y~B", "Y[m年]M月?", "Y[-/_ ]N", "N[-/]Y", "Y-J",
        "Y~V(?:-?(?P<weekday>[1-7]))?", "V[-/., ]+Y", "Y~Q", "Q~Y",
        "A[-/.]Z", "D~B~Z", "B~D[-/., ]+Z",
    )
]  # fmt: skip
_MONTH_AND_TWO_DIGITS = re.compile(r"\d*[-/ ]?([^\W\d_]{3,})[-/. ]*\d*")


def split_clock(text: str) -> tuple[str, float, float]:
    """Return the date, the seconds since midnight and the offset from UTC (NaN if none)."""
    text = " ".join(text.lower().split())
    text = _PERIOD.sub(r"\1", _YEAR_AFTER_CLOCK.sub(r" \2\1", text))
    text = _COMPACT.sub(
        lambda m: f"{m[1]}-{m[2]}-{m[3]}" + (f" {m[4]}:{m[5]}:{m[6] or '00'}" if m[4] else ""), text
    )
    match = _CLOCK.search(text)
    if match is None:
        return _FILLERS.sub("", text), 0.0, np.nan
    hour, minute = int(match[1]), int(match[2] or 0)
    valid = hour <= (12 if match[4] else 24) and minute < 60
    if match[4]:
        hour = hour % 12 + 12 * (match[4] == "p")
    seconds = 3600 * hour + 60 * minute + float((match[3] or "0").replace(",", "."))
    offset = np.nan
    if match[5]:
        digits = re.sub(r"\D", "", match[5]).ljust(4, "0")
        offset = (3600 * int(digits[:2]) + 60 * int(digits[2:])) * (-1 if "-" in match[5] else 1)
    return _FILLERS.sub("", text[: match.start()]), seconds if valid else np.nan, offset


def _layout_of(text: str) -> re.Pattern[str] | None:
    date = split_clock(text)[0]
    for layout in _LAYOUTS:
        match = layout.fullmatch(date)
        if match and month_number(match.groupdict().get("month_name", "may")) > 0:
            return layout
    return None


def common_layout(texts: Sequence[str]) -> re.Pattern[str] | None:
    """Return the layout of dates that at least half of the first few texts share, if any."""
    counts = Counter(_layout_of(text) for text in texts[:9])
    counts.pop(None, None)
    enough = counts.total() >= max(len(texts[:9]) / 2, 1)
    return counts.most_common(1)[0][0] if enough else None


def refuse_month_with_two_digits(text: str, name: str) -> None:
    """Refuse Jan-87 and 5 Jan, which may be labels to other readers but are no times."""
    match = _MONTH_AND_TWO_DIGITS.fullmatch(text.strip())
    if match and month_number(match[1]) > 0:
        raise calendars.two_digit_year_error(name, text)


def read_text(texts: Sequence[str], name: str, layout: dict[str, Any]) -> tuple[Array, Array]:
    """Return the wall clock and the offset from UTC of distinct texts, and fill in ``layout``."""
    if _ISO.match(texts[0]) and all(map(_ISO.match, texts)):  # the usual case, and much faster
        dates = pd.to_datetime(pd.Index(texts), format="ISO8601", errors="coerce")
        if not dates.hasnans:
            microseconds = dates.to_numpy().astype("datetime64[us]").view(np.int64)
            return microseconds / 1e6, np.full(len(texts), np.nan)
    pattern = common_layout(texts) or _LAYOUTS[0]
    if "short_year" in pattern.groupindex:
        raise calendars.two_digit_year_error(name, texts[0])
    days, clock, offsets = zip(*map(split_clock, texts), strict=True)
    matches = [pattern.fullmatch(day) for day in days]
    fields = {}
    for field in pattern.groupindex:
        read = month_number if field == "month_name" else float
        cells = [read(match[field]) if match and match[field] else np.nan for match in matches]
        fields[field.removesuffix("_name")] = np.array(cells)
    wall = _assemble(fields, texts, name, layout) + clock
    if np.isnan(wall).any():
        raise ValueError(
            f"{name!r} holds dates as text, but {texts[np.isnan(wall).argmax()]!r} is not one in "
            "the same layout. Correct it, or convert the column with pandas.to_datetime."
        )
    return wall, np.array(offsets)


def _assemble(
    fields: dict[str, Array], texts: Sequence[str], name: str, layout: dict[str, Any]
) -> Array:
    year = fields["year"]
    if "first" in fields:
        first, second = fields["first"], fields["second"]
        readings = {
            True: calendars.from_month_and_day(year, second, first),
            False: calendars.from_month_and_day(year, first, second),
        }
        return calendars.choose_day_order(readings, texts, name, layout)
    if "day" in fields:
        return calendars.from_month_and_day(year, fields["month"], fields["day"])
    if "week" in fields:
        weekday = fields.get("weekday", np.full(len(year), np.nan))
        if np.isnan(weekday).all():
            layout["unit"] = "week"
        else:
            layout.update(weeks=[calendars.ISO_WEEKS], year=1970)
        iso = any("W" in text for text in texts[:9])
        starts = calendars.from_weeks(year, fields["week"], name, layout, iso)
        return starts + np.nan_to_num(weekday - 1) * DAY
    ((unit, number),) = ((key, values) for key, values in fields.items() if key != "year")
    if unit == "number":
        known = layout.get("unit") in ("week", "month")
        unit = layout["unit"] if known else numbered_unit(year, number, name)
    layout["unit"] = unit = unit.replace("_", " ")
    return calendars.from_year_and_number(year, number, unit, name, layout)
