"""Where to linearize a pooled `Ace`: lag weights and a curve, read off a pooled cross-basis.

The sites' own weights will not do, since in a small site they are mostly noise. So that noise is
not taken for an effect, plain shapes are kept unless the pooled data reject them.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from ..._common.aliases import Array
from ..first_stage import CardinalSpline, CommonSurface
from ..meta_regression import Distribution

# The level at which the pooled data reject a shape. It is strict, since a form that is linearized
# about noise would go on to find that noise again.
_SHAPE_SIGNIFICANCE = 0.01
# The plain lag weights are exp(-rate * lag / n_lags): a moderate decay, which is the default, flat
# weights, and two fast decays.
_DECAY_RATES = (3.0, 0.0, 12.0, 40.0)
# What another rate must gain in misfit to replace the default: the AIC's price of one parameter.
_PRICE_OF_A_RATE = 2
# Sweeps of alternating least squares. They are tiny, so there are many and no test of convergence.
_N_SWEEPS = 50


class _LeastSquares(NamedTuple):
    coef: Array
    misfit: float  # the chi-squared distance from the pooled estimate


def weights_and_curve(surface: CommonSurface, pooled: Distribution) -> tuple[Array, Array]:
    """Return lag weights that sum to one, and coefficients of the surface's curve.

    One curve with one set of lag weights is a surface of rank one, whose coefficients are
    kron(curve, shape), where the weights are ``lag_basis @ shape``. That is fitted to the
    ``pooled`` coefficients by generalized least squares.
    """
    assert isinstance(surface.basis, CardinalSpline)
    lag_basis, n_curve_columns = surface.lag_basis, surface.basis.n_columns
    n_lags, n_lag_columns = lag_basis.shape
    whiten = np.linalg.inv(np.linalg.cholesky(pooled.model_covariance))

    def fit(design: Array) -> _LeastSquares:
        coef = np.linalg.lstsq(whiten @ design, whiten @ pooled.estimate, rcond=None)[0]
        misfit = float(np.sum((whiten @ (pooled.estimate - design @ coef)) ** 2))
        return _LeastSquares(coef, misfit)

    def best_curve(shape: Array) -> _LeastSquares:
        return fit(np.kron(np.eye(n_curve_columns), shape[:, None]))

    def best_shape(curve: Array) -> _LeastSquares:
        return fit(np.kron(curve[:, None], np.eye(n_lag_columns)))

    # 1. Take the exponential decay that fits best.
    decays = np.exp(-np.outer(np.arange(n_lags) / n_lags, _DECAY_RATES))
    plain_shapes = np.linalg.lstsq(lag_basis, decays, rcond=None)[0].T
    misfits = np.array([best_curve(shape).misfit for shape in plain_shapes])
    misfits[1:] += _PRICE_OF_A_RATE
    shape = plain_shapes[np.argmin(misfits)]

    # 2. From there, fit a free shape by alternating least squares. Adopt it if the decay is
    #    rejected against it. The curve absorbs the shape's scale, which costs a degree of freedom.
    free_shape = shape
    for _ in range(_N_SWEEPS):
        free_shape = best_shape(best_curve(free_shape).coef).coef
    gain = best_curve(shape).misfit - best_curve(free_shape).misfit
    if n_lag_columns > 1 and rejects_shape(gain, n_lag_columns - 1):
        shape = free_shape

    # 3. Take the curve to be a straight line, unless that is rejected against a free curve.
    line = surface.basis.knots[1:] - surface.basis.knots[0]
    free_curve = best_curve(shape)
    gain = fit(np.kron(line, shape)[:, None]).misfit - free_curve.misfit
    bends = n_curve_columns > 1 and rejects_shape(gain, n_curve_columns - 1)

    weights = lag_basis @ shape
    return weights / weights.sum(), free_curve.coef if bends else line


def rejects_shape(statistic: float, df: int) -> bool:
    """Say whether a chi-squared statistic is large enough to give up the present shape."""
    return bool(stats.chi2.sf(statistic, df) < _SHAPE_SIGNIFICANCE)
