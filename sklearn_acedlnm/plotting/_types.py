"""The names of what the displays take and hold."""

from collections.abc import Mapping, Sequence
from typing import Protocol, TypeAlias, TypedDict

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from .._common.aliases import Array, Column, Label
from .._terms import LagTerm

# A model is a fitted `LagModel` or regressor, or a pipeline or a search that ends in one. Displays
# of curves also take several: a dict by name, a list of (name, model), or a list.
Models: TypeAlias = (
    BaseEstimator
    | Mapping[Label, BaseEstimator]
    | Sequence[BaseEstimator | tuple[Label, BaseEstimator]]
)
# Which exposure: its column, one of its terms, or None for the only one.
WhichExposure: TypeAlias = Column | LagTerm | None
# The exposure to compare with: a number, "minimum", or the result of ``minimum_risk``.
Reference: TypeAlias = float | str | pd.DataFrame
# The values of a modifier at which to draw, or those of several by name.
ModifierGrid: TypeAlias = ArrayLike | Mapping[Column, ArrayLike] | None
# The axes of one panel or of several, such as ``plt.subplots`` returns.
PanelAxes: TypeAlias = Axes | Sequence[Axes] | Array
# Results by their label in the legend. Each has its grid, and then the estimate and its limits.
Curves: TypeAlias = dict[str, pd.DataFrame]


class ResultOptions(TypedDict):
    """The arguments that a display passes on to every result that it asks for."""

    level: float
    exposure: WhichExposure
    group: Label | None


class Drawn(Protocol):
    """Any display, once it is drawn."""

    @property
    def ax_(self) -> Axes | Array: ...

    @property
    def figure_(self) -> Figure | SubFigure: ...
