"""The weights of the rows that a result is asked about. A fit keeps none, so they are passed."""

from ..._design import read_weight
from ..._frame.table import Table
from ..._typing import Array, RowValues
from .report import Report


def require_weights(report: Report, sample_weight: RowValues | None) -> None:
    """Refuse to take each row for one, if the fit did not."""
    if sample_weight is None and (report.weighted or "zero weight" in report.left_out):
        raise ValueError(
            "The model was fitted with sample_weight. Pass it here too, for these rows, or "
            "sample_weight=1 to count each row once. In cross-validation, scikit-learn's metadata "
            "routing passes it on."
        )


def row_weights(report: Report, sample_weight: RowValues | None, table: Table) -> Array:
    """Return the weight of each row of a table."""
    require_weights(report, sample_weight)
    return read_weight(sample_weight, table)
