"""What a single fit, a fit in two forms and a pooled effect have in common."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from ..._common.aliases import Array
from ..._families import CONDITIONAL, FAMILIES, Family
from ..._frame.exposure import Exposure
from ..._saving.state import record
from ..._terms import (
    BasisTerm,
    ExposureTerm,
    FittedTerm,
    Linearization,
    Modifier,
    StrataTerm,
    Term,
    Version,
)
from ..uncertainty import BasePosterior, Comparison, FormAverage, Point
from .versions import summed_under

T = TypeVar("T", bound=FittedTerm)


@dataclass(kw_only=True)
class EffectFit:
    """Fitted terms with the posterior of their coefficients: all that a comparison needs.

    Attributes
    ----------
    family_name : str
        The key of its family.
    requests : list of Term
        The terms as they were asked for, the lag terms first.
    terms : list of FittedTerm
        What each of those learned, in the same order.
    posterior : BasePosterior
        That of the coefficients.
    other_form : SecondFit or None
        Another form of the exposure's effect, for which the intervals of comparisons allow.
    """

    family_name: str
    requests: list[Term]
    terms: list[FittedTerm]
    posterior: BasePosterior
    other_form: "SecondFit | None" = None

    @property
    def family(self) -> Family:
        if self.strata is not None and not self.strata.profiled:
            return CONDITIONAL[self.family_name]
        return FAMILIES[self.family_name]

    @property
    def coef(self) -> Array:
        return self.posterior.coef

    @property
    def point(self) -> Point:
        """The estimate, as a `Comparison` takes it."""
        return Point(self.coef)

    @property
    def exposure_terms(self) -> list[ExposureTerm]:
        return [term for term in self.terms if isinstance(term, ExposureTerm)]

    @property
    def exposures(self) -> list[str]:
        """The names of the columns that have a lag term."""
        return list(dict.fromkeys(e.name for term in self.exposure_terms for e in term.exposures))

    @property
    def modifiers(self) -> dict[str, Modifier]:
        """The modifiers of all lag terms, by the name of their column."""
        return {each.name: each for term in self.exposure_terms for each in term.modifiers}

    @property
    def sources(self) -> dict[str, Exposure]:
        """The columns whose history a term reads, as its exposure or as its modifier, by name."""
        terms = self.exposure_terms
        own = {each.name: each for term in terms for each in term.exposures}
        lagged = [each.exposure for term in terms for each in term.modifiers]
        return own | {each.name: each for each in lagged if each and each.name not in own}

    @property
    def columns(self) -> dict[str, Array]:
        """The quantiles in training of every exposure and modifier, by name."""
        columns = {name: source.quantiles for name, source in self.sources.items()}
        for name, modifier in self.modifiers.items():
            columns.setdefault(name, modifier.quantiles)
        return columns

    @property
    def strata(self) -> StrataTerm | None:
        return next((term for term in self.terms if isinstance(term, StrataTerm)), None)

    @property
    def forms(self) -> FormAverage:
        """The posterior of comparisons."""
        other = self.other_form
        if other is None or not other.probability:
            return FormAverage(self.posterior)
        return FormAverage(self.posterior, other.fit.posterior, other.probability)

    def readers(self, names: Iterable[str]) -> list[FittedTerm]:
        """Return the terms that change with any of these columns."""
        wanted = set(names)
        return [term for term in self.terms if term.reads & wanted]

    def modified_by(self, terms: list[ExposureTerm]) -> list[ExposureTerm]:
        """Return the lag terms that an exposure modifies, if ``terms`` are all its own."""
        name = terms[0].exposure.name
        readers = [term for term in self.exposure_terms if name in term.reads]
        modified = [term for term in readers if all(e.name != name for e in term.exposures)]
        return modified if len(readers) == len(terms) + len(modified) else []

    def change(
        self,
        first: Version,
        second: Version,
        derivatives: bool = True,
        terms: Sequence[FittedTerm] | None = None,
    ) -> Comparison:
        """Return the predictor under the first version of the data, less that under the second.

        Every ratio and burden is of this kind. With ``terms``, no others count.
        """
        if terms is None:
            terms = self.readers(first.changed | second.changed)

        def difference(point: Point) -> Linearization:
            own = self.terms_at(terms, point)
            above, below = (summed_under(own, v, point.coef, derivatives) for v in (first, second))
            return above - below

        return difference

    def terms_at(self, terms: Sequence[T], point: Point) -> list[T]:
        """Return some of the terms, in the form that a point has."""
        return self.in_other_form(terms) if point.in_other_form else list(terms)

    def in_other_form(self, terms: Sequence[T]) -> list[T]:
        """Return what stands for some of the terms at a `Point` in the other form."""
        if self.other_form is None:
            return []
        other, n_own = self.other_form.fit, len(self.coef)
        # Lag terms match by place, since a form may add to their names. Covariates match by name.
        matches: dict[str, Any] = {term.name: term for term in other.terms}
        for own, theirs in zip(self.exposure_terms, other.exposure_terms, strict=True):
            matches[own.name] = theirs
        moved = [matches[term.name] for term in terms]
        for place, term in enumerate(moved):
            if isinstance(term, BasisTerm):
                spans = {label: (n_own + a, n_own + b) for label, (a, b) in term.spans.items()}
                moved[place] = replace(term, spans=spans)
        return moved


@record("second_fit")
@dataclass
class SecondFit:
    """A fit whose terms match the first one's place by place, and its share in the intervals."""

    fit: EffectFit
    probability: float
