"""What every comparison asks: a fit's effects, with the estimator's present settings."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._arguments import interval, number, result_frame
from ..._frame.dates import as_times
from ..._frame.exposure import Categories
from ..._frame.table import listing, plain
from ..._terms import BasisTerm, CrossBasis, ExposureTerm, LagTerm, SingleIndexForm
from ..._typing import Array, Column, Label, Time
from ..._warn import warn
from ..uncertainty import Comparison, Kind, Quantity, Sampling
from .effect import Effect, warn_outside
from .effect_fit import EffectFit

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
        if kind == "comparison":
            return self.compare(quantity, level, simultaneous)  # type: ignore[arg-type]
        return self.fit.posterior.limits(quantity, kind, self.sampling, level, simultaneous)

    def samples(self, quantity: Quantity, kind: Kind) -> Array:
        """Return `draws` for such a quantity."""
        if kind == "comparison":
            return self.draws(quantity)  # type: ignore[arg-type]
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
        """Return the lag terms of an exposure, or the one term that ``exposure`` is."""
        fit, names = self.fit, self.fit.exposures
        if not names:
            raise ValueError("This is a plain GAM, with no exposure. Use term_effect.")
        if isinstance(exposure, LagTerm):
            return [self._term(exposure)]
        if exposure is None:
            exposure = self.exposure
        if exposure is None and len(names) == 1:
            exposure = names[0]
        if exposure is not None:
            columns = []
            if isinstance(exposure, list | tuple | pd.Index):
                columns = [str(column) for column in exposure]
            terms = fit.exposure_terms
            by_name = [term for term in terms if term.exposure.name == str(exposure)]
            by_columns = [term for term in terms if term.exposure.names == columns]
            by_position = [term for term in terms if term.exposure.name == f"x{exposure}"]
            if found := by_name or by_columns or by_position:
                return found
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
        self, terms: list[ExposureTerm], group: Label, modifier: Time | None = None
    ) -> Effect:
        """Return the terms' sum at one level, which may be None if they have no ``by``."""
        by = levels_of(terms)
        level = 0 if group is None and by is None else level_code(by, group)
        value = None if modifier is None else _modifier_value(terms, modifier)
        return self.effect_at(terms, level, value)

    def effect_at(self, terms: list[ExposureTerm], level: int, modifier: float | None) -> Effect:
        """Return the terms' sum at the level with this code."""
        return Effect(terms, level, modifier, self.fit.coef, self.fit.in_other_form(terms))

    def effects(
        self, terms: list[ExposureTerm], group: Label, modifier: Time | None
    ) -> Iterator[Effect]:
        """Yield the terms' sum at one level, or at each."""
        by = levels_of(terms)
        if by is None or group is not None:
            return iter([self.effect(terms, group, modifier)])
        first = self.effect(terms, by.levels[0], modifier)  # reads the modifier, and so warns, once
        return (replace(first, level=level) for level in range(len(by)))

    def ask(
        self,
        exposure: ExposureChoice,
        group: Label,
        modifier: Time | None,
        question: Callable[[Effect], pd.DataFrame],
    ) -> pd.DataFrame:
        """Put a question to one exposure, at one level of ``by`` or at each."""
        terms = self.terms_of(exposure)
        frames = [question(effect) for effect in self.effects(terms, group, modifier)]
        by = levels_of(terms)
        if by is None or group is not None:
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


def levels_of(terms: Sequence[BasisTerm]) -> Categories | None:
    """Return the ``by`` of some terms, of which there is at most one."""
    return next((term.by for term in terms if term.by is not None), None)


def level_code(by: Categories | None, group: Label) -> int:
    """Return the position of a level, which is a list or tuple if ``by`` has several columns."""
    if by is None:
        raise ValueError("This term has no groups. Leave group= out, or fit it with by=.")
    parts = group if isinstance(group, list | tuple) and len(by.columns) > 1 else [group]
    label, levels = ", ".join(str(plain(part)) for part in parts), list(map(str, by.levels))
    if label not in levels:
        raise ValueError(
            f"group must be a level of {by.name!r}: {listing(by.levels)}; got {group!r}."
        )
    return levels.index(label)


def stacked(frames: list[pd.DataFrame], name: str, labels: Sequence[Label]) -> pd.DataFrame:
    """Return results one below the other, told apart by a first column."""
    for frame, label in zip(frames, labels, strict=True):
        frame.insert(0, name, label, allow_duplicates=True)
    result = pd.concat(frames, ignore_index=True)
    # pandas keeps only the attrs on which all frames agree. The others are kept by label.
    for key in {key for frame in frames for key in frame.attrs} - set(result.attrs):
        result.attrs[key] = {k: f.attrs.get(key) for k, f in zip(labels, frames, strict=True)}
    return result


def _modifier_value(terms: list[ExposureTerm], given: Time) -> float:
    """Return a modifier's value as a number, which for dates is in seconds."""
    modifier = next((term.modifier for term in terms if term.modifier is not None), None)
    if modifier is None:
        raise ValueError("This exposure has no modifier. Leave it out, or fit it with modifier=.")
    variable, (low, high) = modifier.variable, modifier.quantiles[[0, -1]]
    if variable.is_date:
        times = as_times(pd.Series([given]), "modifier")
        if not times.is_date:
            raise ValueError(
                f'{variable.name!r} holds dates, so modifier must be one, such as "2001-07-01"; '
                f"got {given!r}."
            )
        given = times.values[0]
    value = number(given, "modifier")
    if not low <= value <= high:
        warn_outside(f"{variable.name!r} ranged from {modifier.text(low)} to {modifier.text(high)}")
    return value
