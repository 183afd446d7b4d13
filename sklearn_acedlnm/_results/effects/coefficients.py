"""The coefficients with their labels, those of the cumulative curve, and tests on them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse, stats

from ..._docstrings import shared_docs
from ..._splines import unit_splines
from ..._state import public
from ..._terms import Linearization, total
from ..._typing import Array
from ..fitted import GRID_POINTS, Effect, Fit, Results
from ..uncertainty import Format1Posterior

OVERALL_BASIS = 10


def labelled(fit: Fit) -> tuple[list[str], Array, Array]:
    """Return each coefficient's label, position, and factor to the data's units."""
    own = [] if fit.strata else [("intercept", fit.intercept, 1.0)]
    entries = own + [entry for term in fit.terms for entry in term.coefficients()]
    labels, index, units = zip(*entries, strict=True) if entries else ((), (), ())
    return list(labels), np.array(index, int), np.array(units)


def coef(results: Results) -> pd.Series:
    labels, index, units = labelled(results.fit)
    return pd.Series(units * results.fit.coef[index], labels, name="coef")


def covariance(results: Results) -> pd.DataFrame:
    labels, index, units = labelled(results.fit)
    order = np.argsort(index)
    # With many levels, products with a dense diagonal would take most of the time.
    jacobian: Any = sparse.csc_array(
        (units[order], order, np.arange(len(order) + 1)), 2 * order.shape
    )
    if isinstance(results.fit.posterior, Format1Posterior):
        jacobian = jacobian.toarray()
    linear = Linearization(units * results.fit.coef[index], jacobian, index[order])
    matrix = results.fit.posterior.covariance(linear, results.sampling)
    return pd.DataFrame((matrix + matrix.T) / 2, labels, labels)


@shared_docs
def overall_coefficients(
    results: Results, exposure: Any = None, *, group: Any = None, modifier: float | None = None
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
    seen, (low, high) = effect.exposure.quantiles, effect.sustained_range()
    grid = np.union1d(seen, np.linspace(seen[0], seen[-1], 4 * GRID_POINTS))
    basis = effect.terms[0].form.curve_matrix(grid) if len(effect.terms) == 1 else None
    if basis is None:
        grid = np.linspace(low, high, GRID_POINTS)
        basis = unit_splines(OVERALL_BASIS)(np.linspace(0, 1, GRID_POINTS))[:, 1:]
    curve = effect.sustained(grid, None, check=False)(effect.coef)
    linear = linalg.pinv(basis - basis.mean(axis=0)) @ curve
    labels = [f"{effect.exposure.name}.{k + 1}" for k in range(len(linear))]
    estimates = pd.Series(linear.value, labels, name="coef")
    estimates.attrs["range"] = (float(grid[0]), float(grid[-1]))
    matrix = results.fit.posterior.covariance(linear, results.sampling)
    return estimates, pd.DataFrame((matrix + matrix.T) / 2, labels, labels)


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
def modification_test(results: Results, exposure: Any = None) -> WaldTestResult:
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


def wald(results: Results, terms: list[Any]) -> tuple[float, int]:
    """Return the statistic of `modification_test`, and its degrees of freedom."""
    fit, slope = results.fit, terms[0].modifier.slope
    n_levels = max(term.n_levels for term in terms)
    parts = []
    for level in range(n_levels):
        centre, above = (
            Effect(terms, level, slope.mean + k * slope.scale, fit.coef) for k in (0, 1)
        )
        grid = np.clip(centre.quantiles, *centre.sustained_range())
        first, second = (e.sustained(grid, None, False)(fit.coef) for e in (above, centre))
        parts.append((level * len(grid) + np.arange(len(grid)), total([first, second * -1.0])))
    curves = Linearization.gather(parts, n_levels * len(grid)).merged()

    blocks = {block.label: block for block in fit.report.blocks}
    own = [blocks[t.modifier_labels(k)[-1]] for t in terms for k in range(t.n_levels)]
    model = fit.posterior.covariance(curves, results.sampling._replace(robust=False))
    values, vectors = linalg.eigh(model)
    rank = int((values > 1e-10 * values[-1]).sum())
    if any(block.can_grow for block in own):
        rank = min(rank, max(int(np.ceil(sum(block.edf for block in own) - 0.05)), 1))
    reduced = vectors[:, -rank:].T @ curves
    variance = fit.posterior.covariance(reduced, results.sampling)
    return float(reduced.value @ np.linalg.solve(variance, reduced.value)), rank
