"""Starting values and limits for the parameters of the process."""

from typing import NamedTuple

import numpy as np

from .._typing import Array
from .latent import Autoregression
from .likelihood import Point
from .profile import ProfileLikelihood

# Without memory a process cannot be told from the family's own dispersion, so its correlation
# between neighbours stays above the first figure. Where it can be told, the second holds.
LEAST_CORRELATION, LEAST_IDENTIFIED_CORRELATION = 0.25, 1e-3
LARGEST_SD = 10.0  # on a log or logit scale
LOG_VARIANCE_RANGE = 20.0
LEAST_NOISE = 1e-6  # of the scale without the process, which can take over all of it
ABSENT = np.array([200.0, 1.0])  # parameters with which the process does nothing
_CORRELATION_TIMES = 2.0 ** np.arange(1, 7)  # in typical gaps


class ProcessStart(NamedTuple):
    """The process's two parameters and psi, with their limits."""

    parameters: Array
    lower: Array
    upper: Array


def _memory(correlation: float, gap: float) -> float:
    """Return -log(1 - rho), for this correlation across a gap."""
    return -np.log(-np.expm1(np.log(correlation) / gap))


def _fit_autocovariances(
    likelihood: ProfileLikelihood, score: Array, weight: Array, gap: float
) -> tuple[float, float]:
    """Return the variance and the memory that best fit the products of pairs of scores.

    The ratio of the variance to its standard error is the score test of no process.
    """

    def pairs(values: Array, correlation: float) -> float:
        parameters = np.array([0.0, _memory(correlation, gap)])
        prior = Autoregression(parameters, likelihood.gaps, likelihood.kinds)
        return values @ (prior.covariance_times(values) - values)

    fits = []
    for correlation in np.exp(-1 / _CORRELATION_TIMES):
        information = max(pairs(weight, correlation**2), 1e-3 * float(weight @ weight))
        error = np.sqrt(2 / information)
        fits.append((pairs(score, correlation) / information / error, error, correlation))
    z, error, correlation = max(fits)
    return max(z, 1.0) * error, _memory(correlation, gap)


def process_start(
    likelihood: ProfileLikelihood, point: Point, psi_bounds: tuple[float, float]
) -> ProcessStart:
    """Estimate the process by moments, from a ``point`` that was fitted without it."""
    family, outcome, psi = likelihood.family, likelihood.outcome, point.psi
    score, weight = (likelihood.by_state(likelihood.by_row(point, n)) for n in ("score", "weight"))
    gaps = likelihood.gaps[likelihood.kinds]
    gaps = gaps[np.isfinite(gaps)]
    gap = float(np.median(gaps)) if len(gaps) else 1.0
    variance, memory = _fit_autocovariances(likelihood, score, weight, gap)

    # What the process takes, the family's own dispersion gives up.
    lowest, start = psi_bounds[0], psi
    if family.extra == "theta":
        start -= np.log(max(1 - variance * np.exp(psi), 0.1))
    elif family.extra == "scale":
        start += np.log(max(1 - variance * weight.sum() / len(outcome.y), 0.1))
        # The extended quasi-likelihood of zero counts has no bound as the scale falls.
        lowest = min(psi, 0.0) if family.discrete else max(lowest, psi + np.log(LEAST_NOISE))

    replicated = len(outcome.y) >= 2 * len(score)
    counted = family.link_name == "log" or outcome.weight.mean() >= 2  # a yes or no tells nothing
    identified = replicated or (family.extra is None and counted)
    least = _memory(LEAST_IDENTIFIED_CORRELATION if identified else LEAST_CORRELATION, gap)
    # With a longer memory than all the data, the process is a random walk as far as they can tell.
    longest = max(np.log(gaps.sum() + 1.0), least)
    precision = -np.log(variance)
    widest = -2 * np.log(LARGEST_SD * likelihood.unit)
    lower = np.array([widest, least, lowest])
    upper = np.array([max(precision, widest) + LOG_VARIANCE_RANGE, longest, psi_bounds[1]])
    return ProcessStart(np.clip([precision, memory, start], lower, upper), lower, upper)
