"""The coefficients with their labels, those of the cumulative curve, and tests on them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse, stats

from ..._docstrings import shared_docs
from ..._splines import unit_splines
from ..._state import public
from ..._terms import ExposureTerm, Linearization, total
from ..._typing import Array, Label, Time
from ..fitted import (
    GRID_POINTS,
    Effect,
    ExposureChoice,
    Fit,
    Results,
    concatenated,
)

OVERALL_BASIS = 10  # the B-splines that stand for a cumulative curve which has no basis of its own
_RANK_FLOOR = 1e-10  # an eigenvalue of a covariance under this share of the largest is rounding
_EDF_SLACK = 0.05  # an edf that passes a whole number by less than this is not rounded up


class Labelled(NamedTuple):
    """The coefficients that a user sees."""

    labels: list[str]
    positions: Array  # among all coefficients
    units: Array  # the factors that take them to the data's own units


def labelled(fit: Fit) -> Labelled:
    """Return the coefficients of all terms, after the intercept unless `Strata` replace it."""
    entries = [] if fit.strata else [("intercept", fit.intercept, 1.0)]
    for term in fit.terms:
        entries += term.coefficients()
    return Labelled(
        labels=[label for label, _, _ in entries],
        positions=np.array([position for _, position, _ in entries], int),
        units=np.array([unit for _, _, unit in entries]),
    )


def coef(results: Results) -> pd.Series:
    """Return the estimators' ``coef_``."""
    labels, index, units = labelled(results.fit)
    return pd.Series(units * results.fit.coef[index], labels, name="coef")


def covariance(results: Results) -> pd.DataFrame:
    """Return the estimators' ``covariance_``."""
    labels, index, units = labelled(results.fit)
    order, size = np.argsort(index), len(index)
    # The Jacobian has one entry in each column. With many levels, products with a dense one would
    # take most of the time.
    jacobian = sparse.csc_array((units[order], order, np.arange(size + 1)), shape=(size, size))
    linear = Linearization(units * results.fit.coef[index], jacobian, index[order])
    return _covariance_frame(results.fit.posterior.covariance(linear, results.sampling), labels)


def _covariance_frame(matrix: Array, labels: list[str]) -> pd.DataFrame:
    return pd.DataFrame((matrix + matrix.T) / 2, labels, labels)


@shared_docs
def overall_coefficients(
    results: Results,
    exposure: ExposureChoice = None,
    *,
    group: Label | None = None,
    modifier: Time | None = None,
) -> tuple[pd.Series, pd.DataFrame]:
    """Return the coefficients of the cumulative curve and their covariance, ready for pooling.

    That curve is the effect of a sustained exposure, summed over lags. The coefficients are those
    of the term's basis along exposure, without an intercept; a `DistributedLag` has one slope.
    For an `Ace` or a sum of terms, the curve is fitted by ten cubic B-splines on even knots over
    ``attrs["range"]``, of which the first is left out.

    Parameters
    ----------
    {exposure}
    group : label, default=None
        In a model with ``by``, which level; it must be given.
    {modifier}

    Returns
    -------
    coefficients : Series
        The coefficients.
    covariance : DataFrame
        Their covariance.
    """
    effect = results.effect(results.terms_of(exposure), group, modifier)

    # 1. Take the term's own basis, on a grid that is fine both in the tails and where the data are
    #    dense. Without one, take B-splines over what can be sustained.
    seen = effect.exposure.quantiles
    grid = np.union1d(seen, np.linspace(seen[0], seen[-1], 4 * GRID_POINTS))
    basis = effect.terms[0].form.curve_matrix(grid) if len(effect.terms) == 1 else None
    if basis is None:
        grid = np.linspace(*effect.sustained_range(), GRID_POINTS)
        basis = unit_splines(OVERALL_BASIS)(np.linspace(0, 1, GRID_POINTS))[:, 1:]

    # 2. Regress the centred curve on the centred basis. In a term's own basis that is exact.
    curve = effect.sustained(grid, None, check=False)
    regression = linalg.pinv(basis - basis.mean(axis=0))

    def in_basis(coef: Array) -> Linearization:
        return regression @ curve(coef)

    labels = [f"{effect.exposure.name}.{k + 1}" for k in range(len(regression))]
    estimates = pd.Series(in_basis(effect.coef).value, labels, name="coef")
    estimates.attrs["range"] = (float(grid[0]), float(grid[-1]))
    return estimates, _covariance_frame(
        results.posterior.covariance_of(in_basis, results.sampling), labels
    )


