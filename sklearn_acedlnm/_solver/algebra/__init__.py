"""The linear algebra of the solver. It knows nothing of rows, terms or families.

- `arrow` stores a symmetric matrix of a dense core and many small groups, such as levels of ``by``;
- `spheres` holds the coefficients of each w to unit length;
- `tangent` factors an arrow matrix in the tangent space of those spheres;
- `penalties` holds the diagonal penalties, and the traces and quadratic forms that LAML needs;
- `fellner_schall` is the update of a smoothing parameter that needs no second derivative.
"""

from .arrow import NO_GROUP, Arrow, Pattern, diagonals, flat, transposed
from .fellner_schall import fellner_schall_step
from .penalties import Penalties
from .spheres import MAX_TURN, SPHERE_RIDGE, Spheres
from .tangent import TangentSystem, invert_cholesky

__all__ = [
    "MAX_TURN",
    "NO_GROUP",
    "SPHERE_RIDGE",
    "Arrow",
    "Pattern",
    "Penalties",
    "Spheres",
    "TangentSystem",
    "diagonals",
    "fellner_schall_step",
    "flat",
    "invert_cholesky",
    "transposed",
]
