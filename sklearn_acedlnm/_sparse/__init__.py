"""Sparse positive definite matrices: their determinant, solves, and entries of their inverse.

`frontal` factors a matrix that is given as a tree of small dense pieces. `dissection` finds such a
tree for any pattern, such as that of a map.
"""

from .dissection import Dissection
from .frontal import Front, FrontalFactor

__all__ = ["Dissection", "Front", "FrontalFactor"]
