"""Whether a penalized basis is too small: whether a finer one finds something that matters.

For each term that uses much of its basis:

1. Fit the working residuals by the term's basis and by a finer one, both by weighted least
   squares. The difference of the two fits is what the finer basis adds.
2. Test that one column with a score test. It lies among the added functions, so its statistic is
   at most the chi-squared one for them all, and is referred to their degrees of freedom. It costs
   one column however many they are.
3. If it is significant, work out how far it would change the term and the exposures' effects.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import linalg

from ..._common.aliases import Array
from ..._common.linalg import TINY, inverse_root
from ..._frame.exposure import Numbers
from ..._frame.table import MAX_BASIS, MAX_LAG_BASIS
from ..._splines import cubic_rows, evaluate_curves, unit_splines
from ..._terms import (
    MAX_MARGIN,
    AceForm,
    AdaptiveSurface,
    AverageForm,
    BasisTerm,
    CovariateTerm,
    CrossBasis,
    CrossBasisForm,
    ExposureTerm,
    LinearLagForm,
    Sample,
    SplineBasis,
    Tensor,
    TensorBasis,
    Term,
)
from ..fitted import Check
from ..uncertainty import TRIVIAL_CHANGE
from .advice_text import p_equals
from .checked_fit import SAMPLED_LEVELS, CheckedFit, chi_square_pvalue
from .row_times import is_trend

NAME = "basis size"

# The share of its degrees of freedom that a basis must use, for a finer one to be tried.
CURVE_USED = 0.2  # a curve is cheap to test, so nearly any bend will do
WEIGHTS_USED = 0.5  # lag weights and surfaces need dense fits, which are costly
SURFACE_USED = 0.75
TREND_USED = 0.85  # a finer trend also fits autocorrelation, which has another remedy

# The most rows of a level that the finer basis is fitted to. A banded fit can afford more.
_DENSE_ROWS, _BANDED_ROWS = 4000, 50_000
# How many times as large the finer basis is. A surface grows along both margins: 1.5² is about 2.
_CURVE_GROWTH, _MARGIN_GROWTH = 2, 1.5
# The full test costs a pass over the rows, and is spared if a rough one has a p-value above this.
_PROMISING_PVALUE = 0.1
# The share of a Gram matrix's diagonal that counts as nothing, as where a function has no rows.
_NEGLIGIBLE_GRAM = 1e-9
# The cubic B-splines that are not zero at a point. On n intervals there are n + 3 in all.
_CUBIC_ORDER = 4

_TermT = TypeVar("_TermT", bound=Term)


class Refinement(NamedTuple):
    """What a finer basis adds at some rows.

    Attributes
    ----------
    addition : ndarray of shape (n_rows,)
        The finer fit to the working residuals, less the coarser one.
    df : int
        The number of functions that it adds.
    effect : ndarray of shape (n_rows,)
        The term as it was fitted.
    """

    addition: Array
    df: int
    effect: Array


class GrowableBasis(NamedTuple):
    """A basis that a setting of its term could enlarge."""

    term: BasisTerm
    block: int  # which of a level's blocks it is
    refine: Callable[[int, Array], Refinement]  # of a level, and the positions of its rows
    least_used: float  # the share of its degrees of freedom from which it is tested
    n_rows: int  # the most rows of a level to test it on
    remedy: str


class _BasisTest(NamedTuple):
    """A p-value, and if it is significant, the relative changes that a finer basis would make."""

    pvalue: float
    effect_change: float = np.nan
    term_change: float = np.nan


class _ResidualFit(NamedTuple):
    """A least squares fit to the working residuals, and the number of functions that it used."""

    fitted: Array
    rank: int


def run(checked: CheckedFit, level: float) -> Iterator[Check]:
    """Yield a check for each basis that could grow. They share ``level`` equally."""
    bases = list(_growable_bases(checked))
    reports = {block.label: block for block in checked.fit.report.blocks}
    for basis in bases:
        term = basis.term
        blocks = [reports[term.labels(code)[basis.block]] for code in range(term.n_levels)]
        # With ``by``, test the levels that use most of their basis.
        used = np.array([block.edf / max(block.max_df, 1) for block in blocks])
        fullest = np.argsort(-used, kind="stable")[:SAMPLED_LEVELS]
        fullest = fullest[used[fullest] > basis.least_used]
        test = _test(checked, basis, fullest, level / len(bases))
        yield Check(
            NAME,
            passed=not (test.effect_change > TRIVIAL_CHANGE or test.term_change > TRIVIAL_CHANGE),
            pvalue=test.pvalue,
            statistics={"change": test.effect_change, "own": test.term_change},
            words={"term": blocks[0].label.removesuffix(term._suffix(0)), "remedy": basis.remedy},
        )


def _test(checked: CheckedFit, basis: GrowableBasis, tested: Array, level: float) -> _BasisTest:
    """Test a finer basis in the ``tested`` levels of ``by`` together."""
    if not len(tested):
        return _BasisTest(np.nan)

    # 1. What the finer basis adds, and the term's own sum of squares to compare that with.
    codes = basis.term.codes(checked.rows)
    chosen = checked.sample(basis.n_rows * basis.term.n_levels // len(tested))
    addition, df, term_squares = np.zeros(len(codes)), 0, 0.0
    for code in tested.tolist():
        rows = chosen[codes[chosen] == code]
        if len(rows) > 1:
            finer, weight = basis.refine(code, rows), checked.weight[rows]
            addition[rows] = finer.addition
            df += finer.df
            term_squares += weight @ (finer.effect - weight @ finer.effect / weight.sum()) ** 2

    # 2a. A rough test, which takes nothing out for the other terms. That matters little unless
    #     there is a process, so beside one, half of the statistic's null mean is enough to go on.
    statistic = float(checked.score @ addition) / checked.dispersion
    pvalue = chi_square_pvalue(statistic, df)
    masked = df > 0 and checked.fit.process is not None and statistic > df / 2
    if not (pvalue < _PROMISING_PVALUE or masked):
        return _BasisTest(pvalue)

    # 2b. The score test. Its variance is at least the empirical one, lest a few outliers count.
    extension = checked.extend(addition[:, None])
    influence = extension.residualized @ extension.rotation
    empirical_variance = checked.sandwich(influence, bandwidth=1).sum()
    statistic = extension.statistic / max(checked.dispersion, empirical_variance)
    pvalue = chi_square_pvalue(statistic, df)
    if not pvalue < level:
        return _BasisTest(pvalue)

    # 3. Noise alone gives a statistic of df, so only the rest of the addition is signal.
    addition = extension.columns @ extension.coef
    signal = 1 - df / statistic
    term_change = np.sqrt(signal * (checked.weight @ addition**2) / (term_squares + TINY))
    return _BasisTest(pvalue, checked.change(extension, signal), float(term_change))


def _growable_bases(checked: CheckedFit) -> Iterator[GrowableBasis]:
    """Yield each penalized curve, surface and set of lag weights that a setting could enlarge."""
    for request, term in zip(checked.fit.requests, checked.fit.terms, strict=True):
        if not isinstance(term, CovariateTerm | ExposureTerm):
            continue
        basis = term.bases[0]
        if not (hasattr(request, "n_basis") or isinstance(basis, LinearLagForm)):
            continue

        curve = basis.spline if isinstance(basis, AverageForm) else basis
        if isinstance(curve, AceForm) or (isinstance(curve, SplineBasis) and len(curve.penalties)):
            most = MAX_LAG_BASIS if isinstance(basis, AceForm) else MAX_BASIS
            yield GrowableBasis(
                term,
                block=len(basis.symbols) - 1,  # an Ace's f comes after its w
                refine=partial(_refine_curve, checked, term),
                least_used=TREND_USED if is_trend(term) else CURVE_USED,
                n_rows=_BANDED_ROWS,
                remedy=f"Use {_enlarged(request, _CURVE_GROWTH, most)!r}, or larger still",
            )
        elif isinstance(basis, TensorBasis | CrossBasisForm | AdaptiveSurface) and len(
            basis.penalties
        ):
            larger = _enlarged(request, _MARGIN_GROWTH, MAX_MARGIN)
            yield GrowableBasis(
                term,
                block=0,
                refine=partial(_refine_surface, checked, term, larger),
                least_used=SURFACE_USED,
                n_rows=_DENSE_ROWS,
                remedy=f"Use {larger!r}, or larger still",
            )

        if isinstance(basis, AceForm | LinearLagForm) and getattr(basis, "continuous", True):
            assert isinstance(term, ExposureTerm)
            size, n_lags = len(basis.lag_basis), basis.last + 1 - basis.first
            is_series = len(term.exposures) == 1 and term.exposure.names is None
            if _CUBIC_ORDER <= size < n_lags and is_series:
                size = min(_CURVE_GROWTH * size, MAX_LAG_BASIS)
                yield GrowableBasis(
                    term,
                    block=0,
                    refine=partial(_refine_lag_weights, checked, term),
                    least_used=WEIGHTS_USED,
                    n_rows=_DENSE_ROWS,
                    remedy=f"Use LagIntegralTransformer(n_basis={size}), or n_lag_basis={size} in "
                    "LagModel",
                )


def _enlarged(request: _TermT, growth: float, most: int) -> _TermT:
    """Return a term that has ``n_basis``, with each of its sizes grown."""
    sizes = np.minimum(np.ceil(growth * np.array(vars(request)["n_basis"])), most).astype(int)
    return replace(request, n_basis=sizes.tolist())  # type: ignore[call-arg]


def _features(checked: CheckedFit, term: CovariateTerm | ExposureTerm, rows: Array) -> Array:
    """Return what the term's basis reads at the rows in these positions."""
    if isinstance(term, ExposureTerm):
        return term.features(checked.rows[rows])[0]
    return term.features(checked.rows[rows])


