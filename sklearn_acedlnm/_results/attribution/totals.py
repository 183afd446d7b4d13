"""Sums of attributable outcomes over rows, with their intervals.

A line of the result, such as a year, has rows with events y and with the ratio r of the
counterfactual mean to the actual one. Its attributable number is

    Σ y (1 - r) = (1 - exp(L)) Σ y,   where   L = log(Σ y r / Σ y).

L is nearly linear in the coefficients, unlike the number itself. So limits are found for L, and
then transformed. With the identity link, r is the difference of the means, L is its weighted sum,
and the number is -L.

A line may be compared with another, its *baseline*. The limits of that difference are by the delta
method, from one posterior for both lines.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from ..._frame.exposure import Rows, Window
from ..._terms import Linearization, total
from ..._typing import Array
from ..fitted import BATCH_ROWS, GRID_POINTS, Effect, Fit, Results, concatenated
from ..uncertainty import BasePosterior, sample_limits

# Takes rows and a reference, and returns their histories as they were and as they would have been.
Histories: TypeAlias = Callable[[Rows, float], tuple[Window, Window]]

_SUMMED_ROWS = 4 * BATCH_ROWS  # whose Jacobian is held at once; it is only summed, so more will fit
_LEAST_RATIO = 1e-12  # a mean r under this is lost in the rounding of r - 1


@dataclass
class Burden:
    """Rows of one level and reference, with all that their attributable outcomes depend on."""

    effect: Effect
    rows: Rows
    weight: Array  # (n_rows,)
    events: Array  # (n_rows,): the weight times the outcome
    modifier: Array | None  # (n_rows,)
    histories: Histories
    reference: float  # NaN if the histories need none
    searched: tuple[float, float] | None  # if the reference is the minimum risk: in this range
    # (n_rows,): False where the two histories are known to be the same, which saves their cost.
    changed: Array | None = None

    def effect_of(
        self, window: Window, part: Array, coef: Array, derivatives: bool
    ) -> Linearization:
        """Return the effect of these histories in the rows at ``part``, up to a constant."""
        effect, modifier = self.effect, None if self.modifier is None else self.modifier[part]
        return total(
            [
                term.at(term.form.features(window), coef, effect.code(term), modifier, derivatives)
                for term in effect.terms_at(coef)
            ]
        )

    def change(self, part: Array, coef: Array, derivatives: bool = True) -> Linearization:
        """Return how the counterfactual changes the predictor of the rows at ``part``."""
        actual, other = (
            self.effect_of(window, part, coef, derivatives)
            for window in self.histories(self.rows[part], self.reference)
        )
        return other - actual

    def predictor(self, fit: Fit, part: Array, coef: Array, derivatives: bool) -> Linearization:
        return fit.predictor(self.rows[part], coef, derivatives)

    def excess(
        self, fit: Fit, part: Array, coef: Array, change: Linearization, derivatives: bool
    ) -> Linearization:
        """Return r - 1 for the rows at ``part``, or r with the identity link: 0 for no change."""
        family = fit.family
        if family.link_name == "identity":
            return change
        if family.link_name == "log":
            return replace(change * np.exp(change.value), value=np.expm1(change.value))
        # With the logit link, d log p = (1 - p) d eta. For the risks p and p0, that gives
        # d (p0 / p) = (p0 / p) ((p - p0) d eta + (1 - p0) d change).
        eta = self.predictor(fit, part, coef, derivatives)
        actual, other = family.mean(eta.value), family.mean(eta.value + change.value)
        by_coef = (eta * (actual - other) + change * (1 - other)) * (other / actual)
        return replace(by_coef, value=other / actual - 1)

    def summed(
        self, fit: Fit, part: Array, coef: Array, shares: sparse.csc_array, derivatives: bool
    ) -> Linearization:
        """Return ``shares``, which has one entry in each column, times the `excess`."""
        change = self.change(part, coef, derivatives)
        return self.excess(fit, part, coef, change, derivatives).mapped(shares)

    def moved(self, part: Array, other: float) -> Array:
        """Return how far each row's estimated change moves, with ``other`` as the reference."""
        rows, coef = self.rows[part], self.effect.coef
        before, after = (
            self.effect_of(self.histories(rows, at)[1], part, coef, derivatives=False).value
            for at in (self.reference, other)
        )
        return np.broadcast_to(after - before, len(rows))


class _Batch(NamedTuple):
    """Some rows of one burden."""

    burden: Burden
    part: Array  # their positions among its rows
    line: Array  # the line to which each counts


