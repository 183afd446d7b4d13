"""Whether an attributable number rests on exposures that the fit never saw."""

import numpy as np

from ..._frame.exposure import Rows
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
    modifier = next((term.modifier for term in effect.terms if term.modifier is not None), None)
    if modifier is None:
        return
    low, high = modifier.quantiles[[0, -1]]
    if is_beyond(modifier.variable.read(rows), low, high):
        name = modifier.variable.name
        warn_outside(f"{name!r} ranged from {modifier.text(low)} to {modifier.text(high)}")
