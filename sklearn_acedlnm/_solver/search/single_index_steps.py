"""The small algebra of one step on a `SingleIndexModel`.

The coefficients are those of w and then of f. Symmetric matrices are read by their lower triangle.
"""

import math

import numpy as np

from ..._jit import kernel
from ..._typing import Array
from ..algebra import invert_root

WARM_DECREMENT = 1.0  # until the Newton decrement is below this, no lambda of a new start may rise
MAX_LOG_LAMBDA_STEP = 2.5
MAX_STRETCH = 8.0  # of updates that keep their direction
NEGLIGIBLE_DF = 0.02
_EXACTNESS = (1.0, 0.7, 0.0)  # shares of the second-order part, as in `ModeFinder`


@kernel
def _solve(root: Array, right: Array, out: Array) -> float:
    """Write R'R ``right``, for a lower triangular R, and return its product with ``right``."""
    product = 0.0
    for i in range(len(right)):
        whitened = 0.0
        for j in range(i + 1):
            whitened += root[i, j] * right[j]
        product += whitened * whitened
        out[i] = 0.0
        for j in range(i + 1):
            out[j] += whitened * root[i, j]
    return product


@kernel
def fit_curve(
    information: Array, score: Array, weights: Array, precision: Array, curve: Array
) -> float:
    """Write the coefficients of f, and return the penalized log-likelihood or NaN."""
    k, size = len(weights), len(precision) - len(weights)
    root = np.empty((size, size))
    for i in range(size):
        for j in range(i + 1):
            root[i, j] = information[i, j]
        root[i, i] += precision[k + i]
    if math.isnan(invert_root(root)):
        return math.nan
    objective = _solve(root, score[:size], curve)
    for i in range(k):
        objective -= precision[i] * weights[i] * weights[i]
    return 0.5 * objective


@kernel
def penalized_information(information: Array, penalty: Array, ridge: Array) -> Array:
    """Return the information in the penalized coordinates net of the rest, over their penalty."""
    size, n_rough = len(penalty), 0
    rough = np.empty(size, np.int64)
    for i in range(size):
        rough[n_rough] = i
        n_rough += penalty[i] > 0.0
    ratios = np.empty((n_rough, n_rough))
    for a in range(n_rough):
        for b in range(a + 1):
            i, j = rough[a], rough[b]
            entry = information[i, j]
            for c in range(size):
                if not penalty[c] > 0.0:
                    entry -= information[i, c] * information[j, c] / (information[c, c] + ridge[c])
            ratios[a, b] = ratios[b, a] = entry / math.sqrt(penalty[i] * penalty[j])
    return ratios


@kernel
def lag_information(pieces: Array, moments: Array) -> float:
    """Return the sum of W f'^2, from the coefficients of f's powers in each piece."""
    total = 0.0
    for p in range(len(moments)):
        for i in range(1, 4):
            for j in range(1, 4):
                total += i * j * pieces[4 * p + i] * pieces[4 * p + j] * moments[p, i + j - 2]
    return total


@kernel
def assemble(
    dense: Array,
    cross: Array,
    nuisance: Array,
    diagonal: Array,
    curve_information: Array,
    information: Array,
    second: Array,
) -> None:
    """Write J'(W - GG')J and the rest of the negative Hessian, from the sums of `lag_sums`.

    ``cross`` has a row for each coefficient of f, and so has ``nuisance``, its product with G.
    """
    k, width, n_columns = len(diagonal), len(dense), nuisance.shape[1]
    for i in range(width, k):
        information[i, i] = diagonal[i]
    for j in range(min(width, k)):
        column = n_columns + j + j // 4 * 4
        for i in range(j, min(width, k)):
            entry = dense[i, column]
            for c in range(n_columns):
                entry -= dense[i, c] * dense[j, c]
            information[i, j], second[i, j] = entry, -dense[i, column + 4]
        for i in range(len(information) - k):
            entry = cross[i, j]
            for c in range(n_columns):
                entry -= nuisance[i, c] * dense[j, c]
            information[k + i, j], second[k + i, j] = entry, -cross[i, width + j]
    for i in range(len(information) - k):
        for j in range(i + 1):
            information[k + i, k + j] = curve_information[i, j]