def _refine_curve(
    checked: CheckedFit, term: CovariateTerm | ExposureTerm, level: int, rows: Array
) -> Refinement:
    """Halve the knot intervals of a cubic spline."""
    basis, features = term.basis(level), _features(checked, term, rows)
    coef = checked.fit.coef[term.index(term.labels(level)[: len(basis.symbols)])]
    # A position counts knot intervals from the first knot.
    if isinstance(basis, AceForm):
        weights, size = basis.splines(coef)[0], len(basis.curve_basis)
        positions = basis.position(features @ weights, weights)
    else:
        spline = basis.spline if isinstance(basis, AverageForm) else basis
        assert isinstance(spline, SplineBasis)
        positions, size = spline._positions(features), len(spline.basis)
    n_intervals = size - (_CUBIC_ORDER - 1)
    score, weight = checked.score[rows], checked.weight[rows]
    coarse = _banded_fit(positions, n_intervals, score, weight)
    fine = _banded_fit(2 * positions, 2 * n_intervals, score, weight)
    effect = basis.effect(features, coef)
    return Refinement(fine.fitted - coarse.fitted, fine.rank - coarse.rank, effect)


def _banded_fit(positions: Array, n_intervals: int, score: Array, weight: Array) -> _ResidualFit:
    """Fit cubic B-splines X to the working residuals, by solving the banded X'WX b = X'u."""
    first, values = cubic_rows(positions, n_intervals)
    first = first.astype(np.intp)  # the first of the functions that are not zero in each row
    values = values.T.copy()  # their values, of shape (4, n_rows)
    size = n_intervals + _CUBIC_ORDER - 1
    bands = np.zeros((_CUBIC_ORDER, size))  # row k holds the k-th diagonal of X'WX
    right = np.zeros(size)
    for i in range(_CUBIC_ORDER):
        functions, weighted = slice(i, i + n_intervals), values[i] * weight
        right[functions] += np.bincount(first, values[i] * score, n_intervals)
        for j in range(i, _CUBIC_ORDER):
            bands[j - i, functions] += np.bincount(first, weighted * values[j], n_intervals)
    rank = int(np.count_nonzero(bands[0]))
    bands[0] += _NEGLIGIBLE_GRAM * bands[0].max()
    coef = linalg.solveh_banded(bands, right, lower=True, check_finite=False)
    return _ResidualFit(evaluate_curves(positions[None], coef[None])[0], rank)


