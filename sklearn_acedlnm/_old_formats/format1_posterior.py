"""The intervals of models that were saved in format 1, which must never change.

They are quantiles of seeded draws from one normal distribution. Its covariance is widened by
fixed shares of the change between the two values of each lambda where LAML has fallen by a half.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from .._common.aliases import Array
from .._frame.exposure import Rows
from .._results.attribution import Burden
from .._results.fitted import Fit
from .._results.uncertainty import (
    BasePosterior,
    Kind,
    Point,
    Quantity,
    Sampling,
    normal_limits,
    sample_limits,
)
from .._saving.state import record
from .._terms import Linearization

# These have the values of the release that wrote format 1.
_COMPARISON_SHARE = 0.75  # the least that an exposure's lambda counts in a comparison, with "auto"
_LAML_FALL = 0.5  # that of a normal log density at one standard deviation
_OFFSETS = np.concatenate([np.arange(0, 4, 0.05), np.arange(4, 25, 0.25)])  # of log lambda
_BATCH_CELLS = 200_000  # rows times draws that are held at once


def _added_covariance(root: Array, coef: Array, penalty: Array, share: Array) -> Array:
    """Return what one lambda adds, in the coordinates in which the covariance is the identity.

    ``penalty`` is its diagonal at the estimate, and ``share`` its part of all the penalties. The
    closed forms along lambda are those of `_results.uncertainty.smoothing`.
    """
    active = penalty > 0
    scale = np.sqrt(penalty[active])
    directions, singular, back = linalg.svd(root[:, active] * scale, full_matrices=False)
    shrinkage, pull = np.minimum(singular**2, 1.0), back @ (scale * coef[active])

    def precision_ratio(factor: Array) -> Array:
        return (1 - shrinkage) + factor * shrinkage

    # 1. On each side of the estimate, find where LAML has fallen by a half. If it never does,
    #    take the end of the grid on the upper side, and the estimate itself on the lower.
    ends = []
    for offsets in (-_OFFSETS, _OFFSETS):
        factor = np.exp(offsets)[:, None]
        ratio = precision_ratio(factor)
        gain = ((1 - factor) * pull**2 / ratio - np.log(ratio)).sum(axis=1)
        gain += np.log((1 - share[active]) + factor * share[active]).sum(axis=1)
        fall = np.maximum.accumulate(-0.5 * gain)
        if fall[-1] > _LAML_FALL or offsets[-1] > 0:
            ends.append(np.interp(_LAML_FALL, fall, offsets))
        else:
            ends.append(0.0)

    # 2. Average the squared shift of the mode, and any growth in variance, over those two ends.
    factor = np.exp(np.array(ends))[:, None]
    ratio = precision_ratio(factor)
    shift = (1 - factor) * singular * pull / ratio
    added = 0.5 * shift.T @ shift + np.diag(np.maximum((1 / ratio).mean(axis=0) - 1, 0))
    return directions @ added @ directions.T


@record("posterior")
@dataclass
class Format1Posterior(BasePosterior):
    """One normal distribution of the coefficients: a dense core, and a tail that follows it.

    Given the core, the tail deviates by ``-tail_regression @ core deviation`` plus independent
    noise with the standard deviations ``tail_deviation``.
    """

    coef: Array  # (n_core + n_tail,)
    root: Array  # (n_core, n_core): R, where the core's covariance is R'R
    penalties: Array  # (n_lambdas, n_core): the diagonals, with their lambdas
    estimated: Array = field()  # (n_lambdas,): which lambdas were not fixed
    auto_shares: Array  # (n_lambdas,): how much the uncertainty of each counts with "auto"
    of_exposures: Array  # (n_lambdas,): which belong to lag terms
    psi_shift: Array  # (n_core,): the core's move with one SD of psi, in the coordinates of R
    tail_regression: Array  # (n_tail, n_core)
    tail_deviation: Array  # (n_tail,)
    spheres: list[tuple[int, int]]  # the start and stop of lag weights with unit length
    seed: int

    @cached_property
    def _cache(self) -> dict[tuple[bool, Sampling], Array]:
        return {}

    def anchor(self, coef: Array) -> Array:
        """Return the estimate, which settled the sign and scale of w for every draw."""
        return self.coef

    def _core_root(self, kind: Kind, sampling: Sampling) -> Array:
        """Return the root of the core's covariance, widened for the lambdas and for psi."""
        if sampling.robust:
            raise ValueError('covariance was set to "robust" after the fit. Fit the model again.')
        if not sampling.uncertainty:
            return self.root
        counts, shift = self.estimated, self.psi_shift
        if sampling.uncertainty == "auto":
            least = _COMPARISON_SHARE * self.of_exposures if kind == "comparison" else 0.0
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
        key = (kind == "comparison", sampling)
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
        if kind not in ("weights", "profile"):
            for start, stop in self.spheres:
                along = draws[:, start:stop] @ self.coef[start:stop]
                steps[:, (linear.index >= start) & (linear.index < stop)] /= along[:, None]
        return linear.value + (steps - self.coef[linear.index]) @ linear.jacobian.T

    def samples(self, quantity: Quantity, kind: Kind, sampling: Sampling) -> Array:
        if kind == "response" and self.spheres:
            return np.array([quantity(draw).value for draw in self._draws(kind, sampling)])
        return self._first_order(quantity(self.coef), kind, sampling)

    def _roots(self, linear: Linearization, sampling: Sampling) -> Array:
        """Return A such that the values have the covariance A A'."""
        jacobian = np.zeros((len(linear), len(self.coef)))
        linear = linear.merged()
        jacobian[:, linear.index] = linear.jacobian
        core, tail = np.split(jacobian, [len(self.root)], axis=1)
        through_core = (core - tail @ self.tail_regression) @ self._core_root("level", sampling).T
        return np.hstack([through_core, tail * self.tail_deviation])

    def covariance(self, linear: Linearization, sampling: Sampling) -> Array:
        jacobian = linear.jacobian
        if sparse.issparse(jacobian):
            linear = replace(linear, jacobian=sparse.csc_array(jacobian).toarray())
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

    def observation_limits(self, fit: Fit, rows: Rows, sampling: Sampling, level: float) -> Array:
        """Return quantiles of a new outcome, drawn once from each draw of the mean."""
        rng, family = np.random.default_rng([self.seed, 1]), fit.family
        rank = int(max((1 - level) / 2 * (sampling.n_draws + 1) - 1, 0))
        limits = []
        for part in _batches(len(rows), sampling):
            eta = self._first_order(fit.predictor(rows[part], self.coef), "level", sampling)
            outcomes = family.distribution(family.mean(eta)[1:].T, fit.psi).rvs(random_state=rng)
            limits.append(np.sort(outcomes, axis=1)[:, [rank, -1 - rank]].T)
        return np.hstack(limits)

    def attributable_limits(
        self, fit: Fit, burdens: Sequence[Burden], sampling: Sampling, level: float
    ) -> Array:
        """Return the limits of the attributable number, from its draws."""
        family, numbers = fit.family, np.zeros((sampling.n_draws + 1, 1))
        for burden in burdens:
            for part in _batches(len(burden.rows), sampling):
                change = self._first_order(
                    burden.change(part, Point(self.coef)), "comparison", sampling
                )
                if family.link_name == "identity":
                    numbers[:, 0] -= change @ burden.weight[part]
                    continue
                eta = np.zeros(1)  # with the log link, the ratio does not depend on it
                if family.link_name == "logit":
                    predictor = fit.predictor(burden.rows[part], self.coef)
                    eta = self._first_order(predictor, "comparison", sampling)
                ratio = family.mean(eta + change) / family.mean(eta)
                numbers[:, 0] += (1 - ratio) @ burden.events[part]
        return sample_limits(numbers, level)


def _batches(n_rows: int, sampling: Sampling) -> list[Array]:
    size = max(_BATCH_CELLS // (sampling.n_draws + 1), 1)
    return [np.arange(start, min(start + size, n_rows)) for start in range(0, n_rows, size)]
