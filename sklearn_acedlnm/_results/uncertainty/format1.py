"""The intervals of models that were saved in format 1, which must never change.

They are quantiles of seeded draws from one normal distribution. Its covariance is widened by
fixed shares of the change between the two values of each lambda where LAML has fallen by a half.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from ..._frame.exposure import Rows
from ..._state import record
from ..._terms import Linearization
from ..._typing import Array
from .posterior import Kind, Quantity, Sampling, normal_limits, sample_limits

_COMPARISON_SHARE = 0.75
_OFFSETS = np.concatenate([np.arange(0, 4, 0.05), np.arange(4, 25, 0.25)])  # of log lambda
_BATCH_CELLS = 200_000


def _added_covariance(root: Array, coef: Array, penalty: Array, share: Array) -> Array:
    """Return what one lambda adds, in the coordinates in which the covariance is the identity.

    ``penalty`` is its diagonal at the estimate, and ``share`` its part of all the penalties.
    """
    active = penalty > 0
    scale = np.sqrt(penalty[active])
    directions, singular, back = linalg.svd(root[:, active] * scale, full_matrices=False)
    shrinkage, pull = np.minimum(singular**2, 1.0), back @ (scale * coef[active])

    def at(offsets: Array) -> tuple[Array, Array, Array]:
        factor = np.exp(offsets)[:, None]
        precision = (1 - shrinkage) + factor * shrinkage
        gain = ((1 - factor) * pull**2 / precision - np.log(precision)).sum(axis=1)
        gain += np.log((1 - share[active]) + factor * share[active]).sum(axis=1)
        return -0.5 * gain, precision, (1 - factor) * singular * pull / precision

    ends = []
    for offsets in (-_OFFSETS, _OFFSETS):
        fall = np.maximum.accumulate(at(offsets)[0])
        ends.append(np.interp(0.5, fall, offsets) if fall[-1] > 0.5 or offsets[-1] > 0 else 0.0)
    _, precision, shift = at(np.array(ends))
    added = 0.5 * shift.T @ shift + np.diag(np.maximum((1 / precision).mean(axis=0) - 1, 0))
    return directions @ added @ directions.T


@record("posterior")
@dataclass
class Format1Posterior:
    """The core coefficients have covariance R'R for the ``root`` R.

    Given them, the tail's deviate by ``-tail_regression @ core deviation`` plus independent noise.
    ``auto_shares`` is how much each lambda's uncertainty counts by default; in comparisons, those
    ``of_exposures`` count for more.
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

    departure = None

    @cached_property
    def _cache(self) -> dict[Any, Array]:
        return {}

    def anchor(self, coef: Array) -> Array:
        return self.coef

    def _core_root(self, kind: Kind, sampling: Sampling) -> Array:
        if sampling.robust:
            raise ValueError('covariance was set to "robust" after the fit. Fit the model again.')
        if not sampling.uncertainty:
            return self.root
        counts, shift = self.estimated, self.psi_shift
        if isinstance(sampling.uncertainty, str):
            least = (kind == "comparison") * _COMPARISON_SHARE * self.of_exposures
            counts, shift = counts * np.maximum(self.auto_shares, least), 0 * shift
        core, whole = self.coef[: len(self.root)], self.penalties.sum(axis=0)
        total = np.eye(len(core)) + np.outer(shift, shift)
        for penalty, count in zip(self.penalties, counts, strict=True):
            if count and penalty.any():
                share = penalty / np.where(whole > 0, whole, 1)
                total += count * _added_covariance(self.root, core, penalty, share)
        return linalg.cholesky(total, check_finite=False) @ self.root

    def _draws(self, kind: Kind, sampling: Sampling) -> Array:
        """Return the estimate and then the draws, with lag weights brought back to unit length."""
        key = (kind == "comparison", *sampling)
        if key not in self._cache:
            rng, n_core = np.random.default_rng(self.seed), len(self.root)
            noise = rng.standard_normal((sampling.n_draws, len(self.coef)))
            core = noise[:, :n_core] @ self._core_root(kind, sampling)
            tail = noise[:, n_core:] * self.tail_deviation - core @ self.tail_regression.T
            draws = np.vstack([self.coef, self.coef + np.hstack([core, tail])])
            for start, stop in self.spheres:
                draws[1:, start:stop] /= np.linalg.norm(draws[1:, start:stop], axis=1)[:, None]
            self._cache[key] = draws
        return self._cache[key]

    def _first_order(self, linear: Linearization, kind: Kind, sampling: Sampling) -> Array:
        """Return draws of the values, taking those of lag weights as steps along the tangent."""
        draws = self._draws(kind, sampling)
        steps = draws[:, linear.index]
        for start, stop in self.spheres if kind not in ("weights", "profile") else ():
            along = draws[:, start:stop] @ self.coef[start:stop]
            steps[:, (linear.index >= start) & (linear.index < stop)] /= along[:, None]
        return linear.value + (steps - self.coef[linear.index]) @ linear.jacobian.T

    def samples(self, quantity: Quantity, kind: Kind, sampling: Sampling) -> Array:
        if kind == "response" and self.spheres:
            return np.array([quantity(draw).value for draw in self._draws(kind, sampling)])
        return self._first_order(quantity(self.coef), kind, sampling)

    def _roots(self, linear: Linearization, sampling: Sampling) -> Array:
        jacobian = np.zeros((len(linear), len(self.coef)))
        linear = linear.merged()
        jacobian[:, linear.index] = linear.jacobian
        core, tail = np.split(jacobian, [len(self.root)], axis=1)
        through_core = (core - tail @ self.tail_regression) @ self._core_root("level", sampling).T
        return np.hstack([through_core, tail * self.tail_deviation])

    def covariance(self, linear: Linearization, sampling: Sampling) -> Array:
        roots = self._roots(linear, sampling)
        return roots @ roots.T

    def limits(
        self,
        quantity: Quantity,
        kind: Kind,
        sampling: Sampling,
        level: float,
        simultaneous: bool = False,
    ) -> Array:
        if kind not in ("delta weights", "coefficient"):
            return sample_limits(self.samples(quantity, kind, sampling), level, simultaneous)
        linear = quantity(self.coef)
        errors = np.linalg.norm(self._roots(linear, sampling), axis=1)
        return normal_limits(linear.value, errors, level)

    def row_limits(self, linear: Linearization, _: Any, sampling: Sampling, level: float) -> Array:
        return sample_limits(self._first_order(linear, "level", sampling), level)

    def observation_limits(self, fit: Any, rows: Rows, sampling: Sampling, level: float) -> Array:
        """Return quantiles of a new outcome, drawn once from each draw of the mean."""
        rng, family, parts = np.random.default_rng([self.seed, 1]), fit.family, []
        k = int(max((1 - level) / 2 * (sampling.n_draws + 1) - 1, 0))
        for part in _batches(len(rows), sampling):
            eta = self._first_order(fit.predictor(rows[part], self.coef), "level", sampling)
            law = family.distribution(family.mean(eta)[1:].T, fit.psi)
            parts.append(np.sort(law.rvs(random_state=rng), axis=1)[:, [k, -1 - k]].T)
        return np.hstack(parts)

    def attributable_limits(
        self, fit: Any, burdens: list[Any], sampling: Sampling, level: float
    ) -> tuple[Array, Array]:
        """Return the limits of the number and of the fraction."""
        family, numbers = fit.family, np.zeros((sampling.n_draws + 1, 1))
        for burden in burdens:
            for part in _batches(len(burden.rows), sampling):
                change = self._first_order(burden.change(part, self.coef), "comparison", sampling)
                if family.link_name == "identity":
                    numbers[:, 0] -= change @ burden.weight[part]
                    continue
                eta = np.zeros(1)
                if family.link_name == "logit":
                    predictor = fit.predictor(burden.rows[part], self.coef)
                    eta = self._first_order(predictor, "comparison", sampling)
                ratio = family.mean(eta + change) / family.mean(eta)
                numbers[:, 0] += (1 - ratio) @ burden.events[part]
        events = sum(burden.events.sum() for burden in burdens)
        return sample_limits(numbers, level), sample_limits(numbers / events, level)


def _batches(n_rows: int, sampling: Sampling) -> list[Array]:
    size = max(_BATCH_CELLS // (sampling.n_draws + 1), 1)
    return [np.arange(start, min(start + size, n_rows)) for start in range(0, n_rows, size)]