def _refine_lag_weights(
    checked: CheckedFit, term: ExposureTerm, level: int, rows: Array
) -> Refinement:
    """Double the basis of w, or give each lag its own weight if that takes fewer functions."""
    form, features = term.form, _features(checked, term, rows)
    coef = term.own(checked.fit.coef, level)
    # A change in w changes the predictor by the slope of f times the change in f's argument.
    slopes = np.ones(len(rows))
    if isinstance(form, AceForm):
        weights, curve = form.splines(coef)
        positions = form.position(features @ weights, weights)
        slopes = evaluate_curves(positions[None], curve[None], slopes=True)[0]
    finer = term.exposure.window(checked.rows[rows]).lags(form.first, form.last)
    n_lags, size = finer.shape[1], _CURVE_GROWTH * len(form.lag_basis)
    if n_lags > size:
        finer = finer @ unit_splines(size)(np.linspace(0, 1, n_lags))
    coarse = slopes[:, None] * (features - features.mean(axis=0))
    fine = slopes[:, None] * (finer - finer.mean(axis=0))
    return _dense_refinement(checked, rows, coarse, fine, form.effect(features, coef))


def _refine_surface(
    checked: CheckedFit, term: CovariateTerm | ExposureTerm, larger: Term, level: int, rows: Array
) -> Refinement:
    """Enlarge both margins of a product of splines, to those of the term ``larger``."""
    basis, features = term.basis(level), _features(checked, term, rows)
    sample = Sample(checked.rows[rows], checked.design.outcome.weight[rows], term.name)
    if isinstance(term, ExposureTerm):
        assert isinstance(larger, CrossBasis)
        fine = larger._form(term.exposure, sample).design(features)
    else:
        assert isinstance(larger, Tensor)
        inputs = [each for each in term.inputs if isinstance(each, Numbers)]
        fine = larger._basis(inputs, sample, sample.rows).design(features)
    coarse = basis.design(features)
    coef = checked.fit.coef[term.index(term.labels(level)[:1])]
    return _dense_refinement(checked, rows, coarse, fine, coarse @ coef)


