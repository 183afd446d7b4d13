"""The terms of ``adjust="auto"``: what the step and the length of a series call for."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._common.aliases import Array, Column
from .._design import curve_variable, is_nested, unexplained_share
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
from .unnamed_cycles import cycles_in

YEAR_DAYS = PERIOD_DAYS["year"]

# The least and the most basis functions of an automatic curve. The least is one cubic.
LEAST_N_BASIS, MOST_SEASON_N_BASIS = 4, 30
# A trend in plain numbers, whose unit is unknown, gets a function for so many steps, up to so many.
STEPS_PER_NUMBER_FUNCTION, MOST_NUMBER_N_BASIS = 10, 10
# A trend in dates gets a few functions to start with, and then more for each year: one in two
# years if it is slow, and several a year if it must follow the seasons itself. However short the
# series, each function has some steps to itself.
BASE_TREND_N_BASIS, SLOW_PER_YEAR, SEASONAL_PER_YEAR, STEPS_PER_DATE_FUNCTION = 3, 0.5, 5, 5
# The knots of a cycle, whose penalty decides how many are used. Deaths peak sharply at the turn of
# the year, and what a stiff season misses of that goes to the coldest days. Forty knots, nine days
# apart, can follow it. Each of several groups gets a plain season, and they share the fine one.
PLAIN_SEASON_N_BASIS, FINE_SEASON_N_BASIS = 10, 40
# The day has a knot for each hour. The week, which lets weekends have another daily cycle than
# weekdays, has one for every two: that is only a correction, and each knot costs time.
DAY_N_BASIS, WEEK_N_BASIS = 25, 85
# Up to this many groups each get a level, a trend and cycles, with penalties of their own. More
# depart from common ones, which is far quicker. So do any among which one has fewer events than the
# usual ten for each free coefficient: a level, a slope and two harmonics.
MOST_FREE_GROUPS, FEWEST_EVENTS = 20, 60
# The standard deviations of those departures, on the link scale. They are wide, so that only a
# group with few events is drawn to the others: one wave with a half swings a rate fourfold.
# Estimated ones would credit the exposure with the difference between warm places and cold.
LEVEL_SD, DEPARTURE_SD = 10.0, 0.5
# The knots of a group's departure from the common cycle, which give it two harmonics.
DEPARTING_CYCLE_N_BASIS = 6
# The longest steps, in days, at which a cycle can be seen: a year in over three steps, a day in
# four, and a week in more than one.
SEASON_STEP, DAILY_STEP, WEEKLY_STEP = YEAR_DAYS / 3, 0.25, 7
# The days that a series must last to tell a daily cycle, and a weekday, from the trend.
DAYS_FOR_DAILY_CYCLE, DAYS_FOR_WEEKDAY = 2, 21
# The times that each part of the year must be seen, on average, to tell a season from the trend.
# It is under two, so that a series a little short of two years counts.
LEAST_REPEATS = 1.75
# The parts that a cycle is cut into to see what is covered: half months, or hours.
CYCLE_PARTS = 24
# The shares of a cycle that must be covered to tell one unpenalized harmonic, and two.
COVERED_FOR_ONE_HARMONIC, COVERED_FOR_TWO_HARMONICS = 0.15, 0.5
# A listed term stands for a cycle if its column explains this much of the cycle's phase. A column
# of numbers is first cut into so many bins.
EXPLAINED_PHASE, PHASE_BINS = 0.9, 60
# The time of year moves within strata if its standard deviation there is over a day and over a
# quarter of a step. Leap years alone move the same date, or the same month, by less.
LEAST_SPREAD_DAYS, LEAST_SPREAD_STEPS = 1.0, 0.25
# A trend holds a harmonic if it leaves under this share of it, as the usual 7 df a year do.
LEFT_OF_HARMONIC = 0.005
# A listed term is a trend if its column has the first correlation with the time, which makes it the
# time in other units. The calendar year, which rises in steps, needs only the second.
TIME_CORRELATION, YEAR_CORRELATION = 0.9999, 0.9


class _CycleCoverage(NamedTuple):
    """How much of a cycle the series see."""

    repeats: float  # how often a series sees each part that it sees at all
    share: float  # the share of the parts that any series sees


class _DatedSeries(NamedTuple):
    """The rows of one or more series in dates, or in numbers of a known unit.

    Attributes
    ----------
    days, codes : ndarray of shape (n_rows,)
        Each row's time in days, and the number of its series.
    step : float
        The days from one row to the next.
    years : float
        The median length of a series.
    """

    days: Array
    codes: Array
    step: float
    years: float

    def coverage(self, period: float) -> _CycleCoverage:
        """Return how the rows cover a cycle of ``period`` days."""
        n_parts = max(min(CYCLE_PARTS, round(period / self.step)), 1)
        # Parts begin a quarter early, so that a month's first day is not on the edge of one.
        parts = np.floor(self.days / period * n_parts + 0.25).astype(np.int64)
        seen = pd.DataFrame({"series": self.codes, "part": parts}).drop_duplicates()
        distinct = seen.assign(part=seen["part"] % n_parts).drop_duplicates()
        return _CycleCoverage(len(seen) / len(distinct), distinct["part"].nunique() / n_parts)


def automatic_terms(
    rows: Rows,
    time: Column,
    group: Column | None,
    grid: Grid,
    listed: list[Term],
    events: Array | None = None,
) -> list[Term]:
    """Return a slow trend, the cycles and a latent process, but for those that are ``listed``.

    The trend is kept slow, because the process takes what is faster: beside a flexible trend the
    two compete, and rho can run to one. Whatever follows the seasons has no penalty on its slowest
    waves, since what a penalty takes from the season goes to a seasonal exposure. With `Strata`,
    the groups share the other terms. ``events`` is y in each row, if it counts events.
    """
    variable = Numbers.of(rows, time, "time")
    times = variable.read(rows)
    codes = _series_codes(rows, group)
    by_series = pd.Series(times).groupby(codes)
    n_steps = int(by_series.nunique().median())
    stratified = any(isinstance(term, Strata) for term in listed)
    several = not stratified and codes.max() > 0
    borrowing = several and _must_borrow(codes, events)
    by = group if several and not borrowing else None

    # A listed trend does not count as a cycle too. But levels such as year and month can be both.
    trends = [term for term in listed if _is_listed_trend(term, rows, variable)]
    others = [term for term in listed if term not in trends or isinstance(term, Factor | Strata)]

    # 1. The trend and the cycles. Plain numbers need ``step`` to say how long a year or a week is.
    terms: list[Term] = []
    if variable.unit is not None and grid.days is not None:
        days_in_one = variable.unit / DAY
        series = _DatedSeries(
            days=variable.seconds(rows) / DAY,
            codes=codes,
            step=grid.days,
            years=float((by_series.max() - by_series.min()).median()) * days_in_one / YEAR_DAYS,
        )
        of_year = series.coverage(YEAR_DAYS)
        shows_season = series.step < SEASON_STEP
        has_season = shows_season and of_year.repeats >= LEAST_REPEATS
        # A season that shows, but cannot have a term of its own, is left to the trend.
        trend = _trend_in_dates(time, by, series.years, n_steps, has_season or not shows_season)
        if not variable.is_date:
            trend = replace(trend, extrapolate="level")

        # Strata of months hold the season's level in each month, but not its rise or fall there.
        # If they stand for the trend, no trend can take that up, however short the series.
        coarse = [term for term in others if _leaves_season(term, rows, series)]
        has_season = has_season or (shows_season and any(term in trends for term in coarse))
        finer = [term for term in others if term not in coarse]
        if has_season and not _has_cycle(finer, rows, series.days / YEAR_DAYS):
            season = _season(time, by, grid, series.step, of_year.share)
            if by is None and any(_frees_season(t, rows, series.days / YEAR_DAYS) for t in trends):
                season = [replace(term, harmonics=0) for term in season]
            terms += season
        terms += _short_cycles(time, by, series, others, rows)
    else:
        n_basis = np.clip(n_steps // STEPS_PER_NUMBER_FUNCTION, LEAST_N_BASIS, MOST_NUMBER_N_BASIS)
        trend = Smooth(time, int(n_basis), extrapolate="level", by=by)
    if not trends:
        terms.insert(0, trend)
    if borrowing:
        terms += _departures(terms, group, rows, listed)

    # 2. The latent process. Strata take its place, unless one is listed beside them.
    if not (stratified or any(isinstance(term, Autoregressive) for term in listed)):
        terms.append(Autoregressive(time, group))
    return terms


def unadjusted_cycle(
    rows: Rows, y: Array, time: Column, group: Column | None, grid: Grid, listed: list[Term]
) -> str | None:
    """Return a warning if the time is plain numbers, and y has a cycle that no term can follow."""
    if grid.days is not None:
        return None
    variable = Numbers.of(rows, time, "time")
    times = variable.read(rows)
    trends = [term for term in listed if _is_listed_trend(term, rows, variable)]
    others = [term for term in listed if term not in trends or isinstance(term, Factor | Strata)]
    for cycle in cycles_in(y, times, _series_codes(rows, group), grid):
        phases = times / cycle.period
        followed = any(_follows(term, rows, phases) for term in trends)  # by a flexible trend
        if not (followed or _has_cycle(others, rows, phases)):
            return cycle.warning(variable.name)
    return None


def _series_codes(rows: Rows, group: Column | None) -> Array:
    """Return the number of each row's series."""
    if group is None:
        return np.zeros(len(rows), int)
    return categories_of(rows, group, "group").read(rows)


