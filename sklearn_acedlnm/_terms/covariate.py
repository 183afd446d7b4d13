"""What the covariate terms share: a basis of one or two columns, learnt level by level."""

from abc import abstractmethod
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from .._frame.exposure import UNSEEN, Categories, Numbers, Rows, refuse_unseen
from .._state import record
from .._typing import Array
from .base import Estimates, FittedTerm, Sample, Term
from .basis import Basis, BasisTerm, Variable, by_variable, evaluate, level_rows
from .blocks import Block
from .linearization import Linearization

_BY_ROW = ("matrix", "first", "values", "index")  # the fields of blocks that have a row a row


@dataclass(frozen=True, repr=False)
class Covariate(Term):
    """A term that is a basis of its columns' values."""

    def _inputs(self, rows: Rows) -> list[Variable]:
        return [Numbers.of(rows, getattr(self, fields(self)[0].name), repr(self))]

    @abstractmethod
    def _basis(self, inputs: list[Any], sample: Sample, offered: Rows) -> Basis:
        """Return the basis for one level's usable rows; ``offered`` has its others too."""

    def _by(self, rows: Rows) -> Categories | None:
        return by_variable(rows, getattr(self, "by", None), repr(self))

    def _variables(self, rows: Rows) -> list[Variable]:
        by = self._by(rows)
        return self._inputs(rows) + ([] if by is None else [by])

    def _learn(self, sample: Sample) -> FittedTerm:
        rows, everything = sample.rows, sample.rows.everything
        inputs, by = self._inputs(rows), self._by(rows)
        parts = [(sample, everything, "")]
        if by is not None:
            offered = dict(level_rows(by.read(everything)))
            parts = [
                (
                    Sample(rows[which], sample.weight[which], sample.name),
                    everything[offered[level]],
                    f" in which {by.name!r} is {by.levels[level]!r}",
                )
                for level, which in level_rows(by.read(rows))
            ]
        bases, ranges = [], []
        for part, others, where in parts:
            values = features_of(inputs, part.rows)
            ranges.append(np.array([values.min(axis=0), values.max(axis=0)]))
            for variable, spread in zip(inputs, np.ravel(np.ptp(values, axis=0)), strict=True):
                if spread == 0 and isinstance(variable, Numbers):
                    raise ValueError(
                        f"{self!r} cannot be fitted: {variable.name!r} is constant over the usable "
                        f"rows{where}. {'Leave out that level' if where else 'Remove the term'}."
                    )
            bases.append(self._basis(inputs, part, others))
        return CovariateTerm(sample.name, bases, by, inputs, ranges)


def features_of(inputs: list[Variable], rows: Rows) -> Array:
    """Return one column's numbers or codes, or those of two side by side; NaN where missing."""
    columns = [np.where(each.missing(rows), np.nan, each.read(rows)) for each in inputs]
    return columns[0] if len(columns) == 1 else np.column_stack(columns)


@record("covariate_term")
@dataclass
class CovariateTerm(BasisTerm):
    """``ranges`` has each level's least and greatest training value.

    A level of a random effect that the fit never saw has ``level_variance``.
    """

    inputs: list[Variable]
    ranges: list[Array]
    level_variance: float = 0.0

    @property
    def variables(self) -> list[Variable]:
        return self.inputs + ([] if self.by is None else [self.by])

    @property
    def is_random(self) -> bool:
        return getattr(self.bases[0], "random", False)

    def labels(self, level: int) -> list[str]:
        return [self.name + self._suffix(level)]

    def features(self, rows: Rows) -> Array:
        first = self.inputs[0]
        if not isinstance(first, Numbers) and not self.is_random:
            remedy = (
                f"Fit with rows of every level, or use RandomEffect({first.name!r}), which gives a "
                "new level no effect."
            )
            refuse_unseen(first, rows, remedy)
        return features_of(self.inputs, rows)

    def blocks(self, rows: Rows) -> dict[str, Block]:
        values = self.features(rows)
        if self.n_levels == 1:
            return {self.name: self.bases[0].blocks(values)[0]}
        blocks, shared = {}, dict[str, Array]()
        levels = self._levels(rows)
        for code, which in level_rows(self.codes(rows)):
            (block,) = self.bases[code].blocks(values[which])
            for name in filter(vars(block).__contains__, _BY_ROW):
                part = getattr(block, name)
                if name not in shared:
                    shared[name] = np.zeros((len(rows), *part.shape[1:]), part.dtype)
                shared[name][which] = part
            blocks[self.labels(code)[0]] = replace(block, level=levels[code], **shared)  # type: ignore[arg-type]
        return blocks

    def solved(self, estimates: Estimates, sample: Sample) -> "CovariateTerm":
        term = super().solved(estimates, sample)
        if not self.is_random:
            return term
        return replace(term, level_variance=float(1 / estimates.precisions[self.name][0]))

    def at(self, values: Array, coef: Array, level: int, derivatives: bool = True) -> Linearization:
        """Return the term at these values; where one is NaN, its training mean."""
        index = self.index(self.labels(level))
        missing: Any = np.isnan(values.reshape(len(values), -1)).any(axis=1)
        if not len(index):  # a factor with a single level
            return Linearization.of(np.zeros(len(values)))
        known = values.copy()
        known[missing] = self.ranges[level][0]
        effect = evaluate(self.basis(level), known, coef[index], derivatives)
        if missing.any():
            mean = self.basis(level).mean_effect(coef[index])
            mean = mean if derivatives else Linearization.of(mean.value)
            effect = effect * ~missing + mean * missing
        return effect.within(index)

    def _level_effect(self, rows: Rows, coef: Array, level: int, derivatives: bool) -> Any:
        return self.at(self.features(rows), coef, level, derivatives)

    def latent_variance(self, rows: Rows) -> tuple[Array, Array]:
        if not self.level_variance:
            return super().latent_variance(rows)
        variance = self.level_variance * (self.inputs[0].read(rows) == UNSEEN)
        return variance, variance

    def _coefficient_names(self, label: str, size: int) -> list[str]:
        first = self.inputs[0]
        if isinstance(first, Numbers):
            return super()._coefficient_names(label, size)
        return [f"{label}[{level}]" for level in first.levels[len(first) - size :]]
