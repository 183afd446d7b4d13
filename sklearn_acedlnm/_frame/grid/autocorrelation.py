"""Autocorrelation of a column whose rows may be unsorted, gapped or from several series."""

import numpy as np
import pandas as pd

from ..._common.aliases import Array, Duration, TableLike, TimeColumns
from ..dates import to_dates
from ..table import Columns, as_table
from .inference import infer_grid
from .observations import Observations
from .timeline import Timeline


def autocorrelation(
    X: TableLike,
    values: Array,
    time: TimeColumns | None,
    group: Columns | None,
    step: Duration | None,
    max_lag: int,
) -> tuple[Array, Array]:
    """Return each row's time, and the autocorrelation of ``values`` at lags 1, 2, ...

    At lag k it is the mean product of centred values that lie k steps apart in one series, over
    their mean square. Lags stop at a quarter of the values, beyond which too few pairs are left.
    """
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
