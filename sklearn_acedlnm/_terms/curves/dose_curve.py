"""The curve f of an `Ace`, for doses that are zero in many steps and have a long tail.

Cumulative doses then span orders of magnitude, and risk often bends most among the lowest: the
usual excess relative risk is log(1 + b E). Knots that are even up to the greatest dose would hold
nearly everyone in one or two intervals, and one smoothness for all would iron out that bend.

The solver needs even knots. So there are many, which end where few rows are left, and of the
splines on them f takes only the smoothest few under the penalty

    ∫ f''(E)² r(E)³ dE,    r(E) = sqrt(softness² + E²).

With that power, a shape costs the same at every scale above the softness, as on a logarithmic axis.
A straight line is still free. The penalty is even in E, since the solver may end at -w.
"""

from typing import NamedTuple

import numpy as np

from ..._common.aliases import Array
from ..._splines import (
    cubic_matrix,
    diagonalize,
    gauss_legendre,
    orthogonal_complement,
    unit_breaks,
    unit_splines,
)
from .even_scale import EvenScale, ExposureDistribution
from .spline import even_knots

# An exposure is a dose if at least this share of its values are the lowest: too many for a
# measurement's chance minimum.
LEAST_SHARE_UNDOSED = 0.1
# Knot intervals for each basis function. With the default of 20 functions, the lowest interval
# holds doses up to a sixtieth of the last knot.
_INTERVALS_A_FUNCTION = 6
# The knots reach this quantile of the greatest E that any w could give a row. Real weights give
# less, so fewer rows still lie beyond, where f goes on straight.
_REACHED = 0.975
_NO_DOSE = 1e-6  # as a share of the greatest: what the spline leaves of a dose outside the window


class Curve(NamedTuple):
    """Even knots, and the functions on them with their diagonal penalty. See `AceForm`."""

    origin: float
    spacing: float
    basis: Array
    penalty: Array


def dose_curve(lengths: Array, weight: Array, n_basis: int) -> Curve:
    """Return the curve for rows whose E is at most ``lengths``, and is zero without a dose."""
    # 1. Place the knots, and find below which dose the scale is linear. A knot interval is the
    #    finest detail that there can be.
    seen = ExposureDistribution.of(
        np.where(lengths > _NO_DOSE * lengths.max(), lengths, 0.0), weight
    )
    median, reach = seen.above(0.0).quantiles(np.array([0.5, _REACHED]))
    n_intervals = _INTERVALS_A_FUNCTION * n_basis
    origin, spacing = even_knots(-reach, reach, n_intervals)
    softness = max(EvenScale.learn(seen).softness, spacing)

    # 2. Integrate the penalty, and the inner product that is even along asinh(E / softness).
    shares, widths = gauss_legendre(unit_breaks(n_intervals + 3))
    r = np.hypot(origin + shares * n_intervals * spacing, softness) / softness
    values, bends = (unit_splines(n_intervals + 3)(shares, nu=order) for order in (0, 2))
    roughness, metric = bends.T * (widths * r**3) @ bends, values.T * (widths / r) @ values

    # 3. Hold f to zero at a typical dose, and keep the smoothest functions.
    at_typical = cubic_matrix(np.array([(median / 2 - origin) / spacing]), n_intervals)
    basis, penalty = diagonalize(orthogonal_complement(at_typical), roughness, 1, metric)
    return Curve(origin, spacing, basis[:, : n_basis - 1], penalty[: n_basis - 1] / penalty[1])
