"""Which rows of a table of scenarios follow each other in time.

A label that repeats a time, such as the pathway, tells series apart. One that only divides the
time, such as the decade, does not, and histories run across it.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._common.aliases import Array
from ..._frame.grid import Observations, axis_keys
from ..._frame.table import Table, listing
from ..._terms import level_rows
from .calendars import Dating, Reading


@dataclass
class Series:
    """The rows of one series, in order of time."""

    rows: Array  # their positions in the table
    steps: Array  # since the first of them
    calendar: Reading


@dataclass
class Placed:
    """A table's rows, divided into series.

    Attributes
    ----------
    series : list of Series
        The rows of each.
    keys, slots, lengths : ndarray of shape (n_rows,)
        Each row's key among all series, and the ``slots`` and ``length`` of its `Reading`.
    record_keys, record_rows : ndarray
        The keys that histories can reach, and the row that holds each. A series that goes on from
        another begins with that one's last steps.
    """

    series: list[Series]
    keys: Array
    slots: Array
    lengths: Array
    record_keys: Array
    record_rows: Array

    def record(self, values: Array) -> Observations:
        """Return a column of the table by key."""
        return Observations.from_rows(self.record_keys, values[self.record_rows])


def joint_codes(columns: list[Array], n_rows: int) -> Array:
    """Return one code for each combination of codes, which may be -1, in their order."""
    joint = np.zeros(n_rows, np.int64)
    for codes in columns:
        joint = joint * (int(codes.max()) + 2) + codes + 1
        if joint.max() > n_rows:  # keeps the next product from overflowing
            joint = pd.factorize(joint, sort=True)[0]
    return joint


def place(table: Table, dating: Dating, fixed: list[str], labels: list[str], reach: int) -> Placed:
    """Divide the rows into series.

    The columns ``fixed`` always tell series apart, and ``labels`` where they repeat a time. A
    history is ``reach`` steps long.
    """
    n_rows = len(table)
    family = joint_codes([table.labels(name).codes for name in fixed], n_rows)
    series = []
    for _, rows in level_rows(_series_codes(table, dating, family, labels)):
        rows = rows[np.argsort(dating.ranks[rows], kind="stable")]
        calendar = dating.reading_of(dating.ranks[rows])
        series.append(
            Series(rows, _whole_steps(calendar.steps[dating.ranks[rows]], dating), calendar)
        )

    # A future run begins where the historical run of its climate model ends.
    by_family: dict[int, list[Series]] = {}
    for each in series:
        by_family.setdefault(family[each.rows[0]], []).append(each)
    keys, slots, lengths = np.zeros(n_rows, np.int64), np.zeros(n_rows, np.int64), np.ones(n_rows)
    record_keys, record_rows = [], []
    for number, each in enumerate(series):
        own_keys = axis_keys(np.array(number), each.steps)
        keys[each.rows], lengths[each.rows] = own_keys, each.calendar.length
        slots[each.rows] = each.calendar.slots[dating.ranks[each.rows]]
        earlier = _predecessor(each, by_family[family[each.rows[0]]], dating)
        if earlier is not None:
            record_keys.append(own_keys[0] - 1 + earlier.steps[-reach:] - earlier.steps[-1])
            record_rows.append(earlier.rows[-reach:])
        record_keys.append(own_keys)
        record_rows.append(each.rows)
    return Placed(series, keys, slots, lengths, *map(np.concatenate, (record_keys, record_rows)))


def _series_codes(table: Table, dating: Dating, family: Array, labels: list[str]) -> Array:
    """Return each row's series, from the fewest labels with which no series repeats a time."""

    def codes_of(names: list[str]) -> Array:
        return joint_codes([family, *(table.labels(name).codes for name in names)], len(table))

    def n_repeats(names: list[str]) -> int:
        places = np.sort(codes_of(names) * (dating.ranks.max() + 1) + dating.ranks)
        return int((places[1:] == places[:-1]).sum())

    if repeats := n_repeats(labels):
        # Fractions are measurements and dates are times, so neither is suggested as a label.
        others = [name for name in table.names if table.column(name).dtype.kind not in "fM"]
        helpful = [n for n in others if n != dating.name and n_repeats([*labels, n]) < repeats]
        such_as = f", such as {listing(helpful, 4)}," if helpful else ""
        raise ValueError(
            f"scenarios has {repeats:,} rows that repeat a step of {dating.name!r}. Name the "
            f"columns that tell its series apart{such_as} in by= or ensemble=. If it is finer than "
            "the model's step, take the mean of each step."
        )
    # The label with the most levels is the likeliest to divide the time, so it is tried first.
    needed = sorted(labels, key=lambda name: -len(table.labels(name).levels))
    for name in needed.copy():
        if not n_repeats([other for other in needed if other != name]):
            needed.remove(name)
    return codes_of(needed)


def _whole_steps(steps: Array, dating: Dating) -> Array:
    """Return a series' steps since its first. Its weeks need not start on the fit's weekday."""
    moves = np.rint(np.diff(steps)).astype(np.int64)
    if (moves == 0).any() or (len(moves) and (moves == 1).mean() < 0.5):
        raise ValueError(
            f"The times {dating.name!r} of scenarios lie about {np.median(np.diff(steps)):.3g} of "
            "the model's steps apart, but each step needs one row. Resample them to the fit's step."
        )
    return np.append(0, np.cumsum(moves))


def _predecessor(series: Series, others: list[Series], dating: Dating) -> Series | None:
    """Return the series that ends on the step before this one's first, if just one does."""
    steps, start = series.calendar.steps, dating.ranks[series.rows[0]]
    found = [o for o in others if np.rint(steps[start] - steps[dating.ranks[o.rows[-1]]]) == 1]
    return found[0] if len(found) == 1 else None
