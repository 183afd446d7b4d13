"""Sums of attributable outcomes over rows, with their intervals.

A line of the result, such as a year, has rows with events y and with the ratio r of the
counterfactual mean to the actual one. Its attributable number is

    Σ y (1 - r) = (1 - exp(L)) Σ y,   where   L = log(Σ y r / Σ y).

L is nearly linear in the coefficients, unlike the number itself. So limits are found for L, and
then transformed. With the identity link, r is the difference of the means, L is its weighted sum,
and the number is -L.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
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


@dataclass
class Burden:
    """Rows of one level and reference, with all that their attributable outcomes depend on."""

    effect: Effect
    rows: Rows
    weight: Array  # (n_rows,)
    events: Array  # (n_rows,): the weight times the outcome
    histories: Histories
    reference: float
    searched: tuple[float, float] | None  # if the reference is the minimum risk: in this range

    def change(self, part: Array, coef: Array, derivatives: bool = True) -> Linearization:
        """Return how the counterfactual changes the predictor of the rows at ``part``."""
        rows = self.rows[part]
        observed, counterfactual = self.histories(rows, self.reference)
        changes = []
        for term in self.effect.terms_at(coef):
            code, modifier = self.effect.code(term), term.modifier_values(rows)
            actual = term.at(term.form.features(observed), coef, code, modifier, derivatives)
            other = term.at(term.form.features(counterfactual), coef, code, modifier, derivatives)
            changes.append(other - actual)
        return total(changes)

    def ratio(self, fit: Fit, part: Array, coef: Array, derivatives: bool = True) -> Linearization:
        """Return r for the rows at ``part``."""
        change, family = self.change(part, coef, derivatives), fit.family
        if family.link_name == "identity":
            return change
        if family.link_name == "log":
            ratio = np.exp(change.value)
            return replace(change * ratio, value=ratio)
        # With the logit link, d log p = (1 - p) d eta. For the risks p and p0, that gives
        # d (p0 / p) = (p0 / p) ((p - p0) d eta + (1 - p0) d change).
        eta = fit.predictor(self.rows[part], coef, derivatives)
        actual, other = family.mean(eta.value), family.mean(eta.value + change.value)
        by_coef = (eta * (actual - other) + change * (1 - other)) * (other / actual)
        return replace(by_coef, value=other / actual)


class _Batch(NamedTuple):
    """Some rows of one burden."""

    burden: Burden
    part: Array  # their positions among its rows
    line: Array  # the line to which each counts


class _Lines:
    """Some lines of the result. As a `Quantity`, it gives their L."""

    def __init__(self, fit: Fit, burdens: list[Burden], labels: Array, lines: range) -> None:
        self.fit, self.size = fit, len(lines)
        self.additive = fit.family.link_name == "identity"
        self.events, self.weights = np.zeros(self.size), np.zeros(self.size)
        self.batches: list[_Batch] = []
        self._evaluated: dict[bytes, Linearization] = {}
        for burden in burdens:
            line = burden.rows.take(labels) - lines.start
            counted = np.flatnonzero((line >= 0) & (line < self.size))
            self.events += np.bincount(line[counted], burden.events[counted], self.size)
            self.weights += np.bincount(line[counted], burden.weight[counted], self.size)
            for start in range(0, len(counted), _SUMMED_ROWS):
                part = counted[start : start + _SUMMED_ROWS]
                self.batches.append(_Batch(burden, part, line[part]))

    def _shares(self, batch: _Batch) -> sparse.csr_array:
        """Return the matrix that takes a batch's r to its part of each line's mean or sum."""
        burden, part, line = batch
        shares = burden.weight[part]
        if not self.additive:
            # A line with no events still has a fraction, for which its rows count by their weight.
            eventful = self.events[line] > 0
            totals = np.where(eventful, self.events[line], self.weights[line])
            shares = np.where(eventful, burden.events[part], shares) / np.where(totals, totals, 1)
        return sparse.csr_array((shares, (line, np.arange(len(part)))), (self.size, len(part)))

    def __call__(self, coef: Array) -> Linearization:
        """Return L. It takes a pass over the rows, so it is kept for each mode."""
        key = coef.tobytes()
        if key not in self._evaluated:
            self._evaluated[key] = self._evaluate(coef)
        return self._evaluated[key]

    def _evaluate(self, coef: Array) -> Linearization:
        mean = Linearization.of(np.zeros(self.size))
        for batch in self.batches:
            mean += batch.burden.ratio(self.fit, batch.part, coef).mapped(self._shares(batch))
            mean = mean.merged()
        if self.additive:
            return mean
        ratio = np.where(self.weights > 0, mean.value, 1.0)
        return replace(mean * (1 / ratio), value=np.log(ratio))

    def exposed_shares(self, burden: Burden, other: float) -> Array:
        """Return how far each L moves with the sustained curve's value at the reference.

        That is one for one where every day is replaced, and otherwise about the replaced share. It
        is measured by moving the reference to ``other``.
        """
        moved = replace(burden, reference=other)
        change = np.zeros(self.size)
        for batch in self.batches:
            if batch.burden is burden:
                before = burden.change(batch.part, self.fit.coef, derivatives=False).value
                after = moved.change(batch.part, self.fit.coef, derivatives=False).value
                change += self._shares(batch) @ (after - before)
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


def burden_limits(
    results: Results, burdens: list[Burden], labels: Array, n_lines: int, level: float
) -> tuple[Array, Array]:
    """Return the limits of each line's number and fraction; ``labels`` has each row's line."""
    fit = results.fit
    at_minimum = any(burden.searched is not None for burden in burdens)
    if n_lines == 1 and not at_minimum and isinstance(fit.posterior, BasePosterior):
        own = fit.posterior.own_attributable_limits(fit, burdens, results.sampling, level)
        if own is not None:
            return own

    parts = []
    for start in range(0, n_lines, BATCH_ROWS):
        lines = _Lines(fit, burdens, labels, range(start, min(start + BATCH_ROWS, n_lines)))
        bounds = results.limits(lines, "comparison", level)
        if at_minimum:
            # Seeking the minimum anew only ever adds to a draw's burden, so it may widen the
            # interval but does not stand for it.
            _, lower, upper = sample_limits(_draws_at_own_minimum(results, lines, burdens), level)
            bounds[1:] = np.minimum(bounds[1], lower), np.maximum(bounds[2], upper)
        parts.append(lines.numbers_and_fractions(bounds))
    numbers, fractions = np.concatenate(parts, axis=2)
    return numbers, fractions


def burden_draws(
    results: Results, burdens: list[Burden], labels: Array, n_lines: int
) -> tuple[Array, Array]:
    """Return draws of each line's number, to be added up over fits; and each line's events.

    The draws have the shape (2, 1 + n_draws, n_lines). They come twice: against the reference, and
    against their own minimum where it is one.
    """
    lines = _Lines(results.fit, burdens, labels, range(n_lines))
    fixed = sought = results.samples(lines, "comparison")
    if any(burden.searched is not None for burden in burdens):
        sought = _draws_at_own_minimum(results, lines, burdens)
    draws = np.array([fixed, sought])
    numbers = -draws if lines.additive else -np.expm1(draws) * lines.events
    return numbers, lines.events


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
