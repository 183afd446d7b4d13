"""The one solver: Newton steps inside, LAML outside. It knows arrays and families only.

`fit_blocks`, in `solution`, takes blocks of coefficients with diagonal penalties and returns a
`Solution`. Each of these packages imports only from those listed before it:

- `kernels`: the compiled passes over the rows;
- `algebra`: arrow matrices, the spheres on which lag weights lie, and the penalties;
- `likelihood`: the log-likelihood of the blocks, with its derivatives;
- `latent`: the same with an AR(1) process or strata profiled out;
- `optimize`: the mode, its LAML, and the steps on lambda, from one start;
- `search`: which starts to try, and which of their modes wins;
- `covariance`: the posterior covariance, the sandwich and the degrees of freedom.
"""

from .algebra import fellner_schall_step
from .covariance import Covariance
from .latent import Process
from .likelihood import NumericalFailure, Outcome, WorkingModel, check_limits, check_request
from .optimize import Guess
from .search import Options
from .solution import Rival, Solution, fit_blocks, with_sandwich

__all__ = [
    "Covariance",
    "Guess",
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
    "with_sandwich",
]
