"""Ticks that suit the size at which an axis is drawn."""

from collections.abc import Iterator

import matplotlib.dates as mdates
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.ticker import Formatter, Locator, LogLocator, MaxNLocator, NullLocator
from numpy.typing import ArrayLike

from .._common.aliases import Array

_AXIS_EMS = 17  # the length of the x axis in a panel of one journal column
_MOST_GAPS = 9  # between the ticks of a ratio axis, however long it is
# The leading digits of ticks that are about evenly spaced on a log axis, the finest set first.
_MANTISSAS = [(1, 1.5, 2, 3, 5, 7), (1, 1.5, 2, 3, 5), (1, 2, 3, 5), (1, 2, 5), (1, 3)]


def _room(axis: Axis, ems: float) -> float:
    """Return how many labels fit along an axis, if each takes this many times the font's size."""
    box = axis.axes.bbox
    points = 72 * (box.width if isinstance(axis, XAxis) else box.height) / axis.axes.figure.dpi
    return max(
        points / (ems * axis.get_major_ticks(1)[0].label1.get_fontproperties().get_size()), 1.0
    )


class RatioLocator(LogLocator):
    """Round ratios on a log axis, such as 0.98, 1, 1.02 or 0.5, 1, 2, 5."""

    def tick_values(self, vmin: float, vmax: float) -> Array:  # type: ignore[override]
        low, high = sorted(np.clip([vmin, vmax], 1e-300, 1e300))
        axis = self.axis
        assert isinstance(axis, Axis)
        # 1. Find the least gap between labels. A narrow range needs more digits, so wider ones.
        digits = max(-np.log10(max(high - low, 1e-12)), 0) + 3
        room = _room(axis, 0.65 * digits + 1 if isinstance(axis, XAxis) else 1.7)
        least = (np.log(high) - np.log(low)) / min(room, _MOST_GAPS)
        # 2. Of the sets that keep this gap, prefer one that marks 1, and then the fullest.
        shown = [ticks[(ticks >= low) & (ticks <= high)] for ticks in _round_ratios(low, high)]
        spaced = [ticks for ticks in shown if (np.diff(np.log(ticks)) >= least).all()]
        return max(spaced, key=lambda ticks: (np.isclose(ticks, 1, 1e-12, 0).any(), len(ticks)))


def _round_ratios(low: float, high: float) -> Iterator[Array]:
    """Yield sets of round numbers: powers of ten, their multiples, and even steps."""
    decades = np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    for every in (1, 2, 3, 5, 10, 20, 50, 100, 1000):
        yield 10 ** decades[decades % every == 0]
    for mantissas in _MANTISSAS:
        yield np.outer(10**decades, mantissas).ravel()
    if high < 4 * low:
        for n_bins in range(2, 10):
            yield np.asarray(MaxNLocator(n_bins, steps=[1, 2, 5, 10]).tick_values(low, high))


class RatioFormatter(Formatter):
    """Plain numbers, which share their decimals where they are near one."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:.10g}" if 1e-4 <= x < 1e5 else f"{x:.0e}"

    def format_ticks(self, values: list[float]) -> list[str]:
        labels = [self(value) for value in values]
        if not labels or min(values) < 0.1 or max(values) >= 10:
            return labels
        decimals = max(len(label.partition(".")[2]) for label in labels)
        return [f"{value:.{decimals}f}" for value in values]


def ratio_ticks(axis: Axis) -> None:
    """Label a log axis with round ratios."""
    axis.set_major_locator(RatioLocator())
    axis.set_major_formatter(RatioFormatter())
    axis.set_minor_locator(NullLocator())


class ThinnedLocator(Locator):
    """Every one of some even positions, or every second or third, as their labels allow."""

    def __init__(self, positions: ArrayLike, ems: float) -> None:
        self.positions, self.ems = np.asarray(positions, float), ems

    def __call__(self) -> Array:  # type: ignore[override]
        axis = self.axis
        assert isinstance(axis, Axis)
        spacing = np.diff(self.positions).min(initial=np.inf)
        needed = np.ptp(axis.get_view_interval()) / _room(axis, self.ems)
        return self.positions[:: max(int(np.ceil(needed / spacing)), 1)]


def label_positions(ax: Axes, positions: ArrayLike, labels: list[str], levels: bool = True) -> None:
    """Name as many positions on the x axis as fit. Names of ``levels`` may be turned upright."""
    names = dict(zip(np.asarray(positions, float).tolist(), labels, strict=True))
    # A letter is about 0.6 of the font's size wide. The rest is the space between two labels.
    ems = 0.6 * max(len(line) for label in labels for line in label.split("\n")) + (
        0.5 if levels else 1.2
    )
    upright = levels and len(labels) * ems > _AXIS_EMS
    ax.xaxis.set_major_locator(ThinnedLocator(positions, 1.25 if upright else ems))
    ax.xaxis.set_major_formatter(lambda x, _: names.get(x, ""))
    if levels:
        ax.tick_params("x", labelrotation=90 if upright else 0, labelsize="small")


def format_dates(ax: Axes) -> None:
    """Give the x axis a few short dates."""
    locator = mdates.AutoDateLocator(minticks=2, maxticks=6)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator, show_offset=False))


def whole_numbers(axis: Axis) -> None:
    """Put ticks only at whole numbers."""
    axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