def _must_borrow(codes: Array, events: Array | None) -> bool:
    """Say whether the groups are too many, or one has too few events, for curves of their own."""
    if codes.max() >= MOST_FREE_GROUPS:
        return True
    return events is not None and bool(np.bincount(codes, events)[codes].min() < FEWEST_EVENTS)


def _departures(common: list[Term], group: Column, rows: Rows, listed: list[Term]) -> list[Term]:
    """Return each group's random departures from the ``common`` level, trend and cycles."""
    departures: list[Term] = []
    for term in common:
        own: Smooth | Cyclic | Factor
        if isinstance(term, Smooth):  # an unpenalized trend follows the seasons, so it stays whole
            own = replace(term, n_basis=LEAST_N_BASIS) if term.penalized else term
        elif isinstance(term, Cyclic) and term.period != "week":
            own = Cyclic(term.column, term.period, min(term.n_basis, DEPARTING_CYCLE_N_BASIS))
        elif isinstance(term, Factor):
            own = term
        else:
            continue
        departures.append(RandomEffect(group, term=own, sd=DEPARTURE_SD))

    groups = categories_of(rows, group, "group").columns
    levels = [term._intercepts(rows) for term in listed]
    if departures and not any(each is not None and each.columns == groups for each in levels):
        departures.insert(0, RandomEffect(group, sd=LEVEL_SD))
    return departures


