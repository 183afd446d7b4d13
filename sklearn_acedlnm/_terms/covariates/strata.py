"""`Strata`: intercepts that are conditioned out."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Self

import numpy as np

from ..._common.aliases import Array, Column
from ..._families import Family
from ..._frame.exposure import MISSING, Categories, Rows, categories_of, refuse_unseen
from ..._saving.state import public, record
from ..core.base import Estimates, FittedTerm, Sample, Term, Variable
from ..core.blocks import Block, StrataBlock
from ..core.linearization import Linearization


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
    stratum has its own baseline hazard. A weight that all rows of a stratum share counts copies of
    it.

    An `Autoregressive` term may stand beside it, such as one process that all areas share.

    Parameters
    ----------
    columns : column or list of columns
        Each combination of their values is a stratum.
    profile : bool, default=False
        Allow a family that has no conditional likelihood, such as ``"negbin"``, by estimating the
        intercepts as a `Factor` would. That suits long strata, such as whole areas.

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
    _: KW_ONLY
    profile: bool = False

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
        if self.profile and family.conditional() is None:
            return family
        codes = self._intercepts(rows).read(rows)
        # A weight that all the rows of a stratum share counts copies of that matched set, as when
        # one stratum stands for all the cases of a day.
        shared = np.ones(codes.max(initial=0) + 1)
        shared[codes] = weight
        is_of_sets = np.array_equal(shared[codes], weight)
        given = family.given_strata(y, np.bincount(codes, y if is_of_sets else weight * y))
        if given is None:
            raise ValueError(
                f"Strata cannot be conditioned out of family={family.name!r}: its likelihood has "
                "no sufficient statistic for a stratum's level that leaves the usual conditional "
                'model. For counts use family="quasipoisson", which allows for overdispersion, and '
                'for a yes or no family="binomial"; or give the strata a Factor or a RandomEffect. '
                "Long strata may instead be profiled out, with profile=True."
            )
        return given

    def _uninformative(
        self, rows: Rows, y: Array, weight: Array, family: Family
    ) -> dict[str, Array]:
        if family.link_name == "identity":
            return {}
        codes = self._intercepts(rows).read(rows)
        # For each cause, the rows of which a stratum needs one for its intercept to be finite.
        needed = {family.strata_words.without_events: y > 0}
        if _is_profiled_binomial(family):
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
        strata, profiled = self._intercepts(sample.rows), _is_profiled_binomial(sample.family)
        intercepts = np.full(len(strata), -np.inf)
        if sample.family.conditional() is None:
            return InterceptsTerm(sample.name, strata, intercepts)
        if profiled:  # a stratum with events that was left out has nothing else
            codes = strata.read(sample.rows.everything)
            intercepts[codes[(codes >= 0) & (sample.outcome == 1)]] = np.inf
            intercepts[codes[(codes >= 0) & (sample.outcome < 1)]] = -np.inf
        return StrataTerm(sample.name, strata, intercepts, profiled)

    def _describe(self, fitted: FittedTerm, named: Callable[[str], str] = str) -> str:
        assert isinstance(fitted, InterceptsTerm)
        return f"Each {named(fitted.strata.name)} had an intercept of its own."


def _is_profiled_binomial(family: Family) -> bool:
    """Say whether a family has a conditional likelihood, and is fitted by another."""
    return family.conditional() not in (family, None)


@record("intercepts_term")
@dataclass
class InterceptsTerm(FittedTerm):
    """An intercept for each stratum of X, which is minus infinity where it has no events."""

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
        intercepts = self.intercepts.copy()
        intercepts[np.flatnonzero(np.bincount(self.strata.read(sample.rows)))] = estimates.strata
        return replace(self, intercepts=intercepts)

    def effect(self, rows: Rows, coef: Array, derivatives: bool = True) -> Linearization:
        remedy = "A new stratum's level is unknown; score and log_likelihood do not need it."
        codes = refuse_unseen(self.strata, rows, remedy)
        typical = np.median(self.intercepts[np.isfinite(self.intercepts)])
        return Linearization.of(np.where(codes == MISSING, typical, self.intercepts[codes]))


@record("strata_term")
@dataclass
class StrataTerm(InterceptsTerm):
    """Strata on whose totals the likelihood is conditional, and so are scores and predictions.

    If they were ``profiled`` out of a binomial likelihood instead, an intercept is infinity where
    its stratum has nothing but events.
    """

    profiled: bool = False
