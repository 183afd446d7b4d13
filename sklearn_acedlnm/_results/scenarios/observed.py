"""What a projection takes from the observations: the outcomes of a step at each time of year."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from ..._common.aliases import Array
from ..._common.warn import warn
from ..._frame.exposure import (
    Axis,
    Categories,
    Exposure,
    Rows,
    categories_of,
    has_separate_record,
    noted_axis,
    noted_max_gap,
    refuse_unseen,
)
from ..._terms import level_rows
from ..fitted import Results
from .calendars import Dating

NO_SERIES = (
    "project needs an exposure that is a series in time, but X has no time, or holds its lags as a "
    "wide table. Fit with time=, and give a regressor the unchanged output of the steps before it. "
    "For these same rows, use attributable(counterfactual=)."
)


@dataclass
class Observed:
    """The rows of X, by stratum and time of year. A *stratum* is one series of outcomes.

    Attributes
    ----------
    axis : Axis
        How the fit reads time.
    rows : Rows
        The rows of X.
    strata : Categories or None
        The labels of the strata, if there are several.
    codes, slots : ndarray of shape (n_rows,)
        Each row's stratum, and its time as the ``slots`` of a `Reading`.
    events, weights : ndarray of shape (n_strata, n_seasons)
        The outcomes that a step expects, and its weight. NaN where X has no outcome.
    """

    axis: Axis
    rows: Rows
    strata: Categories | None
    codes: Array
    slots: Array
    events: Array
    weights: Array

    @classmethod
    def read(
        cls,
        results: Results,
        rows: Rows,
        outcome: Array,
        weight: Array,
        by: list[Categories],
    ) -> Self:
        """Read the rows of X. The levels of each ``by`` have a curve of their own."""
        axis = noted_axis(rows.table)
        if axis is None:
            raise ValueError(NO_SERIES)
        known = ~np.isnan(outcome) & (weight > 0)
        if not known.any():
            raise ValueError("y is missing in every row of X, so there is no outcome to expect.")
        if axis.grid.days is None:
            warn(
                "The time is a number, so it has no time of year, and each row expects the overall "
                'mean of y. Else say what the numbers count, as with step="day".'
            )

        # 1. Find each row's stratum and time of year. The levels of a ``by`` are strata if they
        #    share times, as age groups do.
        columns, times_repeat = list(axis.timeline.group), not pd.Index(rows.keys).is_unique
        if times_repeat:
            columns = list(dict.fromkeys([*columns, *(name for b in by for name in b.columns)]))
        strata = categories_of(rows, columns, "group") if columns else None
        codes = np.zeros(len(rows), int) if strata is None else strata.read(rows)
        known &= codes >= 0
        dating = Dating.read(rows.table, axis)
        slots = dating.readings[0].slots[dating.ranks]
        shape = (1 if strata is None else len(strata), dating.n_seasons)
        cells = (codes * dating.n_seasons + slots % dating.n_seasons)[known]

        # 2. Count the steps whose outcomes are known. Where rows are people with a yes or no, as
        #    cases and their referents are, a step without rows had no event.
        steps = pd.DataFrame({"cell": cells, "time": dating.ranks[known], "slot": slots[known]})
        steps = steps.drop_duplicates()
        n_steps = np.bincount(steps["cell"], minlength=np.prod(shape)).reshape(shape).astype(float)
        n_steps[n_steps == 0] = np.nan
        is_matched = times_repeat or results.fit.strata is not None
        if has_separate_record(rows.table) and is_matched and np.isin(outcome[known], (0, 1)).all():
            n_steps += _steps_without_rows(steps, shape)

        # 3. A step expects the sum of its rows, each counted by its weight, as in `attributable`.
        events, weights = (
            np.bincount(cells, each[known], np.prod(shape)).reshape(shape) / n_steps
            for each in (weight * outcome, weight)
        )
        return cls(axis, rows, strata, codes, slots, events, weights)

    def series_of(self, exposure: Exposure) -> dict[int, pd.Series]:
        """Return, for each stratum, its exposure by slot."""
        values = pd.Series(exposure.observed(self.rows)[:, 0], self.slots)
        return {
            code: values.iloc[which].groupby(level=0).mean().dropna()
            for code, which in level_rows(self.codes)
        }

    @property
    def max_gap(self) -> int:
        """The most missing steps in a row that the fit bridges."""
        return noted_max_gap(self.rows.table)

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


def _steps_without_rows(steps: pd.DataFrame, shape: tuple[int, int]) -> Array:
    """Count, by stratum and time of year, the steps of the study that are not among ``steps``.

    The study runs from the first row to the last, in the years that have any.
    """
    n_seasons, slots = shape[1], steps["slot"].to_numpy()
    study = np.arange(slots.min(), slots.max() + 1)
    if n_seasons > 1:
        study = study[np.isin(study // n_seasons, slots // n_seasons)]
    cells = steps.drop_duplicates(["cell", "slot"])["cell"]
    with_rows = np.bincount(cells, minlength=np.prod(shape)).reshape(shape)
    return np.bincount(study % n_seasons, minlength=n_seasons) - with_rows
