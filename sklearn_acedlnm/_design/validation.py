"""What a design refuses, and what it warns of, before the solver starts."""

import re
from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy import stats

from .._common.aliases import Array
from .._families import Family
from .._frame.dates import unit_in_name
from .._frame.exposure import Exposure, Numbers, Rows, advice_for_histories
from .._frame.table import listing, measurement_notes, missing_code_notes
from .._solver import Outcome, check_limits, check_request
from .._terms import Block, ExposureTerm, FittedTerm, Modifier, Term
from .row_faults import misread_columns

# Exposures are too collinear if the others explain this share of one's variance. That is a
# variance inflation factor of 10, the usual rule of thumb.
COLLINEAR_R2 = 0.9
_RIDGE = 1e-9  # makes the correlation matrix of identical exposures invertible
_ZERO_RANGE = 1e-12  # a range below this share of the values' size is rounding error

# The rows that a model needs beyond its unpenalized coefficients: some for the residuals, and some
# for each smoothing parameter. Both are low judgements, which refuse only what is hopeless.
_SPARE_ROWS = 10
_ROWS_PER_PENALTY = 3

# A cause of leaving rows out gets its own advice if it cost this share of the number that remain.
_NOTABLE_LOSS = 0.25
# Neighbouring lags have nearly one distribution. Two columns plainly differ if a fifth of their
# values would have to move to make them alike (Kolmogorov's distance), and that is beyond chance.
_UNLIKE_DISTANCE, _UNLIKE_PVALUE = 0.2, 1e-6
_MOST_EQUAL_BY_CHANCE = 20  # in up to this many rows, a covariate may equal y innocently


def require_rows(
    rows: Rows, weight: Array, left_out: dict[str, int], needed: int, adjusted: bool = False
) -> None:
    """Refuse usable rows whose weights sum to less than ``needed``, and a single row.

    A model is ``adjusted`` if some of its terms are automatic ones.
    """
    n_rows, total = len(rows), weight.sum()
    if n_rows > 1 and total >= needed:
        return
    if n_rows >= needed:
        raise ValueError(
            f"sample_weight sums to {total:.3g}, and this model needs {needed} samples. A "
            "weight is the number of rows that a row stands for; scale them to a mean of 1."
        )
    usable = "1 sample" if n_rows == 1 else f"{n_rows} samples"
    if left_out:
        usable += f" of n_samples={len(rows.table)}"
    wanted = "more" if n_rows < 2 else f"at least {needed}"
    message = f"Too few rows: {usable} can be used, and this model needs {wanted}."
    if left_out:
        causes = ", ".join(f"{count} for {cause}" for cause, count in left_out.items())
        message += f" Left out: {causes}."
    raise ValueError(f"{message} {_advice_for_more_rows(rows, left_out, adjusted)}")


def _advice_for_more_rows(rows: Rows, left_out: dict[str, int], adjusted: bool) -> str:
    main_cause = max(left_out, key=left_out.__getitem__, default="")
    if left_out.get(main_cause, 0) <= _NOTABLE_LOSS * len(rows):
        advice = "Use more rows or a simpler model."
    elif main_cause.startswith("incomplete"):
        advice = advice_for_histories(rows.table)
    else:
        advice = "Fill in what is missing, or do without that column."
    if adjusted:
        advice += (
            ' Some are needed for the trend and the cycles of adjust="auto"; for a series so short,'
            " set adjust=None, list the terms that matter, and take a simple lag term such as "
            "MovingAverage."
        )
    return advice


def check_exposure(exposure: Exposure, rows: Rows) -> None:
    """Refuse an exposure whose history is the same in every usable row."""
    window, last = exposure.window(rows), exposure.columns.max_lag
    if exposure.names is None and exposure.of_people:
        columns = exposure.quantiles[:, None]  # which are those of whole histories
    elif exposure.names is None:
        # In a series, the lags are shifts of each other, so the first and the last will do. They
        # are stacked so that each column is contiguous.
        columns = np.vstack([window.lags(0, 0).T, window.lags(last, last).T]).T
    elif window.stored is None:
        columns = window.lags(0, last)
    else:
        columns = rows.take(window.stored)
    if np.ptp(columns, axis=0).max() <= _ZERO_RANGE * np.abs(columns).max():
        advice = "Check the column, or choose another exposure."
        if exposure.absent is not None and (columns == exposure.absent).all():
            advice = (
                f"It is absent={exposure.absent:g} in every history. Check that the doses have the "
                "groups of X and its scale of time, such as age and not calendar year."
            )
        raise ValueError(
            f"The exposure {exposure.name!r} is constant over the usable rows, so its effect "
            f"cannot be estimated. {advice}"
        )


