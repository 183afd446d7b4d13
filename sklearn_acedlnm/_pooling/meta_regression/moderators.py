"""Characteristics of the sites, as the design of a meta-regression."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._state import record
from ..._typing import Array


def as_frame(moderators: Any) -> pd.DataFrame:
    """Return an array, a series, a dict or any data frame as a pandas frame with text names."""
    if isinstance(moderators, Mapping):
        frame = pd.DataFrame({name: np.atleast_1d(each) for name, each in moderators.items()})
    elif isinstance(moderators, pd.DataFrame | pd.Series):
        frame = pd.DataFrame(moderators)
    elif hasattr(moderators, "columns"):
        frame = pd.DataFrame({name: np.asarray(moderators[name]) for name in moderators.columns})
    elif np.ndim(moderators) <= 2:
        frame = pd.DataFrame(np.atleast_1d(moderators))
    else:
        raise ValueError("moderators must have one row for each site and one column for each.")
    return frame.infer_objects().rename(columns=lambda c: f"x{c}" if isinstance(c, int) else str(c))


@record("moderators")
@dataclass
class Moderators:
    """The columns, each with its ``levels`` or None if numeric, and their design's moments."""

    levels: dict[str, list[str] | None]
    mean: Array
    scale: Array

    @classmethod
    def learn(cls, frame: pd.DataFrame) -> "Moderators":
        levels: dict[str, list[str] | None] = {}
        for name, column in frame.items():
            seen = column.astype("category").cat.remove_unused_categories().cat.categories
            levels[name] = None if pd.api.types.is_numeric_dtype(column) else [*map(str, seen)]
            if len(seen) == 1 and column.notna().all():
                raise ValueError(
                    f"The moderator {name!r} is the same at every site. Leave it out: an "
                    "intercept is always included."
                )
        n_columns = sum(1 if each is None else max(len(each) - 1, 0) for each in levels.values())
        raw = cls(levels, np.zeros(n_columns), np.ones(n_columns)).design(frame)[:, 1:]
        if len(frame) < n_columns + 2:
            raise ValueError(
                f"Pooling with {n_columns} moderator columns needs at least {n_columns + 2} sites, "
                f"and there are {len(frame)}."
            )
        learned = cls(levels, raw.mean(axis=0), raw.std(axis=0))
        if np.linalg.matrix_rank(learned.design(frame), tol=1e-7) <= n_columns:
            raise ValueError(f"The moderators {list(levels)} are collinear. Leave one out.")
        return learned

    @property
    def owners(self) -> list[str]:
        """Return the moderator of each column after the intercept."""
        return [name for name, levels in self.levels.items() for _ in (levels or ["", ""])[1:]]

    @property
    def names(self) -> list[str]:
        return [
            name if levels is None else f"{name}[{level}]"
            for name, levels in self.levels.items()
            for level in (levels or ["", ""])[1:]
        ]

    def design(self, frame: pd.DataFrame) -> Array:
        """Return an intercept and standardized columns. One that is not given is at its mean."""
        unknown = [name for name in frame if name not in self.levels]
        if unknown:
            raise ValueError(f"{unknown[0]!r} is not among the moderators, {list(self.levels)}.")
        raw = np.tile(self.mean, (len(frame), 1))
        for name, column in frame.items():
            raw[:, np.array(self.owners) == name] = self._columns(name, column)
        return np.column_stack([np.ones(len(frame)), (raw - self.mean) / self.scale])

    def _columns(self, name: str, column: pd.Series) -> Array:
        levels = self.levels[name]
        if levels is None:
            values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
            bad, columns = ~np.isfinite(values), values[:, None]
        else:
            matches = column.astype(str).to_numpy(str)[:, None] == np.array(levels, str)
            bad, columns = ~matches.any(axis=1), matches[:, 1:]
        if bad.any():
            wanted = "a finite number" if levels is None else f"one of {levels}"
            raise ValueError(
                f"The moderator {name!r} is {column[bad].iloc[0]} for {column.index[bad][0]}, "
                f"and must be {wanted}. Correct it, or leave that site out."
            )
        return columns

    def to_units(self) -> Array:
        """Return the matrix that takes coefficients of `design` to the moderators' own units."""
        matrix = np.diag(np.r_[1.0, 1 / self.scale])
        matrix[0, 1:] = -self.mean / self.scale
        return matrix
