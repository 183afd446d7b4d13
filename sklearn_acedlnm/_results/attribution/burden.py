"""Rows under two versions of the data: as they were, and with some columns changed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np
from scipy import sparse

from ..._common.aliases import Array, Label
from ..._frame.exposure import Rows, Window
from ..._terms import FittedTerm, Linearization, Version
from ..fitted import BATCH_ROWS, Fit, Results
from ..uncertainty import Point
from .references import ReferenceFinder, SharedReference, replaced_range, seeks_minimum
from .targets import Request, Target

SUMMED_ROWS = 4 * BATCH_ROWS  # whose Jacobian is held at once; it is only summed, so more will fit
LARGEST_CHANGE = 100.0  # of a log ratio; only a fill value such as 1e20 gives more, and overflows

# Takes rows and a reference, and returns their histories as they were and as they would have been.
Histories: TypeAlias = Callable[[Rows, float], tuple[Window, Window]]


@dataclass
class Change:
    """What happens to one column. Only steps ``within`` a range change, or with None all."""

    target: Target
    histories: Histories
    reference: SharedReference = field(default_factory=lambda: SharedReference(np.nan))
    within: tuple[float, float] | None = None

    def put(self, version: Version, window: Window) -> Version:
        """Return a version of the data with these histories of the column."""
        lags = {name: window.lags(k, k)[:, 0] for name, k in self.target.lag_columns.items()}
        histories = {**version.histories, self.target.name: window}
        return replace(version, histories=histories, values={**version.values, **lags})

    def differs(self, rows: Rows) -> Array:
        """Say in which rows the column changes, at a lag at which it acts."""
        own, other = (w.lags(*self.target.span) for w in self.histories(rows, self.reference.value))
        return (own != other).any(axis=1)


def as_observed(rows: Rows) -> Version:
    return Version(rows=rows)


@dataclass
class Burden:
    """Rows that share their levels and references, with all that their burden depends on.

    Attributes
    ----------
    fit : Fit
        The model.
    terms : list of FittedTerm
        Those of its terms that read a changed column. The others cancel.
    rows : Rows
        The rows.
    weight, events : ndarray of shape (n_rows,)
        Their weights, and those times their outcomes.
    changes : list of Change
        One for each column that changes.
    rest : callable
        Gives some rows the columns that do not change.
    """

    fit: Fit
    terms: list[FittedTerm]
    rows: Rows
    weight: Array
    events: Array
    changes: list[Change] = field(default_factory=list)
    rest: Callable[[Rows], Version] = as_observed

    def __getitem__(self, which: Array) -> Self:
        rows, weight, events = self.rows[which], self.weight[which], self.events[which]
        return replace(self, rows=rows, weight=weight, events=events)

    @property
    def searched(self) -> bool:
        """Whether any reference is a minimum risk, and so itself uncertain."""
        return any(change.reference.searched is not None for change in self.changes)

    @cached_property
    def differs(self) -> Array:
        """Whether any column changes in each row, at a lag at which it acts."""
        n_batches = len(self.rows) // SUMMED_ROWS + 1
        batches = [self.rows[part] for part in np.array_split(np.arange(len(self.rows)), n_batches)]
        return np.concatenate(
            [np.any([change.differs(rows) for change in self.changes], axis=0) for rows in batches]
        )

    def reached(self) -> Array:
        """Say which rows may feel a change at all. The others need not be evaluated."""
        return np.ones(len(self.rows), bool)

    def versions(self, rows: Rows) -> tuple[Version, Version]:
        """Return some of the rows as they were, and as they would have been."""
        actual = other = self.rest(rows)
        for change in self.changes:
            own, changed = change.histories(rows, change.reference.value)
            actual, other = change.put(actual, own), change.put(other, changed)
        return actual, other

    def change(self, part: Array, point: Point, derivatives: bool = True) -> Linearization:
        """Return how the counterfactual changes the predictor of the rows at ``part``."""
        actual, other = self.versions(self.rows[part])
        return self.fit.change(other, actual, derivatives, self.terms)(point)

    def moved(self, part: Array, change: Change, value: float) -> Array:
        """Return how far each row's estimated `change` moves, if one reference is ``value``."""
        rows = self.rows[part]
        _, before = self.versions(rows)
        after = change.put(before, change.histories(rows, value)[1])
        moved = self.fit.change(after, before, False, self.terms)(self.fit.point).value
        return np.broadcast_to(moved, len(rows))

    def predictor(self, part: Array, point: Point, derivatives: bool) -> Linearization:
        return self.fit.predictor(self.rows[part], point.coef, derivatives)

    def excess(
        self, part: Array, point: Point, change: Linearization, derivatives: bool
    ) -> Linearization:
        """Return r - 1 for the rows at ``part``, or r with the identity link: 0 for no change."""
        family = self.fit.family
        if family.link_name == "identity":
            return change
        change = replace(change, value=change.value.clip(max=LARGEST_CHANGE))
        if family.link_name == "log":
            return replace(change * np.exp(change.value), value=np.expm1(change.value))

        # With the logit link, d log p = (1 - p) d eta. For the risks p and p0, that gives
        # d (p0 / p) = (p0 / p) ((p - p0) d eta + (1 - p0) d change).
        eta = self.predictor(part, point, derivatives)
        # It is infinite in a stratum whose outcomes are all alike.
        eta = replace(eta, value=eta.value.clip(-LARGEST_CHANGE, LARGEST_CHANGE))
        actual, other = family.mean(eta.value), family.mean(eta.value + change.value)
        by_coef = (eta * (actual - other) + change * (1 - other)) * (other / actual)
        return replace(by_coef, value=other / actual - 1)

    def summed(
        self, part: Array, point: Point, shares: sparse.csc_array, derivatives: bool
    ) -> Linearization:
        """Return ``shares``, which has one entry in each column, times the `excess`."""
        change = self.change(part, point, derivatives)
        return self.excess(part, point, change, derivatives).mapped(shares)


