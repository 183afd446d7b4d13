"""Questions about one exposure, answered for every draw, on the link scale."""

import warnings
from dataclasses import dataclass

import numpy as np

from .._terms.exposure import CumulativeTerm, ExposureTerm
from .._typing import Array
from ..exceptions import ExtrapolationWarning

GRID_POINTS = 101
_SEARCH_POINTS = 501


@dataclass
class Effects:
    """An exposure term at one level of ``by``, with the estimate and the draws."""

    term: ExposureTerm
    group: int
    draws: Array

    @property
    def cumulative(self) -> CumulativeTerm:
        if not isinstance(self.term, CumulativeTerm):
            raise ValueError(
                "A DRF-DLNM has one surface, and no lag weights or cumulative exposure. Use "
                "exposure_lag_surface, sustained_response or rate_ratio."
            )
        return self.term

    def _at(self, features: Array) -> Array:
        return self.term.effect(features, self.draws, self.group)

    def sustained_features(self, values: Array) -> Array:
        if self.term.exposure.bare and self.term.uses_integrals:
            raise ValueError(
                "The model was fitted to a bare array, which does not tell the lag window or the "
                "exposure's units. Fit it behind ExposureSplineInterpolator and "
                "LagIntegralTransformer."
            )
        return self.term.sustained(values)

    def check_range(self, values: Array, features: Array) -> None:
        """Warn if exposures, or the cumulative exposure of ``features``, were never seen."""
        exposure = self.term.exposure
        low, high = exposure.quantiles[[0, -1]]
        slack = 1e-9 * (high - low)
        if values.min() < low - slack or values.max() > high + slack:
            self._warn(f"{exposure.name!r} ranged from {low:.4g} to {high:.4g}")
        elif not self.term.covers(features, self.draws[0], self.group).all():
            low, high = self.sustained_range()
            self._warn(
                f"the cumulative exposure to {exposure.name!r} ranged over what a constant "
                f"{low:.4g} to {high:.4g} would give"
            )

    @staticmethod
    def _warn(seen: str) -> None:
        message = f"This is an extrapolation outside the range of the data, in which {seen}."
        warnings.warn(message, ExtrapolationWarning, stacklevel=5)

    def sustained_range(self) -> tuple[float, float]:
        """Return the observed exposures that, if sustained, give an observed cumulative one."""
        low, high = self.term.exposure.quantiles[[0, -1]]
        if isinstance(self.term, CumulativeTerm):
            unit = self.term.ace(self.sustained_features(np.ones(1)), self.draws[0], self.group)[0]
            if abs(unit) > 1e-12:
                ends = np.sort(self.term.ace_quantiles[self.group][[0, -1]] / unit)
                return max(low, ends[0]), min(high, ends[1])
        return low, high

    def response(self, ace: Array, reference: float | None, scale: float) -> Array:
        """Return f at ``ace / scale``, centred there or relative to ``reference``."""
        term = self.cumulative
        points = (ace if reference is None else np.append(ace, reference)) / scale
        low, high = term.ace_quantiles[self.group][[0, -1]]
        if max(low - points.min(), points.max() - high) > 1e-9 * (high - low):
            self._warn(
                f"the cumulative exposure ranged from {scale * low:.4g} to {scale * high:.4g}"
            )
        return _relative(term.curve(points, self.draws, self.draws[0], self.group), reference)

    def sustained(self, values: Array, reference: float | None) -> Array:
        points = values if reference is None else np.append(values, reference)
        features = self.sustained_features(points)
        self.check_range(points, features)
        return _relative(self._at(features), reference)

    def by_lag(self, values: Array, reference: float, warn: bool = True) -> Array:
        """Return the effect of each value at each single lag, with the lag varying fastest."""
        base = self.sustained_features(np.array([reference]))
        pulses = (values - reference)[:, None, None] * self.term.pulses()
        features = np.vstack([base + pulses.reshape(-1, base.shape[1]), base])
        if warn:
            self.check_range(np.append(values, reference), features)
        return _relative(self._at(features), reference)

    def contrast(self, history: Array, reference: Array, background: float) -> Array:
        """Compare two histories; one with no dimensions is a sustained exposure."""
        features = np.vstack(
            [
                self.sustained_features(each[None])
                if each.ndim == 0
                else self.sustained_features(np.array([background]))
                + self.term.excess(each[None] - background)
                for each in (history, reference)
            ]
        )
        self.check_range(np.append(history, reference), features)
        return _relative(self._at(features), 0.0)

    def minimum(self, low: float, high: float) -> Array:
        grid = np.linspace(low, high, _SEARCH_POINTS)
        return grid[self.sustained(grid, None).argmin(axis=1)][:, None]

    def typical_exposure(self, lags: Array) -> Array:
        """Return each history's mean, weighted by the size of each lag's effect."""
        weights = np.abs(self.term.lag_profile(self.draws[:1], self.group)[0])
        return lags @ (weights / weights.sum())


def _relative(values: Array, reference: float | None) -> Array:
    """Centre each row, or with a reference, subtract its last entry."""
    if reference is None:
        return values - values.mean(axis=1, keepdims=True)
    return values[:, :-1] - values[:, -1:]