def _dense_refinement(
    checked: CheckedFit, rows: Array, coarse: Array, fine: Array, effect: Array
) -> Refinement:
    """Return what the ``fine`` columns add to an intercept and the ``coarse`` ones."""
    columns = np.column_stack([np.ones(len(rows)), coarse, fine])
    gram = columns.T @ (checked.weight[rows][:, None] * columns)
    right = checked.score[rows] @ columns

    def fit_first(size: int) -> _ResidualFit:
        diagonal = gram.diagonal()[:size]
        root = inverse_root(gram[:size, :size], _NEGLIGIBLE_GRAM, diagonal, relative=False)
        return _ResidualFit(columns[:, :size] @ (root @ (right[:size] @ root)), root.shape[1])

    smaller, larger = fit_first(1 + coarse.shape[1]), fit_first(len(gram))
    return Refinement(larger.fitted - smaller.fitted, larger.rank - smaller.rank, effect)


def advice(check: Check) -> str:
    found = check.statistics
    moved, share = "the exposure's effect", found["change"]
    if not share > TRIVIAL_CHANGE:
        moved, share = "the term", found["own"]
    amount = f"{share:.0%}" if share < 1 else "more than its size"
    return (
        f"The basis of {check.words['term']} may be too small: a finer one fits better "
        f"({p_equals(check.pvalue)}), and would change {moved} by "
        f"{amount}. {check.words['remedy']}."
    )
