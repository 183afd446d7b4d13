"""Whether a penalized basis is too small: whether a finer one finds something that matters.

The residuals are fitted by the term's basis and by a finer one. The difference of the two fits
lies among the added functions, so its score statistic is at most the chi-squared one for them
all, and costs one column however many they are.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from ..._frame.table import MAX_BASIS, MAX_LAG_BASIS
from ..._splines import cubic_rows, evaluate_curves, unit_splines
from ..._terms import (
    MAX_MARGIN,
    AceForm,
    AverageForm,
    BasisTerm,
    CrossBasisForm,
    ExposureTerm,
    LinearLagForm,
    Sample,
    SplineBasis,
    TensorBasis,
)
from ..._typing import Array
from ..fitted import Check, Report
from ..uncertainty import CHANGE
from .evidence import SAMPLED_LEVELS, Evidence, chi_square_pvalue, inverse_root
from .timing import is_trend
from .wording import p_equals

NAME = "basis size"
# The share of its degrees of freedom that a basis must use, for a finer one to be tried. Dense
# ones are costly. A finer trend fits better whenever the residuals are autocorrelated, which has
# another remedy.
CURVE_USED, WEIGHTS_USED, SURFACE_USED, TREND_USED = 0.2, 0.5, 0.75, 0.85
_DENSE_ROWS, _SPLINE_ROWS = 4000, 50_000


class Refinement(NamedTuple):
    """What a finer basis adds at some rows, with its degrees of freedom; and the term there."""

    addition: Array
    df: int
    effect: Array


class Candidate(NamedTuple):
    """A basis that could grow. ``refine`` takes a level and the positions of its rows."""

    term: BasisTerm
    block: int  # which of a level's blocks
    refine: Callable[[int, Array], Refinement]
    least_used: float
    n_rows: int
    remedy: str


def run(evidence: Evidence, level: float) -> Iterator[Check]:
    candidates = list(_candidates(evidence))
    reports = {block.label: block for block in evidence.fit.report.blocks}
    for each in candidates:
        term = each.term
        blocks = [reports[term.labels(k)[each.block]] for k in range(term.n_levels)]
        shares = np.array([block.edf / max(block.max_df, 1) for block in blocks])
        levels = np.argsort(-shares, kind="stable")[:SAMPLED_LEVELS]
        levels = levels[shares[levels] > each.least_used]
        pvalue, change, own = _test(evidence, each, levels, level / len(candidates))
        label = blocks[0].label.removesuffix(term._suffix(0))
        failed = change > CHANGE or own > CHANGE
        found = {"change": change, "own": own}
        yield Check(
            NAME, not failed, "", None, pvalue, found, {"term": label, "remedy": each.remedy}
        )


def _test(
    evidence: Evidence, candidate: Candidate, levels: Array, level: float
) -> tuple[float, float, float]:
    """Return the p-value, and if it is small the change to an exposure's effect and to the term."""
    if not len(levels):
        return np.nan, np.nan, np.nan
    codes = candidate.term.codes(evidence.rows)
    chosen = evidence.sample(candidate.n_rows * candidate.term.n_levels // len(levels))
    addition, df, spread = np.zeros(len(codes)), 0, 0.0
    for code in levels.tolist():
        rows = chosen[codes[chosen] == code]
        if len(rows) > 1:
            addition[rows], more, effect = candidate.refine(code, rows)
            weight, df = evidence.weight[rows], df + more
            spread += weight @ (effect - weight @ effect / weight.sum()) ** 2
    # This takes nothing out for the other terms, which matters little unless there is a process.
    statistic = float(evidence.score @ addition) / evidence.dispersion
    pvalue = chi_square_pvalue(statistic, df)
    if not (pvalue < 0.1 or (df and evidence.fit.process and statistic > df / 2)):
        return pvalue, np.nan, np.nan
    extension = evidence.extend(addition[:, None])
    influence = extension.residualized @ extension.rotation
    wild = evidence.sandwich(influence, bandwidth=1).sum()  # so that a few outliers do not count
    statistic = extension.statistic / max(evidence.dispersion, wild)
    pvalue = chi_square_pvalue(statistic, df)
    if not pvalue < level:
        return pvalue, np.nan, np.nan
    addition = extension.columns @ extension.coef
    signal = 1 - df / statistic  # the rest of the addition is noise
    own = np.sqrt(signal * (evidence.weight @ addition**2) / (spread + 1e-300))
    return pvalue, evidence.change(extension, signal), float(own)


def _candidates(evidence: Evidence) -> Iterator[Candidate]:
    for request, term in zip(evidence.fit.requests, evidence.fit.terms, strict=True):
        if not isinstance(term, BasisTerm):
            continue
        basis = term.bases[0]
        if not (hasattr(request, "n_basis") or isinstance(basis, LinearLagForm)):
            continue  # no setting would enlarge it
        curve = basis.spline if isinstance(basis, AverageForm) else basis
        if isinstance(curve, AceForm) or (isinstance(curve, SplineBasis) and len(curve.penalties)):
            larger = _larger(request, 2, MAX_LAG_BASIS if isinstance(basis, AceForm) else MAX_BASIS)
            block = len(basis.symbols) - 1
            refine, used = (
                partial(_curve, evidence, term),
                TREND_USED if is_trend(term) else CURVE_USED,
            )
            yield Candidate(term, block, refine, used, _SPLINE_ROWS, _instead(larger))
        elif isinstance(basis, TensorBasis | CrossBasisForm) and len(basis.penalties):
            larger = _larger(request, 1.5, MAX_MARGIN)
            refine = partial(_surface, evidence, term, larger)
            yield Candidate(term, 0, refine, SURFACE_USED, _DENSE_ROWS, _instead(larger))
        if isinstance(basis, AceForm | LinearLagForm) and getattr(basis, "continuous", True):
            assert isinstance(term, ExposureTerm)
            size, n_lags = len(basis.lag_basis), basis.last + 1 - basis.first
            if 4 <= size < n_lags and term.exposure.names is None:
                size = min(2 * size, MAX_LAG_BASIS)
                remedy = (
                    f"Use LagIntegralTransformer(n_basis={size}), or n_lag_basis={size} in LagModel"
                )
                yield Candidate(
                    term, 0, partial(_weights, evidence, term), WEIGHTS_USED, _DENSE_ROWS, remedy
                )


def _larger(request: Any, factor: float, most: int) -> Any:
    sizes = np.minimum(np.ceil(factor * np.array(request.n_basis)), most).astype(int)
    return replace(request, n_basis=sizes.tolist())


def _instead(larger: Any) -> str:
    return f"Use {larger!r}, or larger still"


def _features(term: Any, evidence: Evidence, rows: Array) -> Array:
    features = term.features(evidence.rows[rows])
    return features[0] if isinstance(term, ExposureTerm) else features


def _curve(evidence: Evidence, term: Any, level: int, rows: Array) -> Refinement:
    """Halve the knot intervals of a cubic spline."""
    basis, features = term.basis(level), _features(term, evidence, rows)
    coef = evidence.fit.coef[term.index(term.labels(level)[: len(basis.symbols)])]
    if isinstance(basis, AceForm):
        weights, size = basis.splines(coef)[0], len(basis.curve_basis)
        positions = basis.position(features @ weights, weights)
    else:
        spline = getattr(basis, "spline", basis)
        positions, size = spline._positions(features), len(spline.basis)
    score, weight = evidence.score[rows], evidence.weight[rows]
    coarse, fine = (_spline_fit(k * positions, k * (size - 3), score, weight) for k in (1, 2))
    return Refinement(fine[0] - coarse[0], fine[1] - coarse[1], basis.effect(features, coef))


def _spline_fit(
    positions: Array, n_intervals: int, score: Array, weight: Array
) -> tuple[Array, int]:
    """Return the least squares spline of the working residuals, and the functions that it used."""
    first, values = cubic_rows(positions, n_intervals)
    size, first, values = n_intervals + 3, first.astype(np.intp), values.T.copy()
    bands, right = np.zeros((4, size)), np.zeros(size)
    for i, (column, weighted) in enumerate(zip(values, values * weight, strict=True)):
        own = slice(i, i + n_intervals)
        right[own] += np.bincount(first, column * score, n_intervals)
        for j in range(i, 4):
            bands[j - i, own] += np.bincount(first, weighted * values[j], n_intervals)
    used = int(np.count_nonzero(bands[0]))
    bands[0] += 1e-9 * bands[0].max()
    coef = linalg.solveh_banded(bands, right, lower=True, check_finite=False)
    return evaluate_curves(positions[None], coef[None])[0], used


def _weights(evidence: Evidence, term: Any, level: int, rows: Array) -> Refinement:
    """Double the basis of w, along which the predictor changes by the slope of f."""
    form, features = term.form, _features(term, evidence, rows)
    coef, slopes = term.own(evidence.fit.coef, level), np.ones(len(rows))
    if isinstance(form, AceForm):
        weights, curve = form.splines(coef)
        positions = form.position(features @ weights, weights)
        slopes = evaluate_curves(positions[None], curve[None], slopes=True)[0]
    finer = term.exposure.window(evidence.rows[rows]).lags(form.first, form.last)
    if finer.shape[1] > (size := 2 * len(form.lag_basis)):
        finer = finer @ unit_splines(size)(np.linspace(0, 1, finer.shape[1]))
    coarse, fine = (slopes[:, None] * (each - each.mean(axis=0)) for each in (features, finer))
    return _dense(evidence, rows, coarse, fine, form.effect(features, coef))


def _surface(evidence: Evidence, term: Any, larger: Any, level: int, rows: Array) -> Refinement:
    """Enlarge both margins of a product of splines."""
    basis, features = term.basis(level), _features(term, evidence, rows)
    sample = Sample(evidence.rows[rows], evidence.design.outcome.weight[rows], term.name)
    if isinstance(term, ExposureTerm):
        finer = larger._form(term.exposure, sample)
    else:
        finer = larger._basis(term.inputs, sample, sample.rows)
    coarse, coef = basis.design(features), evidence.fit.coef[term.index(term.labels(level)[:1])]
    return _dense(evidence, rows, coarse, finer.design(features), coarse @ coef)


def _dense(
    evidence: Evidence, rows: Array, coarse: Array, fine: Array, effect: Array
) -> Refinement:
    score, weight, fits = evidence.score[rows], evidence.weight[rows], []
    both = np.column_stack([np.ones(len(rows)), coarse, fine])
    gram, right = both.T @ (weight[:, None] * both), score @ both
    for size in (1 + coarse.shape[1], len(gram)):
        root = inverse_root(gram[:size, :size], gram.diagonal()[:size], 1e-9)
        fits.append((both[:, :size] @ (root @ (right[:size] @ root)), root.shape[1]))
    return Refinement(fits[1][0] - fits[0][0], fits[1][1] - fits[0][1], effect)


def of_format1(report: Report) -> Check:
    """Return the check for a file that holds only each block's degrees of freedom."""
    full = [
        f"The basis of {block.label} may be too small: it uses {block.edf:.1f} of its "
        f"{block.max_df} degrees of freedom. Raise its n_basis."
        for block in report.blocks
        if block.can_grow and block.edf > TREND_USED * block.max_df
    ]
    return Check(NAME, not full, " ".join(full))


def advice(check: Check) -> str:
    found = check.statistics
    moved, share = ("the exposure's effect", found["change"])
    if not share > CHANGE:
        moved, share = "the term", found["own"]
    return (
        f"The basis of {check.words['term']} may be too small: a finer one fits better "
        f"({p_equals(check.pvalue)}), and would change {moved} by "
        f"{f'{share:.0%}' if share < 1 else 'more than its size'}. {check.words['remedy']}."
    )
