"""All the code that only estimators saved in an older format need.

A migration turns the saved state of one format into that of the next. Importing this package
registers them with `_state`, which runs them when a file is opened. `format1` to `format3` hold
the migrations from those formats. A model of format 1 keeps the limits and the checks that it had
when it was saved, which `format1_posterior` and `format1_checks` compute. `format3_departure` does
the same for a model of format 3 that allowed for its form.
"""

from . import format1, format1_posterior, format2, format3, format3_departure, format4
from .answers import answer_as_saved

__all__ = [
    "answer_as_saved",
    "format4",
    "format1",
    "format1_posterior",
    "format2",
    "format3",
    "format3_departure",
]
