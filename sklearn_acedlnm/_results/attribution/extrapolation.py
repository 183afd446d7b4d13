"""Whether an attributable number rests on exposures that the fit never saw."""

import numpy as np

from ..._frame.exposure import Rows
from ..._terms import Modifier
from ..._typing import Array
from ..fitted import Effect, is_beyond, warn_outside


def check_rows(effect: Effect, rows: Rows, ranges: list[tuple[float, float] | None]) -> None:
    """Warn once if the rows' exposures or modifier lie beyond those in training.

    Each row is judged as training judged it, by its own step and its cumulative exposure. So the
    fitted rows themselves never warn. Only exposures that one of the ``ranges`` replaces count;
    None replaces all.
    """
    values = effect.exposure.observed(rows)
    ends = np.array([within or (-np.inf, np.inf) for within in ranges])
    replaced = (values >= ends.min()) & (values <= ends.max())
    if not replaced.any():
        return
    rows = rows[replaced.any(axis=1)]
    if effect.check_range(values[replaced], effect.exposure.window(rows)):
        return
    if effect.modified_by is not None:
        check_modifier(effect.modified_by, effect.modified_by.variable.read(rows))


def check_modifier(modifier: Modifier, values: Array) -> None:
    """Warn if some values of a modifier lie beyond those in training."""
    low, high = modifier.quantiles[[0, -1]]
    if is_beyond(values, low, high):
        name = modifier.variable.name
        warn_outside(f"{name!r} ranged from {modifier.text(low)} to {modifier.text(high)}")
