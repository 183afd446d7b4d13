"""REML for a covariance between sites that is a sum of known components.

    Psi = sum of v_j C_j,    with v_j >= 0.

That serves where there are too many coefficients for the unstructured Psi of `search`.
"""

from collections.abc import Sequence

import numpy as np
from scipy import optimize
from sklearn.exceptions import ConvergenceWarning

from ..._common.aliases import Array
from ..._common.warn import warn
from .derivatives import deviance_gradient
from .estimates import SiteEstimates
from .gaussian import GaussianFit
from .levels import NestingLevel
from .nested import NestedDepartures, NestedGaussian

# The most runs of L-BFGS. At least two are made, since one can only be confirmed by the next.
_MAX_ROUNDS = 10
# A change in the deviance that counts as none; the rounds stop at this much for each site.
_TOLERANCE = 1e-6
# The deviance is flat in a variance near zero, so L-BFGS gets tight tolerances and a long memory.
_LBFGS_OPTIONS = {"maxiter": 300, "ftol": 1e-13, "gtol": 1e-6, "maxcor": 30}

# The next two are standard deviations between sites, in units of a typical site's total one.
# The first round starts half way between sites that agree and sites that differ in all they show.
_START_SD = 0.5
# Zero is a stationary point of every standard deviation, so a search cannot leave it. Later rounds
# add this: enough to leave a false zero, and little enough to stay near the optimum.
_RESTART_SD = 0.05


def reml(
    estimates: SiteEstimates, design: Array, components: Sequence[Array], ridge: Array
) -> tuple[NestedGaussian, Array]:
    """Minimize the deviance, by rounds of L-BFGS with the analytic gradient.

    The ``components`` may have any scale, and those that are zero are left out. ``ridge`` is a
    fixed penalty on each entry of B. The fit is returned with the components, each scaled to as
    much variance as a typical site has in all.
    """
    size = estimates.size
    nonzero = np.array([each for each in components if each.any()]).reshape(-1, size, size)

    sites = [NestingLevel(np.arange(estimates.n_sites))]

    def fit(variances: Array) -> NestedGaussian:
        between = np.tensordot(variances, nonzero, 1)
        return GaussianFit(NestedDepartures.of(estimates, sites, between[None]), design, ridge)

    def units_of(weights: Array) -> Array:
        """Return the v_j that mean as much variance as a typical site has in all."""
        return 1 / np.sum(nonzero * weights.mean(axis=0), axis=(1, 2))

    def criterion(deviations: Array, units: Array) -> tuple[float, Array]:
        """Return the deviance D for each site, and its gradient: dD/dv_j = tr(C_j dD/dPsi)."""
        try:
            trial = fit(units * deviations**2)
        except np.linalg.LinAlgError:  # a trial step so long that rounding takes over
            return np.inf, np.zeros_like(deviations)
        by_variance = np.sum(nonzero * deviance_gradient(trial), axis=(1, 2))
        return trial.deviance / len(design), 2 * units * deviations * by_variance / len(design)

    # 1. Fit with Psi = 0. Its mean square says roughly by what factor a site's total covariance,
    #    S_i + Psi, exceeds S_i. Measure the variances against that total.
    homogeneous = fit(np.zeros(len(nonzero)))
    inflation = max(homogeneous.sum_of_squares / estimates.n_known, 1.0)
    units, start = (
        units_of(homogeneous.departures.site_weights / inflation),
        np.full(len(nonzero), _START_SD),
    )
    best = fit(units * start**2)

    for round_number in range(_MAX_ROUNDS):
        # 2. Minimize, and keep the best fit of all rounds.
        deviations = optimize.minimize(
            criterion, start, args=(units,), jac=True, method="L-BFGS-B", options=_LBFGS_OPTIONS
        ).x
        variances = units * deviations**2
        found = fit(variances)
        gain = best.deviance - found.deviance
        if gain > 0:
            best = found
        # 3. Stop once a restart has gained nothing.
        if round_number > 0 and gain < _TOLERANCE * len(design):
            break
        # 4. Else rescale by the total covariance just found, and restart a little away from zero.
        units = units_of(found.departures.site_weights)
        start = np.sqrt(variances / units + _RESTART_SD**2)
    else:
        warn("The search for the covariance between sites did not converge.", ConvergenceWarning)

    # 5. The search only approaches Psi = 0, so return that exactly if it is as good.
    if homogeneous.deviance < best.deviance + _TOLERANCE:
        best = homogeneous
    return best, units_of(best.departures.site_weights)[:, None, None] * nonzero
