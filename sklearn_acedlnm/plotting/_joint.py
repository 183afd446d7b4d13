"""Displays of two exposures at once: one's curve at values of the other, and their joint ratio."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from .._common.aliases import Array, Column, Label, TableLike
from .._common.arguments import LIMIT_COLUMNS
from .._common.docstrings import shared_docs
from .._frame.exposure import QUANTILE_LEVELS
from .._frame.table import as_list, as_table, listing
from .._results.checks import warn_once
from .._results.effects import joint
from .._results.fitted import Results
from .._results.reporting import ColumnLabels, Naming, is_event
from . import _models, _style
from ._display import CurveDisplay
from ._models import amount, answering_step, collect, is_number, warnings_as_notes
from ._style import RUG_LEVELS, as_ratios, literal, sentence, wrap
from ._types import Reference

_GRID_POINTS = 31  # along each axis of a contour; each of their pairs needs an interval
_SHOWN = (0.01, 0.99)  # the quantiles between which a contour is drawn
_N_BANDS = 8  # of colour, at most
_WIDE_RATIO = 8  # ratios that span more than this factor get bands at powers of two
_MOST_DOTS = 3000  # more observed pairs than this would hide the contour


def _two_columns(results: Results, given: Sequence[Column] | None) -> tuple[str, str]:
    """Return the names of two exposures or modifiers; None takes the model's only two."""
    known = sorted(results.fit.columns, key=lambda name: name != results.exposure)
    names = known if given is None else [str(each) for each in as_list(given)]
    if len(names) != 2 or len(set(names) & set(known)) != 2:
        raise ValueError(
            "This display needs two of the model's exposures or modifiers, as exposures=[first, "
            f"second]. The model has {listing(known) or 'none'}; got {given!r}."
        )
    for name, modifier in results.fit.modifiers.items():
        if name in names and modifier.variable.is_date:
            raise ValueError(
                f"{name!r} holds dates. For a curve at each of some dates, use "
                "SustainedResponseDisplay with modifier=."
            )
    return names[0], names[1]


def _interact(results: Results, first: str, second: str) -> bool:
    """Say whether any term reads both columns, without which their effects simply multiply."""
    return any({first, second} <= term.reads for term in results.fit.terms)


@shared_docs
class InteractionDisplay(CurveDisplay):
    """One exposure's overall rate ratio, with another held low and held high.

    {curve_display}
    """

    @classmethod
    @shared_docs
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        exposures: Sequence[Column] | None = None,
        *,
        at: ArrayLike | None = None,
        reference: Reference | None = None,
        level: float = 0.95,
        group: Label | None = None,
        labels: ColumnLabels = None,
        ax: Axes | None = None,
        **line_kw: Any,
    ) -> Self:
        """Draw ``rate_ratio`` along the first exposure, with a curve for each value of the second.

        The second is the same on both sides of each ratio, so the curves part only where the two
        interact. For the effect of both together, see `JointRatioDisplay`.

        Parameters
        ----------
        {estimator}
        exposures : pair of column names, default=None
            An exposure, and another or a modifier. None takes the model's only two.
        at : list of float, default=None
            The values of the second; None takes its 10th and 90th percentiles.
        reference : float or "minimum", default=None
            The value of the first to compare with; None takes its median.
        {level}
        {group}
        {labels}
        {ax}

        Returns
        -------
        display
            It holds the curves and the artists.
        """
        model, naming = answering_step(estimator)[0], Naming(labels)
        results = model._results()
        first, second = _two_columns(results, exposures)
        seen = model.exposure_quantiles(RUG_LEVELS, exposure=first)
        against = float(np.median(seen)) if reference is None else reference
        held = _models.low_and_high(results.fit.columns[second]) if at is None else np.ravel(at)

        def curve(value: float) -> pd.DataFrame:
            return as_ratios(
                model.sustained_response(
                    None, against, level, exposure=first, group=group, modifier={second: value}
                )
            )

        with warnings_as_notes(is_number(reference) or at is not None) as notes:
            name = naming.name(second)
            curves = collect(
                model, lambda _: {f"{name} at {amount(naming, second, v)}": curve(v) for v in held}
            )
        if not _interact(results, first, second):
            notes.append("The model has no interaction")
        values = np.concatenate([each["value"] for each in curves.values()])
        references = [each.attrs["reference"] for each in curves.values()]
        return cls._of(
            curves,
            _models.sustained_label(naming, first),
            rug=seen[(seen >= values.min()) & (seen <= values.max())],
            reference=references,
            reference_name=_models.reference_name(model, first, reference, references[0]),
            notes=notes,
        ).plot(ax, **line_kw)


