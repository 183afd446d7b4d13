"""What every comparison asks: a fit's effects, with the estimator's present settings."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._common.aliases import Array, Column, Label
from ..._common.arguments import interval, number, result_frame
from ..._common.warn import warn
from ..._frame.table import listing
from ..._terms import CrossBasis, ExposureTerm, LagTerm, SingleIndexForm
from ..uncertainty import Comparison, Kind, Quantity, Sampling
from .effect import Effect
from .effect_fit import EffectFit
from .settings import ModifierChoice, chosen_levels, held_values, level_code, levels_of

# Which exposure: its name, the columns of a wide table that hold it, or one of its lag terms.
# None takes the only one, or the estimator's own.
ExposureChoice: TypeAlias = Column | Sequence[Column] | LagTerm | None
# The exposure to compare with: a number, "minimum", or the output of ``minimum_risk`` or its row.
Reference: TypeAlias = float | str | pd.DataFrame | pd.Series
# The low and high end of a range of exposure. None is no limit; ``attributable`` takes "minimum".
Within: TypeAlias = Sequence[float | str | None]


@dataclass
class EffectResults:
    """A single or a pooled fit, for the questions that need no rows.

    Attributes
    ----------
    fit : EffectFit
        The fitted terms and their posterior.
    sampling : Sampling
        The present settings of intervals.
    exposure : str or None
        The exposure of which results speak unless they are told another.
    search_quantiles : (int, int)
        Positions among the exposure's stored quantiles, between which the minimum risk is sought.
    """

    fit: EffectFit
    sampling: Sampling
    _: KW_ONLY
    exposure: str | None = None
    search_quantiles: tuple[int, int] = (0, -1)

    def compare(self, comparison: Comparison, level: float, simultaneous: bool = False) -> Array:
        """Return the estimate, the lower and the upper limit, as three rows."""
        return self.fit.forms.limits(comparison, self.sampling, level, simultaneous)

    def draws(self, comparison: Comparison) -> Array:
        """Return the estimate in the first row, and posterior draws in the others."""
        return self.fit.forms.samples(comparison, self.sampling)

    def limits(
        self, quantity: Quantity, kind: Kind, level: float, simultaneous: bool = False
    ) -> Array:
        """Return those of `compare` for a quantity that only the fit's own form has, such as w."""
        return self.fit.posterior.limits(quantity, kind, self.sampling, level, simultaneous)

    def samples(self, quantity: Quantity, kind: Kind) -> Array:
        """Return `draws` for such a quantity."""
        return self.fit.posterior.samples(quantity, kind, self.sampling)

    def with_lag_weights(self, exposure: ExposureChoice) -> tuple["EffectResults", ExposureChoice]:
        """Return the results and the exposure to ask for w and f.

        A bare column that came out as a `CrossBasis` still has the `Ace` that it was weighed with.
        """
        terms, other = self.terms_of(exposure), self.fit.other_form
        if other is None or len(terms) > 1 or isinstance(terms[0].form, SingleIndexForm):
            return self, exposure
        return replace(self, fit=other.fit), terms[0].exposure.name

    def ratios(self, grid: Mapping[str, ArrayLike], bounds: Array) -> pd.DataFrame:
        """Return limits of differences on the link scale as the family's own measure."""
        family = self.fit.family
        return result_frame(grid, family.effect(bounds), family.effect_name)

    @property
    def link_measure(self) -> str:
        """The name of a difference on the link scale, such as "log rate ratio"."""
        family = self.fit.family
        if family.link_name == "identity":
            return family.effect_name
        return f"log {family.effect_name}"

    def terms_of(self, exposure: ExposureChoice) -> list[ExposureTerm]:
        """Return the lag terms of one exposure, or the one term that ``exposure`` is."""
        name, *others = self.exposures_of(exposure)
        if others:
            raise ValueError(
                f"This result is about one exposure, so name one of {listing([name, *others])} as "
                "exposure=. For several at once, use contrast, attributable or project."
            )
        if isinstance(exposure, LagTerm):
            return [self._term(exposure)]
        terms = self.fit.exposure_terms
        return [term.about(name) for term in terms if any(e.name == name for e in term.exposures)]

    def exposures_of(self, exposure: ExposureChoice) -> list[str]:
        """Return the names of the exposures that ``exposure`` picks: one, unless it is a list."""
        names = self.fit.exposures
        if not names:
            raise ValueError("This is a plain GAM, with no exposure. Use term_effect.")
        if isinstance(exposure, LagTerm):
            return [each.name for each in self._term(exposure).exposures]
        if exposure is None:
            exposure = self.exposure
        if exposure is None and len(names) == 1:
            return names
        if exposure is not None and str(exposure) in names:
            return [str(exposure)]
        listed = list(map(str, exposure)) if isinstance(exposure, list | tuple | pd.Index) else []
        for name in names:  # the columns of a wide table, or a position in a bare array
            if self.fit.sources[name].names == listed or name == f"x{exposure}":
                return [name]
        if listed and set(listed) <= set(names):
            if len(set(listed)) < len(listed):
                raise ValueError(f"exposure lists a column twice: {exposure!r}. List each once.")
            return listed
        raise ValueError(
            f"Say which exposure with exposure=: one of {listing(names)}; got {exposure!r}."
        )

    def _term(self, wanted: LagTerm) -> ExposureTerm:
        """Return the fitted term of a request, which may have left its ``max_lag`` open."""
        terms = self.fit.exposure_terms
        open_ended = hasattr(wanted, "max_lag") and wanted.max_lag is None
        for request, term in zip(self.fit.requests, terms, strict=False):
            settled = {"max_lag": term.form.last}
            if request == wanted or (open_ended and request == replace(wanted, **settled)):
                return term
        if isinstance(wanted, CrossBasis) and wanted.smoothness == "adaptive":
            # A preset or a saved term may be uniform, though the caller does not say so.
            with suppress(ValueError):
                return self._term(replace(wanted, smoothness="uniform"))
        known = listing([repr(request) for request in self.fit.requests[: len(terms)]])
        raise ValueError(f"The model has no term {wanted!r}. Its lag terms are {known}.")

    def effect(
        self, terms: list[ExposureTerm], group: Label, modifier: ModifierChoice = None
    ) -> Effect:
        """Return the terms' effect at one level, which may be None if they have no ``by``."""
        effect, *others = self.effects(terms, group, modifier)
        if others or (group is None and levels_of(terms) is not None):
            level_code(levels_of(terms), group)  # refuses it
        return effect

    def effects(
        self, terms: list[ExposureTerm], group: Label, modifier: ModifierChoice
    ) -> Iterator[Effect]:
        """Yield the terms' effect at one level, or at each."""
        modified, by = self.fit.modified_by(terms), levels_of(terms)
        levels = chosen_levels(terms, modified, group)
        held = held_values(self.fit, [*terms, *modified], [terms[0].exposure.name], modifier)
        if by is None or by.name in levels:
            return iter([self.effect_in(terms, levels, held)])
        first = self.effect_in(terms, {**levels, by.name: 0}, held)
        return (replace(first, level=level) for level in range(len(by)))

    def effect_in(
        self, terms: list[ExposureTerm], levels: Mapping[str, int], held: Mapping[str, float]
    ) -> Effect:
        """Return the terms' effect, given the codes of levels and the values of other columns."""
        fit, by = self.fit, levels_of(terms)
        level, modified = 0 if by is None else levels[by.name], fit.modified_by(terms)
        others = fit.in_other_form([*terms, *modified])
        return Effect(terms, level, held, fit.coef, modified, levels, others)

    def ask(
        self,
        exposure: ExposureChoice,
        group: Label,
        modifier: ModifierChoice,
        question: Callable[[Effect], pd.DataFrame],
    ) -> pd.DataFrame:
        """Put a question to one exposure, at one level of ``by`` or at each."""
        terms = self.terms_of(exposure)
        frames = [question(effect) for effect in self.effects(terms, group, modifier)]
        by = levels_of(terms)
        if by is None or (group is not None and len(frames) == 1):
            return frames[0]
        return stacked(frames, by.name, by.levels)

    def search_range(self, effect: Effect, within: Within | None = None) -> tuple[float, float]:
        """Return where the minimum risk is sought: ``within``, or the usual end where it has none.

        The usual range is what can be sustained between the ``search_quantiles``.
        """
        low, high = effect.sustained_range()
        least, most = effect.quantiles[list(self.search_quantiles)]
        usual = (max(low, least), min(high, most))
        if not usual[0] < usual[1]:  # such as a rare yes-or-no exposure
            usual = (low, high)
        asked = usual if within is None else interval(within)
        low, high = np.where(np.isfinite(asked), asked, usual)
        return float(low), float(high)

    def minimum(self, effect: Effect, searched: tuple[float, float]) -> float:
        """Return the estimate of the minimum risk, with a warning if it is no turning point."""
        least = effect.least(*searched)
        if least in searched:
            warn(
                f"Risk is least at {least:.4g}, an end of the range that was searched, so this is "
                "no turning point and its interval may say little."
            )
        return least

    def reference(self, effect: Effect, reference: Reference) -> float:
        """Return a number, "minimum", or the output of ``minimum_risk``, as a number."""
        if isinstance(reference, str):
            if reference != "minimum":
                raise ValueError(f'reference must be a number or "minimum"; got {reference!r}.')
            return self.minimum(effect, self.search_range(effect))
        if isinstance(reference, pd.DataFrame) and "estimate" in reference:
            if len(reference) > 1:  # a row for each level of ``by``, named in the first column
                reference = reference[reference.iloc[:, 0].astype(str) == str(effect.label)]
            reference = reference["estimate"]
        elif isinstance(reference, pd.Series) and "estimate" in reference.index:
            reference = reference["estimate"]
        return number(reference, "reference")


def stacked(frames: list[pd.DataFrame], name: str, labels: Sequence[Label]) -> pd.DataFrame:
    """Return results one below the other, told apart by a first column."""
    for frame, label in zip(frames, labels, strict=True):
        frame.insert(0, name, label, allow_duplicates=True)
    result = pd.concat(frames, ignore_index=frames[0].index.dtype.kind == "i")  # names of rows stay
    # pandas keeps only the attrs on which all frames agree. The others are kept by label.
    for key in {key for frame in frames for key in frame.attrs} - set(result.attrs):
        result.attrs[key] = {k: f.attrs.get(key) for k, f in zip(labels, frames, strict=True)}
    return result
