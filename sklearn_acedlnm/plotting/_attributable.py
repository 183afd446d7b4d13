"""The display of attributable numbers over time."""

from collections.abc import Mapping
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from sklearn.base import BaseEstimator

from .._common.aliases import Column, Label, RowValues, TableLike
from .._common.arguments import LIMIT_COLUMNS
from .._common.docstrings import shared_docs
from .._frame.dates import to_dates
from .._frame.grid import Timeline
from .._frame.table import as_table
from .._results.reporting import ColumnLabels, Naming
from .._transformers.pipelines import interpolator_of
from ._display import CurveDisplay
from ._models import amount, answering_step, first_model, leading_curve, reference_text
from ._style import sentence
from ._types import Reference, WhichExposure

# The lowest and highest exposure, each a number, "minimum", or None for no limit.
Range: TypeAlias = tuple[float | str | None, float | str | None]

_TIME = "time of the row"  # a column that is added to X, under a name that it will hardly have
_GAP_STEPS = 1.5  # times further apart than this many of the shortest step have a gap between them


@shared_docs
class AttributableDisplay(CurveDisplay):
    """The outcomes attributable to an exposure, year by year or step by step.

    {curve_display}
    """

    _line_style = {"linestyle": "-", "linewidth": 0.8}  # dashes are lost in a jagged series

    @classmethod
    @shared_docs
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        X: TableLike,
        y: RowValues,
        reference: Reference,
        within: Range | Mapping[str, Range] | None = None,
        *,
        by: Column = "year",
        fraction: bool = False,
        level: float = 0.95,
        direction: str = "backward",
        sample_weight: RowValues | None = None,
        exposure: WhichExposure = None,
        group: Label | None = None,
        labels: ColumnLabels = None,
        ax: Axes | None = None,
        **line_kw: Any,
    ) -> Self:
        """Draw ``attributable(X, y, reference, by=by)``.

        Parameters
        ----------
        {estimator}
        X : DataFrame or array
            What ``estimator`` takes.
        {y}
        reference : float or "minimum"
            The counterfactual exposure.
        within : (float, float) or a dict of them by name, default=None
            Count only exposures in this range. For cold and heat apart, pass
            ``dict(Cold=(None, "minimum"), Heat=("minimum", None))``.
        by : "year", "month", "row" or column name, default="year"
            What to add up by. "row" gives each time, summed over the series that share it.
        fraction : bool, default=False
            Draw the percentage of the outcomes, in place of their number.
        {level}
        direction : "backward" or "forward", default="backward"
            As in ``attributable``.
        {result_weight}
        {exposure}
        {group}
        {labels}
        {ax}

        Returns
        -------
        display
            It holds the curves and the artists.
        """
        model, features = answering_step(estimator, X)
        _, name = first_model(estimator, exposure)
        naming = Naming(labels)
        interpolator, dated = interpolator_of(estimator), False
        if isinstance(by, str) and by == "row":
            time = getattr(interpolator, "time", getattr(model, "time_", None))
            if isinstance(features, pd.DataFrame):
                table = as_table(X, "AttributableDisplay")
                times = Timeline.of(table, time, None).learn(table)[1]
                features, by, dated = features.assign(**{_TIME: times.values}), _TIME, times.is_date
        ranges = within if isinstance(within, Mapping) else {"": within}
        curves = {}
        for label, part in ranges.items():
            found = model.attributable(
                features,
                y,
                reference,
                part,
                level,
                by=by,
                group=group,
                direction=direction,
                sample_weight=sample_weight,
                exposure=exposure,
            )
            curves[str(label)] = _curve(found, fraction, dated)
        baseline = found.attrs["reference"]
        if isinstance(baseline, dict):
            against = "each level's minimum risk"
        elif isinstance(baseline, str):
            against = "each row's minimum risk"
        else:
            against = reference_text(amount(naming, name, baseline), reference)
        period = leading_curve(curves).columns[0]
        outcome = y if isinstance(y, str) else getattr(y, "name", None)
        counted = naming.name(outcome) if outcome in naming else "number"
        return cls._of(
            curves,
            naming.heading(period) if period in naming else sentence(period),
            "Attributable fraction (%)" if fraction else f"Attributable {counted}",
            notes=[f"{naming.name(name)} against {against}"],
        ).plot(ax, **line_kw)


def _curve(table: pd.DataFrame, fraction: bool, dated: bool) -> pd.DataFrame:
    """Return a table of ``attributable`` as a curve, which is broken where times are missing."""
    shares = table[["fraction", "fraction_lower", "fraction_upper"]]
    limits = (100 * shares if fraction else table[LIMIT_COLUMNS]).set_axis(LIMIT_COLUMNS, axis=1)
    if table.index.name in (_TIME, None):
        times = table.index.to_numpy(float)
        step = np.diff(times).min(initial=np.inf)
        gaps = times[:-1][np.diff(times) > _GAP_STEPS * step] + step
        limits = limits.set_axis(times).reindex(np.union1d(times, gaps))
        if dated:
            limits.index = to_dates(limits.index.to_numpy())
        limits.index.name = "date" if dated else "time"
    return limits.reset_index().rename_axis(columns="attributable")
