"""Labels in the order of the calendar, however they are spelled."""

import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._frame.dates import month_number

MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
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
    plain = unicodedata.normalize("NFKD", word).encode("ascii", "ignore").decode()
    start = plain.lower().strip(" .")
    found = [
        number
        for number, names in enumerate(week.split())
        if start and any(name.startswith(start) for name in names.split(","))
    ]
    return found[0] if len(found) == 1 else np.nan


def in_calendar_order(labels: Sequence[Any]) -> list[Any]:
    """Return weekdays, months or digits held as text in their order, and others as they are."""
    labels = list(labels)
    if len(labels) < 2 or not all(isinstance(label, str) for label in labels):
        return labels
    if all(label.isdecimal() for label in labels):
        return sorted(labels, key=int) if labels == sorted(labels) else labels
    readings = [([month_number(label) for label in labels], 12)]
    if max(map(len, labels)) > 1:  # "F" and "M" are no weekdays
        readings += [([_weekday_number(label, week) for label in labels], 7) for week in _WEEKS]
    for numbers, length in readings:
        if not np.isnan(numbers).any():
            return [labels[k] for k in _cycle_order(numbers, length, labels == sorted(labels))]
    return labels


def _cycle_order(numbers: list[float], length: int, alphabetical: bool) -> list[int]:
    """Keep an order that was chosen, such as Sunday first; else start after the widest gap."""
    if not alphabetical and (np.diff(numbers, append=numbers[0]) % length).sum() == length:
        return list(range(len(numbers)))
    order = np.argsort(numbers, kind="stable")
    gaps = np.diff(np.take(numbers, order), prepend=max(numbers) - length)
    return np.roll(order, -gaps.argmax()).tolist()
