"""How much more the areas' scores vary than the model says, as ``covariance="robust"`` asks.

An area may have outbreaks of its own, or share them with its neighbours. Those would pass for a
departure. But unlike a departure they differ from spell to spell. So take each spell's score less
its share of the area's total, r = g_b - H_b H^-1 g. In the model, the sum of r r' has the mean

    E = H - sum of H_b H^-1 H_b.

The factors below compare the two. As with the sandwich, neither may be under one.
"""

import numpy as np
from sklearn.linear_model import PoissonRegressor

from .._common.aliases import Array
from .errors import AreaErrors
from .scores import AreaScores

_TAILS = (0.05, 0.95)  # the trend along the areas' size is held level beyond these quantiles
_UNSEEN = 1e-9  # information under this share of an area's largest is rounding error


def _residuals(scores: AreaScores) -> tuple[Array, Array]:
    """Return r as columns, and E."""
    inverse = np.linalg.pinv(scores.information, _UNSEEN, hermitian=True)
    own = (inverse @ scores.by_spell.sum(axis=2, keepdims=True))[..., 0]
    by_spell = scores.information_by_spell
    return scores.less(own), scores.information - (by_spell @ inverse[:, None] @ by_spell).sum(1)


def own_dispersion(scores: AreaScores) -> Array:
    """Return each area's factor for its own shocks.

    One area's ratio is too noisy to use. Shocks count for more in an area that has many events, so
    the factor is a power of the area's information, fitted to all their ratios.
    """
    residuals, expected = _residuals(scores)
    observed, expected = np.sum(residuals**2, axis=(1, 2)), np.einsum("iaa->i", expected)
    seen, factors = expected > scores.floor, np.ones(len(expected))
    if observed[seen].any():
        size = np.log(expected[seen])
        size = size.clip(*np.quantile(size, _TAILS))[:, None] - size.mean()
        # The ratio of an area with few events is the less certain.
        weight = expected[seen] / (expected[seen] + np.median(expected[seen]))
        trend = PoissonRegressor(alpha=0.0).fit(size, observed[seen] / expected[seen], weight)
        factors[seen] = trend.predict(size)
    return np.maximum(factors, 1.0)


def shared_dispersion(scores: AreaScores, errors: AreaErrors) -> float:
    """Return the factor for shocks that neighbours share.

    Only the patterns that the fit follows matter. So squares are weighted by the covariance C of
    the departures: the factor is the sum of r'Cr over the sum of tr(C_ii E_i).
    """
    residuals, expected = _residuals(scores)
    observed = np.sum(residuals * errors.covariance_times(residuals))
    mean = np.sum(errors.covariances() * expected)
    return max(float(observed / mean), 1.0) if mean > 0 else 1.0
