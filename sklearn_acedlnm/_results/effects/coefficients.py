"""The coefficients with their labels, and those of the cumulative curve."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from ..._common.aliases import Array, Label
from ..._common.docstrings import shared_docs
from ..._splines import unit_splines
from ..._terms import Linearization
from ..._terms.covariates.strata import InterceptsTerm
from ..fitted import (
    GRID_POINTS,
    EffectResults,
    ExposureChoice,
    Fit,
    ModifierChoice,
    Results,
)
from ..uncertainty import Point

OVERALL_BASIS = 10  # the B-splines that stand for a cumulative curve which has no basis of its own


class Labelled(NamedTuple):
    """The coefficients that a user sees."""

    labels: list[str]
    positions: Array  # among all coefficients
    units: Array  # the factors that take them to the data's own units


def labelled(fit: Fit) -> Labelled:
    """Return the coefficients of all terms, after the intercept unless `Strata` replace it."""
    has_strata = any(isinstance(term, InterceptsTerm) for term in fit.terms)
    entries = [] if has_strata else [("intercept", fit.intercept, 1.0)]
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
    results: EffectResults,
    exposure: ExposureChoice = None,
    *,
    group: Label | None = None,
    modifier: ModifierChoice = None,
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

    def in_basis(point: Point) -> Linearization:
        return regression @ curve(point)

    labels = [f"{effect.exposure.name}.{k + 1}" for k in range(len(regression))]
    estimates = pd.Series(in_basis(effect.point).value, labels, name="coef")
    estimates.attrs["range"] = (float(grid[0]), float(grid[-1]))
    return estimates, _covariance_frame(
        results.fit.forms.covariance(in_basis, results.sampling), labels
    )
