"""Wald tests that the cumulative curve is the same along a modifier, or at each level of ``by``.

The statistic is d' V⁻¹ d for the change d in the centred curve, reduced to as many leading
eigenvectors of its covariance V as it has degrees of freedom (after Wood 2013).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, stats

from ..._docstrings import shared_docs
from ..._frame.table import listing
from ..._state import public
from ..._terms import ExposureTerm, Linearization, total
from ..._typing import Array, Column
from ..fitted import Effect, ExposureChoice, Results, concatenated

_RANK_FLOOR = 1e-10  # an eigenvalue of a covariance under this share of the largest is rounding
_EDF_SLACK = 0.05  # an edf that passes a whole number by less than this is not rounded up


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
def modification_test(
    results: Results, exposure: ExposureChoice = None, *, across: Column | None = None
) -> WaldTestResult:
    """Test that the cumulative curve is the same along ``modifier``, or at each level of ``by``.

    It is a Wald test at the exposure's quantiles: of the curve's slope along the modifier, or of
    the differences between the levels' curves over the exposures that all of them have. For a
    penalized term, it keeps only as many directions as the fit left free.

    Parameters
    ----------
    {exposure}
    across : column name, default=None
        Which of the two to test, by its column. None takes the modifier if there is one, and else
        ``by``. Levels are compared at the modifier's mean.

    Returns
    -------
    WaldTestResult
        With ``pvalue``, ``statistic`` and ``df``.

    References
    ----------
    Wood (2013). On p-values for smooth components of an extended generalized additive model.
    Biometrika.
    """
    terms = results.terms_of(exposure)
    modifiers = [term.modifier.variable for term in terms if term.modifier is not None]
    groupings = [term.by for term in terms if term.by is not None]
    if not modifiers and not groupings:
        raise ValueError(
            "This exposure has no modifier and no groups. Fit its lag term with modifier= or by=."
        )
    columns = [str(each) for each in across] if isinstance(across, list | tuple) else [str(across)]
    if modifiers and (across is None or columns in (modifiers[0].columns, [modifiers[0].name])):
        return _along_modifier(results, [term for term in terms if term.modifier is not None])
    if groupings and (across is None or columns in (groupings[0].columns, [groupings[0].name])):
        return _between_levels(results, [term for term in terms if term.by is not None])
    known = listing([each.name for each in [*modifiers[:1], *groupings[:1]]])
    raise ValueError(f"across must be the term's modifier or by: {known}; got {across!r}.")


def _along_modifier(results: Results, terms: list[ExposureTerm]) -> WaldTestResult:
    """Test each level's change in the centred curve, as the modifier rises from its mean."""
    fit, modifier = results.fit, terms[0].modifier
    assert modifier is not None
    changes = []
    for level in range(max(term.n_levels for term in terms)):
        at_mean = Effect(terms, level, modifier.slope.mean, fit.coef)
        above = replace(at_mean, modifier=modifier.slope.mean + modifier.slope.scale)
        grid = np.clip(at_mean.quantiles, *at_mean.sustained_range())
        changes.append(total([_curve(above, grid), _curve(at_mean, grid) * -1.0]))
    slopes = [term.modifier_labels(k)[-1] for term in terms for k in range(term.n_levels)]
    return _wald(results, concatenated(changes), _edf(results, slopes))


def _between_levels(results: Results, terms: list[ExposureTerm]) -> WaldTestResult:
    """Test how the levels' centred curves differ from their mean, which no order of them alters."""
    by, n_levels = terms[0].by, terms[0].n_levels
    assert by is not None
    if n_levels < 2:
        raise ValueError(f"{by.name!r} has one level, so there is nothing to compare.")

    # 1. Take each curve where all levels have data.
    effects = [Effect(terms, level, None, results.fit.coef) for level in range(n_levels)]
    lows, highs = np.transpose([effect.sustained_range() for effect in effects])
    if not lows.max() < highs.min():
        raise ValueError(
            f"The levels of {by.name!r} share no range of {effects[0].exposure.name!r} over which "
            "to compare their curves. Compare two that do with group_contrast."
        )
    grid = np.clip(effects[0].exposure.quantiles, lows.max(), highs.min())
    curves = [_curve(effect, grid).merged() for effect in effects]

    # 2. The curves move in far fewer shapes than the grid has points. Keep to those.
    shapes = linalg.orth(np.hstack([curve.jacobian for curve in curves]), _RANK_FLOOR)
    stacked = concatenated([shapes.T @ curve for curve in curves])

    # 3. Helmert's contrasts are an orthonormal basis for the differences from the mean. Of the
    #    levels' degrees of freedom, one level's share goes to that mean.
    differences = np.kron(linalg.helmert(n_levels), np.eye(shapes.shape[1])) @ stacked
    labels = [term.main_labels(k)[-1] for term in terms for k in range(n_levels)]
    return _wald(results, differences, _edf(results, labels) * (n_levels - 1) / n_levels)


def _curve(effect: Effect, grid: Array) -> Linearization:
    return effect.sustained(grid, None, check=False)(effect.coef)


def _edf(results: Results, labels: list[str]) -> float:
    """Return the effective degrees of freedom of some blocks; infinite if none is penalized."""
    blocks = [block for block in results.fit.report.blocks if block.label in labels]
    if not any(block.can_grow for block in blocks):
        return np.inf
    return sum(block.edf for block in blocks)


def _wald(results: Results, change: Linearization, edf: float) -> WaldTestResult:
    """Test that ``change`` is zero."""
    posterior, change = results.fit.posterior, change.merged()

    # 1. The degrees of freedom are the rank of the model's covariance, and at most the edf,
    #    rounded up.
    model = posterior.covariance(change, results.sampling._replace(robust=False))
    values, vectors = linalg.eigh(model)
    rank = (values > _RANK_FLOOR * values[-1]).sum()
    df = int(min(rank, max(np.ceil(edf - _EDF_SLACK), 1)))

    # 2. Test in those directions, with the covariance that the user chose.
    reduced = vectors[:, -df:].T @ change
    variance = posterior.covariance(reduced, results.sampling)
    statistic = float(reduced.value @ np.linalg.solve(variance, reduced.value))
    return WaldTestResult(statistic, df, float(stats.chi2.sf(statistic, df)))
