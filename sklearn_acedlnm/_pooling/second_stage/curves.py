"""The cumulative curves in theta: one for each level of ``by``, and its changes with modifiers."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._common.aliases import Array
from ..common_basis import CommonForms

# A combination of curves whose singular value is under this share of the largest cancels, but for
# rounding.
_CANCELLING = 1e-8


class CurveMap(NamedTuple):
    """How the k coefficients c of the cumulative curves follow from theta.

    Attributes
    ----------
    to_curve : ndarray of shape (k, n)
        T, such that c = T theta.
    identified : ndarray of shape (n_columns, k)
        The map from c to the coefficients of each piece's basis.
    changes : dict of ndarray
        For each modifier and ``by``, by name: rows that take c to how the curve changes with it.
    """

    to_curve: Array
    identified: Array
    changes: dict[str, Array]


def curve_map(common: CommonForms) -> CurveMap:
    """Return the map of unpenalized forms."""
    forms, layout = common.forms, common.layout
    pieces = layout.pieces([form.basis.n_columns for form in forms])
    bases = [form.curve_matrix(common.scale.pooled) for form in forms]

    def curve(level: int, change: int) -> Array:
        """Return the map from the pieces' coefficients to one centred curve, at the quantiles."""
        blocks = [bases[p.form] * (p.level in (level, None) and p.change == change) for p in pieces]
        return np.hstack(blocks) - np.hstack(blocks).mean(axis=0)

    levels = range(layout.n_levels)
    curves, *slopes = (
        [curve(level, change) for level in levels] for change in range(1 + len(layout.changes))
    )

    # The curve of several forms is the sum of theirs. If two can each be a straight line, for
    # example, the sum shows only the total of the two slopes.
    identified = np.eye(pieces[-1].run.stop)
    if len(forms) > 1:
        identified = _row_space(np.vstack(sum(slopes, curves))).T
    to_curve = identified.T @ linalg.block_diag(*[forms[piece.form].to_curve() for piece in pieces])

    changes = {}
    for name in dict.fromkeys(layout.changes):
        own = [
            np.vstack(each) for each, of in zip(slopes, layout.changes, strict=True) if of == name
        ]
        changes[name] = _row_space(np.vstack(own) @ identified)
    if layout.by is not None and layout.n_levels > 1:
        changes[layout.by.name] = _row_space(np.concatenate(np.diff(curves, axis=0)) @ identified)
    return CurveMap(to_curve, identified, changes)


def _row_space(matrix: Array) -> Array:
    _, singular, directions = np.linalg.svd(matrix, full_matrices=False)
    return directions[singular > _CANCELLING * singular[0]]
