"""Tests that an effect is the same along a modifier, or at each level of ``by``.

A change g in the effect f has as many coefficients as f, and a test of them all has little power.
So the *strength* is tested first: whether g is a multiple of f, on one degree of freedom (after
Tukey 1949). Beside it, the *shape* is tested: whether anything else changes, along exposure or
along lag, as when a window moves. Both are score tests at no change, so it does not matter how far
the fit has shrunk g.

They need no rows. With V the posterior covariance of the coefficients b, and S their penalty, the
data's information is V⁻¹ - S, and their score at zero is V⁻¹ b.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, stats

from ..._common.aliases import Array, Column
from ..._common.docstrings import shared_docs
from ..._common.linalg import inverse_root
from ..._frame.table import listing
from ..._saving.state import public
from ..._terms import FEWEST_BENDS, ExposureTerm, Linearization
from ..fitted import Effect, ExposureChoice, Results, concatenated
from ..uncertainty import at_least
from .curves import asked_mixture

# The share of the significance level that goes to the strength. The rest goes to the shape, so the
# test as a whole keeps its level (a weighted Bonferroni test).
STRENGTH_SHARE = 0.8
_RANK_FLOOR = 1e-10  # an eigenvalue of a covariance under this share of the largest is rounding
_EDF_SLACK = 0.05  # an edf that passes a whole number by less than this is not rounded up
_MOST_COMPARED = 2000  # coefficients of all levels, whose covariance is inverted as one matrix


@public
@dataclass(frozen=True)
class WaldTestResult:
    """What ``modification_test`` returns.

    Attributes
    ----------
    statistic : float
        The chi-squared: along a modifier that of the strength, and between levels that of the
        cumulative curves.
    df : int
        Its degrees of freedom.
    pvalue : float
        That of no modification. Along a modifier it is not that of ``statistic``, but combines the
        next two, as min(strength_pvalue / 0.8, shape_pvalue / 0.2, 1).
    strength_pvalue : float or None
        That of the whole effect growing or shrinking. None where it is not tested.
    shape_pvalue : float or None
        That of any other change, along exposure or along lag, such as a window that moves. None
        where it is not tested, as when the effect is a single slope.
    """

    statistic: float
    df: int
    pvalue: float
    strength_pvalue: float | None = None
    shape_pvalue: float | None = None

    def __repr__(self) -> str:
        test = f"statistic={self.statistic:.4g}, df={self.df}"
        strength, shape = self.strength_pvalue, self.shape_pvalue
        if strength is not None and shape is not None and self.pvalue == _combined(strength, shape):
            return (
                f"WaldTestResult(pvalue={self.pvalue:.3g}, which combines "
                f"strength_pvalue={strength:.3g} ({test}) and shape_pvalue={shape:.3g})"
            )
        pvalues = {"pvalue": self.pvalue, "strength_pvalue": strength, "shape_pvalue": shape}
        shown = [f"{name}={value:.3g}" for name, value in pvalues.items() if value is not None]
        return f"WaldTestResult({test}, {', '.join(shown)})"


def _combined(of_strength: float, of_shape: float) -> float:
    """Return the p-value of the weighted Bonferroni test."""
    return min(of_strength / STRENGTH_SHARE, of_shape / (1 - STRENGTH_SHARE), 1.0)


@shared_docs
def modification_test(
    results: Results, exposure: ExposureChoice = None, *, across: Column | None = None
) -> WaldTestResult:
    """Test that an effect is the same along its ``modifier``, or at each level of ``by``.

    Along a modifier, it tests whether the effect changes in strength, and whether it changes in
    shape, along exposure or lag. ``pvalue`` combines the two, and gives the first four fifths of
    the significance level. ``statistic`` and ``df`` are those of the strength alone.

    Between levels, ``pvalue`` is that of a Wald test of the cumulative curves, over the exposures
    that all levels have. That cannot see a window that moves, so look at ``shape_pvalue`` too.

    Parameters
    ----------
    {exposure}
    across : column name, default=None
        The modifier or ``by`` to test. None takes all modifiers together if there are any, and else
        ``by``. Levels are compared at the modifiers' means.

    Returns
    -------
    WaldTestResult
        With ``pvalue``, and ``strength_pvalue`` and ``shape_pvalue`` beside it.

    References
    ----------
    Tukey (1949). One degree of freedom for non-additivity. Biometrics. Lin (1997). Variance
    component testing in generalised linear models with random effects. Biometrika. Wood (2013). On
    p-values for smooth components of an extended generalized additive model. Biometrika.
    """
    mixture = asked_mixture(results, exposure)
    terms = results.terms_of(exposure) if mixture is None else [mixture]
    modifiers = next((term.modifiers for term in terms if term.modifiers), [])
    groupings = [term.by for term in terms if term.by is not None][:1]
    if not modifiers and not groupings:
        raise ValueError(
            "This exposure has no modifier and no groups. Fit its lag term with modifier= or by=."
        )
    name = ", ".join(map(str, across)) if isinstance(across, list | tuple) else str(across)
    if names := [each.name for each in modifiers if across is None or each.name == name]:
        return _along_modifiers(results, [term for term in terms if term.modifiers], names)
    if groupings and (across is None or groupings[0].name == name):
        return _between_levels(results, [term for term in terms if term.by is not None])
    known = listing([each.name for each in modifiers] + [each.name for each in groupings])
    raise ValueError(f"across must be the term's modifier or by: {known}; got {across!r}.")


class _Evidence(NamedTuple):
    """What the data say of some coefficients, with all others integrated out."""

    score: Array  # at zero
    information: Array
    robust: Array | None  # the sandwich's estimate of the score's covariance
    penalty: Array  # the diagonal of S

    @classmethod
    def of(cls, results: Results, index: Array) -> "_Evidence":
        posterior = results.fit.laplace
        penalty = np.zeros(len(posterior.coef))
        for block, own in posterior.precisions:
            penalty[block] += own
        order = np.argsort(np.argsort(index))  # covariances are given in the order of the model
        asked, back = np.sort(index), np.ix_(order, order)
        precision, prior = _inverse(posterior.model.of(asked)[back]), np.diag(penalty[index])
        robust = None
        if results.sampling.robust:
            robust = precision @ posterior._sandwich(asked)[back] @ precision - prior
        return cls(precision @ posterior.coef[index], precision - prior, robust, penalty[index])

    def mapped(self, matrix: Array) -> "_Evidence":
        """Return the evidence on c, where the coefficients are ``matrix @ c``."""
        robust = None if self.robust is None else matrix.T @ self.robust @ matrix
        information = matrix.T @ self.information @ matrix
        return _Evidence(matrix.T @ self.score, information, robust, self.penalty @ matrix**2)


def _inverse(matrix: Array) -> Array:
    """Invert a covariance or a precision that is badly scaled, and may be singular."""
    root = inverse_root(matrix, 1e-14, np.abs(matrix.diagonal()), relative=False)
    return root @ root.T


def _strength_and_shape(evidence: _Evidence, n_main: int, copies: list[Array]) -> WaldTestResult:
    """Test the coefficients after the first ``n_main``, which are those of the effects f.

    They come in runs, each a change g in the f at the positions that ``copies`` gives.
    """
    # 1. Fit f with no change, and take from the changes what f can stand in for. The prior of f
    #    counts as information on it.
    main, n_changes = slice(n_main), len(evidence.score) - n_main
    prior = np.diag(np.append(evidence.penalty[main], np.zeros(n_changes)))
    evidence = evidence._replace(
        information=evidence.information + prior,
        robust=None if evidence.robust is None else evidence.robust + prior,
    )
    covariance = _inverse(evidence.information[main, main])
    effect = covariance @ evidence.score[main]
    regression = covariance @ evidence.information[main, n_main:]
    changes = evidence.mapped(np.vstack([-regression, np.eye(n_changes)]))

    # 2. The penalty has shrunk f, and g would take up what is left wherever the modifier goes with
    #    the exposure, as ozone does with heat. Fitting the residuals again (Tukey's twicing) tells
    #    how much of the score that is.
    shrinkage = regression.T @ (evidence.penalty[main] * effect)
    changes = changes._replace(score=changes.score - shrinkage)

    # 3. The strength: each g is a multiple of its f.
    multiples = linalg.block_diag(*(effect[own][:, None] for own in copies))
    information = multiples.T @ changes.information @ multiples
    root = inverse_root(information, _RANK_FLOOR, information.diagonal(), relative=False)
    multiples, df = multiples @ root, root.shape[1]
    strength = changes.mapped(multiples)
    variance = np.eye(df) if strength.robust is None else at_least(np.eye(df), strength.robust)
    statistic = float(strength.score @ np.linalg.solve(variance, strength.score))
    of_strength = float(stats.chi2.sf(statistic, df))
    if n_changes == len(copies):
        return WaldTestResult(statistic, df, of_strength, of_strength)

    # 4. The shape: what else g would gain, were it as smooth as f (Lin 1997).
    smoothness = np.diag(evidence.penalty[np.concatenate(copies)])
    weights = _inverse(changes.information + smoothness)
    rest = changes.mapped(np.eye(n_changes) - multiples @ multiples.T @ changes.information)
    gain = float(rest.score @ weights @ rest.score)
    variances = [each for each in (rest.information, rest.robust) if each is not None]
    of_shape = max(_quadratic_form_pvalue(gain, weights @ each) for each in variances)
    return WaldTestResult(statistic, df, _combined(of_strength, of_shape), of_strength, of_shape)


def _quadratic_form_pvalue(value: float, matrix: Array) -> float:
    """Return the upper tail of Σ ρ χ²₁ over the eigenvalues ρ of a matrix.

    It takes the chi-squared distribution with the same three moments (Pearson 1959).
    """
    square = matrix @ matrix
    first, second, third = matrix.trace(), square.trace(), np.vdot(square, matrix.T)
    if not min(second, third) > 0:
        return 1.0
    df = second**3 / third**2
    return float(stats.chi2.sf(df + (value - first) * np.sqrt(df / second), df))


def _along_modifiers(
    results: Results, terms: list[ExposureTerm], names: list[str]
) -> WaldTestResult:
    """Test each term's and level's change along these modifiers."""
    mains: list[Array] = []
    changes, copies = [], []
    for term in terms:
        for level in range(term.n_levels):
            own = term.index(term.main_labels(level)[-1:])
            positions = sum(map(len, mains)) + np.arange(len(own))
            mains.append(own)
            for modifier in (each for each in term.modifiers if each.name in names):
                # Later bends would add degrees of freedom, and hardly any signal.
                most = 1 + FEWEST_BENDS if modifier.has_bends else None
                for index in term.copies(modifier, level)[:most]:
                    changes.append(index[-len(own) :])
                    copies.append(positions)
    evidence = _Evidence.of(results, np.concatenate(mains + changes))
    return _strength_and_shape(evidence, sum(map(len, mains)), copies)


def _compare_levels(results: Results, terms: list[ExposureTerm]) -> WaldTestResult | None:
    """Return `_strength_and_shape` of the levels' departures from their mean, if they have one."""
    n_levels = terms[0].n_levels
    runs = [term.index(term.main_labels(k)[-1:]) for k in range(n_levels) for term in terms]
    index = np.concatenate(runs)
    own_weights = any(not term.form.is_linear() and not term.form.shared_blocks() for term in terms)
    if own_weights or len(index) > _MOST_COMPARED:  # with their own w, the f have different axes
        return None
    size = len(index) // n_levels
    to_levels = np.kron(linalg.helmert(n_levels, full=True).T, np.eye(size))
    evidence = _Evidence.of(results, index).mapped(to_levels)
    return _strength_and_shape(evidence, size, [np.arange(size)] * (n_levels - 1))


