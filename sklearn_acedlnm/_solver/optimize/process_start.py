"""Starting values and limits for the parameters of the process."""

from typing import NamedTuple

import numpy as np

from ..._families import Family
from ..._typing import Array
from ..latent import ProcessPrior, ProfileLikelihood
from ..likelihood import Outcome, Point, outlier_limit, scaled_deviance

# Without memory a process cannot be told from the family's own dispersion, so its correlation
# between neighbours stays above the first figure. Where it can be told, the second holds.
LEAST_CORRELATION, LEAST_IDENTIFIED_CORRELATION = 0.25, 1e-3
LARGEST_SD = 10.0  # on a log or logit scale
LOG_VARIANCE_RANGE = 20.0
LEAST_NOISE = 1e-6  # of the scale without the process, which can take over all of it
LARGEST_SHARE = 0.9  # of the dispersion, that the process takes at the start
MANY_ZEROS = 0.02  # a share of the rows
FEW_OUTLIERS = 0.01  # likewise; more are the process's own work
WINSORIZED_RESIDUAL = 3.0
MAX_STATES = 50_000  # enough for a starting value
_CORRELATION_TIMES = 2.0 ** np.arange(1, 9)  # in typical gaps


class ProcessStart(NamedTuple):
    """The process's two parameters and psi, with their limits."""

    parameters: Array
    lower: Array
    upper: Array


def needs_pearson_scale(family: Family, outcome: Outcome) -> bool:
    """Say whether, beside a process, the scale must stay above its estimate by moments.

    With counts near zero the extended quasi-likelihood underestimates it (McCullagh and Nelder
    1989, section 9.6), and the process would take up the rest as if it were signal.
    """
    return not family.has_likelihood and bool(np.mean(outcome.y == 0) > MANY_ZEROS)


def _memory(correlation: float, gap: float) -> float:
    """Return -log(1 - rho), for this correlation across a gap."""
    return -np.log(-np.expm1(np.log(correlation) / gap))


def _fit_autocovariances(
    likelihood: ProfileLikelihood, score: Array, weight: Array, gap: float
) -> tuple[float, float]:
    """Return the variance and the memory of the best of a few processes.

    For each memory, the variance is fitted to the products of pairs of scores. The choice among
    them is by the marginal likelihood of the working response, with the coefficients held.
    """

    def prior(variance: float, correlation: float) -> ProcessPrior:
        parameters = np.array([-np.log(variance), _memory(correlation, gap)])
        return ProcessPrior(parameters, likelihood.gaps, np.append(likelihood.kinds[:n], -1))

    def pairs(values: Array, correlation: float) -> float:
        return values @ (prior(1.0, correlation).covariance_times(values) - values)

    n = min(len(score), MAX_STATES)
    rows_in_state = len(likelihood.outcome.y) / len(score)
    score, weight, fits = score[:n], weight[:n], []
    squares = score @ (score / (weight + 1e-300))
    for correlation in np.exp(-1 / _CORRELATION_TIMES):
        information = max(pairs(weight, correlation**2), 1e-3 * float(weight @ weight))
        variance = max(pairs(score, correlation) / information, np.sqrt(2 / information))
        share = min(variance * weight.mean() / rows_in_state, LARGEST_SHARE)
        gain = 1 / (1 - share) if likelihood.family.extra else 1.0  # of W, as dispersion falls
        factor = prior(variance, correlation).factor(gain * weight)
        deviance = factor.log_determinant() + gain * squares - n * np.log(gain)
        fits.append((deviance - gain**2 * score @ factor.solve(score), variance, correlation))
    _, variance, correlation = min(fits)
    return variance, _memory(correlation, gap)


def _without_outliers(
    likelihood: ProfileLikelihood, point: Point, psi_bounds: tuple[float, float]
) -> tuple[Array, Array, float]:
    """Return the score and the weight by state, and psi, with a few outliers winsorized.

    A process that is fitted to a heat wave would hide it from the starts of the lag terms.
    """
    family, outcome = likelihood.family, likelihood.outcome
    deviance, share = scaled_deviance(likelihood, point), np.ones(len(outcome.y))
    outliers = deviance > outlier_limit(len(share))
    if 0 < outliers.mean() < FEW_OUTLIERS and not needs_pearson_scale(family, outcome):
        share[outliers] = WINSORIZED_RESIDUAL / np.sqrt(deviance[outliers])
        mu = family.mean(likelihood.linear_predictor(point))
        psi = family.initial_psi(mu + share * (outcome.y - mu), mu, outcome.weight)
        point = likelihood.evaluate(point.coef, np.clip(psi, *psi_bounds))
    score, weight = (likelihood.by_row(point, name) for name in ("score", "weight"))
    return likelihood.by_state(share * score), likelihood.by_state(weight), point.psi


def process_start(
    likelihood: ProfileLikelihood, point: Point, psi_bounds: tuple[float, float]
) -> ProcessStart:
    """Estimate the process by moments, from a ``point`` that was fitted without it."""
    family, outcome, psi = likelihood.family, likelihood.outcome, point.psi
    score, weight, start = _without_outliers(likelihood, point, psi_bounds)
    gaps = likelihood.gaps[likelihood.kinds]
    gaps = gaps[np.isfinite(gaps)]
    gap = float(np.median(gaps)) if len(gaps) else 1.0
    variance, memory = _fit_autocovariances(likelihood, score, weight, gap)

    # What the process takes, the family's own dispersion gives up.
    lowest = psi_bounds[0]
    if family.extra == "theta":
        start -= np.log(1 - min(variance * np.exp(start), LARGEST_SHARE))
    elif family.extra == "scale":
        start += np.log(1 - min(variance * weight.sum() / len(outcome.y), LARGEST_SHARE))
        # The extended quasi-likelihood of zero counts has no bound as the scale falls.
        lowest = min(psi, 0.0) if family.discrete else max(lowest, psi + np.log(LEAST_NOISE))
        if needs_pearson_scale(family, outcome) and start > psi + np.log(0.5):
            lowest = start  # a process that takes more is too clear to be made of the noise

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