# Takes the rows of a part, its column, its reference and the range to replace.
MakeChange: TypeAlias = Callable[
    [Rows, Target, SharedReference, tuple[float, float] | None], Change
]


def divided(
    results: Results, whole: Burden, requests: list[Request], make_change: MakeChange
) -> list[Burden]:
    """Divide a burden that has no changes yet into parts that share all their references."""

    def parts_of(burden: Burden, finder: ReferenceFinder) -> Iterator[Burden]:
        for which, reference in finder.shared(burden.rows, lambda rows: burden.versions(rows)[1]):
            part, within = burden[which], replaced_range(finder.request.within, reference.value)
            change = make_change(part.rows, finder.request.target, reference, within)
            yield replace(part, changes=[*part.changes, change])

    # Minima are sought last, so that one whose modifier changes too is that of the changed data.
    burdens = [whole]
    for request in sorted(requests, key=seeks_minimum):
        finder = ReferenceFinder(results, request)
        burdens = [part for burden in burdens for part in parts_of(burden, finder)]
    return burdens


def noted_reference(burdens: list[Burden]) -> object:
    """Return the ``attrs["reference"]`` of a result: one column's, or each one's by its name."""
    if np.isnan(burdens[0].changes[0].reference.value):
        return None
    noted = {
        changes[0].target.name: _noted([change.reference for change in changes])
        for changes in zip(*(burden.changes for burden in burdens), strict=True)
    }
    return noted if len(noted) > 1 else noted.popitem()[1]


def _noted(references: list[SharedReference]) -> float | str | dict[Label, float]:
    pairs = [(each.curves[0].label if each.curves else None, each.value) for each in references]
    by_level = dict(pairs)
    if len(by_level) < len(set(pairs)):  # a level has several
        return "minimum"
    return by_level if len(set(by_level.values())) > 1 else references[0].value
