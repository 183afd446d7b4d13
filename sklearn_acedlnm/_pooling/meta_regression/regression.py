"""The second stage alone, for sites that share estimates and not data."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from ..._common.aliases import Array
from ..._common.threads import serial_blas
from ..._results.effects import WaldTestResult
from ..._saving.state import VersionedState, public
from .estimates import SiteEstimates
from .heterogeneity import cochran_test
from .inputs import check_order, read_estimates, read_site, read_site_table, sites_with_estimates
from .levels import NestingLevel, level_dfs, read_levels
from .moderators import Moderators, ModeratorTable
from .nested import NestedGaussian
from .search import nested_reml
from .uncertainty import PooledCoefficients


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
    between : ndarray of shape (k, k) or (n_levels, k, k)
        The covariance of the true values between sites, beyond what the moderators explain. With
        ``levels``, there is one for each level, outermost first.
    terms : list of str
        What each run of k coefficients belongs to.
    q, q_df, pvalue : float, int, float
        Cochran's test of no such variation at any level. It counts only the directions on which
        each site has information.
    i2 : float
        I², the percentage of the variation that is beyond chance.
    _blups, _blup_covariances : ndarray
        Read these through `blup`.
    levels : tuple of str
        The names of the levels, if any were given.
    log_likelihood : float
        The restricted log-likelihood.
    _moderators : object
        How the moderators were coded, for `predict` and `test`.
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
    levels: tuple[str, ...] = ()
    log_likelihood: float = np.nan
    _moderators: Moderators | None = None

    @property
    def se(self) -> Array:
        """The standard errors of ``coef``."""
        return np.sqrt(self.covariance.diagonal())

    @property
    def aic(self) -> float:
        """Akaike's criterion, which counts ``coef`` and the free entries of ``between``.

        It rests on the restricted likelihood, so it compares ``levels`` for the same estimates and
        moderators. To compare moderators, use `test`.
        """
        size = self.between.shape[-1]
        n_between = max(len(self.levels), 1) * size * (size + 1) // 2
        return -2 * self.log_likelihood + 2 * (len(self.coef) + n_between)

    def predict(
        self, moderators: ModeratorTable | None = None, return_covariance: bool = False
    ) -> Array | tuple[Array, Array]:
        """Return the mean of the true values at sites that have these moderators.

        Parameters
        ----------
        moderators : array-like, DataFrame or dict, default=None
            One row for each prediction. Columns without names are taken in the order of the fit.
            Among named ones, a moderator that is not given is at its mean over the sites.
        return_covariance : bool, default=False
            Also return the covariance of each mean, taking ``between`` as known. For the true
            value at a new site, add ``between``, summed over any levels.

        Returns
        -------
        ndarray of shape (n_rows, k), or (n_rows,) if the estimates were one-dimensional
            With ``return_covariance``, also one of shape (n_rows, k, k) or (n_rows,).
        """
        coding, size = self._coding(), self.between.shape[-1]
        standardized = coding.design(coding.rows_to_predict(moderators))
        rows = np.column_stack(
            [standardized[:, 0], standardized[:, 1:] * coding.scale + coding.mean]
        )
        select = np.kron(rows[:, None, :], np.eye(size))  # x' kron I, for each row x
        means = (select @ self.coef).reshape(-1, *self._blups.shape[1:])
        if not return_covariance:
            return means
        covariances = select @ self.covariance @ select.swapaxes(1, 2)
        return means, covariances.reshape(-1, *self._blup_covariances.shape[1:])

    def test(self, name: str) -> WaldTestResult:
        """Test that a moderator changes none of the k estimates, by Wald's chi-squared test.

        Parameters
        ----------
        name : str
            A moderator, all of whose columns are tested together, or one of ``terms``.

        Returns
        -------
        WaldTestResult
            With ``pvalue``, ``statistic`` and ``df``. It takes ``between`` as known.
        """
        owners = [None, *self._coding().owners]  # no moderator owns the intercept
        if name not in owners[1:] and name not in self.terms:
            choices = list(dict.fromkeys([*self.terms[:1], *owners[1:], *self.terms[1:]]))
            raise ValueError(f"{name!r} is not a moderator or a term. Choose one of {choices}.")
        names = owners if name in owners else self.terms
        tested = np.repeat([each == name for each in names], self.between.shape[-1])
        coef, covariance = self.coef[tested], self.covariance[np.ix_(tested, tested)]
        statistic, df = float(coef @ np.linalg.solve(covariance, coef)), len(coef)
        return WaldTestResult(statistic, df, float(stats.chi2.sf(statistic, df)))

    def _coding(self) -> Moderators:
        if self._moderators is None:
            raise ValueError(
                "This result was saved without the coding of its moderators. Call meta_regression "
                "again."
            )
        return self._moderators

    def blup(self, return_covariance: bool = False) -> Array | tuple[Array, Array]:
        """Return each site's best linear unbiased prediction, in the shape of the estimates.

        It includes the effects of all levels. A site that was left out has NaN.

        Parameters
        ----------
        return_covariance : bool, default=False
            Also return the covariance of each prediction's error, taking ``between`` as known.
        """
        blups = self._blups.copy()
        return (blups, self._blup_covariances.copy()) if return_covariance else blups

    def __repr__(self) -> str:
        index = pd.MultiIndex.from_product([self.terms, range(self.between.shape[-1])])
        n_sites = np.isfinite(self._blups.reshape(len(self._blups), -1)[:, 0]).sum()
        nesting = f", with the levels {' / '.join(self.levels)}" if self.levels else ""
        table = pd.DataFrame({"coef": self.coef, "se": self.se}, index=index)
        return (
            f"REML meta-regression of {n_sites} sites{nesting}\n"
            f"{table.to_string(float_format='{:.4g}'.format)}\n"
            f"Q = {self.q:.1f} on {self.q_df} df, p = {self.pvalue:.2g}; I² = {self.i2:.1f}%"
        )


def meta_regression(
    estimates: ArrayLike,
    covariances: ArrayLike,
    moderators: ModeratorTable | None = None,
    levels: ModeratorTable | None = None,
) -> MetaRegressionResult:
    """Pool estimates from several sites by multivariate random-effects meta-regression.

    The covariance between sites is unstructured and estimated by REML, as in R's mixmeta.

    Parameters
    ----------
    estimates : array-like of shape (n_sites, k) or (n_sites,)
        Each site's estimates, such as its ``overall_coefficients()``. They must be unpenalized
        and on the same basis, with the same knots and bounds. NaN is one that a site lacks. A
        site that lacks them all is left out, with a warning.
    covariances : array-like of shape (n_sites, k, k), (n_sites, k (k + 1) / 2) or (n_sites,)
        Their covariances, as matrices or as lower triangles by column (11, 21, 31, 22, 32, 33).
        For one estimate, its variance: the square of the standard error.
    moderators : array-like or DataFrame, default=None
        Characteristics of the sites, one row for each, with no intercept. A column of labels is
        coded against its first level.
    levels : array-like or DataFrame, default=None
        Labels with a row for each row of ``estimates`` and a column for each level, outermost
        first. Each level has its own covariance between units. ``data[["state", "city"]]`` is
        mixmeta's ``~1 | state/city``, and ``data[["city"]]`` suits several rows for each city.
        Rows with all the same labels differ only by chance and by their moderators. By default
        each row is a unit.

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
    # 1. Read the input, without the sites that have no estimates.
    values, within = read_estimates(estimates, covariances)
    characteristics = read_site_table("moderators", moderators, len(values))
    labels = read_site_table("levels", levels, len(values))
    check_order(estimates, covariances, moderators, levels)
    kept = sites_with_estimates(values)
    coding = Moderators.learn(characteristics.iloc[kept])
    design, size = coding.design(characteristics.iloc[kept]), values.shape[1]
    units = None if levels is None else read_levels(labels.iloc[kept], design)
    seen = ~np.isnan(values[kept])
    _check_enough_sites(seen, design, units)
    sites = SiteEstimates.of([read_site(i, values[i], within[i]) for i in kept])

    # 2. Fit, and test that the sites do not differ.
    with serial_blas():
        try:
            fit = nested_reml(sites, design, units or [NestingLevel(kept)])
        except np.linalg.LinAlgError:
            raise ValueError(
                "The sites together say too little of some combination of the estimates to pool "
                "it. Choose a smaller basis, or fewer moderators."
            ) from None
        test = cochran_test(sites, design)
        pooled = PooledCoefficients.of(fit)

    # 3. Give the BLUPs the rows of the input, and the coefficients the moderators' own units.
    blups, blup_covariances = np.full(values.shape, np.nan), np.full(within.shape, np.nan)
    blups[kept] = pooled.blups
    blup_covariances[kept] = [pooled.blup(*each).model_covariance for each in enumerate(design)]
    if size == 1:
        blup_covariances = blup_covariances.reshape(np.shape(covariances))
    to_units = np.kron(coding.to_units(), np.eye(size))
    return MetaRegressionResult(
        coef=to_units @ fit.coef,
        covariance=to_units @ fit.covariance @ to_units.T,
        between=pooled.between if levels is None else fit.departures.by_level,
        terms=["intercept", *coding.names],
        q=test.q,
        q_df=test.df,
        pvalue=test.pvalue,
        i2=test.i2,
        _blups=blups.reshape(np.shape(estimates)),
        _blup_covariances=blup_covariances,
        levels=tuple(labels.columns),
        log_likelihood=_log_likelihood(fit, seen),
        _moderators=coding,
    )


