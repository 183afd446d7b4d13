"""Starting values and limits for the parameters of the latent AR(1) process.

`process_start` lists the steps. They work on the score and the weight W of each state, which is
one time in one series, in a fit without the process.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._common.aliases import Array
from ..._families import Family
from ..latent import ProcessPrior, ProfileLikelihood
from ..likelihood import LikelihoodPoint, Outcome, outlier_limit, scaled_deviance

# The limits. Without memory a process cannot be told from the family's own dispersion, so the
# correlation between neighbours stays above the first figure. Where it can, the second holds.
LEAST_CORRELATION = 0.25
LEAST_IDENTIFIED_CORRELATION = 1e-3
LARGEST_SD = 10.0  # beyond any real process, on a log or logit scale or in SDs of the outcome
LOG_VARIANCE_RANGE = 20.0  # the variance may fall to exp(-20) of its start, which is as good as 0
LEAST_NOISE = 1e-6  # of the scale without the process, which can take over nearly all of it
CLEAR_SHARE = 0.5  # a process that takes more of the scale is too clear to be made of the noise
MANY_ZEROS = 0.02  # the share of zero counts above which `needs_pearson_scale`

# The start. These are judgements, which the ascent corrects.
LARGEST_SHARE = 0.9  # of the dispersion, that the process takes; some is left for the family
FEW_OUTLIERS = 0.01  # a share of the rows; more outliers than this are the process's own work
WINSORIZED_RESIDUAL = 3.0  # an outlier is drawn in to this many standard deviations
MAX_STATES = 50_000  # enough for a starting value
LEAST_PAIR_INFORMATION = 1e-3  # of sum(W^2); keeps the variance finite if states lack neighbours
_CORRELATION_TIMES = 2.0 ** np.arange(1, 9)  # the candidates: 2 to 256 typical gaps
_TINY = 1e-300  # keeps a state with no weight from dividing by zero


class ProcessStart(NamedTuple):
    """The process's log precision and memory, then psi, with their limits. Each has shape (3,)."""

    parameters: Array
    lower: Array
    upper: Array


class _TrialProcess(NamedTuple):
    """A process that was fitted by moments. The least in the order of tuples is the best."""

    deviance: float
    variance: float
    correlation: float


def process_start(
    likelihood: ProfileLikelihood, point: LikelihoodPoint, psi_bounds: tuple[float, float]
) -> ProcessStart:
    """Estimate the process by moments, from a ``point`` that was fitted without it."""
    family, outcome = likelihood.family, likelihood.outcome

    # 1. Fit the variance and the memory to the autocovariances of the scores.
    score, weight, psi = _without_outliers(likelihood, point, psi_bounds)
    gaps = likelihood.gaps[likelihood.kinds]
    gaps = gaps[np.isfinite(gaps)]  # those within a series
    gap = float(np.median(gaps)) if len(gaps) else 1.0
    variance, memory = _fit_autocovariances(likelihood, score, weight, gap)

    # 2. What the process takes, the family's own dispersion gives up: 1 / theta, or the scale.
    lowest_psi, highest_psi = psi_bounds
    if family.extra == "theta":
        psi -= np.log(1 - min(variance * np.exp(psi), LARGEST_SHARE))
    elif family.extra == "scale":
        psi += np.log(1 - min(variance * weight.sum() / len(outcome.y), LARGEST_SHARE))
        if needs_pearson_scale(family, outcome) and psi > point.psi + np.log(1 - CLEAR_SHARE):
            lowest_psi = psi
        elif family.discrete:
            # The extended quasi-likelihood of zero counts has no bound as the scale falls.
            lowest_psi = min(point.psi, 0.0)
        else:
            lowest_psi = max(lowest_psi, point.psi + np.log(LEAST_NOISE))

    # 3. Limit the memory. With a longer one than all the data, the process is a random walk as far
    #    as they can tell.
    if _identified_without_memory(likelihood, point, len(score)):
        shortest = _memory(LEAST_IDENTIFIED_CORRELATION, gap)
    else:
        shortest = _memory(LEAST_CORRELATION, gap)
    longest = max(np.log(gaps.sum() + 1.0), shortest)

    # 4. Limit the log precision.
    log_precision = -np.log(variance)
    widest = -2 * np.log(LARGEST_SD * likelihood.unit)
    narrowest = max(log_precision, widest) + LOG_VARIANCE_RANGE
    lower = np.array([widest, shortest, lowest_psi])
    upper = np.array([narrowest, longest, highest_psi])
    return ProcessStart(np.clip([log_precision, memory, psi], lower, upper), lower, upper)


def needs_pearson_scale(family: Family, outcome: Outcome) -> bool:
    """Say whether, beside a process, the scale must stay above its estimate by moments.

    With counts near zero the extended quasi-likelihood underestimates it (McCullagh and Nelder
    1989, section 9.6), and the process would take up the rest as if it were signal.
    """
    return not family.has_likelihood and bool(np.mean(outcome.y == 0) > MANY_ZEROS)


