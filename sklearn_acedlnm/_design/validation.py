"""What a design refuses, and what it warns of, before the solver starts."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from .._frame.exposure import Exposure, Numbers, Rows
from .._frame.table import listing, missing_code_notes
from .._solver import Outcome, check_limits, check_request
from .._terms import ExposureTerm, FittedTerm, LagBlock

if TYPE_CHECKING:
    from .design import Design

COLLINEAR_R2 = 0.9


def require_rows(design: "Design", needed: int) -> None:
    n_rows, total, left_out = len(design.rows), design.outcome.weight.sum(), design.left_out
    if n_rows > 1 and total >= needed:
        return
    if n_rows >= needed:
        raise ValueError(
            f"sample_weight sums to {total:.3g}, and this model needs {needed} samples. A "
            "weight is the number of rows that a row stands for; scale them to a mean of 1."
        )
    causes = ", ".join(f"{count} for {cause}" for cause, count in left_out.items())
    hint = "Use more rows or fewer terms, and no Factor of a column with many values."
    cause = max(left_out, key=left_out.__getitem__, default="")
    if left_out.get(cause, 0) > n_rows / 4:
        hint = "Fill in what is missing, or do without that column."
        if cause.startswith("incomplete"):
            hint = "Use more rows or a smaller max_lag, and check step and max_gap."
    of = f" of n_samples={len(design.rows.table)}" * bool(left_out)
    raise ValueError(
        f"Too few rows: {n_rows} sample{'s' * (n_rows != 1)}{of} can be used, and this model needs "
        + ("more." if n_rows < 2 else f"at least {needed}.")
        + (f" Left out: {causes}. " if causes else " ")
        + hint
    )


def check_exposure(exposure: Exposure, rows: Rows) -> None:
    window, last = exposure.window(rows), exposure.columns.max_lag
    ends = np.vstack([window.lags(0, 0).T, window.lags(last, last).T]).T  # column by column
    if exposure.names is not None:
        ends = window.lags(0, last) if window.stored is None else rows.take(window.stored)
    if np.ptp(ends, axis=0).max() <= 1e-12 * np.abs(ends).max():
        raise ValueError(
            f"The exposure {exposure.name!r} is constant over the usable rows, so its effect "
            "cannot be estimated. Check the column, or choose another exposure."
        )


def check_exposure_terms(terms: list[FittedTerm]) -> None:
    """Refuse terms of one exposure whose sum would have no single ``group`` or ``modifier``."""
    seen: dict[tuple[str, bool], str] = {}
    for term in (term for term in terms if isinstance(term, ExposureTerm)):
        for variable in term.variables:
            key = (term.exposure.name, isinstance(variable, Numbers))
            if seen.setdefault(key, variable.name) != variable.name:
                raise ValueError(
                    f"The lag terms of {key[0]!r} vary with both {seen[key]!r} and "
                    f"{variable.name!r}. Give them the same by=, and the same modifier=."
                )


def check_requested_size(design: "Design") -> None:
    """Refuse settings that are plainly too large, before any basis is computed."""
    sizes = [term._size(design.rows) for term in design.requests]
    dense = sum(size for size, is_dense in sizes if is_dense)
    check_request(sum(max(size - 2, 0) for size, _ in sizes), dense, len(design.rows))


def check_size(design: "Design") -> None:
    blocks = list(design.blocks.values())
    check_limits(blocks, len(design.rows))
    free = sum(int((~b.penalties.any(axis=0)).sum()) - isinstance(b, LagBlock) for b in blocks)
    # scikit-learn's checks fit unnamed columns of ten rows; real tables must do better.
    unnamed = design.rows.table.bare or any(c.exposure == "x0" for c in design.rows.lagged)
    require_rows(design, free + (1 if unnamed else 10 + 3 * len(design.smoothing_names)))


def check_outcome(design: "Design") -> None:
    y, family = design.outcome.y, design.family
    if np.ptp(y) == 0 and (y[0] == 0 or family.extra == "scale" or family.name == "binomial"):
        raise ValueError(f"y is {y[0]:g} in every usable row, so there is nothing to explain.")


def suspicions(design: "Design", whole: Outcome) -> Iterator[str]:
    """Yield what is probably a slip; ``whole`` has all rows of the table."""
    y, family, rows = design.outcome.y, design.family, design.rows.everything
    if family.name in ("negbin", "poisson") and (y != np.rint(y)).any():
        yield (
            f"y is not whole numbers, but family={family.name!r} takes it as counts. For "
            'rates, pass the counts with an offset; or use "quasipoisson" or "gamma".'
        )
    exposures = list({each.name: each for each in rows.exposures.values()}.values())
    columns = {"The outcome": whole.y, "sample_weight": whole.weight}
    if design.offset is not None:
        columns[f"The offset {design.offset!r}"] = whole.offset
    for exposure in exposures:
        names = exposure.names if exposure.names and not rows.table.bare else [exposure.name]
        for name, values in zip(names, exposure.observed(rows).T, strict=True):
            columns[f"The exposure {name!r}"] = values
    for variable in (each for term in design.fitted for each in term.variables):
        if isinstance(variable, Numbers) and not variable.is_date:
            columns[f"The covariate {variable.name!r}"] = variable.read(rows)
            if len(y) > 20 and np.array_equal(variable.read(design.rows), y):
                yield f"{variable.name!r} is a copy of y, which it would explain with itself."
    for subject, values in columns.items():
        yield from missing_code_notes(values, subject)
    if len(exposures) > 1:
        yield from _collinear(sorted(exposures, key=lambda each: each.name), design.rows)


def _collinear(exposures: list[Exposure], rows: Rows) -> Iterator[str]:
    flagged = np.zeros(len(exposures), bool)
    windows = [exposure.window(rows.everything).values for exposure in exposures]
    for summary in (lambda x: x[:, 0], lambda x: x.mean(axis=1)):
        with np.errstate(invalid="ignore", divide="ignore"):
            correlation = np.corrcoef([rows.take(summary(each)) for each in windows])
        inflation = np.linalg.inv(np.nan_to_num(correlation) + 1e-9 * np.eye(len(windows)))
        flagged |= inflation.diagonal() * np.nan_to_num(correlation.diagonal()) > 1 / (
            1 - COLLINEAR_R2
        )
    if flagged.any():
        names = [each.name for each, flag in zip(exposures, flagged, strict=True) if flag]
        yield (
            f"The exposures {listing(names)} are too collinear to separate: the others explain "
            f"over {COLLINEAR_R2:.0%} of the variance of each. Consider dropping one."
        )
