"""Signs that the rows are not what the model takes them for: one for each series and step.

Counts that were made from a list of cases lack their zeros, a table may hold some rows twice, a
clinic may be closed on Sundays, a site may be spelled in two ways, and a step of a pipeline may
have lost the time.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._common.aliases import Array
from .._families import Family
from .._frame.exposure import Levels, Numbers, Rows, had_no_time, has_separate_record, noted_axis
from .._frame.grid import SERIES_SPACING
from .._frame.table import listing, spelling_notes
from .._solver import Outcome
from .._terms import CovariateTerm, ExposureTerm, FittedTerm

# Zeros are missed if this many are due. The chance of seeing none is then exp(-5), under 1%.
_FEWEST_ZEROS_DUE = 5
# Levels without events are named in factors of up to this many, as the hours of a day are. In a
# larger factor, such as one of strata, they are to be expected.
_MOST_LEVELS = 24
# Profiled strata get a warning if they overstate an effect by this share, as 20 rows in each do.
_NOTABLE_BIAS = 0.05

# A copy of the outcome is exact, so few rows show it; but very few could agree by chance.
_FEWEST_ROWS_COMPARED, _MOST_ROWS_COMPARED = 25, 300

_COUNT_THEM = "reshape.count_cases, which gives every step a row, with its zeros"


def _takes_counts(family: Family) -> bool:
    """Say whether a family's outcomes may be 0, 1, 2 and so on, with a log link."""
    return family.link_name == "log" and bool(family.supports(np.arange(3.0)).all())


def refuse_list_of_cases(rows: Rows, y: Array) -> None:
    """Refuse rows that repeat their times and all have the outcome 1."""
    if (y == 1).all() and noted_axis(rows.table) and not pd.Index(rows.keys).is_unique:
        raise ValueError(
            "y is 1 in every row and times repeat, as in a list of cases, which says nothing of "
            f"the steps without one. Count them with {_COUNT_THEM}; or compare each case with "
            "its reshape.referent_days."
        )


