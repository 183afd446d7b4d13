"""All the code that only estimators saved in an older format need.

A migration turns the saved state of one format into that of the next. Importing this package
registers them with `_saving`, which runs them when a file is opened. `format1` to `format4` hold
the migrations from those formats.

A model of format 1 keeps the limits and the checks that it had when it was saved, which
`format1_posterior` and `format1_checks` compute. `format3_departure` does the same for a model of
format 3 that allowed for its form, and `format4_tests` for the test of a modifier. Estimators put
every question through `answers`, which brings those in, so that `_results` knows nothing of them.
"""

from . import format1, format2, format3, format4
from .answers import answer_as_saved

__all__ = ["answer_as_saved", "format1", "format2", "format3", "format4"]
