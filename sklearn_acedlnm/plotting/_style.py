"""The look that all figures share. It is set on each axis, not in matplotlib's settings."""

from typing import Any

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", "-.", ":")
PANEL_INCHES = (4.2, 3.2)
GREY = "0.45"


def panels(ax: Any, n_panels: int, n_columns: int | None = None) -> list[Axes]:
    """Return the caller's axes, or those of a new figure."""
    if ax is None:
        n_columns = min(n_columns or n_panels, n_panels)
        n_rows = -(-n_panels // n_columns)
        size = (PANEL_INCHES[0] * n_columns, PANEL_INCHES[1] * n_rows)
        figure = plt.figure(figsize=size, layout="constrained")
        ax = [figure.add_subplot(n_rows, n_columns, i + 1) for i in range(n_panels)]
    axes = list(np.ravel(ax))
    if len(axes) != n_panels:
        raise ValueError(f"This figure needs {n_panels} axes in ax; got {len(axes)}.")
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return axes


def baseline(ax: Axes, value: float) -> None:
    ax.axhline(value, color=GREY, linewidth=0.7, zorder=1)


def format_dates(ax: Axes) -> None:
    locator = mdates.AutoDateLocator(minticks=3, maxticks=8)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator, show_offset=False))


def literal(name: Any) -> str:
    """Keep a column's name from being read as mathematics."""
    return str(name).replace("$", r"\$")


def sentence(text: Any) -> str:
    return str(text)[:1].upper() + str(text)[1:]


def null_value(measure: Any) -> float:
    """Return the value that means no effect."""
    return 1.0 if "ratio" in str(measure) and not str(measure).startswith("log") else 0.0
