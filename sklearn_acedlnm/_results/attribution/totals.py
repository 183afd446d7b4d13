"""Sums of attributable outcomes over rows, with their intervals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..._frame.exposure import Rows, Window
from ..._terms import Linearization, total
from ..._typing import Array
from ..fitted import BATCH_ROWS, GRID_POINTS, Effect, Fit, Results
from ..uncertainty import Format1Posterior, sample_limits


@dataclass
class Burden:
    """The rows of one level of ``by``, with their weights, events and counterfactual histories.

    ``histories`` takes rows and a reference, and returns their histories as they were and as
    they would have been. If the reference is the minimum risk, it was ``searched`` in that range.
    """

    effect: Effect
    rows: Rows
    weight: Array
    events: Array
    histories: Callable[[Rows, float], tuple[Window, Window]]
    reference: float
    searched: Any

    def change(self, part: Array, coef: Array, derivatives: bool = True) -> Linearization:
        """Return how the counterfactual changes the predictor of these rows."""
        rows, parts = self.rows[part], []
        observed, counterfactual = self.histories(rows, self.reference)
        for term in self.effect.terms:
            code, modifier = self.effect.code(term), term.modifier_values(rows)
            now, then = (
                term.at(term.form.features(window), coef, code, modifier, derivatives)
                for window in (observed, counterfactual)
            )
            parts.append(then - now)
        if derivatives:
            pairs = zip(*map(self.effect.departures, (observed, counterfactual)), strict=True)
            parts += [then - now for now, then in pairs]
        return total(parts)

    def ratio(self, fit: Fit, part: Array, coef: Array, derivatives: bool = True) -> Linearization:
        """Return the counterfactual mean over the actual one; for the identity link, less it."""
        change, family = self.change(part, coef, derivatives), fit.family
        if family.link_name == "identity":
            return change
        if family.link_name == "log":
            ratio = np.exp(change.value)
            return replace(change * ratio, value=ratio)
        eta = fit.predictor(self.rows[part], coef, derivatives)
        now, then = family.mean(eta.value), family.mean(eta.value + change.value)
        by_coef = (eta * (now - then) + change * (1 - then)) * (then / now)
        return replace(by_coef, value=then / now)


class _Lines:
    """Some lines of the result: for each, the log of the events' mean `Burden.ratio`.

    That is nearly linear in the coefficients, unlike the number itself.
    """

    def __init__(self, fit: Fit, burdens: list[Burden], labels: Array, lines: range) -> None:
        self.fit, self.size, self.additive = fit, len(lines), fit.family.link_name == "identity"
        self.batches, self.events, self.weights = [], np.zeros(len(lines)), np.zeros(len(lines))
        for burden in burdens:
            own = burden.rows.take(labels) - lines.start
            counted = np.flatnonzero((own >= 0) & (own < len(lines)))
            self.events += np.bincount(own[counted], burden.events[counted], len(lines))
            self.weights += np.bincount(own[counted], burden.weight[counted], len(lines))
            for start in range(0, len(counted), 4 * BATCH_ROWS):
                part = counted[start : start + 4 * BATCH_ROWS]
                self.batches.append((burden, part, own[part]))

    def _shares(self, burden: Burden, part: Array, line: Array) -> Any:
        shares = burden.weight[part]
        if not self.additive:  # a line with no events still has a fraction
            eventful = self.events[line] > 0
            totals = np.where(eventful, self.events[line], self.weights[line])
            shares = np.where(eventful, burden.events[part], shares) / np.where(totals, totals, 1)
        return sparse.csr_array((shares, (line, np.arange(len(part)))), (self.size, len(part)))

    def __call__(self, coef: Array) -> Linearization:
        mean = Linearization.of(np.zeros(self.size))
        for burden, part, line in self.batches:
            mean += burden.ratio(self.fit, part, coef).mapped(self._shares(burden, part, line))
            mean = mean.merged()
        if self.additive:
            return mean
        ratio = np.where(self.weights > 0, mean.value, 1.0)
        return replace(mean * (1 / ratio), value=np.log(ratio))

    def exposed_shares(self, burden: Burden, other: float) -> Array:
        """Return how much of the sustained curve's rise, to ``other``, a new reference adds.

        That is all of it where every day is replaced, and otherwise about the replaced share.
        """
        change = np.zeros(self.size)
        for each, part, line in self.batches:
            if each is burden:
                before, after = (
                    one.change(part, self.fit.coef, False).value
                    for one in (burden, replace(burden, reference=other))
                )
                change += self._shares(burden, part, line) @ (after - before)
        steady = burden.effect.exposure.histories(np.array([burden.reference, other]))
        rise = np.diff(burden.effect.estimate(steady))[0]
        return change / rise if rise > 0 else np.zeros(self.size)

    def numbers_and_fractions(self, bounds: Array) -> tuple[Array, Array]:
        bounds = np.where(self.weights > 0, bounds[[0, 2, 1]], np.nan)
        if not self.additive:
            return -np.expm1(bounds) * self.events, -np.expm1(bounds)
        with np.errstate(invalid="ignore", divide="ignore"):
            fractions = -bounds / self.events
        return -bounds, np.vstack([fractions[0], np.sort(fractions[1:], axis=0)])


def burden_limits(
    results: Results, burdens: list[Burden], labels: Array, n_lines: int, level: float
) -> tuple[Array, Array]:
    """Return the limits of each line's number and fraction; ``labels`` has each row's line."""
    fit, parts = results.fit, []
    uncertain = [burden for burden in burdens if burden.searched is not None]
    if isinstance(fit.posterior, Format1Posterior) and n_lines == 1 and not uncertain:
        return fit.posterior.attributable_limits(fit, burdens, results.sampling, level)
    for start in range(0, n_lines, BATCH_ROWS):
        lines = _Lines(fit, burdens, labels, range(start, min(start + BATCH_ROWS, n_lines)))
        quantity = _remembered(lines)
        bounds = results.limits(quantity, "comparison", level)
        if uncertain:
            # Seeking the minimum anew only ever adds to a draw's burden, so it may widen the
            # interval but does not stand for it.
            wider = sample_limits(_draws(results, lines, quantity, uncertain), level)
            bounds[1:] = np.minimum(bounds[1], wider[1]), np.maximum(bounds[2], wider[2])
        parts.append(lines.numbers_and_fractions(bounds))
    numbers, fractions = np.concatenate(parts, axis=2)
    return numbers, fractions


def burden_draws(
    results: Results, burdens: list[Burden], labels: Array, n_lines: int
) -> tuple[Array, Array]:
    """Return draws of each line's number, to be added up over fits; and each line's events.

    The draws come twice: against the reference, and against their own minimum where it is one.
    """
    lines = _Lines(results.fit, burdens, labels, range(n_lines))
    quantity = _remembered(lines)
    uncertain = [burden for burden in burdens if burden.searched is not None]
    fixed = results.samples(quantity, "comparison")
    draws = np.array([fixed, _draws(results, lines, quantity, uncertain) if uncertain else fixed])
    return -draws if lines.additive else -np.expm1(draws) * lines.events, lines.events


def _remembered(lines: _Lines) -> Callable[[Array], Linearization]:
    seen: dict[bytes, Linearization] = {}

    def quantity(coef: Array) -> Linearization:
        if coef.tobytes() not in seen:
            seen[coef.tobytes()] = lines(coef)
        return seen[coef.tobytes()]

    return quantity


def _draws(results: Results, lines: _Lines, quantity: Any, burdens: list[Burden]) -> Array:
    """Return draws of the lines, each against its own minimum of each level's curve."""
    grids = [np.linspace(b.searched[0], b.searched[1], GRID_POINTS) for b in burdens]
    pairs = list(zip(burdens, grids, strict=True))
    curves = [burden.effect.sustained(grid, burden.reference, False) for burden, grid in pairs]
    starts = lines.size + GRID_POINTS * np.arange(len(burdens) + 1)
    places = np.split(np.arange(starts[-1]), starts[:-1])

    def joint(coef: Array) -> Linearization:
        parts = [quantity(coef), *(curve(coef) for curve in curves)]
        return Linearization.gather(list(zip(places, parts, strict=True)), starts[-1])

    samples = results.samples(joint, "comparison")
    draws = samples[:, : lines.size]
    for (burden, grid), place in zip(pairs, places[1:], strict=True):
        fall = samples[:, place].min(axis=1).clip(max=0.0)
        draws += np.outer(fall, lines.exposed_shares(burden, grid[samples[0, place].argmax()]))
    return draws
