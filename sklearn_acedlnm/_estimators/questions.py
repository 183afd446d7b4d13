"""What every result method does: read its arguments, pick the exposure, frame the answer."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._frame.table import listing, plain
from .._inference.effects import Effects
from .._inference.intervals import limits
from .._typing import Array
from .core import CoreRegressor

LIMIT_COLUMNS = ["estimate", "lower", "upper"]


def result_frame(
    grid: dict[str, Any], bounds: Array, measure: str, index: Any = None
) -> pd.DataFrame:
    """Return a result; the name of its columns' axis says what the numbers are."""
    frame = pd.DataFrame(bounds.T, index, pd.Index(LIMIT_COLUMNS, name=measure))
    for position, (name, values) in enumerate(grid.items()):
        frame.insert(position, name, values, allow_duplicates=True)
    return frame


def finite(values: Any, name: str, most_dimensions: int = 1) -> Array:
    """Return one or more finite numbers as an array of the same shape."""
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.ndim > most_dimensions or array.size == 0 or not np.isfinite(array).all():
        kind = "a finite number" + " or a list of them" * most_dimensions
        raise ValueError(f"{name} must be {kind}; got {values!r}.")
    return array


def number(value: Any, name: str) -> float:
    """Return one number, which may come as a column of a one-row result."""
    single = isinstance(value, pd.Series) and len(value) == 1
    return float(finite(value.iloc[0] if single else value, name, 0))


def interval(within: Any) -> tuple[float, float]:
    """Read (low, high), where None is no limit."""
    try:
        low, high = within
        low, high = (
            (-np.inf if low is None else float(low)),
            (np.inf if high is None else float(high)),
        )
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high:
        raise ValueError(f"within must be (low, high), with low less than high; got {within!r}.")
    return low, high


class Questions(CoreRegressor):
    """Puts questions to the inference layer, all on one set of posterior draws."""

    def _exposure_index(self, exposure: Any) -> int:
        self._fitted()
        names = self.exposures_
        if not names:
            raise ValueError("This is a plain GAM, with no exposure. Use term_effect.")
        if exposure is None and len(names) == 1:
            return 0
        for name in (str(exposure), f"x{exposure}"):
            if exposure is not None and name in names:
                return names.index(name)
        raise ValueError(
            f"Say which exposure with exposure=: one of {listing(names)}; got {exposure!r}."
        )

    def _group_code(self, group: Any) -> int:
        model = self._fitted()
        if model.by is None:
            raise ValueError("This model has no groups. Leave group= out, or fit it with by=.")
        levels = [str(level) for level in model.levels]
        if str(plain(group)) not in levels:
            raise ValueError(
                f"group must be a level of {model.by!r}: {listing(model.levels)}; got {group!r}."
            )
        return levels.index(str(plain(group)))

    def _ask(
        self,
        exposure: Any,
        group: Any,
        question: Callable[[Effects], pd.DataFrame],
        comparison: bool = True,
    ) -> pd.DataFrame:
        """Put a question to one exposure, at one level of ``by`` or at each."""
        index, model, draws = self._exposure_index(exposure), self._model, self._draws(comparison)
        term = model.exposures[index]
        if group is not None or model.by is None:
            return question(Effects(term, 0 if group is None else self._group_code(group), draws))
        frames = [question(Effects(term, code, draws)) for code in range(len(model.levels))]
        for frame, level in zip(frames, model.levels, strict=True):
            frame.insert(0, model.by, level, allow_duplicates=True)
        return pd.concat(frames, ignore_index=True)

    def _ratios(self, grid: dict[str, Any], differences: Array, level: float) -> pd.DataFrame:
        family = self._model.family
        return result_frame(grid, family.effect(limits(differences, level)), family.effect_name)

    def _link_measure(self) -> str:
        family = self._model.family
        return ("" if family.link_name == "identity" else "log ") + family.effect_name