def check_exposure_terms(terms: list[FittedTerm]) -> None:
    """Refuse terms of one exposure whose sum would have no single ``group`` or ``modifier``."""
    seen: dict[tuple[str, str], list[str]] = {}  # by exposure and setting
    for term in (term for term in terms if isinstance(term, ExposureTerm)):
        settings = {
            "by": [] if term.by is None else [term.by.name],
            "modifier": [_modifier_words(each) for each in term.modifiers],
        }
        for exposure, (setting, own) in product(term.exposures, settings.items()):
            if own and (other := seen.setdefault((exposure.name, setting), own)) != own:
                raise ValueError(
                    f"The lag terms of {exposure.name!r} vary with both {listing(other)} and "
                    f"{listing(own)}. Give them the same by=, and the same modifier=."
                )


def _modifier_words(modifier: Modifier) -> str:
    first, last = modifier.span
    return f"{modifier.name} over lags {first} to {last}" if last else modifier.name


def check_requested_size(requests: list[Term], rows: Rows) -> None:
    """Refuse settings that are plainly too large, before any basis is computed."""
    sizes = [term._size(rows) for term in requests]
    # Constraints take up to two coefficients from a term, so this is a lower bound.
    n_coef = sum(max(size.n_coef - 2, 0) for size in sizes)
    n_dense = sum(size.n_coef for size in sizes if size.dense)
    check_request(n_coef, n_dense, len(rows))


def check_size(
    blocks: list[Block], rows: Rows, weight: Array, left_out: dict[str, int], adjusted: bool
) -> None:
    """Refuse a model that is too large for the solver, or for its rows."""
    check_limits(blocks, len(rows))
    needed = sum(_n_unpenalized(block) for block in blocks)
    # scikit-learn's checks fit unnamed columns of ten rows; real tables must do better.
    if rows.table.bare or any(columns.exposure == "x0" for columns in rows.lagged):
        needed += 1
    else:
        needed += _SPARE_ROWS + _ROWS_PER_PENALTY * sum(len(block.penalties) for block in blocks)
    require_rows(rows, weight, left_out, needed, adjusted)


def _n_unpenalized(block: Block) -> int:
    count = int((~block.penalties.any(axis=0)).sum())
    return count - 1 if block.is_on_sphere else count


def check_outcome(y: Array, family: Family) -> None:
    """Refuse a constant outcome, unless the family has finite estimates for it."""
    if np.ptp(y) == 0 and not family.fits_constant(y[0]):
        raise ValueError(f"y is {y[0]:g} in every usable row, so there is nothing to explain.")


def suspicions(
    terms: list[FittedTerm],
    family: Family,
    usable: Rows,
    y: Array,
    whole: Outcome,
    offset: str | None,
) -> Iterator[str]:
    """Yield what is probably a slip. ``y`` has the usable rows, and ``whole`` all of the table."""
    rows = usable.everything
    if family.expects_whole_numbers and (y != np.rint(y)).any():
        yield (
            f"y is not whole numbers, but family={family.name!r} takes it as counts. For "
            'rates, pass the counts with an offset; or use "quasipoisson" or "gamma".'
        )

    # Any column of numbers may hold a code for a missing value, such as -999.
    exposures = list({each.name: each for each in rows.exposures.values()}.values())
    columns = {"The outcome": whole.y, "sample_weight": whole.weight}
    if offset is not None:
        columns[f"The offset {offset!r}"] = whole.offset
    measured = {}
    for exposure in exposures:
        names = exposure.names if exposure.names and not rows.table.bare else [exposure.name]
        for name, values in zip(names, exposure.observed(rows).T, strict=True):
            measured[f"The exposure {name!r}"] = values
    for variable in (each for term in terms for each in term.variables):
        if isinstance(variable, Numbers) and not variable.is_date:
            measured[f"The covariate {variable.name!r}"] = variable.read(rows)
            if len(y) > _MOST_EQUAL_BY_CHANCE and np.array_equal(variable.read(usable), y):
                yield f"{variable.name!r} is a copy of y, which it would explain with itself."
    for subject, values in columns.items():
        yield from missing_code_notes(values, subject)
    for subject, values in measured.items():
        yield from measurement_notes(values, subject)
    yield from misread_columns(terms, usable, y)

    for exposure in exposures:
        yield from _unlike_lags(exposure, usable)
    for term in terms:
        for modifier in term.modifiers if isinstance(term, ExposureTerm) else ():
            yield from _misread_modifier(modifier, exposures)
    if len(exposures) > 1:
        yield from _collinear(sorted(exposures, key=lambda each: each.name), usable)


