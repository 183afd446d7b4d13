"""Labels in the order of the calendar, however they are spelled."""

import unicodedata
from collections.abc import Sequence

import numpy as np

from .._common.aliases import Label
from .._frame.dates import month_number

MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
# The weekdays of one language on each line, without accents. A comma joins two names of one day.
_WEEKS = """
monday tuesday wednesday,weds thursday friday saturday sunday
lundi mardi mercredi jeudi vendredi samedi dimanche
montag dienstag mittwoch donnerstag freitag samstag,sonnabend sonntag
lunes martes miercoles jueves viernes sabado domingo
segunda-feira terca-feira quarta-feira quinta-feira sexta-feira sabado domingo
lunedi martedi mercoledi giovedi venerdi sabato domenica
maandag dinsdag woensdag donderdag vrijdag zaterdag zondag
""".strip().splitlines()


def _weekday_number(word: str, week: str) -> float:
    """Return which day of ``week`` begins with ``word``, from 0, or NaN unless just one does."""
    plain = unicodedata.normalize("NFKD", word).encode("ascii", "ignore").decode()
    start = plain.lower().strip(" .")
    found = [
        number
        for number, names in enumerate(week.split())
        if start and any(name.startswith(start) for name in names.split(","))
    ]
    return found[0] if len(found) == 1 else np.nan


def in_calendar_order(labels: Sequence[Label]) -> list[Label]:
    """Return weekdays, months or digits held as text in their order, and others as they are."""
    words = [label for label in labels if isinstance(label, str)]
    if len(labels) < 2 or len(words) < len(labels):
        return list(labels)
    alphabetical = words == sorted(words)  # then nobody chose this order
    if all(word.isdecimal() for word in words):
        return list(sorted(words, key=int) if alphabetical else words)
    # Each way to read the words: their numbers, and the length of the cycle.
    readings = [([month_number(word) for word in words], len(MONTHS))]
    if max(map(len, words)) > 1:  # "F" and "M" are no weekdays
        for week in _WEEKS:
            readings.append(([_weekday_number(word, week) for word in words], len(WEEKDAYS)))
    for numbers, length in readings:
        if not np.isnan(numbers).any():
            return [words[k] for k in _cycle_order(numbers, length, alphabetical)]
    return list(labels)


def _cycle_order(numbers: list[float], length: int, alphabetical: bool) -> list[int]:
    """Keep an order that was chosen, such as Sunday first; else start after the widest gap."""
    if not alphabetical and (np.diff(numbers, append=numbers[0]) % length).sum() == length:
        return list(range(len(numbers)))
    order = np.argsort(numbers, kind="stable")
    gaps = np.diff(np.take(numbers, order), prepend=max(numbers) - length)
    return np.roll(order, -gaps.argmax()).tolist()
