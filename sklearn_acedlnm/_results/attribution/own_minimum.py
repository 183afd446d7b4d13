"""The error of a minimum risk that serves as the reference: each draw has a minimum of its own."""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..._common.aliases import Array
from ..._terms import Linearization
from ..fitted import GRID_POINTS, Results, concatenated
from ..uncertainty import Comparison, Point
from .burden import Burden, Change


class Fall(NamedTuple):
    """How much lower each draw's curve is at its own minimum than at a change's reference."""

    burden: Burden
    change: Change
    peak: float  # the exposure at which the estimated curve is highest
    shares: Array  # (1 + n_draws,): the falls, over the estimate's rise to that peak


def draws_with_falls(
    results: Results, lines: Comparison, burdens: list[Burden]
) -> tuple[Array, Iterator[Fall]]:
    """Return draws of some lines, and in the same draws the fall of every searched curve."""
    by_level: dict[int, list[tuple[Burden, Change]]] = {}
    for burden in burdens:
        for change in burden.changes:
            if change.reference.searched is not None:
                by_level.setdefault(id(change.reference.curves), []).append((burden, change))
    searched = [_SearchedCurves(own) for own in by_level.values()]

    def joint(point: Point) -> Linearization:
        return concatenated([*(curves(point) for curves in searched), lines(point)])

    starts = np.cumsum([curves.size for curves in searched])
    *drawn, draws = np.split(results.draws(joint), starts, axis=1)
    return draws, chain.from_iterable(map(_SearchedCurves.falls, searched, drawn))


class _SearchedCurves:
    """The ``curves`` that some references share, over the range in which minima were sought.

    As a `Comparison`, it gives each curve on a grid, and then at every reference.
    """

    def __init__(self, changes: list[tuple[Burden, Change]]) -> None:
        self.changes, first = changes, changes[0][1].reference
        assert first.searched is not None
        self.grid = np.linspace(*first.searched, GRID_POINTS)
        points = np.append(self.grid, [change.reference.value for _, change in changes])
        self.curves = [curve.sustained(points, first.value, check=False) for curve in first.curves]
        self.size = len(self.curves) * len(points)

    def __call__(self, point: Point) -> Linearization:
        return concatenated([curve(point) for curve in self.curves])

    def falls(self, draws: Array) -> Iterator[Fall]:
        """Yield the fall at each reference, from the estimate and the draws of the curves."""
        by_curve = np.array(np.split(draws, len(self.curves), axis=1))
        for k, (burden, change) in enumerate(self.changes):
            relative = by_curve[:, :, :GRID_POINTS] - by_curve[:, :, [GRID_POINTS + k]]
            curve = np.tensordot(change.reference.mix, relative, 1)
            if (rise := curve[0].max()) > 0:
                falls = curve.min(axis=1).clip(max=0.0)
                yield Fall(burden, change, self.grid[curve[0].argmax()], falls / rise)
