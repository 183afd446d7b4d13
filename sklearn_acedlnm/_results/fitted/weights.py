"""The weights of the rows that a result is asked about. A fit keeps none, so they are passed."""

from ..._common.aliases import Array, RowValues
from ..._common.warn import warn
from ..._design import read_weight
from ..._frame.table import Table
from .report import Report


def require_weights(report: Report, sample_weight: RowValues | None) -> None:
    """Refuse to fit a weighted model again without its weights, since that is another model."""
    if sample_weight is None and report.weighted:
        raise ValueError(
            "The model was fitted with sample_weight. Pass it here too, for these rows, or "
            "sample_weight=1 to count each row once."
        )
    _warn_if_forgotten(report, sample_weight)


def row_weights(report: Report, sample_weight: RowValues | None, table: Table) -> Array:
    """Return the weight of each row of a table."""
    _warn_if_forgotten(report, sample_weight)
    return read_weight(sample_weight, table)


def _warn_if_forgotten(report: Report, sample_weight: RowValues | None) -> None:
    if sample_weight is None and (report.weighted or "zero weight" in report.left_out):
        warn(
            "The model was fitted with sample_weight, but here each row counts once. Pass the "
            "weights of these rows, or sample_weight=1 if that is meant. In cross-validation, "
            "scikit-learn's metadata routing passes them on."
        )
