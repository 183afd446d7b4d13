"""One exposure's effect on the link scale: all that changes with it, at one level and modifier."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ..._common.aliases import Array, Label
from ..._common.warn import warn
from ..._frame.exposure import Exposure, Window
from ..._terms import (
    AceForm,
    ExposureTerm,
    Linearization,
    SingleIndexForm,
    Version,
)
from ...exceptions import ExtrapolationWarning
from ..uncertainty import Comparison, Point
from .versions import steady_version, summed_under

GRID_POINTS = 101  # of a curve that is shown: steps of 1% of its range
SEARCH_POINTS = 501  # among which a minimum is sought: steps of 0.2% of the range
# How far a sustained exposure may pass the windows' means, as a share of their range, before it
# counts as an extrapolation. Less would warn of ordinary percentiles, and more would hide guesses.
_WINDOW_MARGIN = 0.1
_ROUNDING = 1e-9  # the share of a range by which a value at its end may seem to lie outside
_NIL_WEIGHTS = 1e-12  # lag weights whose sum is less than this cancel, for a sustained exposure


def warn_outside(seen: str) -> None:
    """Warn of an extrapolation; ``seen`` says what the data held."""
    message = f"This is an extrapolation outside the range of the data, in which {seen}."
    warn(message, ExtrapolationWarning)


def relative(values: Linearization, reference: float | None) -> Linearization:
    """Centre the values, or with a reference, subtract the last of them."""
    return values.centred() if reference is None else values[:-1] - values[-1:]


def concatenated(parts: list[Linearization]) -> Linearization:
    """Return the values of all parts, one part after the other."""
    ends = np.cumsum([len(part) for part in parts])
    places = np.split(np.arange(ends[-1]), ends[:-1])
    return Linearization.gather(list(zip(places, parts, strict=True)), ends[-1])


@dataclass
class Effect:
    """The sum of one exposure's lag terms and of those that it modifies, given its history.

    The methods that return a `Comparison` give differences on the link scale. Those with ``check``
    warn if the data never held the histories that they compare.
    """

    terms: list[ExposureTerm]
    level: int  # the code of a level of ``by``; 0 if there is no ``by``
    # The values of modifiers and other exposures, by name. The rest are at their mean in training.
    modifier: Mapping[str, float]
    coef: Array  # the estimate of all the model's coefficients
    modified: list[ExposureTerm] = field(default_factory=list)  # other exposures' terms
    levels: Mapping[str, int] = field(default_factory=dict)  # the codes of their ``by``, by name
    # What stands for ``terms`` and ``modified`` in the fit's other form, if it has one.
    other_terms: list[ExposureTerm] = field(default_factory=list)

    @property
    def exposure(self) -> Exposure:
        return self.terms[0].exposure

    @property
    def n_lags(self) -> int:
        """The number of lags at which it acts, through its own terms or as a modifier."""
        modifiers = [each for term in self.modified for each in term.modifiers]
        lasts = [each.span[1] for each in modifiers if each.name == self.exposure.name]
        return max(lasts + [term.form.last for term in self.terms]) + 1

    @property
    def n_leads(self) -> int:
        return max(term.form.n_leads for term in self.terms)

    @property
    def label(self) -> Label:
        """Return the level of ``by``, if there is one."""
        return next((t.by.levels[self.level] for t in self.terms if t.by is not None), None)

    @property
    def quantiles(self) -> Array:
        """Return the exposure's quantiles at this level, since only its rows inform its curve."""
        own = next((term.level_quantiles for term in self.terms if term.level_quantiles), None)
        return self.exposure.quantiles if own is None else own[self.level]

    def code(self, term: ExposureTerm) -> int:
        """Return the level at which to take a term, which may lack the ``by`` of the others."""
        return 0 if term.by is None else self.level

    def single_index(self) -> ExposureTerm:
        """Return the only term, which must have lag weights."""
        if len(self.terms) > 1:
            raise ValueError(
                f"{self.exposure.name!r} has several lag terms, each with its own cumulative "
                "exposure. Pass one of lag_terms_ as exposure=."
            )
        if not isinstance(self.terms[0].form, SingleIndexForm):
            raise ValueError(
                "A DRF-DLNM or CrossBasis has one surface, and no lag weights or cumulative "
                "exposure. Use exposure_lag_surface, sustained_response or rate_ratio."
            )
        return self.terms[0]

    @property
    def point(self) -> Point:
        """The estimate, as a `Comparison` takes it."""
        return Point(self.coef)

    def version(self, window: Window) -> Version:
        """Return the data with these histories of the exposure."""
        levels = {term.by.name: self.level for term in self.terms if term.by is not None}
        rest = steady_version(
            [*self.terms, *self.modified], self.modifier, {**self.levels, **levels}
        )
        return replace(rest, histories={**rest.histories, self.exposure.name: window})

    def under(self, version: Version, derivatives: bool = True) -> Comparison:
        """Return the effect in each case of a version of the data, up to a constant."""

        def effect(point: Point) -> Linearization:
            terms = self.other_terms if point.in_other_form else [*self.terms, *self.modified]
            return summed_under(terms, version, point.coef, derivatives)

        return effect

    def of(self, window: Window, derivatives: bool = True) -> Comparison:
        """Return the effect of each of these histories, up to a constant."""
        return self.under(self.version(window), derivatives)

    def estimate(self, window: Window) -> Array:
        """Return the estimated effect of each of these histories, up to a constant."""
        return self.of(window, derivatives=False)(self.point).value

    def sustained(self, values: Array, reference: float | None, check: bool = True) -> Comparison:
        """Return the effect of holding each value, against a reference or else their mean."""
        points = values if reference is None else np.append(values, reference)
        window = self.exposure.histories(points)
        if check:
            self.check_range(points, window, sustained=True)
        effect = self.of(window)
        return lambda point: relative(effect(point), reference)

    def by_lag(self, values: Array, reference: float, check: bool = True) -> Comparison:
        """Return the effect of each value at each single lag, with the lag varying fastest."""
        pulses = self.exposure.pulses(values, reference, self.n_lags)
        if check:
            self.check_range(np.append(values, reference), pulses)
        effect = self.of(pulses)
        baseline = self.of(self.exposure.histories(np.array([reference])))
        return lambda point: effect(point) - baseline(point)

    def by_lead(self, values: Array, reference: float) -> Comparison:
        """Return the effect of each value at each single later step, the furthest first."""
        steady = self.version(self.exposure.histories(np.array([reference])))
        pulses = np.kron((values - reference)[:, None], np.eye(self.n_leads)[::-1])
        effect, baseline = (
            self.under(replace(steady, leads={self.exposure.name: reference + each}))
            for each in (pulses, np.zeros((1, self.n_leads)))
        )
        return lambda point: effect(point) - baseline(point)

    def cumulated(self, values: Array, reference: float) -> Comparison:
        """Return the effect of each value at all lags up to each, with the lag varying fastest.

        Up to the last lag, that is the sustained effect. An episode of just that length would
        differ from it in a term that reads between the steps, and so feels those on either side.
        """
        n_lags = self.n_lags
        is_last = np.arange(n_lags) == n_lags - 1
        background = np.where(is_last, values[:, None], reference).ravel()
        excess = np.kron((values - reference)[:, None], np.tri(n_lags) * ~is_last[:, None])
        episodes = self.exposure.histories(background, excess)
        effect = self.of(episodes)
        baseline = self.of(self.exposure.histories(np.array([reference])))
        self.check_range(np.append(values, reference), episodes, sustained=True)
        return lambda point: effect(point) - baseline(point)

    def check_range(self, values: Array, window: Window, sustained: bool = False) -> bool:
        """Warn if the data never held these exposures or these histories, and say if so."""
        name = self.exposure.name

        # 1. The values themselves.
        low, high = self.quantiles[[0, -1]]
        if is_beyond(values, low, high):
            where = "" if self.quantiles is self.exposure.quantiles else f" in {self.label}"
            warn_outside(f"{name!r} ranged from {low:.4g} to {high:.4g}{where}")
            return True

        # 2. The cumulative exposures that these histories give.
        if any(self._leaves_cumulative_range(term, window) for term in self.terms):
            low, high = self._cumulative_range()
            warn_outside(
                f"the cumulative exposure to {name!r} ranged over what a constant {low:.4g} to "
                f"{high:.4g} would give"
            )
            return True

        # 3. A value that the data reached, but never held for a whole window.
        if not sustained:
            return False
        near = self._window_range(_WINDOW_MARGIN)
        if not is_beyond(values, *near):
            return False
        low, high = self._window_range(0.0)
        far = next(value for value in values.ravel() if is_beyond(value, *near))
        warn_outside(
            f"{name!r} never stayed near {far:.4g}: its mean over a window of "
            f"{self.n_lags} steps ranged from {low:.4g} to {high:.4g}. For a short episode, "
            "use contrast"
        )
        return True

    def _cumulative(self, term: ExposureTerm, window: Window) -> Array:
        return term.form.cumulative(
            term.form.features(window), term.own(self.coef, self.code(term))
        )

    def _leaves_cumulative_range(self, term: ExposureTerm, window: Window) -> bool:
        if not term.cumulative_quantiles:
            return False
        low, high = term.cumulative_quantiles[self.code(term)][[0, -1]]
        return is_beyond(self._cumulative(term, window), low, high)

    def _cumulative_range(self) -> tuple[float, float]:
        """Return the sustained exposures whose cumulative exposure the data held, in every term."""
        low, high = self.quantiles[[0, -1]]
        steady = self.exposure.histories(np.array([0.0, 1.0]))
        for term in self.terms:
            if not term.cumulative_quantiles:
                continue
            at_zero, at_one = self._cumulative(term, steady)  # a `Mixture` is not zero at zero
            if abs(at_one - at_zero) > _NIL_WEIGHTS:
                seen = term.cumulative_quantiles[self.code(term)][[0, -1]]
                ends = np.sort((seen - at_zero) / (at_one - at_zero))
                low, high = max(low, ends[0]), min(high, ends[1])
        return low, high

    def _window_range(self, slack: float) -> tuple[float, float]:
        """Return the range of the windows' means, widened at each end by the share ``slack``."""
        longest = max(self.terms, key=lambda term: term.form.last)
        by_level = longest.level_window_ranges
        low, high = by_level[self.level] if by_level else longest.window_range
        margin = slack * (high - low) if np.isfinite(high - low) else 0.0
        return low - margin, high + margin

    def sustained_range(self) -> tuple[float, float]:
        """Return the exposures that can be sustained without an extrapolation."""
        low, high = self._cumulative_range()
        least, most = self._window_range(_WINDOW_MARGIN)
        return max(low, least), min(high, most)

    def least(self, low: float, high: float) -> float:
        """Return the sustained exposure of least risk in a range."""
        grid = np.linspace(low, high, SEARCH_POINTS)
        return float(grid[self.estimate(self.exposure.histories(grid)).argmin()])

    def flat(self, values: Array, reference: float) -> Array:
        """Say which values the form itself ties to the reference, as below a threshold."""
        change = self.sustained(values, reference, check=False)(self.point)
        return (change.value == 0) & ~change.merged().jacobian.any(axis=1)

    def contradictions(self, values: Array, reference: float) -> Array:
        """Say at which values the single lags, added up, point the other way from all at once."""
        if not any(isinstance(term.form, AceForm) for term in self.terms):
            return np.zeros(len(values), bool)
        steady = self.estimate(self.exposure.histories(np.append(values, reference)))
        overall = steady[:-1] - steady[-1]
        by_lag = self.estimate(self.exposure.pulses(values, reference, self.n_lags)) - steady[-1]
        return overall * by_lag.reshape(len(values), -1).sum(axis=1) < 0


def is_beyond(values: Array, low: float, high: float) -> bool:
    """Say whether any value lies outside a range by more than rounding."""
    slack = _ROUNDING * (high - low)
    return bool(values.min() < low - slack or values.max() > high + slack)
