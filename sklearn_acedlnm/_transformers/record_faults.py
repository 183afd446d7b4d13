"""What the interpolator says of a record of exposure that has gaps, or does not suit the rows."""

import re
from typing import NamedTuple, Self

import numpy as np

from .._common.aliases import Array
from .._common.warn import warn
from .._frame.exposure import LagColumns, sparse_advice
from .._frame.grid import SERIES_SPACING, Observations
from .._frame.table import listing
from ..exceptions import BridgedGapWarning

# A bridged value misses that step's own swing. For daily particles, each tenth of the steps that
# is bridged takes some 3 to 4% from the effect.
_NOTABLE_SHARE_BRIDGED = 0.1
_FEWEST_SPACINGS = 10  # from which a record can be said to keep a schedule

_FOR_SERIES = (
    "Set max_gap=0 to leave their rows out instead, or absent=0 if series lists only the steps "
    "that had a dose."
)
_FOR_ROWS = (
    "If the rows are a fold or a subset, pass the full record as series=; to leave those rows out "
    "instead, set max_gap=0."
)


class Gaps(NamedTuple):
    """What the spline has to make up of one exposure, in the windows of some rows."""

    n_bridged: int  # steps, between two values
    n_gaps: int  # in which those lie
    n_carried: int  # steps after a last value, where a causal spline goes straight on
    share: float  # that is bridged, of the steps in the windows
    spacing: int  # the steps from one value to the next if most are alike, and otherwise 1

    @classmethod
    def of(cls, columns: LagColumns, observed: Observations, anchors: Array, max_gap: int) -> Self:
        n_bridged, n_gaps = observed.bridged(anchors, columns.n_samples, max_gap)
        n_carried = observed.carried_on(anchors, max_gap) if columns.causal else 0
        share = 0.0
        # Gaps in a finer record, such as one of hours, mostly average out within a step.
        if n_gaps >= _FEWEST_SPACINGS and columns.per_step == 1:
            share = n_bridged / (n_bridged + observed.n_within(anchors, columns.n_samples))
        return cls(n_bridged, n_gaps, n_carried, share, _scheduled_spacing(observed))


def _scheduled_spacing(observed: Observations) -> int:
    spacings = np.diff(observed.keys)
    spacings = spacings[spacings < SERIES_SPACING // 2]
    if len(spacings) < _FEWEST_SPACINGS:
        return 1
    usual = int(np.median(spacings))
    return usual if (spacings == usual).mean() > 0.5 else 1


def warn_of_gaps(found: dict[str, Gaps], separate: bool) -> None:
    """Warn once of all that the spline made up. The record is ``separate`` if it is a series."""
    sentences, is_advised = [], False
    for name, gaps in found.items():
        if gaps.n_gaps:
            sentences.append(
                f"The spline bridged {gaps.n_bridged} missing steps of {name!r} in {gaps.n_gaps} "
                "gaps."
            )
        if gaps.share > _NOTABLE_SHARE_BRIDGED:
            is_scheduled = gaps.spacing > 1
            remedy = "Fill its gaps with ExposureCalibrator."
            sentences.append(
                f"That is {gaps.share:.0%} of {name!r}, enough to bias its estimated effect, "
                "usually towards none. "
                f"{sparse_advice(name, gaps.spacing) if is_scheduled else remedy}"
            )
            is_advised |= is_scheduled
        if gaps.n_carried:
            sentences.append(
                f"{name!r} has no value in {gaps.n_carried} steps after its record ends or breaks "
                "off, so the spline was carried on there in a straight line."
            )
    if not sentences:
        return
    if not is_advised:
        sentences.append(_FOR_SERIES if separate else _FOR_ROWS)
    warn(" ".join(sentences), BridgedGapWarning)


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
