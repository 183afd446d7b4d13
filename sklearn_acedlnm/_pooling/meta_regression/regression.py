"""The second stage alone, for sites that share estimates and not data."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._state import VersionedState, public
from ..._threads import serial_blas
from ..._typing import Array
from .estimates import SiteEstimates
from .likelihood import cochran_test
from .moderators import Moderators, ModeratorTable, as_frame
from .reml import reml

# A covariance is checked as a correlation matrix, so that its units do not matter. It may be this
# asymmetric, as one is that was rounded on its way from a site.
_MOST_ASYMMETRY = 1e-4
# An eigenvalue under this is zero but for rounding.
_LEAST_EIGENVALUE = 1e-12
# Stands in for a standard error of zero. Its square is still a double.
_LEAST_ERROR = 1e-150


@public
@dataclass(repr=False, eq=False)
class MetaRegressionResult(VersionedState):
    """What `meta_regression` returns, for k estimates at each site.

    Parameters
    ----------
    coef : ndarray
        The k intercepts, then the k slopes of each moderator in turn. Without moderators, these
        are the pooled estimates.
    covariance : ndarray
        The covariance of ``coef``. It takes ``between`` as known, as R's mixmeta does.
    between : ndarray of shape (k, k)
        The covariance of the true values between sites, beyond what the moderators explain.
    terms : list of str
        What each run of k coefficients belongs to.
    q, q_df, pvalue : float, int, float
        Cochran's test of no such variation.
    i2 : float
        I², the percentage of the variation that is beyond chance.
    _blups, _blup_covariances : ndarray
        Read these through `blup`.
    """

    coef: Array
    covariance: Array
    between: Array
    terms: list[str]
    q: float
    q_df: int
    pvalue: float
    i2: float
    _blups: Array
    _blup_covariances: Array

    @property
    def se(self) -> Array:
        """The standard errors of ``coef``."""
        return np.sqrt(self.covariance.diagonal())

    def blup(self, return_covariance: bool = False) -> Array | tuple[Array, Array]:
        """Return each site's best linear unbiased prediction, in the shape of the estimates.

        Parameters
        ----------
        return_covariance : bool, default=False
            Also return the covariance of each prediction's error, taking ``between`` as known.
        """
        blups = self._blups.copy()
        return (blups, self._blup_covariances.copy()) if return_covariance else blups

    def __repr__(self) -> str:
        index = pd.MultiIndex.from_product([self.terms, range(len(self.between))])
        table = pd.DataFrame({"coef": self.coef, "se": self.se}, index=index)
        return (
            f"REML meta-regression of {len(self._blups)} sites\n"
            f"{table.to_string(float_format='{:.4g}'.format)}\n"
            f"Q = {self.q:.1f} on {self.q_df} df, p = {self.pvalue:.2g}; I² = {self.i2:.1f}%"
        )


def meta_regression(
    estimates: ArrayLike, covariances: ArrayLike, moderators: ModeratorTable | None = None
) -> MetaRegressionResult:
    """Pool estimates from several sites by multivariate random-effects meta-regression.

    The covariance between sites is unstructured and estimated by REML, as in R's mixmeta.

    Parameters
    ----------
    estimates : array-like of shape (n_sites, k) or (n_sites,)
        Each site's estimates, such as its ``overall_coefficients()``. They must be unpenalized
        and on the same basis, with the same knots and bounds. NaN is one that a site lacks.
    covariances : array-like of shape (n_sites, k, k) or (n_sites,)
        Their covariances, or for one estimate its variance: the square of the standard error.
    moderators : array-like or DataFrame, default=None
        Characteristics of the sites, one row for each, with no intercept. A column of labels is
        coded against its first level.

    Returns
    -------
    MetaRegressionResult

    Examples
    --------
    >>> from sklearn_acedlnm import meta_regression
    >>> pooled = meta_regression([0.1, 0.3, 0.5], [0.01, 0.01, 0.01])
    >>> pooled.coef.round(2).tolist(), round(pooled.i2), pooled.blup().round(2).tolist()
    ([0.3], 75, [0.15, 0.3, 0.45])
    """
    values, within = _read_estimates(estimates, covariances)
    frame = pd.DataFrame(index=range(len(values))) if moderators is None else as_frame(moderators)
    if len(frame) != len(values):
        raise ValueError(f"moderators has {len(frame)} rows for {len(values)} sites.")
    _check_order(estimates, covariances, moderators)
    coding = Moderators.learn(frame)
    design, size = coding.design(frame), values.shape[1]
    for position, seen in enumerate(~np.isnan(values).T):
        if seen.sum() <= design.shape[1] or np.linalg.matrix_rank(design[seen]) < design.shape[1]:
            raise ValueError(f"Estimate {position} is missing at too many sites. Leave it out.")
    sites = SiteEstimates.of([_read_site(i, values[i], within[i]) for i in range(len(values))])

    with serial_blas():
        gls = reml(sites, design, rank=size).gls
        test = cochran_test(sites, design)

    # In the symbols of `GlsFit`, a BLUP's error has the covariance A_i Psi + A_i C_i A_i'.
    shrinkage = gls.shrinkage()
    blup_covariances = shrinkage @ (gls.between + gls.mean_covariances() @ shrinkage.swapaxes(1, 2))
    to_units = np.kron(coding.to_units(), np.eye(size))
    return MetaRegressionResult(
        coef=to_units @ gls.coef,
        covariance=to_units @ gls.covariance @ to_units.T,
        between=gls.between,
        terms=["intercept", *coding.names],
        q=test.q,
        q_df=test.df,
        pvalue=test.pvalue,
        i2=test.i2,
        _blups=gls.blups().reshape(np.shape(estimates)),
        _blup_covariances=blup_covariances.reshape(np.shape(covariances)),
    )


def _read_estimates(estimates: ArrayLike, covariances: ArrayLike) -> tuple[Array, Array]:
    """Return the two as arrays of shapes (n_sites, k) and (n_sites, k, k)."""
    try:
        values, within = np.asarray(estimates, float), np.asarray(covariances, float)
    except (TypeError, ValueError):
        raise ValueError(
            "estimates and covariances must be numbers, of the same size at every site."
        ) from None
    if values.ndim not in (1, 2) or len(values) < 2 or not values.size:
        raise ValueError(
            f"estimates needs one row for each of at least 2 sites; got shape {values.shape}."
        )
    values = values.reshape(len(values), -1)
    n_sites, size = values.shape
    wanted = (n_sites, size, size)
    are_variances = size == 1 and within.shape in [(n_sites,), (n_sites, 1)]
    if within.shape != wanted and not are_variances:
        raise ValueError(
            f"covariances must have shape {wanted}, one matrix for each site; got {within.shape}."
        )
    return values, within.reshape(wanted)


def _check_order(*inputs: object) -> None:
    """Refuse labelled inputs that list the same sites in different orders."""
    labels = [each.index for each in inputs if isinstance(each, pd.Series | pd.DataFrame)]
    if any(set(a) == set(b) and not a.equals(b) for a in labels for b in labels):
        raise ValueError(
            "The estimates, covariances and moderators list the sites in different orders. Put "
            "them in one order, as with moderators.loc[estimates.index]."
        )


def _read_site(position: int, estimate: Array, covariance: Array) -> tuple[Array, Array, Array]:
    """Check one site, and return it without its missing estimates, for `SiteEstimates.of`."""
    seen = ~np.isnan(estimate)
    estimate, covariance = estimate[seen], covariance[np.ix_(seen, seen)]
    if not (seen.any() and np.isfinite(estimate).all() and np.isfinite(covariance).all()):
        raise ValueError(
            f"The site in row {position} has missing or infinite values. Leave that site out."
        )
    errors = np.sqrt(np.abs(covariance.diagonal())).clip(_LEAST_ERROR)
    correlation = covariance / np.outer(errors, errors)
    if np.abs(correlation - correlation.T).max() > _MOST_ASYMMETRY:
        raise ValueError(f"The covariance of the site in row {position} is not symmetric.")
    if np.linalg.eigvalsh(correlation + correlation.T).min() < _LEAST_EIGENVALUE:
        raise ValueError(
            f"The covariance of the site in row {position} is not positive definite. Estimates "
            "must be unpenalized and free of constraints: choose a smaller basis from "
            "sklearn_acedlnm.bases, or use TwoStageModel."
        )
    return estimate, (covariance + covariance.T) / 2, np.eye(len(seen))[seen]
