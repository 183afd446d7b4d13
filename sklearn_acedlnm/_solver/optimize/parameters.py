"""The vector ``parameters``, over which LAML is maximized.

It holds, in this order:

1. log lambda, for each penalty;
2. only with a latent process: the log of its precision, and its memory, -log(1 - rho);
3. psi, which is log theta or the log of the scale. A family with neither has psi fixed at zero.

Those after the lambdas are called the extra parameters.
"""

from dataclasses import dataclass
from typing import NamedTuple

from ..._common.aliases import Array

# Positions in the vector. The first two exist only with a process.
PROCESS_PRECISION, PROCESS_MEMORY, PSI = -3, -2, -1


class Guess(NamedTuple):
    """Starting values that replace the pilot's, such as those of a fit to nearly the same rows."""

    smoothing: Array | None = None  # each log lambda, or NaN to leave that one to the pilot
    process: tuple[float, float] | None = None  # its rho and its standard deviation
    psi: float | None = None


@dataclass
class Box:
    """Limits for the parameters; one whose limits are equal is fixed."""

    lower: Array  # (n_parameters,)
    upper: Array  # (n_parameters,)

    @property
    def free(self) -> Array:
        """Which parameters are estimated."""
        return self.lower < self.upper
