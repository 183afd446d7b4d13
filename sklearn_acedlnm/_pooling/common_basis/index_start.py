"""Where to linearize a pooled `Ace`: lag weights and a curve, read off a pooled cross-basis.

The sites' own weights will not do, since in a small site they are mostly noise. So that noise is
not taken for an effect, plain shapes are kept unless the pooled data reject them.
"""

import numpy as np
from scipy import stats

from ..._typing import Array
from ..first_stage import CardinalSpline, Surface
from ..meta_regression import Distribution

_SIGNIFICANCE = 0.01
_DECAY_RATES = (3.0, 0.0, 12.0, 40.0)  # over the window; the first is kept unless another is better
_N_SWEEPS = 50


def weights_and_curve(surface: Surface, pooled: Distribution) -> tuple[Array, Array]:
    """Return lag weights that sum to one, and coefficients of the surface's curve."""
    assert isinstance(surface.basis, CardinalSpline)
    lag_basis, size = surface.lag_basis, surface.basis.n_columns
    n_lags, n_shapes = lag_basis.shape
    whiten = np.linalg.inv(np.linalg.cholesky(pooled.covariances[0]))

    def fit(design: Array) -> tuple[Array, float]:
        coef = np.linalg.lstsq(whiten @ design, whiten @ pooled.estimate, rcond=None)[0]
        return coef, float(np.sum((whiten @ (pooled.estimate - design @ coef)) ** 2))

    def curve_at(shape: Array) -> tuple[Array, float]:
        return fit(np.kron(np.eye(size), shape[:, None]))

    decays = np.exp(-np.outer(np.arange(n_lags) / n_lags, _DECAY_RATES))
    shapes = np.linalg.lstsq(lag_basis, decays, rcond=None)[0].T
    misfits = [curve_at(shape)[1] + 2 * (k > 0) for k, shape in enumerate(shapes)]
    shape = free = shapes[np.argmin(misfits)]
    for _ in range(_N_SWEEPS):  # alternating least squares, for a surface of rank one
        free = fit(np.kron(curve_at(free)[0][:, None], np.eye(n_shapes)))[0]
    if n_shapes > 1 and rejects(curve_at(shape)[1] - curve_at(free)[1], n_shapes - 1):
        shape = free
    (curve, misfit), line = curve_at(shape), surface.basis.knots[1:] - surface.basis.knots[0]
    if size == 1 or not rejects(fit(np.kron(line, shape)[:, None])[1] - misfit, size - 1):
        curve = line
    return lag_basis @ shape / (lag_basis @ shape).sum(), curve


def rejects(statistic: float, df: int) -> bool:
    return bool(stats.chi2.sf(statistic, df) < _SIGNIFICANCE)
