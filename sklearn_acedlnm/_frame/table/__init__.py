"""table."""

from . import limits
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
from .missing_codes import missing_code_notes
from .tables import (
    Labels,
    Table,
    as_labels,
    as_list,
    as_numbers,
    as_table,
    as_vector,
    is_blank,
    listing,
    named_outcome,
    numbers_unless_labels,
    plain,
)
from .ties import distinct_values, once_per_value, sorted_values

__all__ = [
    "Labels",
    "MAX_BASIS",
    "MAX_COEFFICIENTS",
    "MAX_GAP_YEARS",
    "MAX_GRID_STEPS",
    "MAX_LAG",
    "MAX_LAG_BASIS",
    "Table",
    "allows_absent_columns",
    "as_labels",
    "as_list",
    "as_numbers",
    "as_table",
    "as_vector",
    "check_cells",
    "distinct_values",
    "fitted_names",
    "is_blank",
    "limits",
    "listing",
    "missing_code_notes",
    "named_outcome",
    "numbers_unless_labels",
    "once_per_value",
    "plain",
    "read_after_fit",
    "read_for_fit",
    "sorted_values",
    "unfitted_on_failure",
]
