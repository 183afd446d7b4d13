"""Attributable outcomes over several sites, each from its own BLUP."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..._results.attribution import attributable_frame, burden_draws, gather_burdens
from ..._results.fitted import Results
from ..._results.uncertainty import sample_limits
from ..._typing import Array


def attributable_totals(
    sites: Iterable[tuple[Results, dict[str, Any]]], by: Any, level: float
) -> pd.DataFrame:
    """Add up each site's draws, which share the error of the pooled curve.

    ``sites`` yields the results of each, and the arguments of `gather_burdens`.
    """
    numbers: dict[Any, Array] = {}
    events: dict[Any, Any] = {}
    n_samples, name = 0, None
    for results, arguments in sites:
        burdens, labels, index = gather_burdens(results, by=by, **arguments)
        draws, totals = burden_draws(results, burdens, labels, len(index))
        for line in np.unique(burdens[0].rows.take(labels)):
            numbers[index[line]] = numbers.get(index[line], 0.0) + draws[..., line]
            events[index[line]] = events.get(index[line], 0.0) + totals[line]
        n_samples, name = n_samples + len(burdens[0].rows), index.name
    lines = sorted(numbers, key=lambda line: (isinstance(line, str), line))
    fixed, sought = (sample_limits(d, level) for d in np.stack([numbers[k] for k in lines], axis=2))
    # Seeking each minimum anew only ever adds to a draw, so it may only widen the interval.
    bounds = np.array([fixed[0], np.minimum(fixed[1], sought[1]), np.maximum(fixed[2], sought[2])])
    with np.errstate(invalid="ignore", divide="ignore"):
        fractions = bounds / [events[line] for line in lines]
    fractions[1:].sort(axis=0)
    frame = attributable_frame(
        bounds, fractions, None if by is None else pd.Index(lines, name=name)
    )
    frame.attrs["n_samples"] = n_samples
    return frame