@kernel
def _tangent_root(
    information: Array,
    second: Array,
    share: float,
    precision: Array,
    on_sphere: float,
    weights: Array,
    root: Array,
) -> float:
    """Do `invert_root` on the tangent space, with an eigenvalue of one along ``weights``."""
    k, size = len(weights), len(precision)
    image, along = np.empty(size), 1.0
    for i in range(size):
        image[i] = 0.0
        for j in range(i + 1):
            root[i, j] = information[i, j] + share * second[i, j]
        root[i, i] += precision[i] + (on_sphere if i < k else 0.0)
        for j in range(min(i + 1, k)):
            image[i] += root[i, j] * weights[j]
        for j in range(i if i < k else 0):
            image[j] += root[i, j] * weights[i]
    for i in range(k):
        along += image[i] * weights[i]
    for i in range(k):
        image[i] -= 0.5 * along * weights[i]
    for i in range(size):
        for j in range(min(i + 1, k)):
            root[i, j] -= image[i] * weights[j] + (weights[i] * image[j] if i < k else 0.0)
    return invert_root(root)


@kernel
def _tangent_slope(gradient: Array, precision: Array, coef: Array, k: int, out: Array) -> float:
    """Write the penalized gradient on the tangent space, and return the rest: the multiplier."""
    multiplier = 0.0
    for i in range(len(coef)):
        out[i] = gradient[i] - precision[i] * coef[i]
        multiplier += out[i] * coef[i] if i < k else 0.0
    for i in range(k):
        out[i] -= multiplier * coef[i]
    return multiplier


@kernel
def update_smoothing(
    gradient: Array,
    information: Array,
    coef: Array,
    k: int,
    precision: Array,
    sphere_ridge: float,
    penalties: Array,
    lower: Array,
    upper: Array,
    may_rise: bool,
    stretch: Array,
    log_lambda: Array,
) -> tuple[float, float, bool]:
    """Update ``log_lambda`` for the coefficients after a Gauss-Newton step.

    Return the log determinant before that, the gain in LAML that is promised, and ``may_rise``.
    The updates crawl where LAML is flat, so a run in one direction takes ever longer steps.
    ``stretch`` keeps that factor for each lambda, with the sign of its last update.
    """
    size, gain = len(coef), 0.0
    root, slope, ahead = np.empty((size, size)), np.empty(size), np.empty(size)
    log_determinant = _tangent_root(
        information, information, 0.0, precision, sphere_ridge, coef[:k], root
    )
    if math.isnan(log_determinant):
        return log_determinant, gain, may_rise
    _tangent_slope(gradient, precision, coef, k, slope)
    may_rise = _solve(root, slope, ahead) < WARM_DECREMENT or may_rise
    variances, squared_length = np.empty(size), 0.0
    for i in range(size):
        ahead[i] += coef[i]
        squared_length += ahead[i] * ahead[i] if i < k else 0.0
        variances[i] = -coef[i] * coef[i] if i < k else 0.0
        for j in range(i + 1):
            variances[j] += root[i, j] * root[i, j]

    for j in range(len(log_lambda)):
        now, df, roughness = log_lambda[j], 0.0, 0.0
        smoothing = math.exp(now)
        for i in range(size):
            if penalties[j, i] > 0.0:
                prior = smoothing * penalties[j, i]
                df += 1.0 - prior * variances[i]
                roughness += prior * ahead[i] * ahead[i] / (squared_length if i < k else 1.0)
        df, roughness = max(df, 1e-8), max(roughness, 1e-12)
        step = math.log(df / roughness)
        if step > 0.0 and (df < NEGLIGIBLE_DF or not may_rise):
            stretch[j] = 0.0
            continue
        factor = min(2.0 * abs(stretch[j]), MAX_STRETCH) if step * stretch[j] > 0.0 else 1.0
        stretch[j] = math.copysign(factor, step) if may_rise else 0.0
        step = math.copysign(min(factor * abs(step), MAX_LOG_LAMBDA_STEP), step)
        log_lambda[j] = min(max(now + step, lower[j]), upper[j])
        gain += 0.5 * abs((df - roughness) * (log_lambda[j] - now))
    return log_determinant, gain, may_rise


@kernel
def newton_step(
    gradient: Array,
    information: Array,
    second: Array,
    coef: Array,
    k: int,
    precision: Array,
    sphere_ridge: float,
    step: Array,
) -> float:
    """Write the step on the tangent space, and return its decrement or NaN."""
    root, slope = np.empty(information.shape), np.empty(len(coef))
    multiplier = _tangent_slope(gradient, precision, coef, k, slope)
    for share in _EXACTNESS:
        on_sphere = share * multiplier + (1.0 - share) * sphere_ridge
        if not math.isnan(
            _tangent_root(information, second, share, precision, on_sphere, coef[:k], root)
        ):
            return _solve(root, slope, step)
    return math.nan