@public
@dataclass(frozen=True)
class WaldTestResult:
    """What ``modification_test`` returns.

    Attributes
    ----------
    statistic : float
        Wald's chi-squared.
    df : int
        Its degrees of freedom.
    pvalue : float
        The chance of so large a statistic with no modification.
    """

    statistic: float
    df: int
    pvalue: float


@shared_docs
def modification_test(results: Results, exposure: ExposureChoice = None) -> WaldTestResult:
    """Test that the cumulative curve does not change along a lag term's ``modifier``.

    It is a Wald test of the curve's slope along the modifier, at the exposure's quantiles. For a
    penalized term, it keeps only as many directions as the fit left free.

    Parameters
    ----------
    {exposure}

    Returns
    -------
    WaldTestResult
        With ``pvalue``, ``statistic`` and ``df``.

    References
    ----------
    Wood (2013). On p-values for smooth components of an extended generalized additive model.
    Biometrika.
    """
    terms = [term for term in results.terms_of(exposure) if term.modifier is not None]
    if not terms:
        raise ValueError("This exposure has no modifier. Fit its lag term with modifier=.")
    statistic, df = wald(results, terms)
    return WaldTestResult(statistic, df, float(stats.chi2.sf(statistic, df)))


def wald(results: Results, terms: list[ExposureTerm]) -> tuple[float, int]:
    """Return the statistic of `modification_test`, and its degrees of freedom.

    It is d' V⁻¹ d for the change d in the cumulative curve, reduced to as many leading eigenvectors
    of its covariance V as it has degrees of freedom (after Wood 2013).
    """
    fit, modifier = results.fit, terms[0].modifier
    assert modifier is not None

    # 1. At each level, take the change in the centred curve as the modifier rises from its mean.
    changes = []
    for level in range(max(term.n_levels for term in terms)):
        at_mean = Effect(terms, level, modifier.slope.mean, fit.coef)
        above = Effect(terms, level, modifier.slope.mean + modifier.slope.scale, fit.coef)
        grid = np.clip(at_mean.quantiles, *at_mean.sustained_range())
        before = at_mean.sustained(grid, None, check=False)(fit.coef)
        after = above.sustained(grid, None, check=False)(fit.coef)
        changes.append(total([after, before * -1.0]))
    change = concatenated(changes).merged()

    # 2. The degrees of freedom are the rank of the model's covariance, and for penalized terms at
    #    most their edf, rounded up.
    model = fit.posterior.covariance(change, results.sampling._replace(robust=False))
    values, vectors = linalg.eigh(model)
    df = int((values > _RANK_FLOOR * values[-1]).sum())
    blocks = {block.label: block for block in fit.report.blocks}
    slopes = [blocks[t.modifier_labels(k)[-1]] for t in terms for k in range(t.n_levels)]
    if any(block.can_grow for block in slopes):
        edf = sum(block.edf for block in slopes)
        df = min(df, max(int(np.ceil(edf - _EDF_SLACK)), 1))

    # 3. Test in those directions, with the covariance that the user chose.
    reduced = vectors[:, -df:].T @ change
    variance = fit.posterior.covariance(reduced, results.sampling)
    return float(reduced.value @ np.linalg.solve(variance, reduced.value)), df
