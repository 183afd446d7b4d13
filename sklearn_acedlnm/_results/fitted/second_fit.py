"""A second fit of the same model, with another form of the exposure's effect."""

from dataclasses import dataclass, replace

from ..._state import record
from ..._terms import ExposureTerm
from ..uncertainty import BasePosterior, FormAverage, Posterior
from .fit import Fit, OtherForm


@record("second_fit")
@dataclass
class SecondFit(OtherForm):
    """A fit whose terms match the first one's place by place, and its share in the intervals."""

    fit: Fit
    probability: float

    def terms_for(self, fit: Fit, terms: list[ExposureTerm]) -> list[ExposureTerm]:
        n_own, moved = len(fit.coef), []
        for own, other in zip(fit.exposure_terms, self.fit.exposure_terms, strict=True):
            if any(own is term for term in terms):
                spans = {
                    k: (n_own + start, n_own + stop) for k, (start, stop) in other.spans.items()
                }
                moved.append(replace(other, spans=spans))
        return moved

    def averaged_with(self, own: Posterior) -> BasePosterior:
        if not self.probability:
            return own
        return FormAverage(own, self.fit.posterior, self.probability)

    def fit_with_lag_weights(self) -> Fit:
        return self.fit
