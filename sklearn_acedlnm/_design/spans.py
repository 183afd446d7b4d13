"""Whether terms already hold a column, so that the library adds none that is collinear."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from .._common.aliases import Array
from .._frame.exposure import Numbers, Rows
from .._terms import Covariate, CovariateTerm, Cyclic, Sample, Term

# Enough rows to tell what a basis spans: twice as many as it may have functions.
_MOST_ROWS = 2000
# A column is held exactly if no more than this share of its variance is left: rounding error.
_NOTHING_LEFT = 1e-10
_MOST_ITERATIONS = 200  # of least squares, which takes a few for designs as simple as these


def curve_variable(term: Term, rows: Rows) -> Numbers | None:
    """Return the column of a covariate that is a curve of one column of numbers or dates."""
    if not isinstance(term, Covariate):
        return None
    first, *others = term._inputs(rows)
    return first if isinstance(first, Numbers) and not others else None


def unexplained_share(term: Term, rows: Rows, target: Array) -> float:
    """Return the share of the variance of ``target`` that a curve's basis cannot follow.

    ``term`` has a `curve_variable`, and ``target`` has a value or a row of values for each row.
    """
    variable = curve_variable(term, rows)
    assert variable is not None
    chosen = np.flatnonzero(~variable.missing(rows))
    if len(chosen) > _MOST_ROWS:  # at random, since every k-th row could hide a cycle
        chosen = np.sort(np.random.default_rng(0).choice(chosen, _MOST_ROWS, replace=False))
    rows, target = rows[chosen], target[chosen]
    if getattr(term, "by", None) is not None:
        term = replace(term, by=None)  # type: ignore[call-arg]
    try:
        fitted = term._learn(Sample(rows, np.ones(len(rows)), ""))
    except ValueError:  # the fit will say what is wrong with the term
        return 1.0
    assert isinstance(fitted, CovariateTerm)
    design = np.column_stack([np.ones(len(rows)), fitted.basis(0).design(fitted.features(rows))])
    residuals = target - design @ np.linalg.lstsq(design, target, rcond=None)[0]
    total = np.sum(target.var(axis=0))
    return float(np.sum(residuals.var(axis=0)) / total) if total else 0.0


def is_sum_of_lines(values: Array, terms: list[Term], rows: Rows) -> bool:
    """Say whether ``values`` are a sum of the terms' free intercepts and straight lines.

    A date is, beside an intercept for each year and a curve of the day of the year.
    """
    # 1. Each part of the design gives a row one entry, in the column of that row's level.
    ones, no_levels = np.ones(len(rows)), np.zeros(len(rows), int)
    parts = [(no_levels, ones)]
    for term in terms:
        levels, variable = term._intercepts(rows), curve_variable(term, rows)
        if levels is not None and term._intercepts_are_free():
            parts.append((levels.read(rows), ones))
        elif variable is not None and not isinstance(term, Cyclic):
            line = variable.read(rows)
            if np.isfinite(line).any() and unexplained_share(term, rows, line) < _NOTHING_LEFT:
                assert isinstance(term, Covariate)
                by = term._by(rows)
                parts.append((no_levels if by is None else by.read(rows), line - np.nanmean(line)))
    known = np.all([(codes >= 0) & ~np.isnan(entry + values) for codes, entry in parts], axis=0)
    if len(parts) == 1 or not known.any() or np.ptp(values[known]) == 0:
        return False

    # 2. Regress the values on those columns, each scaled to unit length.
    blocks = []
    for codes, entries in parts:
        codes, entries = codes[known], entries[known]
        lengths = np.sqrt(np.bincount(codes, entries**2))
        scaled = entries / np.where(lengths > 0, lengths, 1.0)[codes]
        blocks.append(sparse.csr_array((scaled, (np.arange(len(codes)), codes))))
    design, target = sparse.hstack(blocks), values[known] - values[known].mean()
    coef = lsqr(design, target, atol=1e-10, btol=1e-10, iter_lim=_MOST_ITERATIONS)[0]
    return bool(np.var(target - design @ coef) < _NOTHING_LEFT * target.var())
