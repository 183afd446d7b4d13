"""Autocorrelation of a column whose rows may be unsorted, gapped or from several series."""

from typing import Any

import numpy as np
import pandas as pd

from ..._typing import Array
from ..dates import to_dates
from ..table import as_table
from .observations import Observations
from .steps import infer_grid
from .timeline import Timeline


def autocorrelation(
    X: Any, values: Array, time: Any, group: Any, step: Any, max_lag: int
) -> tuple[Array, Array]:
    """Return each row's time, and the autocorrelation of ``values`` at lags 1, 2, ..."""
    table = as_table(X, "The autocorrelation")
    timeline = Timeline.of(table, time, group)
    groups, times = timeline.learn(table)
    positions = infer_grid(times, groups, step).positions(times, timeline.time)
    keys = timeline.keys(times, groups, positions, "X")
    series = Observations.from_rows(keys, values - np.nanmean(values))
    products = [
        pd.Series(series.values * series.at(series.keys + lag)).mean()
        for lag in range(min(max_lag, len(series.keys) // 4) + 1)
    ]
    shown = to_dates(times.values).to_numpy() if times.is_date else times.values
    return shown, np.array(products[1:]) / products[0]
