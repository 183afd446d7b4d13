"""A fitted model: its terms, its coefficients and draws from their posterior."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .._families import FAMILIES, Family
from .._state import record
from .._terms.bases import Basis, SplineBasis
from .._terms.exposure import ExposureTerm
from .._typing import Array
from .smoothing import COMPARISON_SHARE, widened_root


@record("covariate")
@dataclass
class Covariate:
    """A fitted covariate term, with how its column is read. ``levels`` is None for numbers."""

    label: str
    column: str
    is_date: bool
    day_first: bool | None
    levels: list[Any] | None
    low: float
    high: float
    basis: Basis
    mean_row: Array
    span: tuple[int, int] = (0, 0)

    @property
    def period(self) -> float:
        """Return the length after which the term repeats, which may be infinite."""
        if isinstance(self.basis, SplineBasis) and self.basis.outside == "periodic":
            return self.basis.spacing * (len(self.basis.basis) - 3)
        return np.inf

    def effect(self, values: Array, coefs: Array) -> Array:
        """Return the term for each draw; where a value is NaN, its training mean."""
        own, missing = coefs[:, slice(*self.span)], np.isnan(values)
        if not own.size:  # a factor with a single level
            return np.zeros((len(coefs), len(values)))
        effect = self.basis.block(np.where(missing, self.low, values)).apply(own)
        effect[:, missing] = (own @ self.mean_row)[:, None]
        return effect


@dataclass
class Rows:
    """A table as the model reads it: one array for each exposure and each covariate."""

    features: list[Array]
    values: list[Array]
    offset: Array
    groups: Array

    def __len__(self) -> int:
        return len(self.offset)

    def __getitem__(self, rows: Any) -> "Rows":
        features, values = (
            [part[rows] for part in parts] for parts in (self.features, self.values)
        )
        return Rows(features, values, self.offset[rows], self.groups[rows])


@record("posterior")
@dataclass
class Posterior:
    """The normal approximation; the fields are those of the solver's `Solution`.

    ``spheres`` are the spans of lag weights, whose draws lie in the tangent space and are
    brought back to unit length. ``auto_shares`` is how much each lambda's uncertainty
    counts by default; in comparisons of exposures, those ``of_exposures`` count for more.
    """

    coef: Array
    root: Array
    penalties: Array
    estimated: Array
    auto_shares: Array
    of_exposures: Array
    psi_shift: Array
    tail_regression: Array
    tail_deviation: Array
    spheres: list[tuple[int, int]]
    seed: int

    @cached_property
    def _cache(self) -> dict[Any, Array]:
        return {}

    def core_root(self, uncertainty: bool | str) -> Array:
        """Return the root for a value of ``smoothing_uncertainty``, or for "comparison"."""
        if not uncertainty:
            return self.root
        if uncertainty not in self._cache:
            counts, shift = self.estimated, self.psi_shift
            if isinstance(uncertainty, str):
                least = (uncertainty == "comparison") * COMPARISON_SHARE * self.of_exposures
                counts, shift = counts * np.maximum(self.auto_shares, least), 0 * shift
            core = self.coef[: len(self.root)]
            self._cache[uncertainty] = widened_root(self.root, core, self.penalties, counts, shift)
        return self._cache[uncertainty]

    def draws(self, n_draws: int, uncertainty: bool | str) -> Array:
        """Return the estimate in the first row, then the draws: the same ones on every call."""
        draws = self._cache.get((n_draws, uncertainty))
        if draws is None:
            noise = np.random.default_rng(self.seed).standard_normal((n_draws, len(self.coef)))
            core = noise[:, : len(self.root)] @ self.core_root(uncertainty)
            tail = noise[:, len(self.root) :] * self.tail_deviation - core @ self.tail_regression.T
            draws = np.vstack([self.coef, self.coef + np.hstack([core, tail])])
            for start, stop in self.spheres:
                draws[1:, start:stop] /= np.linalg.norm(draws[1:, start:stop], axis=1)[:, None]
            self._cache[n_draws, uncertainty] = draws
        return draws

    def standard_errors(self, uncertainty: bool | str) -> Array:
        root = self.core_root(uncertainty)
        tail = ((root @ self.tail_regression.T) ** 2).sum(axis=0) + self.tail_deviation**2
        return np.sqrt(np.concatenate([(root**2).sum(axis=0), tail]))


@record("model")
@dataclass
class Model:
    """All that prediction needs. ``psi`` is log theta or log scale, where there is one."""

    family_name: str
    psi: float
    intercept: int
    exposures: list[ExposureTerm]
    covariates: list[Covariate]
    offset: str | None
    mean_offset: float
    by: str | None
    levels: list[Any] = field(default_factory=list)
    posterior: Posterior = field(kw_only=True)

    @property
    def family(self) -> Family:
        return FAMILIES[self.family_name]

    @property
    def estimate(self) -> Array:
        """Return the coefficients as a single draw."""
        return self.posterior.coef[None]

    def exposure_effect(self, index: int, rows: Rows, coefs: Array) -> Array:
        """Return one exposure's term, with each row on the curve of its own level."""
        term, features = self.exposures[index], rows.features[index]
        if self.by is None:
            return term.effect(features, coefs, 0)
        effect = np.empty((len(coefs), len(rows)))
        for group in np.unique(rows.groups):
            members = rows.groups == group
            effect[:, members] = term.effect(features[members], coefs, group)
        return effect

    def centred_intercept(self, coefs: Array) -> Array:
        """Return the intercept that goes with exposure terms centred over the training rows."""
        return coefs[:, self.intercept] + sum(term.mean_effect(coefs) for term in self.exposures)

    def linear_predictor(self, rows: Rows, coefs: Array) -> Array:
        eta = rows.offset + coefs[:, [self.intercept]]
        for index in range(len(self.exposures)):
            eta += self.exposure_effect(index, rows, coefs)
        for covariate, values in zip(self.covariates, rows.values, strict=True):
            eta += covariate.effect(values, coefs)
        return eta

    def mean(self, rows: Rows) -> Array:
        return self.family.mean(self.linear_predictor(rows, self.estimate)[0])
