"""Where the rows lie in time, and how the model's user would write that."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._design import Design
from ..._frame.dates import holds_dates
from ..._frame.exposure import AXIS_ATTRIBUTE, Axis, Numbers, Rows
from ..._frame.grid import SERIES_SPACING
from ..._frame.table import distinct_values
from ..._terms import CovariateTerm, FittedTerm, SplineBasis, UnpenalizedBasis
from ..._typing import Array
from ..fitted import Fit
from .wording import columns_code


@dataclass
class Timing:
    """``keys`` are the rows' series and steps. ``times`` are the values of ``time``, or steps."""

    keys: Array
    times: Array
    time: Numbers | None
    group: list[str]

    @classmethod
    def of(cls, design: Design, fit: Fit) -> "Timing":
        rows, keys = design.rows, np.asarray(design.keys, dtype=np.int64)
        time, group = _named(rows, fit)
        if time is not None and not np.isfinite(time.read(rows)).all():
            time = None
        if time is None:
            steps = (keys + SERIES_SPACING // 2) % SERIES_SPACING - SERIES_SPACING // 2
            return cls(keys, steps.astype(float), None, group)
        if not rows.lagged and not time.is_date and fit.process is None:
            with suppress(ValueError):  # nothing has placed these rows, and they may be irregular
                placed = rows.take(Axis.learn(rows.table, time.name).keys(rows.table))
                keys = placed if len(np.unique(placed)) == len(placed) else keys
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
        """Return the time and the group as code, and whether the time is dates; or else ""."""
        return {
            "time": "" if self.time is None else columns_code(self.time.columns),
            "group": columns_code(self.group) if self.group else "",
            "dates": "yes" * self.is_date,
        }


def _named(rows: Rows, fit: Fit) -> tuple[Numbers | None, list[str]]:
    """Return the time and group of the process, or of the interpolator, or of a trend."""
    if fit.process is not None:
        time, *groups = fit.process.inputs
        assert isinstance(time, Numbers)
        return time, groups[0].columns if groups else []
    table = rows.table
    noted = table.frame.attrs.get(AXIS_ATTRIBUTE, {})
    group = list(noted.get("group", []))
    with suppress(ValueError):  # a step in between may have dropped the column
        if noted.get("time") is not None:
            return Numbers.of(rows, noted["time"], "time"), group
    for term in fit.terms:
        first = term.inputs[0] if isinstance(term, CovariateTerm) else None
        if isinstance(first, Numbers) and (first.is_date or is_trend(term)):
            return first, group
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
