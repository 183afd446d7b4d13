"""Where the rows lie in time, and how the model's user would write that."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._common.aliases import Array
from ..._design import Design
from ..._frame.dates import holds_dates
from ..._frame.exposure import AXIS_ATTRIBUTE, Axis, Numbers, Rows
from ..._frame.table import distinct_values
from ..._solver.likelihood import steps_of
from ..._terms import CovariateTerm, FittedTerm, SplineBasis, UnpenalizedBasis
from ..fitted import Fit
from .advice_text import columns_code


@dataclass
class RowTimes:
    """The time of each row, as well as a fit can tell it.

    Attributes
    ----------
    keys : ndarray of shape (n_rows,)
        Each row's series times `SERIES_SPACING`, plus its step. Neighbours in time differ by one.
    times : ndarray of shape (n_rows,)
        The values of ``time``, in seconds for dates. Without a ``time``, the steps.
    time : Numbers or None
        The column that holds the time, if one is known.
    group : list of str
        The columns that tell the series apart.
    """

    keys: Array
    times: Array
    time: Numbers | None
    group: list[str]

    @classmethod
    def of(cls, design: Design, fit: Fit) -> "RowTimes":
        rows, keys = design.rows, np.asarray(design.keys, dtype=np.int64)
        time, group = _time_and_group(rows, fit)
        if time is not None and not np.isfinite(time.read(rows)).all():
            time = None
        if time is None:
            return cls(keys, steps_of(keys).astype(float), None, group)
        if not rows.lagged and not time.is_date and fit.process is None:
            with suppress(ValueError):  # nothing has placed these rows, and they may be irregular
                placed = rows.take(Axis.learn(rows.table, time.name).keys(rows.table))
                if len(np.unique(placed)) == len(placed):
                    keys = placed
        return cls(keys, time.read(rows), time, group)

    @cached_property
    def distinct(self) -> tuple[Array, Array]:
        """Return the distinct times in order, and which of them each row has."""
        return distinct_values(self.times)

    @property
    def is_date(self) -> bool:
        return self.time is not None and self.time.is_date

    @property
    def words(self) -> dict[str, str]:
        """The time and the group as code, and whether the time is dates. "" means no, or none."""
        return {
            "time": "" if self.time is None else columns_code(self.time.columns),
            "group": columns_code(self.group) if self.group else "",
            "dates": "yes" if self.is_date else "",
        }


def _time_and_group(rows: Rows, fit: Fit) -> tuple[Numbers | None, list[str]]:
    """Return the columns of the time and of the group, from the first place that names them."""
    # 1. The latent process.
    if fit.process is not None:
        time, *groups = fit.process.inputs
        assert isinstance(time, Numbers)
        return time, groups[0].columns if groups else []

    # 2. The interpolator's note on the frame.
    table = rows.table
    noted = table.frame.attrs.get(AXIS_ATTRIBUTE, {})
    group = list(noted.get("group", []))
    with suppress(ValueError):  # a step in between may have dropped the column
        if noted.get("time") is not None:
            return Numbers.of(rows, noted["time"], "time"), group

    # 3. A term of dates, or a trend.
    for term in fit.terms:
        first = term.inputs[0] if isinstance(term, CovariateTerm) else None
        if isinstance(first, Numbers) and (first.is_date or is_trend(term)):
            return first, group

    # 4. The table's only column of dates, or else an index of dates.
    generated = {name for columns in rows.lagged for name in columns.window + columns.integrals}
    others = [] if table.bare else [name for name in table.names if name not in generated]
    dates = [name for name in others if holds_dates(table.column(name))]
    if not dates and holds_dates(table.frame.index):
        dates = [table.frame.index.name or "index"]
    with suppress(ValueError):
        if len(dates) == 1:
            return Numbers.of(rows, dates[0], "time"), group
    return None, group


def is_trend(term: FittedTerm) -> bool:
    """Say whether a term stays level beyond the data, as a `Smooth` of time does."""
    basis = term.bases[0] if isinstance(term, CovariateTerm) else None
    if isinstance(basis, UnpenalizedBasis):
        return bool(np.isfinite(basis.low))
    return isinstance(basis, SplineBasis) and basis.outside == "level"
