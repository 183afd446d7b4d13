"""`Strata`: intercepts that are conditioned out."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._families import Family
from .._frame.exposure import MISSING, Categories, Rows, categories_of, refuse_unseen
from .._state import public, record
from .._typing import Array, Column
from .base import Estimates, FittedTerm, Sample, Term, Variable
from .blocks import Block, StrataBlock
from .linearization import Linearization


@public
@dataclass(frozen=True, repr=False)
class Strata(Term):
    """An intercept for each stratum, conditioned out: case-crossover and case time series.

    Days are compared only with others of their stratum. It takes ``family="poisson"`` or
    ``"quasipoisson"``, or ``"binomial"`` with one case in each stratum. Strata with no events
    say nothing, and are left out with a count. The intercepts are no coefficients of the model,
    and count in neither ``edf_`` nor ``aic_``.

    Parameters
    ----------
    columns : column or list of columns
        Each combination of their values is a stratum.

    References
    ----------
    Armstrong, Gasparrini and Tobias (2014). Conditional Poisson models: a flexible alternative to
    conditional logistic case cross-over analysis. BMC Medical Research Methodology.

    Examples
    --------
    >>> from sklearn_acedlnm import Strata
    >>> Strata(["area", "year", "month"])
    Strata(('area', 'year', 'month'))
    """

    _has_own_sentence = True
    _conditions = True

    columns: Column | Sequence[Column]

    @property
    def column(self) -> Column:
        """The columns."""
        return self.columns

    def _intercepts(self, rows: Rows) -> Categories:
        key = ("strata", self.columns)
        return rows.once(key, lambda: categories_of(rows.everything, self.columns, repr(self)))

    def _variables(self, rows: Rows) -> list[Variable]:
        return [self._intercepts(rows)]

    def _identity(self, rows: Rows) -> Hashable:
        return Strata

    def _repeat_advice(self) -> str:
        return "a model has one set of strata. List all their columns in one term."

    def _family(self, family: Family) -> Family:
        conditional = family.conditional()
        if conditional is None:
            raise ValueError(
                f"Strata cannot be conditioned out of family={family.name!r}: its likelihood has "
                "no sufficient statistic for a stratum's level that leaves the usual conditional "
                'model. For counts use family="quasipoisson", which allows for overdispersion; or '
                "give the strata a Factor or a RandomEffect."
            )
        return conditional

    def _uninformative(self, rows: Rows, events: Array, family: Family) -> dict[str, Array]:
        strata = self._intercepts(rows)
        codes = strata.read(rows)
        totals = np.bincount(codes, events, len(strata))
        if family.one_case_per_stratum and not np.isin(totals, (0, 1)).all():
            odd = np.flatnonzero(~np.isin(totals, (0, 1)))
            raise ValueError(
                f'With family="binomial", {self!r} needs one case in each stratum, but '
                f"{len(odd):,} have more, such as {strata.levels[odd[0]]!r}; a case counts as "
                "its sample_weight. Give each case a stratum of its own, or for counts and weights "
                'use family="quasipoisson".'
            )
        empty = totals[codes] == 0
        count = len(np.unique(codes[empty]))
        return {f"lying in {count:,} {'stratum' if count == 1 else 'strata'} with no events": empty}

    def _learn(self, sample: Sample) -> FittedTerm:
        return StrataTerm(sample.name, self._intercepts(sample.rows), np.zeros(0))

    def _describe(self, fitted: FittedTerm) -> str:
        (strata,) = fitted.variables
        return f"An intercept for each stratum of {strata.name} was conditioned out."


@record("strata_term")
@dataclass
class StrataTerm(FittedTerm):
    """Fitted strata.

    ``intercepts`` has one entry for each stratum of X: minus infinity where it has no events.
    """

    name: str
    strata: Categories
    intercepts: Array

    @property
    def variables(self) -> list[Variable]:
        return [self.strata]

    def blocks(self, rows: Rows) -> dict[str, Block]:
        codes = self.strata.read(rows)
        # Number the strata that have usable rows from zero, without gaps.
        index = (np.cumsum(np.bincount(codes) > 0) - 1)[codes]
        return {self.name: StrataBlock(np.zeros((0, 0)), index, role="nuisance")}

    def solved(self, estimates: Estimates, sample: Sample) -> Self:
        intercepts = np.full(len(self.strata), -np.inf)
        intercepts[np.flatnonzero(np.bincount(self.strata.read(sample.rows)))] = estimates.strata
        return replace(self, intercepts=intercepts)

    def effect(self, rows: Rows, coef: Array, derivatives: bool = True) -> Linearization:
        remedy = "A new stratum's level is unknown; score and log_likelihood do not need it."
        codes = refuse_unseen(self.strata, rows, remedy)
        typical = np.median(self.intercepts[np.isfinite(self.intercepts)])
        return Linearization.of(np.where(codes == MISSING, typical, self.intercepts[codes]))
