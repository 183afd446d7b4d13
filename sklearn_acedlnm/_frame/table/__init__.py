"""Any table as a pandas frame, and its columns as numbers or labels.

`tables` holds `Table`, and converts what users pass. `columns` reads one column as floats or as
`Labels`, with `number_text` for numbers that are held as text. `missing_codes` spots values such as
-999, and `spellings` labels such as "North" beside "north ". `features` keeps scikit-learn's record
of an estimator's input columns. `limits` bounds the sizes that users may ask for, with `memory` for
what is free, and `ties` speeds up work on long columns with few distinct values.
"""

from . import limits, memory
from .columns import (
    MISSING,
    UNSEEN,
    Labels,
    as_labels,
    as_numbers,
    holds_labels,
    is_blank,
    listing,
    numbers_unless_labels,
    plain,
)
from .features import (
    allows_absent_columns,
    fitted_names,
    read_after_fit,
    read_for_fit,
    unfitted_on_failure,
)
from .limits import (
    MAX_BASIS,
    MAX_COEFFICIENTS,
    MAX_GAP_YEARS,
    MAX_GRID_STEPS,
    MAX_LAG,
    MAX_LAG_BASIS,
    check_cells,
)
from .missing_codes import measurement_notes, missing_code_notes
from .number_text import is_below_detection
from .spellings import match_labels, spelling_notes
from .tables import Columns, Table, as_list, as_table, as_vector, named_outcome
from .ties import distinct_values, once_per_value, sorted_values

__all__ = [
    "Columns",
    "Labels",
    "MAX_BASIS",
    "MAX_COEFFICIENTS",
    "MAX_GAP_YEARS",
    "MAX_GRID_STEPS",
    "MAX_LAG",
    "MAX_LAG_BASIS",
    "MISSING",
    "Table",
    "UNSEEN",
    "allows_absent_columns",
    "as_labels",
    "as_list",
    "as_numbers",
    "as_table",
    "as_vector",
    "check_cells",
    "distinct_values",
    "fitted_names",
    "holds_labels",
    "is_below_detection",
    "is_blank",
    "limits",
    "listing",
    "match_labels",
    "measurement_notes",
    "memory",
    "missing_code_notes",
    "named_outcome",
    "numbers_unless_labels",
    "once_per_value",
    "plain",
    "read_after_fit",
    "read_for_fit",
    "sorted_values",
    "spelling_notes",
    "unfitted_on_failure",
]
