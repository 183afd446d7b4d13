"""Numbers and lists as a journal prints them."""

from collections.abc import Iterable

import numpy as np

_NUMBER_WORDS = ("no", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
_LEAST_PRINTED_P = 0.001


def figure(value: float) -> str:
    """Return three significant digits, with no exponent. One typed with two decimals is kept."""
    if round(value, 2) != value:
        value = round(value) if abs(value) >= 100 else float(f"{value:.3g}")
    text = np.format_float_positional(float(value) + 0.0, trim="-")  # adding zero unsigns -0.0
    return (f"{value:,.0f}" if abs(value) >= 10_000 else text).replace("-", "\N{MINUS SIGN}")


def counted(count: int, singular: str, plural: str = "") -> str:
    """Return "one knot", "three knots" or "1,200 knots"."""
    number = _NUMBER_WORDS[count] if count < len(_NUMBER_WORDS) else f"{count:,}"
    return f"{number} {singular if count == 1 else plural or singular + 's'}"


def ordinal(rank: float) -> str:
    """Return "1st", "12th" or "97.5th"."""
    endings = {1.0: "st", 2.0: "nd", 3.0: "rd"}
    return figure(rank) + ("th" if rank in (11, 12, 13) else endings.get(rank % 10, "th"))


def p_value(p: float) -> str:
    """Return "p = 0.034" or "p < 0.001"."""
    return f"p < {_LEAST_PRINTED_P}" if p < _LEAST_PRINTED_P else f"p = {p:#.2g}"


def listed(items: Iterable[str]) -> str:
    """Return one or more items as "a, b and c", or with semicolons if they have commas."""
    *first, last = items
    if not first:
        return last
    if any(", " in item for item in [*first, last]):
        return f"{'; '.join(first)}; and {last}"
    return f"{', '.join(first)} and {last}"


def with_article(words: str) -> str:
    return f"an {words}" if words[0].lower() in "aeiou" else f"a {words}"
