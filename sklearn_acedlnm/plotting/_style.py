"""The look that all figures share. It is set on each axis, not in matplotlib's settings."""

import math
import re
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Literal

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure, SubFigure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation
from numpy.typing import ArrayLike

from .._common.aliases import Label
from .._common.arguments import LIMIT_COLUMNS
from ._ticks import ratio_ticks
from ._types import PanelAxes

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", "-.", ":")
MARKERS = "osD^v"
PANEL_WIDTH, PANEL_HEIGHT = 3.4, 2.8  # inches: one column of a journal
GREY = "0.45"
RUG_LEVELS = np.linspace(0, 1, 201)  # the quantiles that a rug marks: every half percent
LABEL_LETTERS, CAPTION_LETTERS = 28, 33  # what fits on a line in such a panel
NARROW_LETTERS = 30  # and beside a colour scale
_AXES_POINTS = 120.0  # the least height that a panel's axes have once they are laid out
_POINTS_AN_INCH = 72
_CAPTION_GAP = 3  # points, below each caption and the legend
_MOST_CAPTIONED = 0.7  # the share of a panel's height that its captions and legend may take
_HANDLE_LETTERS = 6  # the width of a legend's sample of a line, with its padding
_BEFORE_UNIT = re.compile(r"(?<=\d) (?!against|and|of|at|\()")  # the space in "28 °C"
_NO_BREAK = "\N{NO-BREAK SPACE}"
_LARGEST_LOG_RATIO = 50  # limits are cut here, far off any axis, so that exp does not overflow


def panels(
    ax: PanelAxes | None, n_panels: int, n_columns: int | None = None, height: float = 0
) -> list[Axes]:
    """Return the caller's axes, or those of a new figure with panels at least this high."""
    if ax is None:
        n_columns = min(n_columns or n_panels, n_panels)
        n_rows = math.ceil(n_panels / n_columns)
        size = (PANEL_WIDTH * n_columns, max(PANEL_HEIGHT, height) * n_rows)
        figure = plt.figure(figsize=size, layout=ConstrainedLayoutEngine(w_pad=0.08, h_pad=0.06))
        grid = figure.add_gridspec(n_rows, n_columns)
        ax = [figure.add_subplot(grid[i]) for i in range(n_panels)]
    axes = list(np.array(ax).ravel())
    if len(axes) != n_panels:
        raise ValueError(f"This figure needs {n_panels} axes in ax; got {len(axes)}.")
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return axes


@contextmanager
def close_on_error(figure: Figure | SubFigure | None) -> Iterator[None]:
    """Leave no half-drawn figure open, for a notebook to show."""
    try:
        yield
    except BaseException:
        if figure is not None:
            plt.close(figure.figure)
        raise


def baseline(ax: Axes, value: float) -> None:
    """Draw a faint horizontal line behind the curves."""
    ax.axhline(value, color=GREY, linewidth=0.7, zorder=1)


def effect_axis(ax: Axes, measure: Label, which: Literal["x", "y"] = "y") -> None:
    """Put ratios on a log axis and leave differences on a linear one, with a line at no effect."""
    null = null_value(measure)
    if null == 1:
        ax.set(**{f"{which}scale": "log"})
        ratio_ticks(ax.yaxis if which == "y" else ax.xaxis)
    draw_line = ax.axhline if which == "y" else ax.axvline
    draw_line(null, color=GREY, linewidth=0.7, zorder=1)


def mark_reference(ax: Axes, value: float, name: str = "") -> Line2D:
    """Draw and name the reference exposure. Call it after the curves, which set the x range."""
    line = ax.axvline(value, color="0.25", linewidth=0.9, linestyle=":", zorder=1, gid="reference")
    low, high = ax.get_xlim()
    # It is centred on the line, unless that would take it beyond the axes.
    text = f"Reference {number(value)}"
    if name:
        one_line = f"{text} ({name})"
        text = one_line if len(one_line) <= NARROW_LETTERS else f"{text}\n({name})"
    half = min(0.5 * max(map(len, text.splitlines())) / NARROW_LETTERS + 0.02, 0.5)
    caption(ax, text, float(np.clip((value - low) / (high - low), half, 1 - half)))
    return line


def draw_rug(ax: Axes, values: ArrayLike) -> LineCollection:
    """Mark these values by short ticks along the foot of the axes."""
    ticks = [[(value, 0), (value, 0.03)] for value in np.ravel(values)]
    rug = LineCollection(ticks, colors="0.3", linewidths=0.4, transform=ax.get_xaxis_transform())
    ax.add_collection(rug, autolim=False)
    return rug