class JointRatioDisplay:
    """A contour of the rate ratio of two sustained exposures, against one pair of values.

    Make one with `from_estimator`. Where the interval includes no effect, the colours are hatched.

    Parameters
    ----------
    table : DataFrame
        A grid in its first two columns, and then ``estimate``, ``lower`` and ``upper``.
        ``attrs["reference"]`` has the value of each of the two that they are compared with.
    observed : array of shape (n_rows, 2), default=None
        Pairs to mark by dots.

    Attributes
    ----------
    ax_ : Axes
        The axes.
    figure_ : Figure
        Their figure.
    contours_ : QuadContourSet
        The bands of colour. Their levels are on the link scale.
    colorbar_ : Colorbar
        Their key.
    """

    def __init__(self, table: pd.DataFrame, *, observed: Array | None = None) -> None:
        self.table = table
        self.observed = observed

    @classmethod
    @shared_docs
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        exposures: Sequence[Column] | None = None,
        *,
        reference: Mapping[Column, float] | None = None,
        X: TableLike | None = None,
        level: float = 0.95,
        group: Label | None = None,
        labels: ColumnLabels = None,
        ax: Axes | None = None,
    ) -> Self:
        """Draw ``contrast`` over the central 98% of each of two exposures.

        Parameters
        ----------
        {estimator}
        exposures : pair of column names, default=None
            Those along x and along y: exposures or modifiers. None takes those of ``reference``,
            or else the model's only two.
        reference : dict by exposure, default=None
            The values to compare with; one that is not given is the median.
        X : DataFrame, default=None
            Rows with the two columns, whose pairs are marked by dots. Where the exposures go
            together, the corners without dots are extrapolations.
        {level}
        group : label, default=None
            In a model with ``by``, which level; None averages them, with a warning.
        {labels}
        ax : Axes, default=None
            Where to draw; None makes a figure.

        Returns
        -------
        display
            It holds the table and the artists.
        """
        model = answering_step(estimator)[0]
        results = model._results()
        if not isinstance(reference, Mapping | None):
            raise ValueError(f"reference must be a dict by exposure; got {reference!r}.")
        given = {str(name): value for name, value in (reference or {}).items()}
        names = _two_columns(
            results, list(given) if exposures is None and len(given) > 1 else exposures
        )
        if set(given) - set(names):
            raise ValueError(f"reference may name {listing(names)} alone; got {reference!r}.")
        baseline = {name: float(np.median(results.fit.columns[name])) for name in names} | given
        if given:
            model.contrast(baseline, baseline, group=group)  # warns of a reference beyond the data

        mesh = np.meshgrid(*(_grid(results, name) for name in names), indexing="ij")
        grid = {name: values.ravel() for name, values in zip(names, mesh, strict=True)}
        bounds = results.compare(joint.steady_ratios(results, grid, baseline, group), level)
        warn_once(results.fit)
        table = results.ratios(grid, bounds)
        table.attrs["reference"] = baseline
        observed = None
        if X is not None:
            rows = as_table(X, cls.__name__)
            observed = rows.matrix([rows.resolve(name, cls.__name__) for name in names])
        return cls(table, observed=observed).plot(ax, labels=labels)

    @shared_docs
    def plot(self, ax: Axes | None = None, *, labels: ColumnLabels = None) -> Self:
        """Draw the contour.

        Parameters
        ----------
        ax : Axes, default=None
            Where to draw; None makes a figure.
        {labels}

        Returns
        -------
        self
            With the artists.
        """
        naming, table = Naming(labels), self.table
        (ax,) = _style.panels(ax, 1)
        self.ax_, self.figure_ = ax, ax.figure
        names, null = list(table.columns[:2]), _style.null_value(table.columns.name)
        ordered = table.sort_values(names)
        x, y = (np.unique(table[name]) for name in names)
        estimate, lower, upper = (
            ordered[name].to_numpy().reshape(len(x), len(y)).T for name in LIMIT_COLUMNS
        )
        self._draw_colours(x, y, estimate, is_ratio=null == 1)

        # The distance by which the interval clears no effect changes its sign smoothly.
        clearance = np.maximum(lower - null, null - upper)
        if clearance.min() < 0:
            unclear = ax.contourf(
                x, y, clearance, [clearance.min(), 0], colors="none", hatches=["///"]
            )
            unclear.set(edgecolor="0.6", linewidth=0)
            _style.caption(ax, f"Hatched: the interval includes {null:g}")
        if self.observed is not None:
            dots = self.observed[:: 1 + len(self.observed) // _MOST_DOTS].T
            inside = (dots[0] >= x[0]) & (dots[0] <= x[-1]) & (dots[1] >= y[0]) & (dots[1] <= y[-1])
            ax.plot(*dots[:, inside], ".", color="0.1", markersize=1, alpha=0.3, rasterized=True)
        if reference := table.attrs.get("reference"):
            ax.plot(*(reference[name] for name in names), "o", color="black", mfc="white", ms=5)
            both = " and ".join(amount(naming, name, reference[name]) for name in names)
            _style.caption(ax, literal(f"\N{WHITE CIRCLE} Reference {both}"))
        xlabel, ylabel = (wrap(literal(naming.heading(name))) for name in names)
        ax.set(xlabel=xlabel, ylabel=ylabel)
        ax.spines["left"].set_bounds(y[0], y[-1])
        _style.make_room(ax, y)
        ax.set_ylim(ax.get_ylim())  # so that the next line's ticks do not move it
        ax.set_yticks([tick for tick in ax.get_yticks() if y[0] <= tick <= y[-1]])
        return self

    def _draw_colours(self, x: Array, y: Array, estimate: Array, is_ratio: bool) -> None:
        """Draw bands between round values, which are white at no effect, and their key."""
        low, high = estimate.min(), estimate.max()
        if is_ratio and high > _WIDE_RATIO * low:
            edges = np.exp2(MaxNLocator(_N_BANDS, integer=True).tick_values(*np.log2([low, high])))
        else:
            edges = np.asarray(MaxNLocator(_N_BANDS, steps=[1, 2, 5, 10]).tick_values(low, high))
            edges = np.maximum(edges, low / 2) if is_ratio else edges
        link = np.log if is_ratio else np.asarray
        reach = np.abs(link(edges)).max()
        self.contours_ = self.ax_.contourf(
            x, y, link(estimate), link(edges), cmap="RdBu_r", norm=Normalize(-reach, reach)
        )
        key = self.ax_.inset_axes((1.03, 0, 0.045, 1))
        self.colorbar_ = self.figure_.colorbar(self.contours_, key)
        self.colorbar_.set_ticks(link(edges).tolist(), labels=[f"{edge:.6g}" for edge in edges])
        self.colorbar_.set_label(sentence(self.table.columns.name))
        self.colorbar_.outline.set_visible(False)


def _grid(results: Results, name: str) -> Array:
    """Return even steps over a column's usual values that can be sustained."""
    seen = results.fit.columns[name]
    low, high = np.interp(_SHOWN, QUANTILE_LEVELS, seen)
    if name in results.fit.exposures:
        effect = next(results.effects(results.terms_of(name), None, None))
        low, high = np.clip([low, high], *effect.sustained_range())
    if not low < high or is_event(seen):
        low, high = seen[[0, -1]]
    return np.linspace(low, high, _GRID_POINTS)
