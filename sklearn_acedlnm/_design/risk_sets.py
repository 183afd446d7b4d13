"""The design of a cohort: who is at risk together, and signs that the rows are not person-steps."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._common.aliases import Array
from .._frame.exposure import Exposure, Rows, noted_axis
from .._frame.grid import SERIES_SPACING
from .._terms import Autoregressive, Strata, Term

_MAKE_THEM = "reshape.person_periods makes a row for each person and step at risk"
_SAME_DOSE = 1e-9  # doses that differ by less than this share of their range do so by rounding


def axis_columns(rows: Rows) -> list[str]:
    """Return the columns of the time and the person, which are no covariates."""
    axis = noted_axis(rows.table)
    return [] if axis is None else axis.timeline.columns


def with_risk_sets(rows: Rows, terms: list[Term]) -> list[Term]:
    """Return the terms with the time among the columns of their `Strata`, which they then have."""
    if any(isinstance(term, Autoregressive) for term in terms):
        raise ValueError(
            'family="cox" takes no Autoregressive: the baseline hazard holds all that a time has '
            "in common. Remove the term."
        )
    axis, stratified = noted_axis(rows.table), any(isinstance(term, Strata) for term in terms)
    if axis is None:
        if stratified and not rows.lagged:  # a wide table whose risk sets were sampled already
            return terms
        raise ValueError(
            'family="cox" compares the people at risk at each time, and no time is known. Name it '
            "with time=, and the person with group=, in LagModel or ExposureSplineInterpolator; "
            f"{_MAKE_THEM}. For a wide table, Strata may name the risk sets instead."
        )
    if axis.timeline.source == "index":
        raise ValueError(
            'family="cox" needs the time in a column. Move it there with reset_index(), and name '
            "it with time=."
        )
    time = axis.timeline.parts or [axis.timeline.time]

    def with_time(columns: list[str]) -> Strata:
        names = list(dict.fromkeys([*time, *columns]))
        return Strata(names if len(names) > 1 else names[0])

    # Strata go by the labels, so one step must not be written in two ways.
    n_labels = len(with_time([])._intercepts(rows))
    n_steps = len(pd.unique(rows.keys % SERIES_SPACING))
    if n_labels > n_steps:
        raise ValueError(
            f"{axis.timeline.time!r} has {n_labels:,} different values in only {n_steps:,} steps, "
            "which would split the risk sets. Round each time to the start of its step."
        )
    if not stratified:
        return [*terms, with_time([])]
    return [
        with_time(term._intercepts(rows).columns) if isinstance(term, Strata) else term
        for term in terms
    ]


def people_of(rows: Rows) -> Array | None:
    """Return the number of each row's person, or None if no ``group`` has named them."""
    axis = noted_axis(rows.table)
    if axis is None or not axis.timeline.group:
        return None
    return (rows.keys + SERIES_SPACING // 2) // SERIES_SPACING


def n_people(rows: Rows) -> int | None:
    """Return how many people these rows hold, or None if ``group`` does not tell them apart."""
    people = people_of(rows)
    if people is None or not pd.Index(rows.keys).is_unique:
        return None
    return len(pd.unique(people))


def cluster_keys(rows: Rows) -> Array:
    """Return keys that put all the rows of a person at one time, and each person in a series.

    Rows at one time get a weight of one in the sandwich, so it clusters by person (Lin and Wei
    1989). Where people are not named, each row stands alone.
    """
    people = people_of(rows)
    return SERIES_SPACING * (np.arange(len(rows)) if people is None else people)


def refuse_shared_exposure(exposure: Exposure, rows: Rows, risk_sets: Array) -> None:
    """Refuse an exposure whose history is the same for all who are at risk together."""
    window, example = exposure.window(rows), np.zeros(risk_sets.max() + 1)
    for lag in range(exposure.columns.n_lags):
        values = window.lags(lag, lag)[:, 0]
        example[risk_sets] = values
        if np.abs(values - example[risk_sets]).max() > _SAME_DOSE * np.ptp(values):
            return
    raise ValueError(
        f"All who are at risk at one time have the same history of {exposure.name!r}, so the "
        "baseline hazard holds its whole effect. Give each person their own doses, with group=; "
        "or for an exposure that all share, count the events with reshape.count_cases."
    )


def suspicions(rows: Rows, y: Array) -> Iterator[str]:
    """Yield a warning for each sign that the table is not a row for each person and step at risk.

    ``rows`` and ``y`` are those of the whole table.
    """
    if any(not columns.causal for columns in rows.lagged):
        yield (
            "The spline through a person's doses also passes through the later ones, which those "
            "with an event lack. That can bias a term in continuous lag. Set causal=True in "
            "ExposureSplineInterpolator."
        )
    people = people_of(rows)
    if people is None:
        return
    known = ~np.isnan(y)
    keys, people, y = rows.keys[known], people[known], y[known]
    n_rows, n_events = np.bincount(people), np.bincount(people, y)
    if n_repeated := int(pd.Index(keys).duplicated().sum()):
        yield (
            f"{n_repeated:,} rows repeat the time of another in their group. If they are "
            "duplicates, drop them. If a group is an area whose people share its doses, all is "
            "well, and robust intervals cluster by area."
        )
    elif n_rows.max() == 1:
        yield (
            "Every person has a single row, and so is at risk at that time alone. Unless these are "
            f"sampled risk sets, the estimates are wrong: {_MAKE_THEM}."
        )
    elif n_events.max() > 1:
        if (n_events == n_rows)[n_events > 0].all():
            yield (
                "Whoever has an event has one in every row, as when a person's status is copied to "
                f"all their rows. It belongs in the last alone: {_MAKE_THEM}."
            )
    else:
        ends = np.full(len(n_rows), keys.max())
        ends[people[y == 1]] = keys[y == 1]
        if n_later := int((keys > ends[people]).sum()):
            yield (
                f"{n_later:,} rows come after their person's event, and count as at risk, though "
                "nobody has two events. Unless the event can recur, drop those rows."
            )
