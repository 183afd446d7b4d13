"""Where each coefficient lies in theta, for terms with ``by=`` or ``modifier=``.

A form has one copy of its coefficients for each level of ``by``. At each level, it has one more for
each function of its modifiers: the change for one unit of that. Each copy is a *piece* of theta.
Without ``by`` and ``modifier``, theta is just the forms' coefficients, one after the other.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from ..._common.aliases import Array, Label
from ..._frame.exposure import Categories, Levels, Rows
from ..._saving.state import record
from ..._terms import ExposureTerm, Modifier
from .common_forms import CommonForm
from .scale import SiteScale


class Piece(NamedTuple):
    """One copy of the coefficients of the form at position ``form``."""

    form: int
    level: int | None  # among the levels of all sites; None if the form serves all levels
    change: int  # 0 at the modifiers' means, or else which of their functions it goes with, from 1
    run: slice  # where it lies in theta


@record("effect_layout")
@dataclass
class PooledLayout:
    """The ``by`` and the modifiers of one exposure's terms, as all sites share them.

    Attributes
    ----------
    by : Categories or None
        The levels that any site has. A site says nothing of those that it lacks.
    level_quantiles : list of ndarray
        The exposure's quantiles at each level, in the pooled units.
    modifier, other_modifiers : Modifier or None, and list of Modifier
        The first and the rest of `modifiers`, as they are saved.
    divided, modified : list of int
        The positions of the forms that have ``by``, and of those that have the modifiers.
    """

    by: Categories | None = None
    level_quantiles: list[Array] = field(default_factory=list)
    modifier: Modifier | None = None
    divided: list[int] = field(default_factory=list)
    modified: list[int] = field(default_factory=list)
    other_modifiers: list[Modifier] = field(default_factory=list)

    @classmethod
    def of(cls, sites: Sequence[Sequence[ExposureTerm]], scale: SiteScale) -> Self:
        """Return the layout for the exposure's fitted terms at each site."""
        layout = cls(
            divided=[k for k, term in enumerate(sites[0]) if term.by is not None],
            modified=[k for k, term in enumerate(sites[0]) if term.modifiers],
        )
        if layout.divided:
            layout.by = _all_levels([by for by in map(division_of, sites) if by is not None])
            own = [quantiles_by_level(terms) for terms in sites]
            for level in layout.by.levels:
                seen = [scale.to_pooled(q[level], site) for site, q in enumerate(own) if level in q]
                layout.level_quantiles.append(scale.together(np.array(seen)))
        if layout.modified:
            by_modifier = zip(*map(modifiers_of, sites), strict=True)
            layout.modifier, *layout.other_modifiers = map(Modifier.common, by_modifier)
        return layout

    @property
    def modifiers(self) -> list[Modifier]:
        """The modifiers, each with its mean, standard deviation and quantiles over all sites."""
        return [] if self.modifier is None else [self.modifier, *self.other_modifiers]

    @property
    def changes(self) -> list[str]:
        """The name of the modifier of each function."""
        return [each.name for each in self.modifiers for _ in range(each.n_functions)]

    @property
    def n_levels(self) -> int:
        return 1 if self.by is None else len(self.by)

    @property
    def n_copies(self) -> int:
        """The most pieces that one form has."""
        return self.n_levels * (1 + len(self.changes))

    def pieces(self, sizes: Sequence[int]) -> list[Piece]:
        """Return the pieces in order, for forms with these numbers of coefficients."""
        pieces, start = [], 0
        for form, size in enumerate(sizes):
            levels = range(self.n_levels) if form in self.divided else [None]
            for level in levels:
                for change in range(1 + len(self.changes) if form in self.modified else 1):
                    pieces.append(Piece(form, level, change, slice(start, start + size)))
                    start += size
        return pieces

    def pieces_of(self, forms: Sequence[CommonForm]) -> list[Piece]:
        return self.pieces([form.size for form in forms])

    def multipliers(self, n_forms: int, rows: Rows) -> Array:
        """Return what multiplies each piece's design in a site's rows, as (n_pieces, n_rows)."""
        pieces = self.pieces([1] * n_forms)
        functions = [each.design(each.variable.read(rows)).T for each in self.modifiers]
        multipliers = np.vstack([np.ones(len(rows)), *functions])[[p.change for p in pieces]]
        for piece, multiplier in zip(pieces, multipliers, strict=True):
            if piece.level is not None and self.by is not None:
                multiplier *= self.by.read(rows) == piece.level
        return multipliers

    def typical(self, forms: Sequence[CommonForm], form: int) -> Array:
        """Return the map from theta to a form's mean over the levels, at the modifiers' means."""
        pieces = self.pieces_of(forms)
        identity = np.eye(pieces[-1].run.stop)
        own = [identity[p.run] for p in pieces if p.form == form and not p.change]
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


def modifiers_of(terms: Sequence[ExposureTerm]) -> list[Modifier]:
    """Return the modifiers of an exposure's terms. All that have any have the same."""
    return next((term.modifiers for term in terms if term.modifiers), [])
