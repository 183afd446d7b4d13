"""What the interpolator says of a record of exposure that has gaps, or does not suit the rows."""

import re

import numpy as np

from .._frame.exposure import sparse_advice
from .._frame.grid import SERIES_SPACING, Observations
from .._frame.table import listing
from .._typing import Array
from .._warn import warn
from ..exceptions import BridgedGapWarning

# A bridged value misses that step's own swing. For daily particles, each tenth of the steps that
# is bridged takes some 3 to 4% from the effect.
_NOTABLE_SHARE_BRIDGED = 0.1
_FEWEST_SPACINGS = 10  # from which a record can be said to keep a schedule


def scheduled_spacing(observed: Observations) -> int:
    """Return the steps from one value to the next, if most are alike; otherwise 1."""
    spacings = np.diff(observed.keys)
    spacings = spacings[spacings < SERIES_SPACING // 2]
    if len(spacings) < _FEWEST_SPACINGS:
        return 1
    usual = int(np.median(spacings))
    return usual if (spacings == usual).mean() > 0.5 else 1


def warn_of_bridged_gaps(
    counts: dict[str, tuple[int, int]],
    shares: dict[str, float],
    spacings: dict[str, int],
    separate: bool,
) -> None:
    """Warn once of all that the spline bridged, and of the bias if that was much.

    ``counts`` holds each exposure's bridged steps and gaps, and ``shares`` their part of its steps.
    ``spacings`` are as from `scheduled_spacing`, and ``separate`` says that there is a ``series``.
    """
    bridged = [
        f"{n_steps} missing steps of {name!r} in {n_gaps} gaps"
        for name, (n_steps, n_gaps) in counts.items()
        if n_gaps
    ]
    if not bridged:
        return
    message = f"The spline bridged {' and '.join(bridged)}. "
    for name, share in shares.items():
        if share > _NOTABLE_SHARE_BRIDGED and counts[name][1] >= _FEWEST_SPACINGS:
            remedy = "Fill its gaps with ExposureCalibrator."
            if spacings[name] > 1:
                remedy = sparse_advice(name, spacings[name])
            message += (
                f"That is {share:.0%} of {name!r}, enough to bias its estimated effect, usually "
                f"towards none. {remedy} "
            )
    if any(spacings[name] > 1 for name in shares):
        message = message.rstrip()
    elif separate:
        message += (
            "Set max_gap=0 to leave their rows out instead, or absent=0 if series lists only "
            "the steps that had a dose."
        )
    else:
        message += (
            "If the rows are a fold or a subset, pass the full record as series=; to leave those "
            "rows out instead, set max_gap=0."
        )
    warn(message, BridgedGapWarning)


def warn_if_carried_on(name: str, n_steps: int) -> None:
    """Warn of steps after an exposure's last value, for which a causal spline made one up."""
    if n_steps:
        warn(
            f"{name!r} has no value in {n_steps:,} steps after its record ends or breaks off, so "
            "the spline was carried on there in a straight line. Give their values, or set "
            "max_gap=0 to take them as unknown.",
            BridgedGapWarning,
        )


def warn_if_coarser(name: str, absent: float, record_step: str) -> None:
    """Warn that ``absent`` fills most steps of a record whose own step is longer than the rows'."""
    warn(
        f"series has {name!r} in steps of {record_step}, and absent makes it {absent:g} at the "
        "steps of the rows between. That suits doses given on a schedule. If each "
        "value is a level or a total of its whole period, repeat it at every step instead, or "
        "sum the rows to that period."
    )


def _shape(labels: list[str]) -> str:
    """Return how a series' labels are written, as "a-999" for "NY-042"."""
    return re.sub(r"[^\W\d]+", "a", re.sub(r"\d", "9", ", ".join(labels)))


def warn_if_unmatched(
    group: list[str], levels: list[list[str]], n_in_rows: int, recorded: Array, has_absent: bool
) -> None:
    """Warn if some series of the rows have no record, while some records belong to no row.

    The first ``n_in_rows`` of ``levels`` are the rows'. ``recorded`` numbers those of the record.
    """
    without = np.setdiff1d(np.arange(n_in_rows), recorded)
    strays = levels[n_in_rows:]
    if has_absent:
        # Some people never had a dose, and the record may be that of a larger cohort. Only a label
        # that is written unlike any of the rows' is a sign of a slip.
        shapes = set(map(_shape, levels[:n_in_rows])) if strays else set()
        strays = [labels for labels in strays if _shape(labels) not in shapes]
    if len(without) and strays:
        fate = "are taken to have had no dose" if has_absent else "have no history"
        warn(
            f"In series, {len(strays):,} labels of {', '.join(group)!r} match no row of X, such as "
            f"{listing([', '.join(labels) for labels in strays[:3]])}; and {len(without):,} of X, "
            f"such as {listing([', '.join(levels[k]) for k in without[:3]])}, are not in series "
            f"and {fate}. If they are the same, write them alike in both tables."
        )
