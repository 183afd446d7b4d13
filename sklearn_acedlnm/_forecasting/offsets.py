"""Guards against later rows whose offset is on another scale than that of the fit."""

import numpy as np

from .._common.aliases import Array
from .._common.warn import warn
from .._results.fitted import Fit

# An offset may move by its whole range in the fit, and by this much more: a population that
# triples. In base 10, the log of any population over seven is further off.
_LARGEST_JUMP = np.log(3)
_LARGEST_LOG_MEAN = 40.0  # 2e17, which no outcome comes near, and of which counts can be drawn


def warn_of_jumps(fit: Fit, values: Array, last: Array, ranges: Array, source: str) -> None:
    """Warn of offsets far from the ``last`` of their series, given its ``ranges`` in the fit."""
    jumps = np.flatnonzero(np.abs(values - last) > ranges + _LARGEST_JUMP)
    if len(jumps):
        usual = ", usually the natural log of a population" if fit.family.link_name == "log" else ""
        warn(
            f"In {source}, the offset {fit.offset!r} jumps from its series' last value in "
            f"{len(jumps):,} rows, as from {last[jumps[0]]:.4g} to {values[jumps[0]]:.4g}, and "
            f"forecasts move with it. Give it on the scale of the fit{usual}."
        )


def refuse_overflow(fit: Fit, eta: Array, source: str) -> None:
    """Refuse linear predictors whose means no outcome could have."""
    if fit.family.link_name == "log" and (eta > _LARGEST_LOG_MEAN).any():
        offset = f", and that the offset {fit.offset!r} is a natural log" if fit.offset else ""
        raise ValueError(
            f"In {source}, the mean outcome reaches exp({np.nanmax(eta):.4g}), which is too large "
            f"to forecast from. Check that the columns have the units of the fit{offset}."
        )