def _check_enough_sites(seen: Array, design: Array, units: list[NestingLevel] | None) -> None:
    """Refuse an estimate that too few sites have to give its mean and its variances."""
    for position, has in enumerate(seen.T):
        enough = has.sum() > design.shape[1] == np.linalg.matrix_rank(design[has])
        if enough and units is not None:
            enough = (
                level_dfs([NestingLevel(each.codes[has]) for each in units], design[has]).min() > 0
            )
        if not enough:
            raise ValueError(f"Estimate {position} is missing at too many sites. Leave it out.")


def _log_likelihood(fit: NestedGaussian, seen: Array) -> float:
    """Return the restricted log-likelihood, with the constant of Harville (1974, Biometrika).

    That is -(deviance + sum of log|S_i| + (n - p k) log(2 pi) - log|X' X|) / 2, for n estimates in
    all. The last term keeps it free of the moderators' units.
    """
    sites, design = fit.departures.estimates, fit.design
    # A site's R_i, in the columns that it has, is the inverse of the Cholesky factor of its S_i.
    log_within = -2 * sum(
        np.log(root[:, has].diagonal()).sum() for root, has in zip(sites.root, seen, strict=True)
    )
    log_design = sum(np.linalg.slogdet(design[has].T @ design[has])[1] for has in seen.T)
    constant = (seen.sum() - len(fit.coef)) * np.log(2 * np.pi)
    return -float(fit.deviance + log_within + constant - log_design) / 2
