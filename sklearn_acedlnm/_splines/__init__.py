"""Cubic splines: the bases of the model's curves, and the spline through the exposure.

`basis` holds the small dense matrices of B-splines on even knots: integrals, penalties and changes
of basis. `cubic` evaluates such splines at many points, in compiled code. `interpolation` samples
the natural spline through a series with gaps. `window` describes that spline on one row's lag
window, and integrates it exactly against the lag basis.
"""

from .basis import (
    diagonalize,
    difference_matrix,
    gauss_legendre,
    gram_matrix,
    orthogonal_complement,
    roughness_matrix,
    unit_breaks,
    unit_integrals,
    unit_splines,
    weight_basis,
)
from .cubic import Four, combine, cubic_basis, cubic_matrix, cubic_rows, evaluate_curves
from .interpolation import sample_spline
from .window import (
    CONSTANT_EDGES,
    N_EDGES,
    Edges,
    history_windows,
    integral_operator,
    natural_operator,
    sample_windows,
)

__all__ = [
    "CONSTANT_EDGES",
    "Edges",
    "Four",
    "N_EDGES",
    "combine",
    "cubic_basis",
    "cubic_matrix",
    "cubic_rows",
    "diagonalize",
    "difference_matrix",
    "evaluate_curves",
    "gauss_legendre",
    "gram_matrix",
    "history_windows",
    "integral_operator",
    "natural_operator",
    "orthogonal_complement",
    "roughness_matrix",
    "sample_spline",
    "sample_windows",
    "unit_breaks",
    "unit_integrals",
    "unit_splines",
    "weight_basis",
]