def pearson_psi(likelihood: ProfileLikelihood, point: LikelihoodPoint) -> float:
    """Return the log of Pearson's estimate of the quasi-Poisson scale."""
    outcome = likelihood.outcome
    mu = likelihood.family.mean(likelihood.linear_predictor(point))
    return np.log(np.average((outcome.y - mu) ** 2 / mu, weights=outcome.weight))


def _identified_without_memory(
    likelihood: ProfileLikelihood, point: LikelihoodPoint, n_states: int
) -> bool:
    """Say whether the data could tell independent states from the family's own noise.

    They can if the family has no dispersion to estimate and each state has a count: a single yes or
    no cannot be overdispersed. They also can if rows share their states. Copies of one row, like
    its weight, show nothing of the noise.
    """
    family, outcome = likelihood.family, likelihood.outcome
    if family.extra is None:
        return bool(family.link_name == "log" or outcome.weight.sum() >= 2 * n_states)
    if len(outcome.y) < 2 * n_states:
        return False
    eta = likelihood.linear_predictor(point).astype(np.float32)  # alike but for rounding
    rows = pd.DataFrame({"state": likelihood.of_rows, "y": outcome.y, "eta": eta})
    return bool((~rows.duplicated()).sum() >= 2 * n_states)


def _memory(correlation: float, gap: float) -> float:
    """Return -log(1 - rho), where rho ** gap is ``correlation``."""
    return -np.log(-np.expm1(np.log(correlation) / gap))


def _fit_autocovariances(
    likelihood: ProfileLikelihood, score: Array, weight: Array, gap: float
) -> tuple[float, float]:
    """Return the variance and the memory of the best of a few processes.

    For each memory, the variance is fitted to the products of pairs of scores. The choice among
    them is by the marginal likelihood of the working response, with the coefficients held.
    """
    rows_in_state = len(likelihood.outcome.y) / len(score)
    n = min(len(score), MAX_STATES)
    score, weight = score[:n], weight[:n]
    kinds = np.append(likelihood.kinds[:n], -1)  # the last kind of gap is infinite, and ends them

    def prior(variance: float, correlation: float) -> ProcessPrior:
        parameters = np.array([-np.log(variance), _memory(correlation, gap)])
        return ProcessPrior(parameters, likelihood.gaps, kinds)

    def pairs(values: Array, correlation: float) -> float:
        """Return the sum over i != j of values[i] R[i, j] values[j], for the correlations R."""
        return values @ (prior(1.0, correlation).covariance_times(values) - values)

    squares = score @ (score / (weight + _TINY))
    candidates = []
    for correlation in np.exp(-1 / _CORRELATION_TIMES):
        # 1. For scores u and i != j, E[u_i u_j] is about variance W_i R_ij W_j. Weight each pair by
        #    R_ij and solve. Start at least one standard error above zero, where LAML has a slope.
        least = LEAST_PAIR_INFORMATION * float(weight @ weight)
        information = max(pairs(weight, correlation**2), least)
        variance = max(pairs(score, correlation) / information, np.sqrt(2 / information))

        # 2. If the family has a dispersion, the process takes a share of it, and W grows.
        share = min(variance * weight.mean() / rows_in_state, LARGEST_SHARE)
        growth = 1 / (1 - share) if likelihood.family.extra else 1.0

        # 3. The working response is normal, with covariance W^-1 + Q^-1 for the prior precision Q.
        #    Up to a constant, its deviance is log|Q + W| / |Q||W| + u'W^-1 u - u'(Q + W)^-1 u.
        factor = prior(variance, correlation).factor(growth * weight)
        deviance = factor.log_determinant() + growth * squares - n * np.log(growth)
        deviance -= growth**2 * score @ factor.solve(score)
        candidates.append(_TrialProcess(deviance, variance, correlation))
    best = min(candidates)
    return best.variance, _memory(best.correlation, gap)


def _without_outliers(
    likelihood: ProfileLikelihood, point: LikelihoodPoint, psi_bounds: tuple[float, float]
) -> tuple[Array, Array, float]:
    """Return the score and the weight by state, and psi, with a few outliers winsorized.

    A process that is fitted to a heat wave would hide it from the starts of the lag terms.
    """
    family, outcome = likelihood.family, likelihood.outcome
    deviance = scaled_deviance(likelihood, point)
    outliers = deviance > outlier_limit(len(outcome.y))
    kept = np.ones(len(outcome.y))  # the share of each residual that is kept
    if 0 < outliers.mean() < FEW_OUTLIERS and not needs_pearson_scale(family, outcome):
        kept[outliers] = WINSORIZED_RESIDUAL / np.sqrt(deviance[outliers])
        mu = family.mean(likelihood.linear_predictor(point))
        psi = family.initial_psi(mu + kept * (outcome.y - mu), mu, outcome.weight)
        point = likelihood.evaluate(point.coef, np.clip(psi, *psi_bounds))
    score, weight = likelihood.by_row(point, "score"), likelihood.by_row(point, "weight")
    return likelihood.by_state(kept * score), likelihood.by_state(weight), point.psi
