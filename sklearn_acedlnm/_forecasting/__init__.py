"""Forecasts of a fitted `LagModel`.

A fit leaves a `history` of its series, on a `timetable`. A forecast lays out the `future` rows,
draws the `exposures` that are unknown, and puts them through the regression, in which groups do
more `borrowing`. What the regression leaves follows its own `course`, a `rounded_regression` on the
outcome's `scale`. `paths` joins these, `offsets` guards their scale, and `methods` has what users
call. The results are in `sample_tables` and `backtest`, with their `scores`.
"""

from .backtest import Backtest
from .history import History
from .methods import forecast, history_of, update
from .sample_tables import Forecast, sample_quantiles
from .scores import covered, persistence, usual_season
from .timetable import Timetable, on_steps, split_keys

__all__ = [
    "Backtest",
    "Timetable",
    "Forecast",
    "History",
    "covered",
    "forecast",
    "history_of",
    "on_steps",
    "persistence",
    "sample_quantiles",
    "split_keys",
    "update",
    "usual_season",
]