class _Lines:
    """Some lines of the result. As a `Quantity`, it gives their L.

    ``labels`` has the line of each row of the table, and ``lines`` those to take, in rising order.
    """

    def __init__(self, fit: Fit, burdens: list[Burden], labels: Array, lines: Array) -> None:
        self.fit, self.size = fit, len(lines)
        self.additive = fit.family.link_name == "identity"
        self.events, self.weights = np.zeros(self.size), np.zeros(self.size)
        self.batches: list[_Batch] = []
        self._evaluated: dict[bytes, Linearization] = {}
        for burden in burdens:
            own = burden.rows.take(labels)
            line = np.searchsorted(lines, own).clip(max=self.size - 1)
            counted = np.flatnonzero(lines[line] == own)
            self.events += np.bincount(line[counted], burden.events[counted], self.size)
            self.weights += np.bincount(line[counted], burden.weight[counted], self.size)
            if burden.changed is not None:
                counted = counted[burden.changed[counted]]
            for start in range(0, len(counted), _SUMMED_ROWS):
                part = counted[start : start + _SUMMED_ROWS]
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

    def __call__(self, coef: Array) -> Linearization:
        """Return L. It takes a pass over the rows, so it is kept for each mode."""
        key = coef.tobytes()
        if key not in self._evaluated:
            self._evaluated[key] = self.evaluate(coef)
        return self._evaluated[key]

    def evaluate(self, coef: Array, derivatives: bool = True) -> Linearization:
        mean = Linearization.of(np.zeros(self.size))
        for batch in self.batches:
            shares = self._shares(batch)
            mean += batch.burden.summed(self.fit, batch.part, coef, shares, derivatives)
            mean = mean.merged()
        if self.additive:
            return mean
        mean.value = mean.value.clip(_LEAST_RATIO - 1)
        return replace(mean * (1 / (1 + mean.value)), value=np.log1p(mean.value))

    def exposed_shares(self, burden: Burden, other: float) -> Array:
        """Return how far each L moves with the sustained curve's value at the reference.

        That is one for one where every day is replaced, and otherwise about the replaced share. It
        is measured by moving the reference to ``other``.
        """
        change = np.zeros(self.size)
        for batch in self.batches:
            if batch.burden is burden:
                change += self._shares(batch) @ burden.moved(batch.part, other)
        steady = burden.effect.exposure.histories(np.array([burden.reference, other]))
        rise = np.diff(burden.effect.estimate(steady))[0]
        return change / rise if rise > 0 else np.zeros(self.size)

    def numbers_and_fractions(self, bounds: Array) -> tuple[Array, Array]:
        """Turn the limits of L into those of the number and the fraction; NaN without rows."""
        estimate, lower, upper = np.where(self.weights > 0, bounds, np.nan)
        bounds = np.array([estimate, upper, lower])  # the number falls as L rises
        if not self.additive:
            return -np.expm1(bounds) * self.events, -np.expm1(bounds)
        with np.errstate(invalid="ignore", divide="ignore"):
            fractions = -bounds / self.events
        # Gaussian outcomes may have a negative sum, which turns the limits round.
        return -bounds, np.vstack([fractions[0], np.sort(fractions[1:], axis=0)])

    def numbers(self, values: Array) -> Array:
        """Return the attributable numbers for these values of L."""
        return -values if self.additive else -np.expm1(values) * self.events

    def differences(self, coef: Array, baseline: Array) -> Linearization:
        """Return each line's number less that of its baseline, and then the same of fractions."""
        own = self(coef)
        slopes = -1.0 if self.additive else -np.exp(own.value) * self.events
        numbers = replace(own * slopes, value=self.numbers(own.value))
        fractions = numbers * (1 / np.where(self.events, self.events, np.inf))
        return concatenated([each - each[baseline] for each in (numbers, fractions)])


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
    fit = results.fit
    at_minimum = any(burden.searched is not None for burden in burdens)
    is_plain_total = n_lines == 1 and not at_minimum and type(burdens[0]) is Burden
    if is_plain_total and isinstance(fit.posterior, BasePosterior):
        own = fit.posterior.own_attributable_limits(fit, burdens, results.sampling, level)
        if own is not None:
            return BurdenLimits(*own, own[0][0])

    parts, estimates = [], np.zeros(n_lines)
    for start in range(0, n_lines, BATCH_ROWS):
        wanted = np.arange(start, min(start + BATCH_ROWS, n_lines))
        needed = wanted if baseline is None else np.union1d(wanted, baseline[wanted])
        lines = _Lines(fit, burdens, labels, needed)
        estimates[needed] = lines.numbers(lines(fit.coef).value)
        draws = _draws_at_own_minimum(results, lines, burdens) if at_minimum else None
        if baseline is None:
            bounds = results.limits(lines, "comparison", level)
            parts.append(np.array(lines.numbers_and_fractions(_widened(bounds, draws, level))))
            continue
        # A baseline is its own baseline, so these lines hold all that they are compared with.
        theirs = np.searchsorted(needed, baseline[needed])
        bounds = results.limits(partial(lines.differences, baseline=theirs), "comparison", level)
        if draws is not None:
            draws = _with_fractions(lines.numbers(draws), lines.events, theirs)
        both = np.array(np.hsplit(_widened(bounds, draws, level), 2))
        both[1][:, (lines.events == 0) | (lines.events[theirs] == 0)] = np.nan
        parts.append(both[:, :, np.searchsorted(needed, wanted)])
    numbers, fractions = np.concatenate(parts, axis=2)
    return BurdenLimits(numbers, fractions, estimates)