def absent_zeros(rows: Rows, y: Array, whole_y: Array, family: Family) -> Iterator[str]:
    """Yield a warning if small counts are never 0, while steps are absent or have no outcome.

    ``y`` has the usable ``rows``, and ``whole_y`` all of the table. With f1 ones and f2 twos, any
    mixture of Poisson counts has about f1 (f1 - 1) / (2 (f2 + 1)) zeros or more (Chao's bound).
    """
    if not _takes_counts(family) or np.nanmin(whole_y) != 1 or rows.table.bare:
        return
    ones, twos = int((y == 1).sum()), int((y == 2).sum())
    if ones * (ones - 1) / (2 * (twos + 1)) < _FEWEST_ZEROS_DUE:
        return
    skips = np.diff(np.unique(rows.everything.keys)) - 1
    n_absent = int(skips[skips < SERIES_SPACING // 2].sum() + np.isnan(whole_y).sum())
    if n_absent >= _FEWEST_ZEROS_DUE:
        yield (
            f"y is 1 in {ones:,} rows but never 0, and {n_absent:,} steps have no row or no "
            "outcome. If those had no cases, leaving them out shrinks every effect: give them a "
            f"zero, or count the cases with {_COUNT_THEM}."
        )


def repeated_times(
    terms: list[FittedTerm], rows: Rows, y: Array, offset: Array, family: Family
) -> Iterator[str]:
    """Yield a warning if rows share a time, and nothing in the model tells them apart.

    Only rows beside a separate record of the exposure can; the interpolator refuses any others.
    People who each have a yes or no, or a measurement of their own, rightly share their days.
    """
    if not has_separate_record(rows.table) or pd.Index(rows.keys).is_unique:
        return
    if np.isin(y, (0, 1)).all():
        return
    columns = [rows.keys, offset, *(each.read(rows) for term in terms for each in term.variables)]
    if not _takes_counts(family):
        columns.append(y)
    repeated = pd.DataFrame(dict(enumerate(columns))).duplicated()
    # Rounded measurements are sometimes equal by chance, but then most rows of a time still differ.
    sharing = pd.Index(rows.keys).duplicated()
    if repeated.any() and (_takes_counts(family) or repeated.sum() > sharing.sum() / 2):
        yield (
            f"{repeated.sum():,} rows repeat the time of another, and no term tells them apart. If "
            "they are duplicates, drop them, or the intervals may be too narrow. If they are "
            "sites or age groups, name their column with group= or a Factor. If they list cases, "
            f"count them with {_COUNT_THEM}."
        )


def misread_columns(terms: list[FittedTerm], rows: Rows, y: Array) -> Iterator[str]:
    """Yield a warning for each column that the terms would take for something that it is not."""
    yield from _alike_labels(terms, rows)
    lag_terms = [term for term in terms if isinstance(term, ExposureTerm)]
    for name in dict.fromkeys(t.exposure.name for t in lag_terms if _reads_outcome(t, rows, y)):
        yield (
            f"The exposure {name!r} is a copy of the outcome, which it would explain with itself. "
            "To use past outcomes, shift them by a step and set causal=True."
        )


def _reads_outcome(term: ExposureTerm, rows: Rows, y: Array) -> bool:
    """Say whether a term reads lag 0 of an exposure that is a function of the same step's y."""
    exposure = term.exposure
    if exposure.names is not None or len(y) < _FEWEST_ROWS_COMPARED:
        return False
    some = np.arange(0, len(y), len(y) // _MOST_ROWS_COMPARED + 1)
    lags = exposure.window(rows[some]).lags(0, 1)
    in_order = [_have_one_order(lag, y[some]) for lag in lags.T]
    if in_order not in ([True], [True, False]):  # if lag 1 follows y too, both are merely trends
        return False
    # A term in continuous lag feels lag 0 even if it starts at lag 1, through the spline.
    steady, pulse = term.form.features(exposure.histories(np.zeros(2), np.array([[0.0], [1.0]])))
    return not np.array_equal(steady, pulse)


def _have_one_order(first: Array, second: Array) -> bool:
    """Say whether two vectors that vary have the same order, or the opposite one."""
    first, second = (np.unique(each, return_inverse=True)[1] for each in (first, second))
    same, opposite = np.array_equal(first, second), np.array_equal(first, second.max() - second)
    return bool(first.max() > 0 and (same or opposite))


def _alike_labels(terms: list[FittedTerm], rows: Rows) -> Iterator[str]:
    """Yield a warning for each column of groups or levels that spells a label in two ways."""
    axis = noted_axis(rows.table)
    names = [] if axis is None else list(axis.timeline.group)
    for variable in (each for term in terms for each in term.variables):
        is_of_dates = isinstance(variable, Levels) and variable.dates is not None
        if not (isinstance(variable, Numbers) or is_of_dates):
            names += variable.columns
    for name in dict.fromkeys(names):
        if name in rows.table.names or name in rows.table.frame.index.names:
            yield from spelling_notes(rows.table.labels(name).present(), name)


def unmatched_referents(rows: Rows, y: Array) -> Iterator[str]:
    """Yield a warning if the rows of a model without strata are those of `referent_days`.

    ``rows`` and ``y`` are those of the whole table.
    """
    if "stratum" not in rows.table.names or not has_separate_record(rows.table):
        return
    cases = pd.Series(y).groupby(rows.table.labels("stratum").codes).sum()
    if np.isin(y, (0, 1)).all() and (cases == 1).all():
        yield (
            "Each level of 'stratum' has one case, as in a case-crossover study, but the model "
            'does not compare cases with their own referents. Set family="binomial" and add '
            'Strata("stratum") to terms.'
        )


def short_strata(strata: Array | None, outcome: Outcome, family: Family) -> Iterator[str]:
    """Yield a warning if binomial strata are so short that profiling biases the estimates.

    Strata of m trials overstate a log odds ratio by about m / (m - 1): pairs double it (Breslow and
    Day 1980, section 7.1). Each counts by its information, which for d cases is d (m - d) / m.
    """
    if strata is None or family.link_name != "logit":
        return
    trials = np.bincount(strata, outcome.weight)
    cases = np.bincount(strata, outcome.weight * outcome.y)
    bias = np.average(1 / np.maximum(trials - 1, 1), weights=cases * (1 - cases / trials))
    if bias > _NOTABLE_BIAS:
        yield (
            "Some strata have more than one case, so their intercepts are estimated, and not "
            f"conditioned out. With only about {1 + 1 / bias:.0f} rows or trials in each, that "
            f"overstates log odds ratios by about {bias:.0%}. Use longer strata, give each case a "
            'stratum of its own, or use family="quasipoisson", whose ratios of risks have no such '
            "bias."
        )


def lost_time(rows: Rows) -> Iterator[str]:
    """Yield a warning if the sandwich needs the time of lag columns, and it is gone.

    The order of the rows will do if they are one unbroken series, or if no time was ever named.
    """
    if not rows.lagged or rows.have_times:
        return
    n_runs = len(np.unique(rows.keys // SERIES_SPACING))
    if n_runs == 1:
        return
    if had_no_time(rows.table) and (n_runs < len(rows) / 2 or not rows.lagged[0].max_lag):
        return
    yield (
        "The time and the series of the lag columns have been lost, so it is unknown which rows "
        "are neighbours, and robust intervals may be far too narrow. They need the time and group "
        "columns, and the frame's attrs, which a merge, a ColumnTransformer or polars output "
        "drops. Do such steps before ExposureSplineInterpolator, copy its output's attrs back, "
        "or name the time with Autoregressive."
    )


def levels_without_events(
    terms: list[FittedTerm], rows: Rows, y: Array, family: Family
) -> dict[str, str]:
    """Return, by the label of its block, a warning for each factor with levels where y is all 0."""
    found: dict[str, str] = {}
    if family.link_name == "identity" or (y > 0).all():
        return found
    for term in terms:
        if not isinstance(term, CovariateTerm) or term.is_random:
            continue
        factor = term.inputs[0]
        if isinstance(factor, Numbers) or len(factor) > _MOST_LEVELS:
            continue
        # Count the rows and the events of each level, within each level of ``by``.
        cells, shape = term.codes(rows) * len(factor) + factor.read(rows), (-1, len(factor))
        n_rows = np.bincount(cells, minlength=term.n_levels * len(factor)).reshape(shape)
        events = np.bincount(cells, y, term.n_levels * len(factor)).reshape(shape)
        empty = (n_rows > 0) & (events == 0) & events.any(axis=1, keepdims=True)
        for code in np.flatnonzero(empty.any(axis=1)).tolist():
            levels = listing([factor.levels[k] for k in np.flatnonzero(empty[code])])
            name = factor.name
            if isinstance(factor, Levels) and factor.dates is not None:
                name = f"the {factor.unit} of {factor.dates.name!r}"
            where = f" and {term.by.name!r} is {term.by.levels[code]!r}" if term.by else ""
            found[term.labels(code)[0]] = (
                f"There are no events where {name} is {levels}{where}, so those rows say nothing "
                "of any effect. If none could be recorded, as when a clinic is closed, set y to "
                "NaN there, and keep the rows for their exposure."
            )
    return found
