"""The terms of ``adjust="auto"``: what the step and the length of a series call for."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from .._design import is_nested
from .._frame.dates import DAY, to_dates
from .._frame.exposure import Numbers, Rows, categories_of
from .._frame.grid import Grid
from .._terms import (
    PERIOD_DAYS,
    Autoregressive,
    Cyclic,
    Factor,
    Linear,
    RandomEffect,
    Smooth,
    Strata,
    Term,
)
from .._typing import Array

YEAR = PERIOD_DAYS["year"]
SEASON_KNOTS = 10
REPEATS = 1.75  # times that each part of a cycle must be seen, to tell it from the trend
EXPLAINED = 0.9  # a term that explains this much of a cycle's phase stands for that cycle


def automatic_terms(
    rows: Rows, time: Hashable, group: Any, grid: Grid, listed: list[Term]
) -> list[Term]:
    """Return a slow trend, the cycles and a latent process, but for those that are ``listed``.

    The trend is kept slow, because the process takes what is faster: beside a flexible trend the
    two compete, and rho can run to one. Whatever follows the seasons has no penalty on its slowest
    waves, since what a penalty takes from the season goes to a seasonal exposure. With `Strata`,
    the groups share the other terms.
    """
    variable, stratified = (
        Numbers.of(rows, time, "time"),
        any(isinstance(t, Strata) for t in listed),
    )
    times = variable.read(rows)
    codes = (
        np.zeros(len(rows), int)
        if group is None
        else categories_of(rows, group, "group").read(rows)
    )
    series = pd.Series(times).groupby(codes)
    n_steps = int(series.nunique().median())
    by = None if stratified or codes.max() == 0 else group
    trends = [term for term in listed if _is_trend(term, rows, variable)]
    others = [term for term in listed if term not in trends or isinstance(term, Factor | Strata)]

    terms: list[Term] = []
    trend = Smooth(time, int(np.clip(n_steps // 10, 4, 10)), extrapolate="level", by=by)
    if variable.is_date:
        days, step = (
            times / DAY,
            grid.step * YEAR / 12 if grid.clock == "month" else grid.step / DAY,
        )
        years = float((series.max() - series.min()).median()) / DAY / YEAR
        repeats, covered = _repeats(days / YEAR, codes, min(24, round(YEAR / step)))
        seasonal = repeats >= REPEATS and step < YEAR / 3
        slow = seasonal or step >= YEAR / 3  # or else the trend must follow the seasons itself
        size = np.clip(round(3 + years / 2 if slow else 3 + 5 * years), 4, max(n_steps // 5, 4))
        trend = Smooth(time, int(size), penalized=bool(slow), by=by)
        if seasonal and not _has_cycle(others, rows, days / YEAR):
            # Months differ in length, which takes a knot for each. A part of the year gets as
            # many knots as a whole one.
            knots = round(12 / grid.step) + 1 if grid.clock == "month" else SEASON_KNOTS / covered
            n_basis, harmonics = int(np.clip(round(knots), 4, 30)), _harmonics(covered)
            terms.append(Cyclic(time, "year", n_basis, harmonics=harmonics, by=by))
        if step <= 0.25 and years * YEAR >= 2 and not _has_cycle(others, rows, days):
            n_basis = min(SEASON_KNOTS, round(1 / step) + 1)
            harmonics = _harmonics(_repeats(days, codes, min(24, round(1 / step)))[1])
            terms.append(Cyclic(time, "day", n_basis, harmonics=harmonics, by=by))
        weekly = step < 7 and years * YEAR >= 21 and len(np.unique(days // 1 % 7)) > 1
        if weekly and not _has_cycle(others, rows, days // 1 / 7):
            terms.append(Factor(time, calendar="weekday", by=by))
    if not (stratified or any(isinstance(term, Autoregressive) for term in listed)):
        terms.append(Autoregressive(time, group))
    return [trend] * (not trends) + terms


def _harmonics(covered: float) -> int:
    """Return how many waves go unpenalized: as many as the covered part of a cycle can tell."""
    return 2 if covered >= 0.5 else 1 if covered >= 0.15 else 0


def _repeats(cycles: Array, codes: Array, n_parts: int) -> tuple[float, float]:
    """Return how often a series sees each part of a cycle that it sees, and the share of those."""
    n_parts = max(n_parts, 1)
    parts = np.floor(cycles * n_parts + 0.25).astype(np.int64)  # a month's first day lies inside
    seen = pd.DataFrame({"series": codes, "part": parts}).drop_duplicates()
    distinct = seen.assign(part=seen["part"] % n_parts).drop_duplicates()
    return len(seen) / len(distinct), distinct["part"].nunique() / n_parts


def _is_trend(term: Term, rows: Rows, time: Numbers) -> bool:
    times = time.read(rows)
    if isinstance(term, Factor | Strata) and time.is_date:
        years, levels = to_dates(times).year.to_numpy(float), term._variables(rows)[0]
        return (
            np.ptp(years) > 0 and not isinstance(levels, Numbers) and is_nested(years, levels, rows)
        )
    if not isinstance(term, Smooth | Linear):
        return False
    values = pd.Series(term._variables(rows)[0].read(rows))
    if values.nunique() < 2:
        return False
    correlation, in_order = (
        abs(values.corr(pd.Series(times))),
        values.iloc[np.argsort(times)].dropna(),
    )
    stepwise = isinstance(term, Smooth) and in_order.is_monotonic_increasing and correlation > 0.9
    calendar = np.array_equal(values, to_dates(times).year) if time.is_date else False
    return bool(correlation > 0.9999 or (stepwise and calendar))


def _has_cycle(terms: list[Term], rows: Rows, cycles: Array) -> bool:
    """Say whether one of the terms reads a column that tells the phase of a cycle."""
    phase = pd.DataFrame({"cos": np.cos(2 * np.pi * cycles), "sin": np.sin(2 * np.pi * cycles)})
    for term in terms:
        if not isinstance(term, Smooth | Cyclic | Factor | RandomEffect | Strata):
            continue
        variable = term._variables(rows)[0]
        values = variable.read(rows)
        if isinstance(variable, Numbers):
            values = values % term._length(variable.is_date) if isinstance(term, Cyclic) else values
            values = np.floor(
                60 * (values - np.nanmin(values)) / (np.ptp(values[~np.isnan(values)]) or 1)
            )
        left = (phase - phase.groupby(values).transform("mean")).var().sum()
        if left < (1 - EXPLAINED) * phase.var().sum():
            return True
    return False
