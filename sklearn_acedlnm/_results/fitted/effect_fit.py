"""What a single fit, a fit in two forms and a pooled effect have in common."""

from dataclasses import dataclass, replace

from ..._families import CONDITIONAL, FAMILIES, Family
from ..._state import record
from ..._terms import ExposureTerm, FittedTerm, StrataTerm, Term
from ..._typing import Array
from ..uncertainty import BasePosterior, FormAverage, Point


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
        return list(dict.fromkeys(term.exposure.name for term in self.exposure_terms))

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

    def in_other_form(self, terms: list[ExposureTerm]) -> list[ExposureTerm]:
        """Return what stands for some of the lag terms at a `Point` in the other form."""
        if self.other_form is None:
            return []
        n_own, moved = len(self.coef), []
        for own, other in zip(self.exposure_terms, self.other_form.fit.exposure_terms, strict=True):
            if any(own is term for term in terms):
                spans = {
                    k: (n_own + start, n_own + stop) for k, (start, stop) in other.spans.items()
                }
                moved.append(replace(other, spans=spans))
        return moved


@record("second_fit")
@dataclass
class SecondFit:
    """A fit whose terms match the first one's place by place, and its share in the intervals."""

    fit: EffectFit
    probability: float
