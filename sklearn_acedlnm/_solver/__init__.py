"""The one solver: Newton steps inside, LAML outside. It knows arrays and families only."""

from .algebra import fellner_schall_step
from .covariance import Covariance
from .latent import Process
from .likelihood import NumericalFailure, Outcome, WorkingModel, check_limits, check_request
from .search import Options
from .solution import Rival, Solution, fit_blocks

__all__ = [
    "Covariance",
    "NumericalFailure",
    "Options",
    "Outcome",
    "Process",
    "Rival",
    "Solution",
    "WorkingModel",
    "check_limits",
    "check_request",
    "fellner_schall_step",
    "fit_blocks",
]
