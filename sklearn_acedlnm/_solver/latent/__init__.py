"""Latent states that are profiled out of the likelihood: an AR(1) process, or strata's intercepts.

There can be as many states as rows, but their posterior precision is tridiagonal, so they are
eliminated in linear time and the rest of the solver sees only the coefficients. `profile` is the
likelihood with the states at their mode, and `priors` holds their two priors. `kalman` factors the
precision. `segments` eliminates the states from the Hessian, a run at a time, with the sums of
`state_sums`. `lean` saves memory where the rows are very many. `process` is what a fit keeps of the
process, and predicts from. `crossed` has a process and strata together, which `crossing` factors.
"""

from . import kalman
from .crossed import CrossedLikelihood
from .lean import LeanProfileLikelihood
from .priors import ProcessPrior
from .process import Process, steps_between
from .profile import ProfileLikelihood

__all__ = [
    "CrossedLikelihood",
    "LeanProfileLikelihood",
    "Process",
    "ProcessPrior",
    "ProfileLikelihood",
    "kalman",
    "steps_between",
]