def _misread_modifier(modifier: Modifier, exposures: list[Exposure]) -> Iterator[str]:
    """Yield a warning if the columns of a modifier may not be read as the user means them."""
    parts = modifier.variable.columns
    if len(parts) > 1 and not all(map(unit_in_name, parts)):
        yield (
            f"modifier= lists {listing(parts)}, which were read as the parts of one date. For "
            f"several modifiers, write one as a term, as in Linear({parts[0]!r})."
        )
    for exposure in exposures:
        lags = exposure.names or exposure.columns.lags
        if modifier.name in lags and modifier.exposure is None:
            lag, column = exposure.first_lag + lags.index(modifier.name), exposure.names
            yield (
                f"The modifier {modifier.name!r} is lag {lag} of {exposure.name!r}, but stays as "
                "it is in ratios and burdens of that exposure. For it to change too, use "
                f"modifier=MovingAverage({column or exposure.name!r}, ({lag}, {lag}))."
            )


def _unlike_lags(exposure: Exposure, rows: Rows) -> Iterator[str]:
    """Yield a warning if the columns of a wide table seem to be different quantities."""
    names = exposure.names or []
    if len(names) < 2 or exposure.integrated or _are_numbered(names):
        return
    values = exposure.observed(rows)
    for k in range(values.shape[1] - 1):
        test = stats.ks_2samp(values[:, k], values[:, k + 1], method="asymp")
        if test.statistic > _UNLIKE_DISTANCE and test.pvalue < _UNLIKE_PVALUE:
            seen = [f"{np.mean(each):.3g} (SD {np.std(each):.3g})" for each in values.T[k : k + 2]]
            yield (
                f"{names[k]!r} and {names[k + 1]!r} are read as successive lags of one exposure, "
                f"but look like different quantities: their means are {seen[0]} and {seen[1]}. For "
                f"several exposures, use Mixture({names!r}, max_lag), or a lag term for each."
            )
            return


def _are_numbered(names: list[str]) -> bool:
    """Say whether names count evenly, as "pm_0" and "pm_1" do, and "pm10" and "pm25" do not."""
    if len({re.sub(r"\d+", "", name) for name in names}) > 1:
        return False
    steps = np.diff([int((re.findall(r"\d+", name) or [0])[-1]) for name in names])
    return bool(np.abs(steps).max() <= 1 or (len(steps) > 1 and np.ptp(steps) == 0))


def _collinear(exposures: list[Exposure], rows: Rows) -> Iterator[str]:
    """Yield a warning if exposures are collinear at lag 0, or in their means over the window."""
    windows = [exposure.window(rows.everything).values for exposure in exposures]
    at_lag_0 = [rows.take(window[:, 0]) for window in windows]
    means = [rows.take(window.mean(axis=1)) for window in windows]
    most = 1 / (1 - COLLINEAR_R2)
    flagged = (_variance_inflation(at_lag_0) > most) | (_variance_inflation(means) > most)
    if flagged.any():
        names = [each.name for each, flag in zip(exposures, flagged, strict=True) if flag]
        yield (
            f"The exposures {listing(names)} are too collinear to separate: the others explain "
            f"over {COLLINEAR_R2:.0%} of the variance of each. Report their joint effect, or fit "
            "them as a Mixture."
        )


def _variance_inflation(columns: list[Array]) -> Array:
    """Return 1 / (1 - R²) of each column on the others, or zero for a constant column.

    These are the diagonal of the inverse of the correlation matrix.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        correlation = np.nan_to_num(np.corrcoef(columns))
    inverse = np.linalg.inv(correlation + _RIDGE * np.eye(len(columns)))
    return inverse.diagonal() * correlation.diagonal()
