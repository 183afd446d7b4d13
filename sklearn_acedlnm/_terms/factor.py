"""`Factor` and `RandomEffect`: an effect for each level."""

from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from .._frame.exposure import Categories, Levels, Rows, categories_of
from .._state import public, record
from .._typing import Array
from .base import Sample
from .basis import Basis, Variable
from .blocks import Block, IndexBlock
from .covariate import Covariate
from .linearization import Linearization


@public
@dataclass(frozen=True, repr=False)
class Factor(Covariate):
    """One free effect for each level, against the first. An unseen level is an error.

    Parameters
    ----------
    column : column name
        Any labels. The first level is a categorical's first category, else the least. A list
        of columns gives a level to each combination.
    calendar : {"hour", "weekday", "month", "year"}, default=None
        Take this part of a column of dates as the label.
    by : column name, default=None
        Fit the effects apart for each level of this column.

    Examples
    --------
    >>> from sklearn_acedlnm import Factor
    >>> Factor("dow")
    Factor('dow')
    >>> Factor("date", calendar="weekday")
    Factor('date', calendar='weekday')
    """

    column: Hashable
    _: KW_ONLY
    calendar: str | None = None
    by: Any = None

    def _inputs(self, rows: Rows) -> list[Variable]:
        if self.calendar is None:
            return [categories_of(rows, self.column, repr(self))]
        return [Levels.of_calendar(rows, self.column, self.calendar, repr(self))]

    def _intercepts(self, rows: Rows) -> Any:
        return self._inputs(rows)[0] if self.by is None else None

    def _basis(self, inputs: list[Any], sample: Sample, offered: Rows) -> Basis:
        return LevelBasis.learn(inputs[0], sample, random=False)


@public
@dataclass(frozen=True, repr=False)
class RandomEffect(Covariate):
    """A normal random intercept for each level.

    An unseen level gets zero, and its variance widens the intervals of its predictions.

    Parameters
    ----------
    column : column name
        Any labels, such as sites.

    Examples
    --------
    >>> from sklearn_acedlnm import RandomEffect
    >>> RandomEffect("site")
    RandomEffect('site')
    """

    column: Hashable

    def _inputs(self, rows: Rows) -> list[Variable]:
        return [categories_of(rows, self.column, repr(self))]

    def _intercepts(self, rows: Rows) -> Any:
        return self._inputs(rows)[0]

    def _basis(self, inputs: list[Any], sample: Sample, offered: Rows) -> Basis:
        return LevelBasis.learn(inputs[0], sample, random=True)


@record("level_basis")
@dataclass
class LevelBasis(Basis):
    """One effect for each level: shrunk to zero if ``random``, else against the first level.

    A negative code has no effect. ``shares`` is each coefficient's part of the training rows.
    """

    n_levels: int
    random: bool
    shares: Array

    @classmethod
    def learn(cls, variable: Categories, sample: Sample, random: bool) -> "LevelBasis":
        totals = np.bincount(variable.read(sample.rows), sample.weight, len(variable))
        return cls(len(variable), random, totals[int(not random) :] / totals.sum())

    def _columns(self, codes: Array) -> tuple[Array, Array]:
        column = codes.astype(np.int32) - (not self.random)
        return np.maximum(column, 0), (column >= 0).astype(float)

    def design(self, features: Array) -> Array:
        column, values = self._columns(features)
        return (column[:, None] == np.arange(len(self.shares))) * values[:, None]

    def blocks(self, features: Array) -> list[Block]:
        penalties = np.ones((int(self.random), len(self.shares)))
        role: Any = "random effect" if self.random else "covariate"
        column, values = self._columns(features)
        return [IndexBlock(penalties, column, values.astype(np.int8), role=role)]  # 0 or 1

    def linearize(self, features: Array, coef: Array) -> Linearization:
        column, values = self._columns(features)
        touched = np.unique(column)  # a large factor has far more levels than these rows
        jacobian = (column[:, None] == touched) * values[:, None]
        return Linearization(coef[column] * values, jacobian, touched)

    def effect(self, features: Array, coef: Array) -> Array:
        column, values = self._columns(features)
        return coef[column] * values

    def mean_effect(self, coef: Array) -> Linearization:
        return Linearization.linear(self.shares[None], coef)
