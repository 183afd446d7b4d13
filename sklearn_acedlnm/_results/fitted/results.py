"""The object that every result method asks: a fit, with what its estimator adds to it."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..._common.aliases import Array, RowValues, TableLike
from ..._design import read_outcome
from ..._frame.exposure import Rows
from ..._frame.table import Table
from .effect_results import EffectResults
from .fit import Fit


def _as_given(X: TableLike, y: RowValues) -> RowValues:
    return y


@dataclass
class Results(EffectResults):
    """The results of a `Fit`, which can also read rows.

    Attributes
    ----------
    read : callable
        Takes the user's X to the table that the fit's terms read.
    outcome : callable
        Takes X and y to the outcome, for an estimator whose y may name a column.
    facts : dict of str
        Further lines for the summary.
    outcome_name : str or None
        The column that y named, if it named one.
    """

    fit: Fit
    read: Callable[[TableLike], Table]
    outcome: Callable[[TableLike, RowValues], RowValues] = field(default=_as_given)
    facts: dict[str, str] = field(default_factory=dict)
    outcome_name: str | None = None

    def rows(self, X: TableLike) -> Rows:
        return Rows(self.read(X))

    def rows_with_outcome(self, X: TableLike, y: RowValues) -> tuple[Rows, Array, Array]:
        """Return all rows, y, and which rows have all that a fit would need."""
        rows = self.rows(X)
        outcome = read_outcome(self.outcome(X, y), rows.table, self.fit.family)
        usable = self.fit.complete(rows) & ~np.isnan(outcome)
        if not usable.any():
            raise ValueError(
                "No row has a complete exposure history, an outcome and all covariates. If the "
                "rows are a shuffled fold or a short stretch, give the interpolator series=."
            )
        return rows, outcome, usable
