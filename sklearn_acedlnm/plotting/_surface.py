"""The exposure-lag surface, with slices through it."""

from typing import Any, Self

import numpy as np
import pandas as pd
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from .._docstrings import shared_docs
from .._pipelines import final_step
from ._curves import TermDisplay
from ._style import literal, panels, sentence


class SurfaceDisplay:
    """The effect of each exposure at each lag, beside slices along lag and along exposure.

    Make one with `from_estimator`.

    Parameters
    ----------
    surface : DataFrame
        The result of ``exposure_lag_surface``, for one level.
    by_lag, by_exposure : dict of DataFrame
        The slices, by label.
    name : str
        The exposure's name.

    Attributes
    ----------
    ax_ : ndarray of Axes
        The surface, the slices along lag, and those along exposure.
    figure_ : Figure
        Their figure.
    mesh_ : QuadMesh
        The surface.
    colorbar_ : Colorbar
        Its scale.
    lines_ : list of Line2D
        The slices.
    """

    def __init__(
        self,
        surface: pd.DataFrame,
        by_lag: dict[str, pd.DataFrame],
        by_exposure: dict[str, pd.DataFrame],
        *,
        name: str,
    ) -> None:
        self.surface = surface
        self.by_lag = by_lag
        self.by_exposure = by_exposure
        self.name = name

    def plot(self, ax: Any = None) -> Self:
        """Draw the surface and its slices.

        Parameters
        ----------
        ax : Axes or three Axes, default=None
            Where to draw; one takes the surface alone, and None makes a figure.

        Returns
        -------
        self
            With the artists.
        """
        axes = panels(ax, 1 if ax is not None and np.size(ax) == 1 else 3)
        self.ax_, self.figure_ = np.array(axes), axes[0].figure
        measure, name = sentence(self.surface.columns.name), literal(self.name)
        table = self.surface.pivot(index="lag", columns="value", values="estimate")
        reach = max(np.abs(table.to_numpy()).max(), 1e-12)
        self.mesh_ = axes[0].pcolormesh(
            table.columns, table.index, table, cmap="RdBu_r", norm=Normalize(-reach, reach),
            rasterized=True,
        )  # fmt: skip
        self.colorbar_ = self.figure_.colorbar(self.mesh_, ax=axes[0], label=measure)
        axes[0].set(xlabel=name, ylabel="Lag")
        axes[0].yaxis.set_major_locator(MaxNLocator(integer=True))
        self.lines_ = []
        for each, curves, label in zip(
            axes[1:], (self.by_lag, self.by_exposure), ("Lag", name), strict=False
        ):
            self.lines_ += TermDisplay(curves, xlabel=label, ylabel=measure).plot(each).lines_
        return self

    @classmethod
    @shared_docs
    def from_estimator(
        cls,
        estimator: Any,
        *,
        reference: float | None = None,
        values: Any = None,
        lags: Any = None,
        level: float = 0.95,
        exposure: Any = None,
        group: Any = None,
        ax: Any = None,
    ) -> Self:
        """Draw ``exposure_lag_surface``.

        Parameters
        ----------
        {estimator}
        reference : float, default=None
            The exposure to compare with; None takes the training median.
        values : array-like, default=None
            The exposures at which to slice; None takes the 5th and 95th percentiles.
        lags : array-like of int, default=None
            The lags at which to slice; None takes three.
        {level}
        {exposure}
        group : label, default=None
            In a model with ``by``, which level; it must be given.
        ax : Axes or three Axes, default=None
            Where to draw; one takes the surface alone, and None makes a figure.

        Returns
        -------
        display
            It holds the results and the artists.
        """
        model = final_step(estimator)[0]
        options = dict(reference=reference, level=level, exposure=exposure, group=group)
        surface = model.exposure_lag_surface(**options)
        if surface.shape[1] > 5:
            raise ValueError(
                f"Say which level with group=: {surface.iloc[:, 0].unique().tolist()}."
            )
        name = str(model.exposures_[0] if exposure is None else exposure)
        if values is None:
            values = model.exposure_quantiles([0.05, 0.95], exposure=exposure)
        if lags is None:
            lags = np.unique(np.rint(surface["lag"].max() * np.array([0, 0.15, 0.5])).astype(int))
        along_lag = model.exposure_lag_surface(np.unique(values), **options).astype({"lag": float})
        by_lag = {
            f"{name} = {value:.3g}": part.drop(columns="value")
            for value, part in along_lag.groupby("value")
        }
        by_exposure = {
            f"Lag {lag}": part.drop(columns="lag")
            for lag, part in model.exposure_lag_surface(lags=lags, **options).groupby("lag")
        }
        return cls(surface, by_lag, by_exposure, name=name).plot(ax)
