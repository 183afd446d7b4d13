"""What a projection takes from the observations: the mean outcome at each time of year."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from ..._design import read_outcome
from ..._frame.exposure import Axis, Categories, Rows, categories_of, noted_axis, refuse_unseen
from ..._terms import ExposureTerm
from ..._typing import Array, RowValues, TableLike
from ..._warn import warn
from ..fitted import Results, levels_of, row_weights
from .calendars import Dating


@dataclass
class Observed:
    """The rows of X, by stratum and time of year. A *stratum* is one series of outcomes.

    Attributes
    ----------
    axis : Axis
        How the fit reads time.
    strata : Categories or None
        The labels of the strata, if there are several.
    events, weights : ndarray of shape (n_strata, n_seasons)
        The mean outcome of a row and its weight: one, or its trials. NaN where X has no row.
    exposures : list of Series
        For each stratum, its exposure by the ``slots`` of a `Reading`.
    """

    axis: Axis
    strata: Categories | None
    events: Array
    weights: Array
    exposures: list[pd.Series]

    @classmethod
    def read(
        cls,
        results: Results,
        terms: list[ExposureTerm],
        X: TableLike,
        y: RowValues,
        sample_weight: RowValues | None,
    ) -> Self:
        rows, exposure = results.rows(X), terms[0].exposure
        axis = noted_axis(rows.table)
        if axis is None or exposure.names is not None:
            raise ValueError(
                "project needs an exposure that is a series in time, but X has no time, or holds "
                "its lags as a wide table. Fit with time=, and give a regressor the unchanged "
                "output of the steps before it. For these same rows, use "
                "attributable(counterfactual=)."
            )
        outcome = read_outcome(results.outcome(X, y), rows.table, results.fit.family)
        weight = row_weights(results.fit.report, sample_weight, rows.table)
        known = ~np.isnan(outcome) & (weight > 0)
        if not known.any():
            raise ValueError("y is missing in every row of X, so there is no outcome to expect.")
        if axis.grid.days is None:
            warn(
                "The time is a number, so it has no time of year, and each row expects the overall "
                'mean of y. Else say what the numbers count, as with step="day".'
            )

        # 1. Find each row's stratum and time of year. The levels of the lag terms' ``by`` are
        #    strata if they share times, as age groups do.
        columns, by = list(axis.timeline.group), levels_of(terms)
        if by is not None and not pd.Index(rows.keys).is_unique:
            columns += [name for name in by.columns if name not in columns]
        strata = categories_of(rows, columns, "group") if columns else None
        codes = np.zeros(len(rows), int) if strata is None else strata.read(rows)
        known &= codes >= 0
        dating = Dating.read(rows.table, axis)
        slots = dating.readings[0].slots[dating.ranks]
        shape = (1 if strata is None else len(strata), dating.n_seasons)
        cells = (codes * dating.n_seasons + slots % dating.n_seasons)[known]

        # 2. Take the means. A weight is so many like rows, but trials belong to one row.
        def sums(values: Array) -> Array:
            return np.bincount(cells, values[known], np.prod(shape)).reshape(shape)

        are_trials = results.fit.family.link_name == "logit"
        n_rows = sums(np.ones(len(rows)) if are_trials else weight)
        n_rows[n_rows == 0] = np.nan
        values = pd.Series(exposure.observed(rows)[:, 0]).groupby([codes, slots]).mean()
        exposures = [values.loc[code].dropna() for code in range(shape[0])]
        return cls(axis, strata, sums(weight * outcome) / n_rows, sums(weight) / n_rows, exposures)

    @property
    def columns(self) -> list[str]:
        return [] if self.strata is None else self.strata.columns

    @property
    def n_seasons(self) -> int:
        return self.events.shape[1]

    def strata_of(self, rows: Rows) -> Array:
        """Return the stratum of each row of the scenarios."""
        if self.strata is None:
            return np.zeros(len(rows), int)
        return refuse_unseen(
            self.strata, rows, "Pass their outcomes in X, or drop their scenarios."
        )
