"""The forward perspective: a step's exposure is credited with the outcomes that follow it."""

import numpy as np

from ..._common.aliases import Array
from ..._common.warn import warn
from ..._frame.exposure import Rows, following
from ..._terms import ExposureTerm
from ...exceptions import IncompleteHistoryWarning
from ..fitted import Fit
from .burden import Burden
from .targets import Target, readers_of

# The last max_lag steps of any record lack what follows. That is only worth a warning once it is
# this share of the steps that change, and so lowers a number by about as much.
_NOTABLE_LOSS = 0.05


def check_direction(direction: str) -> None:
    if direction not in ("backward", "forward"):
        raise ValueError(f'direction must be "backward" or "forward"; got {direction!r}.')


def following_outcomes(
    fit: Fit, targets: list[Target], rows: Rows, events: Array, weight: Array
) -> tuple[Array, Array]:
    """Return the mean events and weight over the lags at which each row acts; NaN if unknown.

    Each later row counts with its own weight, which is not that of the row of the exposure.
    """
    fit.family.require_answer('direction="forward"')
    if any(each.is_wide for each in targets) or len(np.unique(rows.keys)) < len(rows):
        raise ValueError(
            'direction="forward" needs a series with one row for each time, since it looks at the '
            'outcomes that follow. Use "backward".'
        )
    first, last = min(each.span[0] for each in targets), max(each.span[1] for each in targets)

    # Walk all rows forward one step at a time. A position of -1 has run off its series.
    both, later = np.array([events, weight]), following(rows.keys)
    sums, current = np.zeros_like(both), np.arange(len(rows))
    for lag in range(last + 1):
        if lag >= first:
            sums += np.where(current >= 0, both[:, current], np.nan)
        current = np.where(current >= 0, later[current], -1)
    mean_events, mean_weight = sums / (last + 1 - first)
    return mean_events, mean_weight


def with_own_step(fit: Fit, targets: list[Target], rows: Rows) -> Array:
    """Say which rows have all that the forward perspective reads of them."""
    known, names = np.ones(len(rows), bool), [each.name for each in targets]
    for target in targets:
        known &= ~np.isnan(target.exposure.observed(rows)[:, 0])
    for term in readers_of(targets):
        for variable in term.variables:
            known &= ~variable.missing(rows)
        for exposure in term.exposures if isinstance(term, ExposureTerm) else []:
            if exposure.name not in names:  # it keeps its own history
                known &= ~exposure.incomplete(rows)
    if fit.family.link_name == "logit":  # a ratio of risks then needs the whole predictor
        known &= fit.complete(rows)
    return known


def with_what_follows(burdens: list[Burden], labels: Array) -> list[Burden]:
    """Return the rows whose following outcomes are known, and warn if the others matter.

    ``labels`` has the line of each row of the table.
    """
    lines = np.concatenate([each.rows.take(labels)[each.differs] for each in burdens])
    is_lost = np.concatenate([np.isnan(each.events[each.differs]) for each in burdens])
    if is_lost.any():
        # A line that loses all its rows shows it, so of those only the sum is judged.
        n_rows, n_lost = np.bincount(lines), np.bincount(lines, is_lost)
        in_part = (n_lost > _NOTABLE_LOSS * n_rows) & (n_lost < n_rows)
        if in_part.any() or is_lost.mean() > _NOTABLE_LOSS:
            line = (in_part * n_lost).argmax() if in_part.any() else slice(None)
            where = " in one line of the result" if in_part.any() and len(n_rows) > 1 else ""
            warn(
                f"{n_lost[line].sum():,.0f} of the {n_rows[line].sum():,} rows whose exposure "
                f'changes{where} are dropped, since direction="forward" needs the outcomes that '
                "follow each row, and X lacks them. So the number is too low. Pass the later rows "
                "too, and pick the period with by=.",
                IncompleteHistoryWarning,
            )
    kept = [each[~np.isnan(each.events)] for each in burdens]
    return [each for each in kept if len(each.rows)]
