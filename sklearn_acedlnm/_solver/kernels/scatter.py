"""Move symmetric matrices between the columns of a chunk and the raw columns of the model.

A *raw matrix* (see `Layout`) has a row for every raw column. Its columns are the ``n_core`` of the
core, and then the slots of the row's own group: entries between two groups are zero, and are not
stored.

A *local matrix* has a row for each of ``columns``, which gives its raw column, or `PADDING`. Its
first ``n_square`` rows are square. Any later ones belong to the levels of a large factor, which
never meet each other, and keep their diagonal entry in column ``n_square``.
"""

import numpy as np

from ..._jit import kernel
from ..._typing import Array

PADDING = -1  # as an index, this reaches the spare entry with which every raw vector ends
_CORE = -1  # in place of the number of a group


@kernel
def _locate(columns: Array, n_core: int, n_slots: int) -> tuple[Array, Array]:
    """Return the group of each raw column, and the column of a raw matrix that holds it."""
    group, place = np.empty(len(columns), np.int64), np.empty(len(columns), np.int64)
    for i in range(len(columns)):
        past_core = columns[i] - n_core
        if past_core >= 0:
            group[i], place[i] = past_core // n_slots, n_core + past_core % n_slots
        else:
            group[i], place[i] = _CORE, columns[i]
    return group, place


@kernel
def add_to_raw(
    local: Array, n_square: int, columns: Array, raw: Array, n_core: int, sign: float
) -> None:
    """Add ``sign`` times the symmetric matrix whose lower triangle is ``local`` to ``raw``."""
    group, place = _locate(columns, n_core, raw.shape[1] - n_core)
    for i in range(len(columns)):
        if columns[i] == PADDING:
            continue
        for j in range(min(i, n_square) + 1):
            k = i if j == n_square else j  # local[i, j] is the entry (i, k)
            if local[i, j] == 0.0 or columns[k] == PADDING:
                continue
            entry = sign * local[i, j]
            if group[i] == group[k]:
                raw[columns[i], place[k]] += entry
                if k != i:
                    raw[columns[k], place[i]] += entry
            # An entry between a group and the core is stored once, in the group's row.
            elif group[k] == _CORE:
                raw[columns[i], place[k]] += entry
            elif group[i] == _CORE:
                raw[columns[k], place[i]] += entry


@kernel
def fill_from_raw(local: Array, n_square: int, columns: Array, raw: Array, n_core: int) -> None:
    """Copy into ``local``, on both sides of its diagonal, the entries that ``raw`` stores."""
    group, place = _locate(columns, n_core, raw.shape[1] - n_core)
    for i in range(len(columns)):
        if columns[i] == PADDING:
            continue
        for j in range(min(i, n_square) + 1):
            k = i if j == n_square else j  # local[i, j] is the entry (i, k)
            if columns[k] == PADDING:
                continue
            if group[i] == group[k] or group[k] == _CORE:
                local[i, j] = raw[columns[i], place[k]]
            elif group[i] == _CORE:
                local[i, j] = raw[columns[k], place[i]]
            else:
                continue
            if i < n_square:
                local[j, i] = local[i, j]


@kernel
def add_at(part: Array, rows: Array, columns: Array, whole: Array) -> None:
    """Add ``part`` to these rows and columns of an ordinary matrix; columns may repeat."""
    for i in range(len(rows)):
        for j in range(len(columns)):
            whole[rows[i], columns[j]] += part[i, j]
