"""Characteristics of the sites, as the design of a meta-regression."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._common.aliases import Array, Column, TableLike
from ..._saving.state import record

# The moderators as a user may give them, with one row for each site.
ModeratorTable: TypeAlias = TableLike | pd.Series | Mapping[Column, ArrayLike]

# Standardized columns with a singular value under this are collinear but for rounding.
COLLINEAR = 1e-7


def as_frame(moderators: ModeratorTable, argument: str = "moderators") -> pd.DataFrame:
    """Return an array, a series, a dict or any data frame as a pandas frame with text names."""
    if isinstance(moderators, Mapping):
        frame = pd.DataFrame({name: _cells(each) for name, each in moderators.items()})
    elif isinstance(moderators, pd.DataFrame | pd.Series):
        frame = pd.DataFrame(moderators)
    elif hasattr(moderators, "columns"):
        frame = pd.DataFrame({name: np.asarray(moderators[name]) for name in moderators.columns})  # type: ignore[index]
    elif np.ndim(moderators) <= 2:
        frame = pd.DataFrame(_cells(moderators))
    else:
        raise ValueError(f"{argument} must have one row for each site and one column for each.")
    return frame.infer_objects().rename(columns=lambda c: f"x{c}" if isinstance(c, int) else str(c))


def _cells(values: object) -> Array:
    """Return an array in which a number or a NaN that stands beside text does not become text."""
    cells = np.atleast_1d(np.asarray(values))
    return np.atleast_1d(np.asarray(values, object)) if cells.dtype.kind == "U" else cells


@record("moderators")
@dataclass
class Moderators:
    """How the moderators are coded.

    A number has one column, and a category one for each level but its first. The columns are
    standardized, so that the intercept is the effect at the mean of the sites.

    Attributes
    ----------
    levels : dict
        Each moderator's levels, or None if it is a number.
    mean, scale : ndarray of shape (p - 1,)
        The mean and standard deviation over the sites of each column after the intercept.
    """

    levels: dict[str, list[str] | None]
    mean: Array
    scale: Array

    @classmethod
    def learn(cls, frame: pd.DataFrame) -> Self:
        """Return the coding of a frame with a row for each site, or say why it cannot be used."""
        levels: dict[str, list[str] | None] = {}
        for name, column in frame.items():
            seen = column.astype("category").cat.remove_unused_categories().cat.categories
            is_number = pd.api.types.is_numeric_dtype(column)
            levels[name] = None if is_number else [str(level) for level in seen]
            if len(seen) == 1 and column.notna().all():
                raise ValueError(
                    f"The moderator {name!r} is the same at every site. Leave it out: an "
                    "intercept is always included."
                )
        n_columns = sum(len(_column_names(name, own)) for name, own in levels.items())
        unscaled = cls(levels, mean=np.zeros(n_columns), scale=np.ones(n_columns))
        raw = unscaled.design(frame)[:, 1:]
        # The intercept takes one more site, and the variance between sites another.
        if len(frame) < n_columns + 2:
            raise ValueError(
                f"Pooling with {n_columns} moderator columns needs at least {n_columns + 2} sites, "
                f"and there are {len(frame)}."
            )
        learned = cls(levels, raw.mean(axis=0), raw.std(axis=0))
        if np.linalg.matrix_rank(learned.design(frame), tol=COLLINEAR) <= n_columns:
            raise ValueError(f"The moderators {list(levels)} are collinear. Leave one out.")
        return learned

    @property
    def owners(self) -> list[str]:
        """The moderator to which each column after the intercept belongs."""
        return [name for name, levels in self.levels.items() for _ in _column_names(name, levels)]

    @property
    def names(self) -> list[str]:
        """The name of each column after the intercept."""
        return [
            column for name, levels in self.levels.items() for column in _column_names(name, levels)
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

    def rows_to_predict(self, moderators: ModeratorTable | None) -> pd.DataFrame:
        """Return a user's new values of the moderators as a frame for `design`."""
        if moderators is None:
            return pd.DataFrame(index=range(1))
        frame, names = as_frame(moderators), list(self.levels)
        if isinstance(moderators, pd.Series) and set(moderators.index) == set(names):
            return as_frame(moderators.to_dict())  # one row of a frame
        if set(names) <= set(frame) and _has_names(moderators):
            return frame[names]
        if _has_names(moderators):
            return frame
        if frame.shape[1] != len(names):
            raise ValueError(
                f"moderators needs a column for each of {names}, and has {frame.shape[1]}. Give "
                "a row for each prediction, or name the moderators in a dict or a data frame."
            )
        return frame.set_axis(names, axis=1)

    def _columns(self, name: str, column: pd.Series) -> Array:
        """Return one moderator's columns, not yet standardized."""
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


def _has_names(moderators: ModeratorTable) -> bool:
    if isinstance(moderators, pd.Series):
        return moderators.name is not None
    return isinstance(moderators, Mapping) or hasattr(moderators, "columns")


def _column_names(moderator: str, levels: list[str] | None) -> list[str]:
    if levels is None:
        return [moderator]
    return [f"{moderator}[{level}]" for level in levels[1:]]
