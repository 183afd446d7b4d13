"""What the covariate terms share: a basis of one or two columns, learnt level by level."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from ..._common.aliases import Array
from ..._frame.exposure import UNSEEN, Categories, Levels, Numbers, Rows, refuse_unseen
from ..._saving.state import record
from ..core.base import Estimates, FittedTerm, Sample, Term, Variable
from ..core.basis import Basis, BasisTerm, by_variable, evaluate, level_rows
from ..core.blocks import Block
from ..core.linearization import Linearization
from ..core.version import Version, repeated


class _LevelSample(NamedTuple):
    """What the basis of one level of ``by`` is learnt from."""

    sample: Sample  # the level's usable rows
    offered: Rows  # all of its rows, usable or not
    where: str  # words that name the level in a message; empty without ``by``


@dataclass(frozen=True, repr=False)
class Covariate(Term):
    """A term that is a basis of its columns' values. A subclass needs only `_basis`."""

    def _inputs(self, rows: Rows) -> list[Variable]:
        """Return the columns of which the term is a function: by default, one of numbers."""
        return [Numbers.of(rows, getattr(self, fields(self)[0].name), repr(self))]

    @abstractmethod
    def _basis(self, inputs: list[Any], sample: Sample, offered: Rows) -> Basis:
        """Return the basis for one level's usable rows; ``offered`` has its others too.

        ``inputs`` is what `_inputs` returned, so each subclass knows the kind of its entries.
        """

    def _by(self, rows: Rows) -> Categories | None:
        return by_variable(rows, getattr(self, "by", None), repr(self))

    def _variables(self, rows: Rows) -> list[Variable]:
        by = self._by(rows)
        return self._inputs(rows) + ([] if by is None else [by])

    def _learn(self, sample: Sample) -> FittedTerm:
        inputs, by = self._inputs(sample.rows), self._by(sample.rows)
        bases, ranges = [], []
        for level in _level_samples(sample, by):
            values = features_of(inputs, level.sample.rows)
            ranges.append(np.array([values.min(axis=0), values.max(axis=0)]))
            for variable, spread in zip(inputs, np.ravel(np.ptp(values, axis=0)), strict=True):
                if spread == 0 and isinstance(variable, Numbers):
                    remedy = "Leave out that level" if level.where else "Remove the term"
                    raise ValueError(
                        f"{self!r} cannot be fitted: {variable.name!r} is constant over the usable "
                        f"rows{level.where}. {remedy}."
                    )
            bases.append(self._basis(inputs, level.sample, level.offered))
        return CovariateTerm(sample.name, bases, by, inputs, ranges)

    def _words(self, fitted: "CovariateTerm") -> str:
        """Return what kind of term this is, for ``describe()``: "a linear term", for example."""
        return f"the term {self!r}"


def _level_samples(sample: Sample, by: Categories | None) -> list[_LevelSample]:
    """Divide the rows among the levels of ``by``."""
    rows, everything = sample.rows, sample.rows.everything
    if by is None:
        return [_LevelSample(sample, everything, "")]
    offered = dict(level_rows(by.read(everything)))
    return [
        _LevelSample(
            Sample(rows[which], sample.weight[which], sample.name),
            everything[offered[level]],
            f" in which {by.name!r} is {by.levels[level]!r}",
        )
        for level, which in level_rows(by.read(rows))
    ]


def features_of(inputs: Sequence[Variable], rows: Rows) -> Array:
    """Return one column's numbers or codes, or those of two side by side; NaN where missing."""
    columns = [np.where(each.missing(rows), np.nan, each.read(rows)) for each in inputs]
    return columns[0] if len(columns) == 1 else np.column_stack(columns)


@record("covariate_term")
@dataclass
class CovariateTerm(BasisTerm):
    """A fitted covariate.

    ``ranges`` has each level's least and greatest training value: of shape (2,) for one input, and
    (2, n_inputs) for more. ``level_variance`` is the variance of a random effect, which a level
    that the fit never saw adds to its predictions. Where the bases are not centred, ``mean_rows``
    has each level's mean row of the design.
    """

    inputs: list[Variable]
    ranges: list[Array]
    level_variance: float = 0.0
    mean_rows: list[Array] | None = None

    @property
    def variables(self) -> list[Variable]:
        return self.inputs + ([] if self.by is None else [self.by])

    @property
    def is_random(self) -> bool:
        return getattr(self.bases[0], "random", False)

    @property
    def is_of_dates(self) -> bool:
        first = self.inputs[0]
        return isinstance(first, Numbers) and first.is_date

    def labels(self, level: int) -> list[str]:
        return [self.name + self._suffix(level)]

    def features(self, rows: Rows) -> Array:
        first = self.inputs[0]
        if not isinstance(first, Numbers) and not self.is_random:
            remedy = (
                f"Fit with rows of every level, or use RandomEffect({first.name!r}), which gives a "
                "new level no effect."
            )
            if isinstance(first, Levels) and first.unit is not None:
                remedy = (
                    f"No outcome was fitted for that {first.unit}, so its effect is unknown. "
                    "Leave out those rows."
                )
            refuse_unseen(first, rows, remedy)
        return features_of(self.inputs, rows)

    def blocks(self, rows: Rows) -> dict[str, Block]:
        values = self.features(rows)
        if self.n_levels == 1:
            return {self.name: self.bases[0].blocks(values)[0]}
        # Each level has a basis of its own, but no row lies in two levels. So all their blocks
        # can share arrays that span the rows, of which each level fills in its part.
        blocks: dict[str, Block] = {}
        shared: dict[str, Array] = {}
        levels = self._levels(rows)
        for code, which in level_rows(self.codes(rows)):
            (block,) = self.bases[code].blocks(values[which])
            for name in block.row_fields:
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
        missing = np.asarray(np.isnan(values.reshape(len(values), -1)).any(axis=1))
        if not len(index):  # a factor with a single level
            return Linearization.of(np.zeros(len(values)))
        known = values.copy()
        known[missing] = self.ranges[level][0]  # any valid value; its effect is replaced below
        effect = evaluate(self.basis(level), known, coef[index], derivatives)
        if missing.any():
            mean = self.basis(level).mean_effect(coef[index])
            if self.mean_rows is not None:
                mean = Linearization.linear(self.mean_rows[level][None], coef[index])
            mean = mean if derivatives else Linearization.of(mean.value)
            effect = effect * ~missing + mean * missing
        return effect.within(index)

    def under(self, version: Version, coef: Array, derivatives: bool = True) -> Linearization:
        columns = [version.numbers(each) for each in self.inputs if isinstance(each, Numbers)]
        unset = [each.name for each in self.inputs if each.name not in version.changed]
        if not columns:
            return super().under(version, coef, derivatives)
        if version.rows is None and 0 < len(unset) < len(self.inputs):
            raise ValueError(f"{self.name} needs a value of {unset[0]!r} too. Name it as well.")
        size = version.n_cases(*columns)
        columns = [repeated(each, size) for each in columns]
        values = columns[0] if len(columns) == 1 else np.column_stack(columns)
        if version.rows is None:
            return self.at(values, coef, version.level(self.by), derivatives)
        return self.by_level(version.rows, lambda at, k: self.at(values[at], coef, k, derivatives))

    def _level_effect(
        self, rows: Rows, coef: Array, level: int, derivatives: bool
    ) -> Linearization:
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
        # A factor's first level has no coefficient, and a random effect's has one.
        return [f"{label}[{level}]" for level in first.levels[len(first) - size :]]
