"""B-splines and exact integrals."""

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
from .window import N_EDGES, history_windows, integral_operator, natural_operator, sample_windows

__all__ = [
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
