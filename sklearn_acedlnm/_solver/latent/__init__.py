"""latent."""

from . import kalman
from .priors import ProcessPrior
from .process import Process, steps_between
from .profile import ProfileLikelihood

__all__ = ["ProcessPrior", "Process", "ProfileLikelihood", "kalman", "steps_between"]
