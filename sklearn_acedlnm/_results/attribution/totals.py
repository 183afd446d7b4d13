"""Sums of attributable outcomes over rows, with their intervals.

A line of the result, such as a year, has rows with events y and with the ratio r of the
counterfactual mean to the actual one. With E the events of the rows that change, its number is

    Σ y (1 - r) = (1 - exp(L)) E,   where   L = log(1 + Σ y (r - 1) / E).

L is the log of a mean r, and so nearly linear in the coefficients, unlike the number itself. Limits
are found for L, and then transformed. Rows that do not change are kept out of E, or a heat wave's
interval would depend on how many other days the table holds. With the identity link, r is the
difference of the means, L is its weighted sum, and the number is -L.

A line may be compared with another, its *baseline*. The limits of that difference are by the delta
method, from one posterior for both lines.
"""

from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._common.aliases import Array
from ..._terms import Linearization
from ..fitted import BATCH_ROWS, Fit, Results, concatenated
from ..uncertainty import Point, sample_limits
from .burden import LARGEST_CHANGE, SUMMED_ROWS, Burden, Change
from .own_minimum import draws_with_falls

_ROUNDING = 1e-12  # of a line's largest derivative
_LEAST_RATIO = 1e-12  # a mean r under this is lost in the rounding of r - 1


class _Batch(NamedTuple):
    """Some rows of one burden."""

    burden: Burden
    part: Array  # their positions among its rows
    line: Array  # the line to which each counts


class Lines:
    """Some lines of the result. As a `Comparison`, it gives their L.

    ``labels`` has the line of each row of the table, and ``lines`` those to take, in rising order.
    """

    def __init__(self, fit: Fit, burdens: list[Burden], labels: Array, lines: Array) -> None:
        self.fit, self.burdens, self.size = fit, burdens, len(lines)
        self.additive = fit.family.link_name == "identity"
        self.events, self.weights = np.zeros(self.size), np.zeros(self.size)
        self.batches: list[_Batch] = []
        self._evaluated: dict[tuple[bytes, bool], Linearization] = {}
        for burden in burdens:
            own = burden.rows.take(labels)
            line = np.searchsorted(lines, own).clip(max=self.size - 1)
            counted = np.flatnonzero(lines[line] == own)
            self.events += np.bincount(line[counted], burden.events[counted], self.size)
            self.weights += np.bincount(line[counted], burden.weight[counted], self.size)
            counted = counted[burden.reached()[counted]]
            for start in range(0, len(counted), SUMMED_ROWS):
                part = counted[start : start + SUMMED_ROWS]
                self.batches.append(_Batch(burden, part, line[part]))

    def _shares(self, batch: _Batch) -> sparse.csc_array:
        """Return the matrix that takes a batch's values to each line's mean or sum."""
        burden, part, line = batch
        shares = burden.weight[part]
        if not self.additive:
            # A line with no events still has a fraction, for which its rows count by their weight.
            eventful = self.events[line] > 0
            totals = np.where(eventful, self.events[line], self.weights[line])
            shares = np.where(eventful, burden.events[part], shares) / np.where(totals, totals, 1)
        return sparse.csc_array((shares, line, np.arange(len(part) + 1)), (self.size, len(part)))

    def excess(self, point: Point) -> Linearization:
        """Return the mean r - 1, or the sum of r. It takes a pass over the rows, so it is kept."""
        key = point.coef.tobytes(), point.in_other_form
        if key not in self._evaluated:
            self._evaluated[key] = self.evaluate(point)
        return self._evaluated[key]

    def evaluate(self, point: Point, derivatives: bool = True) -> Linearization:
        mean = Linearization.of(np.zeros(self.size))
        for batch in self.batches:
            mean += batch.burden.summed(batch.part, point, self._shares(batch), derivatives)
            mean = mean.merged()
        if derivatives and self.fit.report.exact_burdens:
            # Rows that do not change cancel but for rounding. That must not bring in the smoothing
            # parameters of their level of ``by``, or the limits would depend on such rows.
            sizes = np.abs(mean.jacobian)
            counts = sizes > _ROUNDING * sizes.max(axis=1, keepdims=True, initial=0.0)
            mean = replace(mean, jacobian=np.where(counts, mean.jacobian, 0.0))
        return mean

    @cached_property
    def changed_share(self) -> Array:
        """E, as a share of each line's events."""
        if self.additive or not self.fit.report.exact_burdens:
            return np.ones(self.size)
        share = np.zeros(self.size)
        for batch in self.batches:
            share += self._shares(batch) @ batch.burden.differs[batch.part].astype(float)
        # A spline also bends beside a change, and all events may lie there.
        return np.where(share > np.maximum(-self.excess(self.fit.point).value, 0.0), share, 1.0)

    def __call__(self, point: Point) -> Linearization:
        """Return L."""
        if self.additive:
            return self.excess(point)
        return log_of_mean(self.excess(point) * (1 / self.changed_share))

    def number(self, excess: Linearization) -> Linearization:
        """Return the attributable numbers for an `excess`."""
        return excess * (-1.0 if self.additive else -self.events)

    def numbers(self, values: Array) -> Array:
        """Return the attributable numbers for these values of L."""
        return -values if self.additive else self._fractions(values) * self.events

    def _fractions(self, values: Array) -> Array:
        return -np.expm1(values.clip(max=LARGEST_CHANGE)) * self.changed_share

    def numbers_and_fractions(self, bounds: Array) -> tuple[Array, Array]:
        """Turn the limits of L into those of the number and the fraction; NaN without rows."""
        estimate, lower, upper = np.where(self.weights > 0, bounds, np.nan)
        bounds = np.array([estimate, upper, lower])  # the number falls as L rises
        if self.additive:
            return -bounds, as_fractions(-bounds, self.events)
        return self.numbers(bounds), self._fractions(bounds)

    def differences(self, point: Point, baseline: Array) -> Linearization:
        """Return each line's number less that of its baseline, and then the same of fractions."""
        numbers = self.number(self.excess(point))
        fractions = numbers * (1 / np.where(self.events, self.events, np.inf))
        return concatenated([each - each[baseline] for each in (numbers, fractions)])

    def draws_at_own_minimum(self, results: Results) -> Array:
        """Return draws of L, each against its own minimum of every curve that was searched."""
        draws, falls = draws_with_falls(results, self, self.burdens)
        for fall in falls:
            # L falls with the curve one for one where every day is replaced, and otherwise by about
            # the replaced share. That is measured by moving the reference to where the curve peaks.
            draws += np.outer(fall.shares, self._moved(fall.burden, fall.change, fall.peak))
        return draws

    def _moved(self, burden: Burden, change: Change, value: float) -> Array:
        """Return about how far each L moves, if one reference of one burden is ``value``."""
        moved = np.zeros(self.size)
        for batch in self.batches:
            if batch.burden is burden:
                moved += self._shares(batch) @ burden.moved(batch.part, change, value)
        return moved / self.changed_share


