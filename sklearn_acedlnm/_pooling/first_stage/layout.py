"""Where each coefficient lies in theta, for terms with ``by=`` or ``modifier=``.

A form has one copy of its coefficients for each level of ``by``, and with a modifier a second copy
at each level: the change for one standard deviation of the modifier. Each copy is a *piece* of
theta. Without ``by`` and ``modifier``, theta is just the forms' coefficients, one after the other.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from ..._frame.exposure import Categories, Levels, Rows, quantiles
from ..._state import record
from ..._terms import ExposureTerm, LinearBasis, Modifier
from ..._typing import Array, Label
from .common_forms import CommonForm
from .scale import SiteScale


class Piece(NamedTuple):
    """One copy of the coefficients of the form at position ``form``."""

    form: int
    level: int | None  # among the levels of all sites; None if the form serves all levels
    is_slope: bool  # whether it is the change along the modifier
    run: slice  # where it lies in theta


@record("effect_layout")
@dataclass
class Layout:
    """The ``by`` and the modifier of the pooled terms, as all sites share them.

    Attributes
    ----------
    by : Categories or None
        The levels that any site has. A site says nothing of those that it lacks.
    level_quantiles : list of ndarray
        The exposure's quantiles at each level, in the pooled units.
    modifier : Modifier or None
        The modifier, with its mean, standard deviation and quantiles over all sites.
    divided, modified : list of int
        The positions of the forms that have ``by``, and of those that have the modifier.
    """

    by: Categories | None = None
    level_quantiles: list[Array] = field(default_factory=list)
    modifier: Modifier | None = None
    divided: list[int] = field(default_factory=list)
    modified: list[int] = field(default_factory=list)

    @classmethod
    def of(cls, sites: Sequence[Sequence[ExposureTerm]], scale: SiteScale) -> Self:
        """Return the layout for the exposure's fitted terms at each site."""
        layout = cls(
            divided=[k for k, term in enumerate(sites[0]) if term.by is not None],
            modified=[k for k, term in enumerate(sites[0]) if term.modifier is not None],
        )
        if layout.divided:
            layout.by = _all_levels([by for by in map(division_of, sites) if by is not None])
            own = [quantiles_by_level(terms) for terms in sites]
            for level in layout.by.levels:
                seen = [scale.to_pooled(q[level], site) for site, q in enumerate(own) if level in q]
                layout.level_quantiles.append(scale.together(np.array(seen)))
        if modifiers := [each for each in map(modifier_of, sites) if each is not None]:
            means, sds = np.array([(each.slope.mean, each.slope.scale) for each in modifiers]).T
            slope = LinearBasis(float(means.mean()), float(np.sqrt(means.var() + np.mean(sds**2))))
            values = quantiles(np.concatenate([each.quantiles for each in modifiers]))
            layout.modifier = Modifier(modifiers[0].variable, slope, values)
        return layout

    @property
    def n_levels(self) -> int:
        return 1 if self.by is None else len(self.by)

    @property
    def n_copies(self) -> int:
        """The most pieces that one form has."""
        return self.n_levels * (1 if self.modifier is None else 2)

    def pieces(self, sizes: Sequence[int]) -> list[Piece]:
        """Return the pieces in order, for forms with these numbers of coefficients."""
        pieces, start = [], 0
        for form, size in enumerate(sizes):
            levels = range(self.n_levels) if form in self.divided else [None]
            for level in levels:
                for is_slope in (False, True) if form in self.modified else (False,):
                    pieces.append(Piece(form, level, is_slope, slice(start, start + size)))
                    start += size
        return pieces

    def pieces_of(self, forms: Sequence[CommonForm]) -> list[Piece]:
        return self.pieces([form.size for form in forms])

    def multipliers(self, n_forms: int, rows: Rows) -> Array:
        """Return what multiplies each piece's design in a site's rows, as (n_pieces, n_rows)."""
        pieces = self.pieces([1] * n_forms)
        multipliers = np.ones((len(pieces), len(rows)))
        for piece, multiplier in zip(pieces, multipliers, strict=True):
            if piece.level is not None and self.by is not None:
                multiplier *= self.by.read(rows) == piece.level
            if piece.is_slope and self.modifier is not None:
                multiplier *= self.modifier.scaled(self.modifier.variable.read(rows))
        return multipliers

    def typical(self, forms: Sequence[CommonForm], form: int) -> Array:
        """Return the map from theta to a form's mean over the levels, at the modifier's mean."""
        pieces = self.pieces_of(forms)
        identity = np.eye(pieces[-1].run.stop)
        own = [identity[p.run] for p in pieces if p.form == form and not p.is_slope]
        return np.mean(own, axis=0)


def _all_levels(divisions: list[Categories]) -> Categories:
    """Return the sites' ``by`` with every level that any has. The fullest gives their order."""
    fullest = max(divisions, key=len)
    if isinstance(fullest, Levels):
        return _joined([fullest, *divisions])

    # For several columns, do that for each, and find each site's combinations in the larger table.
    tables = [by for by in divisions if not isinstance(by, Levels)]
    parts = [_joined([by.parts[k] for by in [fullest, *tables]]) for k in range(len(fullest.parts))]
    present = []
    for by in tables:
        own = np.unravel_index(by.present, [len(part) for part in by.parts])
        codes = [
            [whole.levels.index(part.levels[code]) for code in own_codes]
            for whole, part, own_codes in zip(parts, by.parts, own, strict=True)
        ]
        present.append(np.ravel_multi_index(codes, [len(part) for part in parts]))
    return replace(fullest, parts=parts, present=np.unique(np.concatenate(present)))


def _joined(columns: Sequence[Categories]) -> Levels:
    assert isinstance(columns[0], Levels)
    levels = [level for column in columns for level in column.levels]
    return replace(columns[0], levels=list(dict.fromkeys(levels)))


def quantiles_by_level(terms: Sequence[ExposureTerm]) -> dict[Label, Array]:
    """Return the exposure's quantiles at each of a site's levels of ``by``."""
    return {
        level: seen
        for term in terms
        if term.by is not None
        for level, seen in zip(term.by.levels, term.level_quantiles, strict=True)
    }


def division_of(terms: Sequence[ExposureTerm]) -> Categories | None:
    """Return the ``by`` of an exposure's terms, which have at most one between them."""
    return next((term.by for term in terms if term.by is not None), None)


def modifier_of(terms: Sequence[ExposureTerm]) -> Modifier | None:
    """Return the modifier of an exposure's terms, which have at most one between them."""
    return next((term.modifier for term in terms if term.modifier is not None), None)
