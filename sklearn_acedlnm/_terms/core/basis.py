"""A fitted basis, and the terms that are one basis for each level of ``by``."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from ..._common.aliases import Array, Column
from ..._frame.exposure import MISSING, Categories, Rows, categories_of, refuse_unseen
from .base import Estimates, FittedTerm, Sample
from .blocks import Block, DenseBlock, Level
from .linearization import Linearization

# A numeric ``by`` with more values than this may be a measurement that was passed by mistake. It
# is refused if it has fractions, or fewer rows than this for each value. The number is a
# judgement: it lets months and age groups through, and larger sets of codes that have data enough.
MOST_NUMERIC_LEVELS = 20


class Basis(ABC):
    """Turns features into blocks for the solver, and coefficients into an effect.

    Features are what the basis reads of each row: a column's values, or an exposure's history.
    A subclass needs only `design` and ``penalties``, of shape (n_penalties, n_coef). Each row of
    that is the diagonal of one penalty, which gets a smoothing parameter of its own.
    """

    symbols: ClassVar[tuple[str, ...]] = ("",)  # what each block is called, in their order
    penalties: Array

    @abstractmethod
    def design(self, features: Array) -> Array:
        """Return the matrix of shape (n_rows, n_coef) that multiplies the coefficients."""

    def blocks(self, features: Array) -> list[Block]:
        """Return what the solver fits: one block for each of ``symbols``."""
        return [DenseBlock(self.penalties, self.design(features))]

    def linearize(self, features: Array, coef: Array) -> Linearization:
        """Return the effect in each row, with its Jacobian in ``coef``."""
        return Linearization.linear(self.design(features), coef)

    def effect(self, features: Array, coef: Array) -> Array:
        """Return the value of `linearize` alone, which can be much cheaper."""
        return self.design(features) @ coef

    def mean_effect(self, coef: Array) -> Linearization:
        """Return a covariate's mean effect in training, which is zero for a centred basis."""
        return Linearization.of(np.zeros(1))

    def unit(self) -> float:
        """Return the factor that takes a coefficient to the data's own units."""
        return 1.0

    def straight_beyond(self) -> Self:
        """Return this basis with curves that go on straight beyond the data, as most already do."""
        return self


def by_variable(rows: Rows, column: Column, owner: str) -> Categories | None:
    """Return the levels of a term's ``by``, which must be labels."""
    if column is None:
        return None
    by = categories_of(rows, column, f"by of {owner}")
    numeric = len(by.columns) == 1 and rows.table.column(by.name).dtype.kind in "iuf"
    if numeric and len(by) > MOST_NUMERIC_LEVELS:
        fractions = any(isinstance(level, float) for level in by.levels)
        if fractions or len(rows) < MOST_NUMERIC_LEVELS * len(by):
            raise ValueError(
                f"by of {owner} takes labels, but {by.name!r} is a number with {len(by):,} values. "
                "For an effect that changes along it, use modifier= on a lag term. If these are "
                'labels, convert them with .astype("category").'
            )
    return by


def level_rows(codes: Array) -> list[tuple[int, Array]]:
    """Return each code that occurs, with the positions of its rows."""
    order = np.argsort(codes, kind="stable")
    ordered = codes[order]
    starts = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1]))
    return list(zip(ordered[starts].tolist(), np.split(order, starts[1:]), strict=True))


@dataclass
class BasisTerm(FittedTerm):
    """A fitted term that is a basis, with coefficients of its own at each level of ``by``.

    ``bases`` has one entry for each level, or one that they share. Once the term is `solved`,
    ``spans`` says where each of its blocks starts and stops among the model's coefficients.
    """

    name: str
    bases: Sequence[Basis]
    by: Categories | None
    spans: dict[str, tuple[int, int]] = field(default_factory=dict, kw_only=True)

    @abstractmethod
    def labels(self, level: int) -> list[str]:
        """Return the labels of one level's blocks."""

    @abstractmethod
    def _level_effect(
        self, rows: Rows, coef: Array, level: int, derivatives: bool
    ) -> Linearization:
        """Return `effect` for rows of one level."""

    @property
    def n_levels(self) -> int:
        return 1 if self.by is None else len(self.by)

    def basis(self, level: int) -> Any:
        return self.bases[level if len(self.bases) > 1 else 0]

    def _suffix(self, level: int) -> str:
        """Return what tells this level's labels from the other levels'."""
        return f"[{self.by.levels[level]}]" if self.by is not None and len(self.by) > 1 else ""

    def codes(self, rows: Rows) -> Array:
        """Return each row's level."""
        if self.by is None:
            return np.zeros(len(rows), int)
        codes = refuse_unseen(self.by, rows, "Fit with rows of every level.")
        if (codes == MISSING).any():
            raise ValueError(
                f"{self.by.name!r} is missing in {(codes == MISSING).sum()} rows, so their "
                "response curve is unknown. Fill it in or drop those rows."
            )
        return codes

    def _levels(self, rows: Rows) -> list[Level | None]:
        """Return what each level's blocks tell the solver of their rows."""
        if self.by is None or len(self.by) == 1:
            return [None]
        codes = rows.once(("by", id(rows), self.by.name), lambda: self.codes(rows))
        return [Level(codes, code) for code in range(self.n_levels)]

    def index(self, labels: Sequence[str]) -> Array:
        """Return the positions of these blocks' coefficients; an empty block has none."""
        return np.concatenate([np.arange(*self.spans.get(label, (0, 0))) for label in labels])

    def solved(self, estimates: Estimates, sample: Sample) -> Self:
        labels = [label for level in range(self.n_levels) for label in self.labels(level)]
        spans = {label: estimates.spans[label] for label in labels if label in estimates.spans}
        return replace(self, spans=spans)

    def effect(self, rows: Rows, coef: Array, derivatives: bool = True) -> Linearization:
        return self.by_level(
            rows, lambda which, level: self._level_effect(rows[which], coef, level, derivatives)
        )

    def by_level(self, rows: Rows, part: Callable[[Array, int], Linearization]) -> Linearization:
        """Put together what ``part`` makes of each level's positions among the rows."""
        if self.by is None:
            return part(np.arange(len(rows)), 0)
        levels = level_rows(self.codes(rows))
        parts = [(which, part(which, level)) for level, which in levels]
        return parts[0][1] if len(parts) == 1 else Linearization.gather(parts, len(rows))

    def _coefficient_names(self, label: str, size: int) -> list[str]:
        return [label] if size == 1 else [f"{label}.{k + 1}" for k in range(size)]

    def coefficients(self) -> list[tuple[str, int, float]]:
        found = {}  # by name, so that a block that the levels share is listed once
        for level in range(self.n_levels):
            for label in self.labels(level):
                index = self.index([label])
                names = self._coefficient_names(label, len(index))
                for name, position in zip(names, index.tolist(), strict=True):
                    found[name] = (name, position, self.basis(level).unit())
        return list(found.values())


def evaluate(basis: Basis, features: Array, coef: Array, derivatives: bool) -> Linearization:
    """Return a basis's effect, with or without its Jacobian."""
    if derivatives:
        return basis.linearize(features, coef)
    return Linearization.of(basis.effect(features, coef))
