"""algebra."""

from .arrow import Arrow, Pattern, TangentSystem, diagonals, flat, invert_root, transposed
from .fellner_schall import fellner_schall_step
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
    "fellner_schall_step",
    "flat",
    "invert_root",
    "transposed",
]
