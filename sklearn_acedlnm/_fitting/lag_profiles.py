"""Whether a fitted surface has clearly different lags at low and at high exposures.

Let M hold the surface's effects, with a row for each of a few exposures and a column for each of a
few runs of lags. With one set of lag weights, M is nearly a b', a column times a row. For the
covariance V of M's entries, the Wald statistic of that is

    the least over a and b of (M - a b')' V^-1 (M - a b'),

on (rows - 1) (columns - 1) degrees of freedom.
"""

import numpy as np
from scipy import optimize

from .._common.aliases import Array
from .._common.linalg import inverse_root
from .._results.checks import chi_square_pvalue, stored_percentiles
from .._results.fitted import Fit
from .._terms import ExposureTerm

PERCENTILES, REFERENCE = np.array([1, 10, 90, 99]), np.array([50])
N_RUNS = 4  # even along log(1 + lag)
# What "clearly" takes. The level is far below that of the check of an Ace's lag form, which would
# so reject the Ace too. And a b' must miss this share of M' V^-1 M: the surface of a true Ace with
# a steep f is not quite a b' either, but in 27 such simulations that missed a sixth at most.
LEVEL, LEAST_MISSED_SHARE = 1e-5, 0.25
_FTOL = 1e-4  # the statistic need not be more exact, as a share of itself
_ROUNDING_EIGENVALUE = 1e-9  # of a correlation matrix


def pvalue_if_lags_differ(fit: Fit, term: ExposureTerm) -> float | None:
    """Return the p-value of one set of lag weights if the surface rules that out, or else None."""
    n_lags = term.form.last + 1
    # Without a latent process, serial correlation could pass for evidence.
    if fit.process is None or n_lags < N_RUNS:
        return None

    # 1. Estimate M, and find R with R'R = V^-1.
    values = stored_percentiles(term.exposure.quantiles, PERCENTILES)
    (reference,) = stored_percentiles(term.exposure.quantiles, REFERENCE)
    runs = np.floor(N_RUNS * np.log1p(np.arange(n_lags)) / np.log1p(n_lags))
    histories = [np.where(runs == run, x, reference) for x in values for run in np.unique(runs)]
    design = term.form.design(np.array([*histories, np.full(n_lags, reference)]))
    index, jacobian = term.index(term.main_labels(0)), design[:-1] - design[-1]
    effects = jacobian @ fit.coef[index]
    covariance = jacobian @ fit.laplace.model.of(index) @ jacobian.T
    root = inverse_root(covariance, _ROUNDING_EIGENVALUE, covariance.diagonal()).T
    if len(root) < len(effects):  # some of these exposures are the same
        return None

    # 2. Test, and measure how much is missed.
    table = effects.reshape(len(values), -1)
    statistic = _least_misfit(table, root)
    pvalue = chi_square_pvalue(statistic, (table.shape[0] - 1) * (table.shape[1] - 1))
    missed_share = statistic / np.sum((root @ effects) ** 2)
    return pvalue if pvalue < LEVEL and missed_share > LEAST_MISSED_SHARE else None


def _least_misfit(table: Array, root: Array) -> float:
    """Return the Wald statistic, starting from each of the two leading singular pairs of M."""
    n_rows = len(table)
    whitened, by_entry = root @ table.ravel(), root.reshape(-1, *table.shape)

    def misfit(both: Array) -> Array:
        return by_entry @ both[n_rows:] @ both[:n_rows] - whitened

    def jacobian(both: Array) -> Array:
        return np.hstack([by_entry @ both[n_rows:], both[:n_rows] @ by_entry])

    left, sizes, right = np.linalg.svd(table)
    starts = [np.append(sizes[k] * left[:, k], right[k]) for k in range(2)]
    fits = [optimize.least_squares(misfit, x, jacobian, method="lm", ftol=_FTOL) for x in starts]
    return 2 * min(each.cost for each in fits)
