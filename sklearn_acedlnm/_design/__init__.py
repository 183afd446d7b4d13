"""Terms and rows become blocks for the solver."""

from .design import Design
from .outcome import read_outcome, read_weight
from .specification import Specification, is_nested, listed_terms

__all__ = ["Design", "Specification", "is_nested", "listed_terms", "read_outcome", "read_weight"]