def _between_levels(results: Results, terms: list[ExposureTerm]) -> WaldTestResult:
    """Test how the levels' centred curves differ from their mean, which no order of them alters."""
    by, n_levels = terms[0].by, terms[0].n_levels
    assert by is not None
    if n_levels < 2:
        raise ValueError(f"{by.name!r} has one level, so there is nothing to compare.")

    # 1. Take each curve where all levels have data.
    effects = [Effect(terms, level, {}, results.fit.coef) for level in range(n_levels)]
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
    test = wald_test(results, differences, labels, share=(n_levels - 1) / n_levels)
    if (beside := _compare_levels(results, terms)) is None:
        return test
    return replace(test, strength_pvalue=beside.strength_pvalue, shape_pvalue=beside.shape_pvalue)


def _curve(effect: Effect, grid: Array) -> Linearization:
    return effect.sustained(grid, None, check=False)(effect.point)


def _edf(results: Results, labels: list[str]) -> float:
    """Return the effective degrees of freedom of some blocks; infinite if none is penalized."""
    blocks = [block for block in results.fit.report.blocks if block.label in labels]
    if not any(block.can_grow for block in blocks):
        return np.inf
    return sum(block.edf for block in blocks)


def wald_test(
    results: Results, change: Linearization, labels: list[str], share: float = 1.0
) -> WaldTestResult:
    """Test that ``change`` is zero, on a share of some blocks' edf (after Wood 2013)."""
    edf = share * _edf(results, labels)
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
