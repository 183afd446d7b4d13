"""The words of the calendar, in English and in six other European languages."""

import re
import unicodedata
from functools import lru_cache

import numpy as np

# One line for each month, without accents.
_MONTHS = """
january janvier januar janner enero janeiro gennaio januari
february fevrier februar febrero fevereiro febbraio februari
march mars marz mrz marzo marco maart mrt
april avril abril aprile
may mai mayo maio maggio mei
june juin juni junio junho giugno
july juillet juli julio julho luglio
august aout agosto augustus
september septembre septiembre setembro settembre
october octobre oktober octubre outubro ottobre
november novembre noviembre novembro
december decembre dezember diciembre dezembro dicembre
""".strip().splitlines()

# Tried in this order, so that "dayofyear" is no day and "yearweek" no year.
_UNITS = {
    "weekday": r"weekday|day_?of_?(the_)?week|\b(dow|wday)\b",
    "day of year": r"day_?of_?(the_)?year|\b(doy|yday|jday|julian)\b",
    "day": r"day_?of_?(the_)?month|\b(day|dd|d|dom|mday|dia|jour|tag|giorno|dag)\b",
    "week": r"week|wk\b|semana|semaine|woche|settimana|\b(w|ww|ew|kw|yyyyww)\b",
    "month": r"month|\b(m|mon|mo|mm|mes|mois|monat|mese|maand)\b",
    "quarter": r"quarter|qtr|quartal|trimestre|\b(q|yq)\b",
    "hour": r"hour|\b(hr|hh|h|hora|heure|stunde|uur)\b",
    "minute": r"minute|\b(min|mi)\b",
    "year": r"year|\b(yr|yy|yyyy|y|ano|anio|annee|an|jahr|anno|jaar)\b",
}


def _without_accents(word: str) -> str:
    """Return a word in lower-case ASCII."""
    return unicodedata.normalize("NFKD", word).encode("ascii", "ignore").decode().lower()


@lru_cache(maxsize=256)
def month_number(word: str) -> float:
    """Return the month of which ``word`` is the name or its first three letters or more, or NaN."""
    start = _without_accents(word).strip(" .")
    found = [
        number
        for number, names in enumerate(_MONTHS, start=1)
        if len(start) >= 3 and any(name.startswith(start) for name in names.split())
    ]
    return float(found[0]) if len(found) == 1 else np.nan


def unit_in_name(name: str) -> str | None:
    """Return the part of a date that a column's name speaks of, if any."""
    joined = _without_accents(name).replace(" ", "_")
    # Search it twice: whole, for "day_of_year", and word by word, for the "yr" of "yr_death".
    spellings = f"{joined} {re.sub('[^a-z]+', ' ', joined)}"
    named = [unit for unit, pattern in _UNITS.items() if re.search(pattern, spellings)]
    return named[0] if named else None