def _trend_in_dates(
    time: Column, by: Column | None, years: float, n_steps: int, slow: bool
) -> Smooth:
    """Return a ``slow`` penalized trend, or else an unpenalized one that follows the seasons."""
    per_year = SLOW_PER_YEAR if slow else SEASONAL_PER_YEAR
    most = max(n_steps // STEPS_PER_DATE_FUNCTION, LEAST_N_BASIS)
    n_basis = np.clip(round(BASE_TREND_N_BASIS + per_year * years), LEAST_N_BASIS, most)
    return Smooth(time, int(n_basis), penalized=bool(slow), by=by)


def _season(
    time: Column, by: Column | None, grid: Grid, step: float, covered: float
) -> list[Cyclic]:
    """Return the season of series that cover this share of the year, in steps of so many days."""
    harmonics = _n_harmonics(covered)
    if grid.in_months:  # months differ in length, which takes a knot for each
        n_basis = max(round(YEAR_DAYS / step) + 1, LEAST_N_BASIS)
        return [Cyclic(time, "year", n_basis, harmonics=harmonics, by=by)]
    # A part of the year gets as many plain knots as a whole one would.
    plain = min(round(PLAIN_SEASON_N_BASIS / covered), MOST_SEASON_N_BASIS)
    fine = max(min(FINE_SEASON_N_BASIS, int(YEAR_DAYS / step) + 1), plain)
    if by is None or fine == plain:
        return [Cyclic(time, "year", fine, harmonics=harmonics, by=by)]
    return [Cyclic(time, "year", plain, harmonics=harmonics, by=by), Cyclic(time, "year", fine)]


def _short_cycles(
    time: Column, by: Column | None, series: _DatedSeries, listed: list[Term], rows: Rows
) -> list[Term]:
    """Return the daily cycle and the weekday, if the series show them and no term has them."""
    terms: list[Term] = []
    length, dates = series.years * YEAR_DAYS, series.days // 1
    daily = series.step <= DAILY_STEP and length >= DAYS_FOR_DAILY_CYCLE
    daily = daily and not _has_cycle(listed, rows, series.days)
    if daily:
        n_basis = min(DAY_N_BASIS, round(1 / series.step) + 1)
        harmonics = _n_harmonics(series.coverage(period=1).share)
        terms.append(Cyclic(time, "day", n_basis, harmonics=harmonics, by=by))
    weekly = series.step < WEEKLY_STEP and length >= DAYS_FOR_WEEKDAY
    if weekly and len(np.unique(dates % 7)) > 1 and not _has_cycle(listed, rows, dates / 7):
        terms.append(Factor(time, calendar="weekday", by=by))
        if daily:  # wholly penalized, so it fades where all days have the same cycle
            terms.append(Cyclic(time, "week", min(WEEK_N_BASIS, round(7 / series.step) + 1)))
    return terms


def _n_harmonics(covered: float) -> int:
    """Return how many waves go unpenalized: as many as the covered part of a cycle can tell."""
    if covered >= COVERED_FOR_TWO_HARMONICS:
        return 2
    return 1 if covered >= COVERED_FOR_ONE_HARMONIC else 0


def _is_listed_trend(term: Term, rows: Rows, time: Numbers) -> bool:
    """Say whether a term is a curve of the time or the year, or has levels within the years."""
    times = time.read(rows)
    if isinstance(term, Factor | Strata) and time.unit is not None:
        levels = term._variables(rows)[0]
        if isinstance(levels, Numbers):
            return False
        if time.is_date:
            years = to_dates(times).year.to_numpy(float)
            return bool(np.ptp(years) > 0 and is_nested(years, levels, rows))
        # Numbers do not tell where a year begins, but they do tell how long each level lasts.
        by_level = pd.Series(times * time.unit / DAY).groupby(levels.read(rows))
        longest = (by_level.max() - by_level.min()).max()
        return bool(longest <= YEAR_DAYS < np.ptp(times) * time.unit / DAY)
    variable = curve_variable(term, rows)
    if variable is None or isinstance(term, Cyclic):
        return False

    values = pd.Series(variable.read(rows))
    if values.nunique() < 2:
        return False
    correlation = abs(values.corr(pd.Series(times)))
    if correlation > TIME_CORRELATION:
        # A term of the user's own making may be a cycle, so see whether it can follow a line.
        is_ours = isinstance(term, Smooth | Linear)
        return is_ours or unexplained_share(term, rows, times) < 1 - EXPLAINED_PHASE
    return bool(
        not isinstance(term, Linear)
        and time.is_date
        and correlation > YEAR_CORRELATION
        and np.array_equal(values, to_dates(times).year)
    )


def _follows(term: Term, rows: Rows, cycles: Array) -> bool:
    """Say whether a term is a curve whose basis can follow the cosine and sine of a cycle."""
    if curve_variable(term, rows) is None:
        return False
    waves = np.column_stack([np.cos(2 * np.pi * cycles), np.sin(2 * np.pi * cycles)])
    return unexplained_share(term, rows, waves) < 1 - EXPLAINED_PHASE


def _frees_season(trend: Term, rows: Rows, years: Array) -> bool:
    """Say whether a trend holds the season's first two harmonics, without a penalty.

    Free harmonics beside it would be collinear with it.
    """
    if not isinstance(trend, Smooth) or (trend.penalized and trend.basis is None):
        return False
    waves = np.column_stack([np.cos(4 * np.pi * years), np.sin(4 * np.pi * years)])
    return unexplained_share(trend, rows, waves) < LEFT_OF_HARMONIC


def _leaves_season(term: Term, rows: Rows, series: _DatedSeries) -> bool:
    """Say whether a term is `Strata` within which the time of year still moves."""
    if not isinstance(term, Strata):
        return False
    angle = 2 * np.pi * series.days / YEAR_DAYS
    place = pd.DataFrame({"cos": np.cos(angle), "sin": np.sin(angle)})
    within = place - place.groupby(term._intercepts(rows).read(rows)).transform("mean")
    spread = np.sqrt(within.var().sum()) * YEAR_DAYS / (2 * np.pi)  # in days
    return bool(spread > max(LEAST_SPREAD_DAYS, LEAST_SPREAD_STEPS * series.step))


def _has_cycle(terms: list[Term], rows: Rows, cycles: Array) -> bool:
    """Say whether one of the terms reads a column that tells the phase of a cycle.

    ``cycles`` is each row's time, counted in cycles. The test is an analysis of variance of the
    phase's cosine and sine, with the column's values as the groups.
    """
    phase = pd.DataFrame({"cos": np.cos(2 * np.pi * cycles), "sin": np.sin(2 * np.pi * cycles)})
    for term in terms:
        if not isinstance(term, Smooth | Cyclic | Factor | RandomEffect | Strata):
            if _follows(term, rows, cycles):
                return True
            continue
        if isinstance(term, RandomEffect) and term.term is not None:
            continue  # departures from a cycle are no cycle
        variable = term._variables(rows)[0]
        values = variable.read(rows)
        if isinstance(variable, Numbers):
            if isinstance(term, Cyclic):
                values = values % term._length(variable)
            span = np.ptp(values[~np.isnan(values)]) or 1
            values = np.floor(PHASE_BINS * (values - np.nanmin(values)) / span)
        unexplained = (phase - phase.groupby(values).transform("mean")).var().sum()
        if unexplained < (1 - EXPLAINED_PHASE) * phase.var().sum():
            return True
    return False
