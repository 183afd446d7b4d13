"""Terms and rows become blocks for the solver."""

from .design import Design
from .outcome import read_outcome, read_weight
from .specification import Specification

__all__ = ["Design", "Specification", "read_outcome", "read_weight"]
