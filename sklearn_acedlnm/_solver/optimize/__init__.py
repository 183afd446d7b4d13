"""optimize."""

from .ascent import Ascent
from .laml import Evaluation
from .pilot import START_DF, log_lambda_for
from .problem import LagBlocks, Problem, Start

__all__ = ["Ascent", "Evaluation", "LagBlocks", "Problem", "START_DF", "Start", "log_lambda_for"]
