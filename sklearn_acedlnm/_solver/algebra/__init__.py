"""algebra."""

from .arrow import Arrow, Pattern, TangentSystem, diagonals, flat, invert_root, transposed
from .penalties import Penalties
from .spheres import MAX_TURN, SPHERE_RIDGE, Spheres

__all__ = [
    "Arrow",
    "MAX_TURN",
    "Pattern",
    "Penalties",
    "SPHERE_RIDGE",
    "Spheres",
    "TangentSystem",
    "diagonals",
    "flat",
    "invert_root",
    "transposed",
]