def burden_estimates(fit: Fit, burdens: list[Burden], labels: Array, n_lines: int) -> Array:
    """Return each line's number, with no interval."""
    lines = _Lines(fit, burdens, labels, np.arange(n_lines))
    return lines.numbers(lines.evaluate(fit.coef, derivatives=False).value)


def burden_draws(
    results: Results, burdens: list[Burden], labels: Array, n_lines: int
) -> tuple[Array, Array]:
    """Return draws of each line's number, to be added up over fits; and each line's events.

    The draws have the shape (2, 1 + n_draws, n_lines). They come twice: against the reference, and
    against their own minimum where it is one.
    """
    lines = _Lines(results.fit, burdens, labels, np.arange(n_lines))
    fixed = sought = results.samples(lines, "comparison")
    if any(burden.searched is not None for burden in burdens):
        sought = _draws_at_own_minimum(results, lines, burdens)
    return lines.numbers(np.array([fixed, sought])), lines.events


def limits_of_draws(
    draws: Array, events: Array, level: float, baseline: Array | None = None
) -> tuple[Array, Array]:
    """Return the limits of numbers and of fractions, from sums of `burden_draws`."""
    fixed, sought = (_with_fractions(each, events, baseline) for each in draws)
    numbers, fractions = np.hsplit(_widened(sample_limits(fixed, level), sought, level), 2)
    return numbers, fractions


def _with_fractions(numbers: Array, events: Array, baseline: Array | None) -> Array:
    """Return draws of the lines' numbers beside those of their fractions, less any baseline's."""
    with np.errstate(invalid="ignore", divide="ignore"):
        both = [numbers, numbers / events]
        return np.hstack(both if baseline is None else [each - each[:, baseline] for each in both])


def _widened(bounds: Array, at_own_minimum: Array | None, level: float) -> Array:
    """Return limits that also hold those of draws against their own minimum, if there are any.

    Seeking the minimum anew only ever adds to a draw's burden, so it may widen the interval but
    does not stand for it.
    """
    if at_own_minimum is None:
        return bounds
    _, lower, upper = sample_limits(at_own_minimum, level)
    return np.array([bounds[0], np.minimum(bounds[1], lower), np.maximum(bounds[2], upper)])


def _draws_at_own_minimum(results: Results, lines: _Lines, burdens: list[Burden]) -> Array:
    """Return draws of L, each against its own minimum of every curve that was searched."""
    # 1. Draw L together with the sustained curves of each level.
    by_level: dict[int, list[Burden]] = {}
    for burden in burdens:
        if burden.searched is not None:
            by_level.setdefault(burden.effect.level, []).append(burden)
    searched = [_SearchedCurves(own) for own in by_level.values()]

    def joint(coef: Array) -> Linearization:
        return concatenated([lines(coef), *(curves(coef) for curves in searched)])

    starts = np.cumsum([lines.size, *(curves.size for curves in searched[:-1])])
    draws, *drawn = np.split(results.samples(joint, "comparison"), starts, axis=1)

    # 2. A draw's curve is lower at its own minimum, and L falls by its share of that. The share is
    #    measured at the estimate's highest point, where the curve has moved the most.
    for curves, values in zip(searched, drawn, strict=True):
        for burden, curve in curves.by_burden(values):
            fall = curve.min(axis=1).clip(max=0.0)
            draws += np.outer(fall, lines.exposed_shares(burden, curves.grid[curve[0].argmax()]))
    return draws


class _SearchedCurves:
    """The sustained curves of one level's burdens, over the range in which minima were sought.

    The burdens differ in their modifier, in which the curve is linear. So as a `Quantity`, this
    gives only the first and the last one's curve: on the grid, and then at every reference.
    """

    def __init__(self, burdens: list[Burden]) -> None:
        self.burdens = sorted(burdens, key=lambda burden: burden.effect.modifier or 0.0)
        first, last = self.burdens[0], self.burdens[-1]
        assert first.searched is not None
        self.grid = np.linspace(*first.searched, GRID_POINTS)
        points = np.append(self.grid, [burden.reference for burden in self.burdens])
        ends = [first] if first is last else [first, last]
        self.curves = [end.effect.sustained(points, first.reference, check=False) for end in ends]
        self.size = len(ends) * len(points)

    def __call__(self, coef: Array) -> Linearization:
        return concatenated([curve(coef) for curve in self.curves])

    def by_burden(self, draws: Array) -> Iterator[tuple[Burden, Array]]:
        """Yield each burden, with draws of its curve on the grid against its own reference."""
        ends = np.split(draws, len(self.curves), axis=1)
        modifiers = np.array([burden.effect.modifier or 0.0 for burden in self.burdens])
        shares = (modifiers - modifiers[0]) / (np.ptp(modifiers) or 1.0)
        for k, (burden, share) in enumerate(zip(self.burdens, shares, strict=True)):
            first, last = (
                end[:, :GRID_POINTS] - end[:, [GRID_POINTS + k]] for end in (ends[0], ends[-1])
            )
            yield burden, first + share * (last - first)
