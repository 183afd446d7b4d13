"""`Backtest`: forecasts from past origins, beside what then happened."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from .._common.aliases import Array
from .._frame.table import as_list, listing
from .._saving.state import public
from . import scores
from .sample_tables import SampleTable


@public
class Backtest(SampleTable):
    """Forecasts from several origins, with the outcomes that followed: what `backtest` returns.

    Examples
    --------
    >>> from sklearn_acedlnm import CrossBasis, LagModel, backtest, datasets
    >>> model, data = LagModel(CrossBasis("temp", 7), "date"), datasets.load_chicago()[:800]
    >>> result = backtest(model, data, "death", horizon=2, origins=["1989-02-01", "1989-03-01"])
    >>> result.scores(by="horizon")[["horizon", "n"]]
       horizon  n
    0        1  2
    1        2  2
    """

    _observed: Array  # for each row; NaN where it is unknown
    _baselines: dict[str, Array]  # by name, samples for each row
    _counts: bool  # whether outcomes are zero or more, with a log link

    def observed(self) -> pd.DataFrame:
        """Return what happened.

        Returns
        -------
        DataFrame
            The rows of `samples`, with ``observed``; NaN where the outcome is unknown.
        """
        return self._rows.assign(observed=self._observed)

    def scores(self, by: str | Sequence[str] | None = None, *, log: bool = False) -> pd.DataFrame:
        """Return mean scores, beside those of persistence and of the usual season.

        Persistence is the last known outcome, with the changes that its series has had over as
        many steps. The usual season is the outcomes at the same time of earlier years. Rows without
        an outcome are not scored, and a baseline's score is NaN if it cannot forecast them all.

        Parameters
        ----------
        by : str or list of str, default=None
            Any of "horizon", "origin", the time and the group's columns. None gives one row.
        log : bool, default=False
            Score log(1 + outcome), so that large groups and epidemics do not outweigh the rest.

        Returns
        -------
        DataFrame
            The columns ``by``; ``n``, the outcomes scored; ``crps`` and ``wis``, the continuous
            ranked probability score and the weighted interval score at the hubs' 23 quantiles,
            where lower is better; and ``coverage_50`` and ``coverage_95``, the shares within those
            intervals, which small counts exceed. The last four follow again for each baseline, as
            in ``wis_persistence`` and ``wis_season``.
        """
        names = as_list(by)
        if unknown := [name for name in names if name not in self._rows]:
            raise ValueError(f"by takes {listing(list(self._rows))}; got {listing(unknown)}.")
        if log and not self._counts:
            raise ValueError("log=True is for outcomes that cannot be negative, such as counts.")
        known = ~np.isnan(self._observed)
        scale = np.log1p if log else np.asarray
        observed, columns = scale(self._observed[known]), {}
        rivals = {f"_{name}": paths for name, paths in self._baselines.items()}
        for suffix, paths in {"": self._paths, **rivals}.items():
            paths = scale(paths[known])
            columns["crps" + suffix] = scores.crps(paths, observed)
            columns["wis" + suffix] = scores.weighted_interval_score(paths, observed)
            columns["coverage_50" + suffix] = scores.covered(paths, observed, 0.5)
            columns["coverage_95" + suffix] = scores.covered(paths, observed, 0.95)

        rows = self._rows[known].reset_index(drop=True)
        keys = [rows[name] for name in names] or np.zeros(len(rows))
        groups = pd.DataFrame(columns).groupby(keys, observed=True)
        table = groups.mean().where(groups.count().eq(groups.size(), axis=0))
        table.insert(0, "n", groups.size())
        return table.reset_index(drop=not names)

    def plot(self, **options: Any) -> Any:
        """Draw the calibration, and the skill by horizon.

        Parameters
        ----------
        **options
            Passed to `plotting.BacktestDisplay.plot`, such as ``log``.

        Returns
        -------
        BacktestDisplay
            Its ``figure_`` can be saved.
        """
        plotting = import_module("sklearn_acedlnm.plotting")  # a higher layer, and slow to load
        return plotting.BacktestDisplay(self).plot(**options)

    def __repr__(self) -> str:
        shown = [
            "horizon",
            "n",
            "wis",
            "wis_persistence",
            "wis_season",
            "coverage_50",
            "coverage_95",
        ]
        table = self.scores("horizon")[shown].to_string(index=False, float_format="{:.3g}".format)
        return (
            f"Backtest of {self._outcome}, from {self._rows['origin'].nunique()} origins\n{table}"
        )
