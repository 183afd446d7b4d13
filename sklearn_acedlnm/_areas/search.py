"""Choose how much the areas differ and how smoothly, by marginal likelihood times a weak prior.

The parameters x are the log variance v_j of each component d_j, where Psi sums v_j d_j d_j';
the log odds of the areas' own share; and the log of the reach. As in pooling, none can be on an
edge, and the curvature is the average information (Gilmour, Thompson and Cullis 1995).
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._common.aliases import Array
from .._pooling.meta_regression import GaussianFit, SiteEstimates
from .correlation import MapCorrelation, MapPattern
from .departures import MapDepartures

VARIANCES, OWN, REACH = slice(-2), -2, -1  # their places in x

# The prior of a standard deviation s is s^a / (1 + (s / scale)²) on the scale of log s, as for the
# components of a surface. But here the mode stands in for the posterior. Where the data say
# nothing, this a gives the mode that is the posterior mean under the surface's own a of 0.3.
_POWER = 0.06
# Areas mostly differ in the strength of one effect, so the other components have a smaller scale.
# The tail lets the data overrule that. The search starts at a share of each scale.
_OTHER_SCALE, _START_SHARE = 0.2, 0.3
_REACH_SD = 1.0  # of the prior of the log reach: from a fourteenth of the map to several maps
_LONGEST_STEP = 2.0
# The search ends when a step promises to add less than this to the log evidence. The parameters are
# then within a tenth of their standard errors of the optimum.
_TOLERANCE = 0.01
_MOST_STEPS, _MOST_HALVINGS = 50, 5
_LEAST_CURVATURE = 0.01  # keeps a step finite where neither the data nor the prior bends
_REACH_STEP = 1e-4  # of the finite difference in the log reach, on which the scaling of C depends


class FieldProblem(NamedTuple):
    """The areas' estimates and moderators, their map, and the components d_j as rows."""

    estimates: SiteEstimates
    design: Array
    pattern: MapPattern
    components: Array

    def between(self, x: Array) -> Array:
        return self.components.T * np.exp(x[VARIANCES]) @ self.components

    def fit(self, x: Array) -> GaussianFit[MapDepartures]:
        correlation = MapCorrelation(self.pattern, np.exp(x[REACH]))
        own = special.expit(x[OWN])
        return GaussianFit(
            MapDepartures(self.estimates, self.between(x), own, correlation), self.design
        )

    @property
    def usual_reach(self) -> float:
        """Half the side of a square map."""
        return np.sqrt(self.pattern.n_areas) / 2

    @property
    def log_scales(self) -> Array:
        return 2 * np.log([1.0] + [_OTHER_SCALE] * (len(self.components) - 1))

    def start(self) -> Array:
        return np.append(self.log_scales + 2 * np.log(_START_SHARE), [0, np.log(self.usual_reach)])

    def prior(self, x: Array) -> tuple[float, Array, Array]:
        """Return the log prior density, its gradient, and minus its second derivatives.

        The smooth part and the areas' own may each be all but absent, so their shares have the
        power of a variance.
        """
        excess, own, power = x[VARIANCES] - self.log_scales, special.expit(x[OWN]), _POWER / 2
        beyond, z = special.expit(excess), (x[REACH] - np.log(self.usual_reach)) / _REACH_SD
        of_variances = np.sum(power * excess - np.logaddexp(0, excess))
        of_shares = power * special.log_expit([x[OWN], -x[OWN]]).sum()
        slope = [*(power - beyond), power * (1 - 2 * own), -z / _REACH_SD]
        curvature = [*(beyond * (1 - beyond)), 2 * power * own * (1 - own), _REACH_SD**-2]
        return float(of_variances + of_shares - z**2 / 2), np.array(slope), np.array(curvature)


class FieldOptimum(NamedTuple):
    """The fit at the best x, the covariance of x, and the derivatives in it of the BLUPs."""

    fit: GaussianFit[MapDepartures]
    x: Array
    covariance: Array
    blup_slopes: Array  # (n_areas, k, len(x))
    converged: bool


def best_fit(problem: FieldProblem, start: Array | None = None) -> FieldOptimum:
    """Maximize the evidence times the prior, by Newton's method."""
    x = problem.start() if start is None else start
    fit, converged = problem.fit(x), False
    for _ in range(_MOST_STEPS):
        gradient, information, blup_slopes = _derivatives(problem, fit, x)
        prior, prior_slope, prior_curvature = problem.prior(x)
        diagonal = np.maximum(-gradient, 0.0) + prior_curvature + _LEAST_CURVATURE
        covariance = np.linalg.inv(information + np.diag(diagonal))
        value, gradient = prior - fit.deviance / 2, gradient + prior_slope
        step = covariance @ gradient
        if converged := bool(step @ gradient < _TOLERANCE):
            break

        # Halve the step until it climbs. If none does, only the finite difference's error is left.
        step /= max(np.abs(step).max() / _LONGEST_STEP, 1.0)
        for _ in range(_MOST_HALVINGS):
            trial = problem.fit(x + step)
            if problem.prior(x + step)[0] - trial.deviance / 2 > value:
                fit, x = trial, x + step
                break
            step /= 2
        else:
            converged = True
            break
    return FieldOptimum(fit, x, covariance, blup_slopes, converged)


def _derivatives(
    problem: FieldProblem, fit: GaussianFit[MapDepartures], x: Array
) -> tuple[Array, Array, Array]:
    """Return the evidence's gradient and average information, and the slopes of the BLUPs.

    With s the scores and A the leverage, a change dOmega moves the evidence by half of
    s' dOmega s + tr(A' dOmega A) - d log|V|. It moves the BLUPs by a - fit(a), for a = dOmega s.
    """
    departures, components, variances = fit.departures, problem.components, np.exp(x[VARIANCES])
    own, between = departures.own, departures.between
    columns = np.concatenate([fit.scores[..., None], fit.leverage], axis=2)
    smoothed = departures.correlation.times(columns)

    # 1. The gradients in the covariance of the smooth part, and in that of the areas' own.
    of_field, of_own = departures.determinant_slopes()
    of_field = (np.einsum("iam,ibm->ab", columns, smoothed) - of_field) / 2
    of_own = (np.einsum("iam,ibm->ab", columns, columns) - of_own) / 2

    # 2. The chain rule gives those in x, but for the reach.
    in_between = (1 - own) * of_field + own * of_own
    by_variance = variances * (components @ in_between * components).sum(axis=1)
    by_own = own * (1 - own) * np.sum((of_own - of_field) * between)
    further = MapCorrelation(problem.pattern, np.exp(x[REACH] + _REACH_STEP))
    change = (1 - own) * between @ (further.times(columns) - smoothed) / _REACH_STEP
    by_reach = (np.sum(columns * change) - departures.determinant_change(further) / _REACH_STEP) / 2

    # 3. Fit all the a at once.
    scores, smoothed = fit.scores, smoothed[..., 0]
    mixed = (1 - own) * smoothed + own * scores
    held = np.dstack(
        [
            (variances * (mixed @ components.T))[:, None] * components.T,
            own * (1 - own) * (scores - smoothed) @ between,
            change[..., 0],
        ]
    )
    refit = fit.solve(departures.weigh(held))
    information = np.tensordot(held, refit.scores, ((0, 1), (0, 1))) / 2
    gradient = np.append(by_variance, [by_own, by_reach])
    return gradient, (information + information.T) / 2, held - refit.blups
