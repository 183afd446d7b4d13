"""Move symmetric matrices between the columns of a chunk and the raw columns of the model.

A *raw matrix* (see `Layout`) has a row for every raw column. Its columns are the ``n_core`` of the
core, and then the slots of the row's own group: entries between two groups are zero, and are not
stored.

A *local matrix* has a row for each of ``columns``, which gives its raw column, or `PADDING`. Its
first ``n_square`` rows are square. Any later ones belong to the levels of a large factor, which
never meet each other, and keep their diagonal entry in column ``n_square``.
"""

from ..._common.aliases import Array
from ..._jit import kernel, subroutine

PADDING = -1  # as an index, this reaches the spare entry with which every raw vector ends


@subroutine
def _group_start(column: int, n_core: int, n_slots: int) -> int:
    """Return the first raw column of the group that has this one, or zero for one of the core."""
    return 0 if column < n_core else column - (column - n_core) % n_slots


@kernel
def add_to_raw(
    local: Array, n_square: int, columns: Array, raw: Array, n_core: int, sign: float
) -> None:
    """Add ``sign`` times the symmetric matrix whose lower triangle is ``local`` to ``raw``."""
    n_slots = raw.shape[1] - n_core
    for i in range(len(columns)):
        row = columns[i]
        if row == PADDING:
            continue
        first = _group_start(row, n_core, n_slots)
        for j in range(min(i, n_square) + 1):
            k = i if j == n_square else j  # local[i, j] is the entry (i, k)
            column, entry = columns[k], sign * local[i, j]
            if entry == 0.0 or column == PADDING:
                continue
            # An entry between a group and the core is stored once, in the group's row.
            if column < n_core:
                raw[row, column] += entry
            if row < n_core:
                if k != i:
                    raw[column, row] += entry
            elif first <= column < first + n_slots:
                raw[row, n_core + column - first] += entry
                if k != i:
                    raw[column, n_core + row - first] += entry


@kernel
def fill_from_raw(local: Array, n_square: int, columns: Array, raw: Array, n_core: int) -> None:
    """Copy into ``local``, on both sides of its diagonal, the entries that ``raw`` stores."""
    n_slots = raw.shape[1] - n_core
    for i in range(len(columns)):
        row = columns[i]
        if row == PADDING:
            continue
        first = _group_start(row, n_core, n_slots)
        for j in range(min(i, n_square) + 1):
            column = row if j == n_square else columns[j]
            if column == PADDING:
                continue
            if column < n_core:
                entry = raw[row, column]
            elif row < n_core:
                entry = raw[column, row]
            elif first <= column < first + n_slots:
                entry = raw[row, n_core + column - first]
            else:
                continue
            local[i, j] = entry
            if i < n_square:
                local[j, i] = entry


@kernel
def add_at(part: Array, rows: Array, columns: Array, whole: Array) -> None:
    """Add ``part`` to these rows and columns of an ordinary matrix; columns may repeat."""
    for i in range(len(rows)):
        for j in range(len(columns)):
            whole[rows[i], columns[j]] += part[i, j]