def caption(ax: Axes, text: str, centre: float | None = None) -> None:
    """Write at the top of a panel. `make_room` keeps it clear of the curves."""
    text = wrap(text, CAPTION_LETTERS)
    if any(each.get_text() == text for each in ax.texts):
        return
    ax.annotate(
        text,
        (0.02 if centre is None else centre, 1),
        (0, 0),
        xycoords="axes fraction",
        textcoords="offset points",
        ha="left" if centre is None else "center",
        va="top",
        fontsize="small",
        color="0.25",
        bbox={"facecolor": "white", "edgecolor": "none", "pad": 1},
        gid="caption",
        in_layout=False,
    )


def legend(ax: Axes, artists: Sequence[Artist] = ()) -> None:
    """Name the axes' labelled artists, and these even if matplotlib would hide their label."""
    handles = dict.fromkeys([*artists, *ax.get_legend_handles_labels()[0]])
    if not handles:
        return
    labels = [str(handle.get_label()) for handle in handles]
    if len(labels) <= 4:
        size, line_letters, least_columns = "small", CAPTION_LETTERS + _HANDLE_LETTERS, 1
    else:  # smaller, and in two columns at least, so as to leave room for the curves
        size, line_letters, least_columns = "x-small", 46, 2
    labels = [shortened(label, line_letters // least_columns - _HANDLE_LETTERS) for label in labels]
    n_columns = max(line_letters // (max(map(len, labels)) + _HANDLE_LETTERS), 1)
    box = ax.legend(
        list(handles),
        [""] * len(labels),
        loc="upper left",
        ncols=min(n_columns, len(labels)),
        fontsize=size,
        borderpad=0.1,
        borderaxespad=0.3,
        labelspacing=0.25,
        handlelength=1.7,
        handletextpad=0.5,
        columnspacing=1.0,
        edgecolor="none",
        framealpha=1,
    )
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set_text(label)  # afterwards, so that "_under65" is kept
    box.set_in_layout(False)


def make_room(ax: Axes, values: ArrayLike | None = None) -> None:
    """Stack the captions and the legend at the top, and extend the y axis to clear ``values``."""
    points, used = _POINTS_AN_INCH / ax.figure.dpi, 0.0
    for text in ax.texts:
        if text.get_gid() == "caption":
            text.set_y(-used)
            used += text.get_window_extent().height * points + _CAPTION_GAP
    if (box := ax.get_legend()) is not None:
        below = ScaledTranslation(0, -used / _POINTS_AN_INCH, ax.figure.dpi_scale_trans)
        box.set_bbox_to_anchor((0, 1), ax.transAxes + below)
        used += box.get_window_extent().height * points + _CAPTION_GAP
    if values is None or not used:
        return
    scale = ax.yaxis.get_transform()
    with np.errstate(all="ignore"):
        scaled = scale.transform(np.asarray(values, float))
    low, high = np.sort(scaled[np.isfinite(scaled)])[[0, -1]]
    share = min(used / min(ax.bbox.height * points, _AXES_POINTS), _MOST_CAPTIONED)
    top = scale.inverted().transform(np.array([low + (high - low) / (1 - share)]))[0]
    ax.update_datalim([(0, top)], updatex=False)  # not set_ylim, so that later curves still fit
    ax.autoscale_view()


def as_ratios(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a result on the log scale as ratios, and any other as it is."""
    measure = str(frame.columns.name)
    if not measure.startswith("log "):
        return frame
    ratios = {
        name: np.exp(frame[name].clip(-_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO))
        for name in LIMIT_COLUMNS
    }
    return frame.assign(**ratios).rename_axis(columns=measure.removeprefix("log "))


def number(value: float) -> str:
    """Return three digits of a number, without an exponent where that is short enough."""
    text = f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value:.3g}"
    return text.replace("-", "\N{MINUS SIGN}")


def literal(name: object) -> str:
    """Keep a column's name from being read as mathematics."""
    return str(name).replace("$", r"\$")


def wrap(text: str, letters: int = LABEL_LETTERS) -> str:
    """Break a text into the fewest lines, of about equal length. A number keeps its unit."""
    lines: list[str] = []
    for line in _BEFORE_UNIT.sub(_NO_BREAK, text).splitlines():
        longest = min(max(1, *map(len, line.split(" "))), letters)
        ways = [textwrap.wrap(line, n) for n in range(longest, letters + 1)]
        lines += next(way for way in ways if len(way) == len(ways[-1]))
    return "\n".join(lines).replace(_NO_BREAK, " ")


def shortened(text: str, letters: int) -> str:
    """Cut the middle out of a long name, whose two ends usually tell it from the others."""
    if len(text) <= letters:
        return text
    plain, half = text.replace(r"\$", "$"), letters // 2
    return literal(f"{plain[:half]}\N{HORIZONTAL ELLIPSIS}{plain[half + 1 - letters :]}")


def sentence(text: object) -> str:
    """Return the text with its first letter as a capital, and the rest as it is."""
    return str(text)[:1].upper() + str(text)[1:]


def null_value(measure: Label) -> float:
    """Return the value that means no effect."""
    return 1.0 if "ratio" in str(measure) and not str(measure).startswith("log") else 0.0