def log_of_mean(excess: Linearization) -> Linearization:
    """Return the log of a mean r, given its excess over one."""
    value = excess.value.clip(_LEAST_RATIO - 1)
    return replace(excess * (1 / (1 + value)), value=np.log1p(value))


def as_fractions(numbers: Array, events: Array) -> Array:
    """Return limits of numbers as fractions. A negative sum of outcomes turns them round."""
    with np.errstate(invalid="ignore", divide="ignore"):
        fractions = numbers / events
    return np.vstack([fractions[0], np.sort(fractions[1:], axis=0)])


class BurdenLimits(NamedTuple):
    """The estimate and the limits of each line, in arrays of shape (3, n_lines)."""

    numbers: Array
    fractions: Array
    own: Array  # (n_lines,): the estimates of the numbers, before any baseline is taken off


def burden_limits(
    results: Results,
    burdens: list[Burden],
    labels: Array,
    n_lines: int,
    level: float,
    baseline: Array | None = None,
) -> BurdenLimits:
    """Return the limits of each line's number and fraction; ``labels`` has each row's line.

    With a ``baseline`` for each line, they are those of the difference from it.
    """
    fit, at_minimum = results.fit, any(burden.searched for burden in burdens)
    parts, estimates = [], np.zeros(n_lines)
    for start in range(0, n_lines, BATCH_ROWS):
        wanted = np.arange(start, min(start + BATCH_ROWS, n_lines))
        needed = wanted if baseline is None else np.union1d(wanted, baseline[wanted])
        lines = Lines(fit, burdens, labels, needed)
        estimates[needed] = lines.number(lines.excess(fit.point)).value
        draws = lines.draws_at_own_minimum(results) if at_minimum else None
        if baseline is None:
            bounds = widened(results.compare(lines, level), draws, level)
            parts.append(np.array(lines.numbers_and_fractions(bounds)))
            continue

        # A baseline is its own baseline, so these lines hold all that they are compared with.
        theirs = np.searchsorted(needed, baseline[needed])
        bounds = results.compare(partial(lines.differences, baseline=theirs), level)
        if draws is not None:
            draws = with_fractions(lines.numbers(draws), lines.events, theirs)
        both = np.array(np.hsplit(widened(bounds, draws, level), 2))
        both[1][:, (lines.events == 0) | (lines.events[theirs] == 0)] = np.nan
        parts.append(both[:, :, np.searchsorted(needed, wanted)])
    numbers, fractions = np.concatenate(parts, axis=2)
    return BurdenLimits(numbers, fractions, estimates)


def burden_estimates(fit: Fit, burdens: list[Burden], labels: Array, n_lines: int) -> Array:
    """Return each line's number, with no interval."""
    lines = Lines(fit, burdens, labels, np.arange(n_lines))
    return lines.number(lines.evaluate(fit.point, derivatives=False)).value


def with_fractions(numbers: Array, events: Array, baseline: Array | None) -> Array:
    """Return draws of the lines' numbers beside those of their fractions, less any baseline's."""
    with np.errstate(invalid="ignore", divide="ignore"):
        both = [numbers, numbers / events]
        return np.hstack(both if baseline is None else [each - each[:, baseline] for each in both])


def widened(bounds: Array, at_own_minimum: Array | None, level: float) -> Array:
    """Return limits that also hold those of draws against their own minimum, if there are any.

    Seeking the minimum anew only ever adds to a draw's burden, so it may widen the interval but
    does not stand for it.
    """
    if at_own_minimum is None:
        return bounds
    _, lower, upper = sample_limits(at_own_minimum, level)
    return np.array([bounds[0], np.minimum(bounds[1], lower), np.maximum(bounds[2], upper)])
