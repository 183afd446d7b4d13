"""Attributable outcomes over several sites, each from its own BLUP."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..._results.attribution import (
    attributable_frame,
    burden_draws,
    gather_burdens,
    limits_of_draws,
)
from ..._results.fitted import Results
from ..._typing import Array, Column, Label


def attributable_totals(
    sites: Iterable[tuple[Results, dict[str, Any]]], by: Column | None, level: float
) -> pd.DataFrame:
    """Add up the sites' attributable numbers, with limits from the sums of their draws.

    ``sites`` yields the results of each, and the arguments of `gather_burdens`. Their draws share
    the error of the pooled curve, so the sums allow for the correlation between BLUPs. A *line* of
    the result is one value of ``by``, or the total.
    """
    # 1. For each line, add up the events and the draws of the sites that have rows in it. The
    #    draws come in two sets: against the reference, and against each draw's own minimum.
    numbers: dict[Label, Array] = {}
    events: dict[Label, float | Array] = {}
    n_samples, index_name = 0, None
    for results, arguments in sites:
        burdens, line_codes, index = gather_burdens(results, by=by, **arguments)
        draws, own_events = burden_draws(results, burdens, line_codes, len(index))
        counted = np.concatenate([burden.rows.take(line_codes) for burden in burdens])
        for code in np.unique(counted):
            line = index[code]
            numbers[line] = numbers.get(line, 0.0) + draws[..., code]
            events[line] = events.get(line, 0.0) + own_events[code]
        n_samples += len(counted)
        index_name = index.name
    lines = sorted(numbers, key=lambda line: (isinstance(line, str), line))  # numbers, then text

    # 2. Take the limits of the sums.
    draws = np.stack([numbers[line] for line in lines], axis=2)
    bounds, fractions = limits_of_draws(draws, np.array([events[line] for line in lines]), level)
    frame = attributable_frame(
        bounds, fractions, None if by is None else pd.Index(lines, name=index_name)
    )
    frame.attrs["n_samples"] = n_samples
    return frame
