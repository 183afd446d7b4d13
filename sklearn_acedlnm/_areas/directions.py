"""The few ways in which an area's effect may depart from the common one.

An area has too few events for a curve of its own, but enough to say a little of a few factors:

    strength    the whole common effect, multiplied;
    low, high   its parts below and above the minimum risk, such as cold and heat;
    shift       the curve moved along the exposure, which moves the minimum;
    slope       a line, for areas that differ where the common effect is nil.

Each is first a function of an exposure's history. Least squares on a sample of the rows takes it to
a direction of the model's own coefficients, so an area's effect is again a fit of the same terms.
"""

from dataclasses import dataclass

import numpy as np

from .._common.aliases import Array
from .._common.linalg import inverse_root
from .._fitting import Estimate
from .._frame.exposure import Rows
from .._terms import ExposureTerm, Linearization, Version, total

COMPONENTS = ("strength", "low", "high", "shift", "slope")

_N_SAMPLED = 5000  # histories: a hundred for each coefficient of a usual surface
# The curve is cut where it is least between these quantiles. Further out a part would be all noise.
_CUT_QUANTILES = np.linspace(0.05, 0.95, 37)
_SHIFT = 0.1  # in standard deviations of the exposure: half the step of a central difference
# Singular values of the design under this share of the largest are not followed. Such a direction
# hardly shows in the rows, and could be wild in a ratio of other histories.
_UNSEEN = 1e-3
# Components that differ by under this share of their variance count as one, as for a straight line.
_ALIKE = 1e-3


@dataclass(frozen=True)
class Directions:
    """The k directions S, in which area i has the coefficients theta + S s_i.

    Attributes
    ----------
    index : ndarray of shape (n,)
        The positions of the exposure's coefficients among the model's.
    matrix : ndarray of shape (n, k)
        S. Over the rows, its effects are uncorrelated and have unit variance.
    components : ndarray of shape (len(COMPONENTS), k)
        The s that is one unit of each component: the common effect or its part once more, a shift
        by a standard deviation of the exposure, or the outcome's own for each of those.
    """

    index: Array
    matrix: Array
    components: Array


def find_directions(estimate: Estimate, terms: list[ExposureTerm]) -> Directions:
    """Return the directions for the exposure of these ``terms`` of a fit."""
    design, coef, exposure = estimate.design, estimate.fit.coef, terms[0].exposure
    rows, lags = _sample(design.rows, terms)

    def effect(histories: Array, derivatives: bool = False) -> Linearization:
        window = exposure.histories(np.zeros(len(histories)), histories)
        version = Version({exposure.name: window}, rows)
        return total([term.under(version, coef, derivatives) for term in terms]).centred()

    # 1. The design in the coefficients that multiply something: all but an Ace's lag weights.
    observed = effect(lags, derivatives=True).merged()
    is_linear = np.ones(len(coef), bool)
    for start, stop in estimate.fit.laplace.spheres:
        is_linear[start:stop] = False
    linear = is_linear[observed.index]
    jacobian = observed.jacobian[:, linear]

    # 2. The components as effects in the sampled rows, and then as coefficients.
    sd, cut = lags.std(), _least_risk(terms, coef, lags)
    moved = effect(lags + _SHIFT * sd).value - effect(lags - _SHIFT * sd).value
    line = lags @ _lag_profile(terms, coef, lags, cut)
    targets = [effect(np.maximum(lags, cut)).value, moved / (2 * _SHIFT)]
    targets.append(design.outcome_sd * (line - line.mean()) / line.std())
    scale = np.linalg.norm(jacobian, axis=0).clip(1e-300)
    found = np.linalg.lstsq(jacobian / scale, np.transpose(targets), rcond=_UNSEEN)[0]
    whole, (high, shift, slope) = coef[observed.index[linear]], found.T / scale
    candidates = np.column_stack([whole, whole - high, high, shift, slope])

    # 3. An orthonormal basis of them. Low and high add up to the whole, so k is at most four.
    effects = jacobian @ candidates
    covariance = effects.T @ effects / len(effects)
    sizes = np.maximum(covariance.diagonal(), [0, covariance[0, 0], covariance[0, 0], 0, 0])
    basis = inverse_root(covariance, _ALIKE, sizes, relative=False)
    matrix = np.zeros((len(observed.index), basis.shape[1]))
    matrix[linear] = candidates @ basis
    return Directions(observed.index, matrix, covariance @ basis)


def _sample(rows: Rows, terms: list[ExposureTerm]) -> tuple[Rows, Array]:
    """Return rows at even ranks of their histories, which the order of the table cannot change."""
    exposure = terms[0].exposure
    lags = exposure.window(rows).lags(0, max(term.form.last for term in terms))
    order = np.lexsort([lags[:, 0], lags.sum(axis=1)])
    chosen = order[np.linspace(0, len(rows) - 1, min(len(rows), _N_SAMPLED)).round().astype(int)]
    return rows[chosen], lags[chosen]


def _by_level(terms: list[ExposureTerm], coef: Array, histories: Array) -> Array:
    """Return the effect of each history at each level of ``by``, and at the modifiers' means."""
    exposure, by = terms[0].exposure, next((t.by for t in terms if t.by is not None), None)
    windows = {exposure.name: exposure.histories(np.zeros(len(histories)), histories)}
    levels = [{}] if by is None else [{by.name: code} for code in range(len(by))]
    versions = [Version(windows, levels=level) for level in levels]
    return np.array([sum(t.under(v, coef, False).value for t in terms) for v in versions])


def _least_risk(terms: list[ExposureTerm], coef: Array, lags: Array) -> float:
    values = np.quantile(lags, _CUT_QUANTILES)
    sustained = _by_level(terms, coef, np.outer(values, np.ones(lags.shape[1])))
    return float(values[sustained.mean(axis=0).argmin()])


def _lag_profile(terms: list[ExposureTerm], coef: Array, lags: Array, steady: float) -> Array:
    """Return how much the effect varies with the exposure at each lag, with the others steady."""
    n_lags = lags.shape[1]
    values = np.linspace(lags.min(), lags.max(), len(_CUT_QUANTILES))
    pulses = steady + np.kron(np.eye(n_lags), (values - steady)[:, None])
    by_lag = _by_level(terms, coef, pulses).reshape(-1, n_lags, len(values))
    profile = by_lag.std(axis=2).mean(axis=0)
    return profile / profile.sum() if profile.any() else np.ones(n_lags)


def direction_columns(estimate: Estimate, directions: Directions) -> Array:
    """Return the effect of each direction in each row, of shape (n_rows, k)."""
    likelihood, coef = estimate.solution.working.likelihood, estimate.fit.coef
    base, columns = likelihood.fixed_predictor(coef), []
    for direction in directions.matrix.T:
        moved = coef.copy()
        moved[directions.index] += direction
        columns.append(likelihood.fixed_predictor(moved) - base)
    return np.column_stack(columns)
