"""The exposure with which each row is compared: a number, or the minimum of its own curve."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import linalg

from ..._common.aliases import Array
from ..._common.arguments import interval, is_minimum, number
from ..._common.warn import warn
from ..._frame.exposure import Rows
from ..._frame.table import listing
from ..._terms import Version, level_rows
from ..fitted import BATCH_ROWS, SEARCH_POINTS, Effect, Reference, Results, Within
from .targets import Request, Target, modifiers_of

_RANK_FLOOR = 1e-9  # a pivot under this share of the largest is rounding


@dataclass
class SharedReference:
    """The exposure with which some rows of one level are compared.

    Attributes
    ----------
    value : float
        NaN if they are compared with a series instead.
    searched : (float, float) or None
        If it is their minimum risk, the range in which that was sought.
    curves, mix : list of Effect, and ndarray of shape (n_curves,)
        Their sustained curve is this weighted sum of the level's curves at a few values of its
        modifiers. Without modifiers there is one curve, and without lag terms none.
    """

    value: float
    searched: tuple[float, float] | None = None
    curves: list[Effect] = field(default_factory=list)
    mix: Array = field(default_factory=lambda: np.ones(1))


def level_effects(results: Results, target: Target, rows: Rows) -> Iterator[tuple[Array, Effect]]:
    """Yield the positions of each level's rows, with the effect there of a target's lag terms."""
    split = next((term for term in target.terms if term.by is not None), target.terms[0])
    for code, which in level_rows(split.codes(rows)):
        levels = {} if split.by is None else {split.by.name: code}
        yield which, results.effect_in(target.terms, levels, {})


@dataclass
class ReferenceFinder:
    """Finds the references that a request means. That of a level is found, and warned of, once."""

    results: Results
    request: Request
    _by_level: dict[int, SharedReference] = field(default_factory=dict)

    def shared(
        self, rows: Rows, version_of: Callable[[Rows], Version]
    ) -> Iterator[tuple[Array, SharedReference]]:
        """Divide rows by their level and their reference, and yield the positions of each part.

        ``version_of`` gives the data from which rows take the modifiers of their own minimum.
        """
        target, given = self.request.target, self.request.reference
        if not target.terms:
            if is_minimum(given):
                raise ValueError(
                    f"{target.name!r} has no lag term, so its reference must be a number."
                )
            yield np.arange(len(rows)), SharedReference(number(given, "reference"))
            return
        modifiers = [each for each in modifiers_of(target.terms) if each.name != target.name]
        for which, effect in level_effects(self.results, target, rows):
            if not (modifiers and seeks_minimum(self.request)):
                yield which, self._of_level(effect)
                continue
            version, searched = version_of(rows[which]), self.results.search_range(effect)
            values = {m.name: np.broadcast_to(m.under(version), len(which)) for m in modifiers}
            functions = np.hstack([each.design(values[each.name]) for each in modifiers])
            for own, shared in _own_minima(effect, values, functions, searched):
                yield which[own], shared

    def _of_level(self, effect: Effect) -> SharedReference:
        if effect.level not in self._by_level:
            given = self.request.reference
            value = self.results.reference(effect, given)
            steady = np.array([value])
            effect.check_range(steady, effect.exposure.histories(steady))
            searched = _searched(self.results, effect, given, value)
            self._by_level[effect.level] = SharedReference(value, searched, [effect])
        return self._by_level[effect.level]


def seeks_minimum(request: Request) -> bool:
    return isinstance(request.reference, str) and request.reference == "minimum"


def replaced_range(within: Within | None, reference: float) -> tuple[float, float] | None:
    """Return the exposures to replace, with "minimum" read as the reference; None for all."""
    if within is None:
        return None
    if isinstance(within, list | tuple):
        within = [reference if isinstance(e, str) and e == "minimum" else e for e in within]
    return interval(within, single=True)


def _searched(
    results: Results, effect: Effect, given: Reference, value: float
) -> tuple[float, float] | None:
    """Return the range in which the reference is this fit's own minimum, or None.

    ``given`` is the reference as the user passed it, and ``value`` the number that it stands for.
    """
    searched = None
    if isinstance(given, str):
        searched = results.search_range(effect)
    elif isinstance(given, pd.DataFrame):  # from minimum_risk, perhaps of another fit
        noted = given.attrs.get("within")
        searched = noted.get(effect.label) if isinstance(noted, dict) else noted
    if searched is None or effect.least(*searched) != value:
        return None
    return searched


def _own_minima(
    effect: Effect, values: dict[str, Array], functions: Array, searched: tuple[float, float]
) -> Iterator[tuple[Array, SharedReference]]:
    """Divide rows by the point of a grid at which their own curve is least.

    Their modifiers have these ``values``, of which ``functions`` are the z_k of a `Modifier`.
    """
    # 1. A curve is f + Σ z_k g_k. So a few rows whose (1, z) span all others give every curve.
    design = np.column_stack([np.ones(len(functions)), functions])
    distinct, examples, inverse = np.unique(design, True, True, axis=0)
    triangle, pivots = linalg.qr(distinct.T, mode="r", pivoting=True)
    sizes = np.abs(triangle.diagonal())
    spanning = pivots[: (sizes > _RANK_FLOOR * sizes[0]).sum()]
    mixes = linalg.lstsq(distinct[spanning].T, distinct.T)[0].T
    curves = [
        replace(effect, modifier={name: float(own[row]) for name, own in values.items()})
        for row in examples[spanning]
    ]

    # 2. Find the least point of each distinct curve.
    grid, inverse = np.linspace(*searched, SEARCH_POINTS), inverse.ravel()
    on_grid = np.array([curve.estimate(effect.exposure.histories(grid)) for curve in curves])
    batches = np.array_split(mixes, len(mixes) // BATCH_ROWS + 1)
    least = np.concatenate([(batch @ on_grid).argmin(axis=1) for batch in batches])[inverse]
    if n_at_end := np.isin(least, (0, len(grid) - 1)).sum():
        warn(
            f"Risk is least at an end of the range that was searched, {grid[0]:.4g} to "
            f"{grid[-1]:.4g}, in {n_at_end:,} of {len(least):,} rows. At their values of "
            f"{listing(list(values))} the curve has no turning point."
        )
    for point, which in level_rows(least):
        mix = mixes[inverse[which]].mean(axis=0)
        yield which, SharedReference(float(grid[point]), searched, curves, mix)
