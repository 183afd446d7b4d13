"""One exposure's effect on the link scale: the sum of its lag terms, at one level and modifier."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._frame.exposure import Exposure, Window
from ..._terms import AceForm, ExposureTerm, Linearization, SingleIndexForm, total
from ..._typing import Array
from ..._warn import warn
from ...exceptions import ExtrapolationWarning
from ..uncertainty import Departure, Quantity

GRID_POINTS = 101
SEARCH_POINTS = 501
FAR = 0.1  # how far a sustained exposure may pass the windows' means, as a share of their range


def warn_outside(seen: str) -> None:
    message = f"This is an extrapolation outside the range of the data, in which {seen}."
    warn(message, ExtrapolationWarning)


def relative(values: Linearization, reference: float | None) -> Linearization:
    """Centre the values, or with a reference, subtract the last of them."""
    return values.centred() if reference is None else values[:-1] - values[-1:]


@dataclass
class Effect:
    """``level`` is the code of a level of ``by``; ``coef`` is the estimate."""

    terms: list[ExposureTerm]
    level: int
    modifier: float | None
    coef: Array
    departure: Departure | None = None

    @property
    def exposure(self) -> Exposure:
        return self.terms[0].exposure

    @property
    def n_lags(self) -> int:
        return max(term.form.last for term in self.terms) + 1

    @property
    def label(self) -> Any:
        """Return the level of ``by``, if there is one."""
        return next((t.by.levels[self.level] for t in self.terms if t.by is not None), None)

    @property
    def quantiles(self) -> Array:
        """Return those of the exposure at this level, whose curve no other level informs."""
        own = next((term.level_quantiles for term in self.terms if term.level_quantiles), None)
        return self.exposure.quantiles if own is None else own[self.level]

    def code(self, term: ExposureTerm) -> int:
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

    def of(self, window: Window, derivatives: bool = True) -> Quantity:
        """Return the effect of each of these histories, up to a constant."""
        features = [term.form.features(window) for term in self.terms]
        departure = self.departures(window) if derivatives else []
        return lambda coef: total(
            [
                term.at(own, coef, self.code(term), self.modifier, derivatives)
                for term, own in zip(self.terms, features, strict=True)
            ]
            + departure
        )

    def departures(self, window: Window) -> list[Linearization]:
        """Return what adds nothing to the estimate, but counts in its interval."""
        name, departure = self.exposure.name, self.departure
        return [departure.at(name, window)] if departure and name in departure.forms else []

    def estimate(self, window: Window) -> Array:
        return self.of(window, False)(self.coef).value

    def sustained(self, values: Array, reference: float | None, check: bool = True) -> Quantity:
        points = values if reference is None else np.append(values, reference)
        window = self.exposure.histories(points)
        if check:
            self.check_range(points, window, sustained=True)
        effect = self.of(window)
        return lambda coef: relative(effect(coef), reference)

    def by_lag(self, values: Array, reference: float, check: bool = True) -> Quantity:
        """Return the effect of each value at each single lag, with the lag varying fastest."""
        pulses = self.exposure.pulses(values, reference, self.n_lags)
        if check:
            self.check_range(np.append(values, reference), pulses)
        effect, rest = self.of(pulses), self.of(self.exposure.histories(np.array([reference])))
        return lambda coef: effect(coef) - rest(coef)

    def contrast(self, history: Array, reference: Array, background: float) -> Quantity:
        """Compare two histories; one with no dimensions is a sustained exposure."""
        windows = [
            self.exposure.histories(each[None])
            if each.ndim == 0
            else self.exposure.histories(np.array([background]), each[None] - background)
            for each in (history, reference)
        ]
        for each, window in zip((history, reference), windows, strict=True):
            if self.check_range(np.ravel(each), window, sustained=each.ndim == 0):
                break
        first, second = map(self.of, windows)
        return lambda coef: first(coef) - second(coef)

    def check_range(self, values: Array, window: Window, sustained: bool = False) -> bool:
        """Warn if the data never held these exposures or these histories, and say if so."""
        name, (low, high) = self.exposure.name, self.quantiles[[0, -1]]
        if _beyond(values, low, high):
            where = "" if self.quantiles is self.exposure.quantiles else f" in {self.label}"
            warn_outside(f"{name!r} ranged from {low:.4g} to {high:.4g}{where}")
        elif any(self._leaves_cumulative_range(term, window) for term in self.terms):
            low, high = self._cumulative_range()
            warn_outside(
                f"the cumulative exposure to {name!r} ranged over what a constant {low:.4g} to "
                f"{high:.4g} would give"
            )
        elif sustained and _beyond(values, *(near := self._window_range(FAR))):
            low, high = self._window_range(0.0)
            far = next(v for v in values.ravel() if _beyond(v, *near))
            warn_outside(
                f"{name!r} never stayed near {far:.4g}: its mean over a window of "
                f"{self.n_lags} steps ranged from {low:.4g} to {high:.4g}. For a short episode, "
                "use contrast"
            )
        else:
            return False
        return True

    def _cumulative(self, term: ExposureTerm, window: Window) -> Array:
        return term.form.cumulative(
            term.form.features(window), term.own(self.coef, self.code(term))
        )

    def _leaves_cumulative_range(self, term: ExposureTerm, window: Window) -> bool:
        if not term.cumulative_quantiles:
            return False
        low, high = term.cumulative_quantiles[self.code(term)][[0, -1]]
        return _beyond(self._cumulative(term, window), low, high)

    def _cumulative_range(self) -> tuple[float, float]:
        low, high = self.quantiles[[0, -1]]
        steady = self.exposure.histories(np.ones(1))
        for term in self.terms:
            if term.cumulative_quantiles and abs(unit := self._cumulative(term, steady)[0]) > 1e-12:
                ends = np.sort(term.cumulative_quantiles[self.code(term)][[0, -1]] / unit)
                low, high = max(low, ends[0]), min(high, ends[1])
        return low, high

    def _window_range(self, slack: float) -> tuple[float, float]:
        longest = max(self.terms, key=lambda term: term.form.last)
        by_level = longest.level_window_ranges
        low, high = by_level[self.level] if by_level else longest.window_range
        margin = slack * (high - low) if np.isfinite(high - low) else 0.0
        return low - margin, high + margin

    def sustained_range(self) -> tuple[float, float]:
        """Return the exposures that can be sustained without an extrapolation."""
        (low, high), (least, most) = self._cumulative_range(), self._window_range(FAR)
        return max(low, least), min(high, most)

    def least(self, low: float, high: float) -> float:
        """Return the sustained exposure of least risk in a range."""
        grid = np.linspace(low, high, SEARCH_POINTS)
        return float(grid[self.estimate(self.exposure.histories(grid)).argmin()])

    def flat(self, values: Array, reference: float) -> Array:
        """Say which values the form itself ties to the reference, as below a threshold."""
        change = self.sustained(values, reference, check=False)(self.coef)
        return (change.value == 0) & ~change.merged().jacobian.any(axis=1)

    def contradictions(self, values: Array, reference: float) -> Array:
        """Say at which values the single lags, added up, point the other way from all at once."""
        if not any(isinstance(term.form, AceForm) for term in self.terms):
            return np.zeros(len(values), bool)
        steady = self.estimate(self.exposure.histories(np.append(values, reference)))
        pulses = self.estimate(self.exposure.pulses(values, reference, self.n_lags)) - steady[-1]
        return (steady[:-1] - steady[-1]) * pulses.reshape(len(values), -1).sum(axis=1) < 0


def _beyond(values: Array, low: float, high: float) -> bool:
    slack = 1e-9 * (high - low)
    return bool(values.min() < low - slack or values.max() > high + slack)
