"""A fitted ``RandomEffect(column, term=...)``: each level's departure from a common curve.

With f_k the functions of the term's basis, a row of level g gets the sum over k of b_gk f_k(x),
where b_gk ~ N(0, s_k²). So each function is a random slope, and the number of variances to be
estimated does not grow with the number of levels.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from ..._common.aliases import Array
from ..._frame.exposure import UNSEEN, Categories, Rows
from ..._saving.state import record
from ..core.base import Estimates, FittedTerm, Sample, Variable
from ..core.blocks import Block, IndexBlock
from ..core.linearization import Linearization, total
from .covariate import CovariateTerm


@record("random_curves")
@dataclass
class RandomCurves(FittedTerm):
    """The basis is that of ``common``, which has no coefficients of its own here.

    Attributes
    ----------
    scales : ndarray of shape (n_functions,)
        Each function's root mean square in training, by which it is divided.
    starts, variances : list
        Once solved: where each function's coefficients begin, one for each level, and their s_k².
    """

    name: str
    common: CovariateTerm
    levels: Categories
    scales: Array
    starts: list[int] = field(default_factory=list)
    variances: list[float] = field(default_factory=list)

    @classmethod
    def learn(cls, common: CovariateTerm, levels: Categories, sample: Sample) -> Self:
        design = common.basis(0).design(common.features(sample.rows))
        scales = np.sqrt(np.average(design**2, axis=0, weights=sample.weight))
        return cls(sample.name, common, levels, np.where(scales > 0, scales, 1.0))

    @property
    def variables(self) -> list[Variable]:
        return [self.levels, *self.common.variables]

    @property
    def labels(self) -> list[str]:
        return [f"{self.name}.{k + 1}" for k in range(len(self.scales))]

    def _functions(self, rows: Rows) -> Array:
        """Return the f_k, of shape (n_rows, n_functions); zero where a value is missing."""
        features = self.common.features(rows)
        known = ~np.isnan(features.reshape(len(rows), -1)).any(axis=1)
        functions = np.zeros((len(rows), len(self.scales)))
        if known.any():
            functions[known] = self.common.basis(0).design(features[known]) / self.scales
        return functions

    def blocks(self, rows: Rows) -> dict[str, Block]:
        ridge, codes = np.ones((1, len(self.levels))), self.levels.read(rows).astype(np.int32)
        return {
            label: IndexBlock(ridge, codes, values.copy(), role="random effect")
            for label, values in zip(self.labels, self._functions(rows).T, strict=True)
        }

    def solved(self, estimates: Estimates, sample: Sample) -> Self:
        starts = [estimates.spans[label][0] for label in self.labels]
        variances = [float(1 / estimates.precisions[label][0]) for label in self.labels]
        return replace(self, starts=starts, variances=variances)

    def effect(self, rows: Rows, coef: Array, derivatives: bool = True) -> Linearization:
        codes = self.levels.read(rows)
        functions = self._functions(rows) * (codes >= 0)[:, None]  # an unseen level has no effect
        codes = np.maximum(codes, 0)
        if not derivatives:
            own = coef[np.add.outer(codes, self.starts)]
            return Linearization.of(np.sum(functions * own, axis=1))
        touched = np.unique(codes)
        return total(
            [
                Linearization.linear(
                    (codes[:, None] == touched) * values[:, None], coef[start + touched]
                ).within(start + touched)
                for start, values in zip(self.starts, functions.T, strict=True)
            ]
        )

    def latent_variance(self, rows: Rows) -> tuple[Array, Array]:
        unseen, variance = self.levels.read(rows) == UNSEEN, np.zeros(len(rows))
        if unseen.any():
            variance[unseen] = self._functions(rows[unseen]) ** 2 @ self.variances
        return variance, variance

    def coefficients(self) -> list[tuple[str, int, float]]:
        unit = self.common.basis(0).unit()
        return [
            (f"{label}[{level}]", start + code, unit / scale)
            for label, start, scale in zip(self.labels, self.starts, self.scales, strict=True)
            for code, level in enumerate(self.levels.levels)
        ]
