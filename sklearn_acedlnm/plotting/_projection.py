"""The display of a projection: cold, heat and their net, period by period."""

from typing import Any, Self

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from sklearn.base import BaseEstimator

from .._common.aliases import Array, Column, RowValues, TableLike
from .._common.arguments import LIMIT_COLUMNS
from .._common.docstrings import shared_docs
from .._frame.table import as_list
from .._results.reporting import ColumnLabels, Naming
from .._results.scenarios import Baseline
from .._transformers.pipelines import final_step
from . import _style
from ._models import warnings_as_notes
from ._style import COLORS, literal, sentence, wrap
from ._ticks import label_positions
from ._types import PanelAxes, Reference

# The ``within`` of each part, and its line.
_PARTS = {"Heat": ("minimum", None), "Cold": (None, "minimum"), "Net": None}
_LINES = {"Heat": (COLORS[1], "--"), "Cold": (COLORS[0], "-."), "Net": ("0.1", "-")}
_FRACTION_COLUMNS = ["fraction", "fraction_lower", "fraction_upper"]
_MOST_COLUMNS = 3  # of panels in a row


class ProjectionDisplay:
    """The outcomes attributable to heat and to cold under scenarios, and their net, with bands.

    Make one with `from_estimator`.

    Parameters
    ----------
    tables : dict of DataFrame
        What ``project`` returned for "Heat", "Cold" and "Net". The last level of the index runs
        along the x axis, and any others get a panel each.
    fraction : bool, default=False
        Draw the percentage of the outcomes, in place of their number.
    baseline : dict, default=None
        The ``baseline`` from which the tables are changes.

    Attributes
    ----------
    ax_ : Axes or ndarray of Axes
        The panel, or one for each pathway. They share their scales.
    figure_ : Figure
        Their figure.
    lines_, intervals_ : list of Artist
        The estimates and their bands, panel by panel.
    """

    def __init__(
        self,
        tables: dict[str, pd.DataFrame],
        *,
        fraction: bool = False,
        baseline: Baseline | None = None,
    ) -> None:
        self.tables = tables
        self.fraction = fraction
        self.baseline = baseline

    @shared_docs
    def plot(self, ax: PanelAxes | None = None, *, labels: ColumnLabels = None) -> Self:
        """Draw the curves.

        Parameters
        ----------
        ax : Axes or array of Axes, default=None
            Where to draw, one for each panel; None makes a figure.
        {labels}

        Returns
        -------
        self
            With ``ax_``, ``figure_``, ``lines_`` and ``intervals_``.
        """
        index = next(iter(self.tables.values())).index
        periods = index.get_level_values(-1)
        naming = Naming(labels)
        xlabel = naming.heading(periods.name) if periods.name in naming else sentence(periods.name)
        positions, ticks = pd.factorize(periods, sort=True)
        names = pd.Series([", ".join(map(str, key[:-1])) for key in index.to_frame().to_numpy()])
        axes = _style.panels(ax, names.nunique(), _MOST_COLUMNS)
        self.ax_, self.figure_ = axes[0] if len(axes) == 1 else np.array(axes), axes[0].figure
        self.lines_: list[Artist] = []
        self.intervals_: list[Artist] = []
        for each, name in zip(axes, names.unique(), strict=True):
            rows = (names == name).to_numpy()
            for part, table in self.tables.items():
                self._draw(each, part, positions[rows], table[rows])
            _style.baseline(each, 0.0)
            each.set(title=literal(name), xlabel=wrap(literal(xlabel)))
            if each is not axes[0]:
                each.sharey(axes[0])
            each.set_xlim(-0.2, len(ticks) - 0.8)
            label_positions(each, range(len(ticks)), [literal(tick) for tick in ticks])
        for each in axes[::_MOST_COLUMNS]:
            each.set_ylabel(wrap(self._ylabel()))
        _style.legend(axes[0])
        ends = [self._limits(table)[1:] for table in self.tables.values()]
        _style.make_room(axes[0], np.append(ends, 0.0))
        return self

    def _limits(self, table: pd.DataFrame) -> Array:
        return (
            (100 * table[_FRACTION_COLUMNS] if self.fraction else table[LIMIT_COLUMNS]).to_numpy().T
        )

    def _draw(self, ax: Axes, part: str, x: Array, table: pd.DataFrame) -> None:
        (color, dashes), (estimate, lower, upper) = _LINES[part], self._limits(table)
        marker = "o" if len(x) == 1 else "none"
        self.lines_ += ax.plot(
            x, estimate, color=color, linestyle=dashes, marker=marker, label=part
        )
        if len(x) == 1:  # a band would have no width
            self.intervals_.append(ax.vlines(x, lower, upper, color=color, alpha=0.5))
        else:
            self.intervals_.append(ax.fill_between(x, lower, upper, color=color, alpha=0.15, lw=0))

    def _ylabel(self) -> str:
        measure = "attributable fraction" if self.fraction else "attributable number"
        if self.baseline is None:
            return sentence(measure) + (" (%)" if self.fraction else "")
        since = literal(", ".join(map(str, self.baseline.values())))
        return f"Change in {measure} from {since}" + (" (% points)" if self.fraction else "")

    @classmethod
    @shared_docs
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        scenarios: TableLike,
        X: TableLike,
        y: RowValues,
        reference: Reference = "minimum",
        *,
        by: Column | list[Column] = "decade",
        ensemble: Column | None = None,
        baseline: Baseline | None = None,
        fraction: bool = False,
        labels: ColumnLabels = None,
        ax: PanelAxes | None = None,
        **options: Any,
    ) -> Self:
        """Draw ``project`` for the exposures above the reference, those below it, and all.

        Parameters
        ----------
        estimator : LagModel, TwoStageModel, Pipeline or regressor
            A fitted model.
        {scenarios}
        X : DataFrame
            The observed rows, as ``estimator`` takes them.
        {y}
        reference : float or "minimum", default="minimum"
            The exposure that parts heat from cold.
        by : column name or list of them, default="decade"
            The last runs along the x axis. Any others, such as the pathway, get a panel each.
        ensemble, baseline
            As in ``project``. With a baseline, the figure shows changes from it.
        fraction : bool, default=False
            Draw the percentage of the outcomes, in place of their number.
        {labels}
        ax : Axes or array of Axes, default=None
            Where to draw, one for each panel; None makes a figure.
        **options
            Passed to ``project``, such as ``direction`` and ``level``.

        Returns
        -------
        display
            It holds the tables and the artists.
        """
        if not as_list(by):
            raise ValueError('by must name the periods to draw, such as "decade".')
        model, features = final_step(estimator, X)
        options |= {"by": by, "ensemble": ensemble, "baseline": baseline}
        with warnings_as_notes(chosen=True):  # the parts have the same warnings, so give each once
            tables = {
                part: model.project(scenarios, features, y, reference, within=within, **options)
                for part, within in _PARTS.items()
            }
        return cls(tables, fraction=fraction, baseline=baseline).plot(ax, labels=labels)
