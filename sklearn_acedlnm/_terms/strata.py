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

    Days are compared only with others of their stratum. Strata with no events say nothing, and
    are left out with a count. The intercepts are no coefficients of the model, and count in
    neither ``edf_`` nor ``aic_``.

    With ``family="poisson"`` or ``"quasipoisson"`` the likelihood is conditional, and so it is with
    ``"binomial"`` and one case in each stratum. With several cases the intercepts are profiled out,
    as in gnm; that overstates an effect in short strata, which get a warning. With ``"cox"``, each
    stratum has its own baseline hazard.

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

    def _family(self, rows: Rows, y: Array, weight: Array, family: Family) -> Family:
        given = family.given_strata(y, np.bincount(self._intercepts(rows).read(rows), weight * y))
        if given is None:
            raise ValueError(
                f"Strata cannot be conditioned out of family={family.name!r}: its likelihood has "
                "no sufficient statistic for a stratum's level that leaves the usual conditional "
                'model. For counts use family="quasipoisson", which allows for overdispersion, and '
                'for a yes or no family="binomial"; or give the strata a Factor or a RandomEffect.'
            )
        return given

    def _uninformative(
        self, rows: Rows, y: Array, weight: Array, family: Family
    ) -> dict[str, Array]:
        codes = self._intercepts(rows).read(rows)
        # For each cause, the rows of which a stratum needs one for its intercept to be finite.
        needed = {family.strata_words.without_events: y > 0}
        if _is_profiled(family):
            needed["lying in {count:,} {strata} with nothing but events"] = y < 1
        causes = {}
        for words, present in needed.items():
            lacking = np.bincount(codes, present)[codes] == 0
            count = len(np.unique(codes[lacking]))
            strata, sets = ("stratum", "set") if count == 1 else ("strata", "sets")
            causes[words.format(count=count, strata=strata, sets=sets)] = lacking
        return causes

    def _learn(self, sample: Sample) -> FittedTerm:
        assert sample.family is not None and sample.outcome is not None
        strata, profiled = self._intercepts(sample.rows), _is_profiled(sample.family)
        intercepts = np.full(len(strata), -np.inf)
        if profiled:  # a stratum with events that was left out has nothing else
            codes = strata.read(sample.rows.everything)
            intercepts[codes[(codes >= 0) & (sample.outcome == 1)]] = np.inf
            intercepts[codes[(codes >= 0) & (sample.outcome < 1)]] = -np.inf
        return StrataTerm(sample.name, strata, intercepts, profiled)


def _is_profiled(family: Family) -> bool:
    """Say whether a likelihood beside strata is other than the family's conditional one."""
    return family.conditional() != family


@record("strata_term")
@dataclass
class StrataTerm(FittedTerm):
    """Fitted strata.

    ``intercepts`` has one entry for each stratum of X: minus infinity where it has no events. If
    they were ``profiled`` out of a binomial likelihood, it is infinity where it has nothing else.
    """

    name: str
    strata: Categories
    intercepts: Array
    profiled: bool = False

    @property
    def variables(self) -> list[Variable]:
        return [self.strata]

    def blocks(self, rows: Rows) -> dict[str, Block]:
        codes = self.strata.read(rows)
        # Number the strata that have usable rows from zero, without gaps.
        index = (np.cumsum(np.bincount(codes) > 0) - 1)[codes]
        return {self.name: StrataBlock(np.zeros((0, 0)), index, role="nuisance")}

    def solved(self, estimates: Estimates, sample: Sample) -> Self:
        intercepts = self.intercepts.copy()
        intercepts[np.flatnonzero(np.bincount(self.strata.read(sample.rows)))] = estimates.strata
        return replace(self, intercepts=intercepts)

    def effect(self, rows: Rows, coef: Array, derivatives: bool = True) -> Linearization:
        remedy = "A new stratum's level is unknown; score and log_likelihood do not need it."
        codes = refuse_unseen(self.strata, rows, remedy)
        typical = np.median(self.intercepts[np.isfinite(self.intercepts)])
        return Linearization.of(np.where(codes == MISSING, typical, self.intercepts[codes]))
