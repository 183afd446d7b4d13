"""Reads ``counterfactual=``: the values that each row would have had, and of which columns."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from ..._common.aliases import Array, Column, RowValues, TableLike
from ..._common.warn import warn
from ..._frame.exposure import Rows
from ..._frame.table import Table, as_table, as_vector, listing
from ..fitted import ExposureChoice, Results
from .targets import Target, changeable, chosen_targets, named_targets

# A column's name or a value for each row; a table or a list of those; or a mapping to them.
Counterfactual: TypeAlias = RowValues | TableLike | Mapping[Column, RowValues | TableLike]

# A counterfactual is plainly another column's if it parts from that a third as often as from its
# own, and from its own in this many moves at least, so that a few rows prove nothing.
_PLAINLY_CLOSER, _FEWEST_PARTINGS = 3, 10


@dataclass
class OtherColumns:
    """The user's ``counterfactual``, before it is matched with what a model reads.

    Attributes
    ----------
    values : list of ndarray of shape (n_rows, n_columns)
        Each has one column, unless a mapping gives it for the lags of a wide table.
    names : list of Column
        What each is called; None if it has no name.
    kind : {"mapping", "labelled", "of X"}
        Whether the names are those of what changes, may be, or only say where X has the values.
    """

    values: list[Array]
    names: list[Column]
    kind: str

    def __getitem__(self, rows: Array) -> Self:
        return replace(self, values=[each[rows] for each in self.values])

    def matched(
        self, results: Results, exposure: ExposureChoice, rows: Rows
    ) -> list[tuple[Target, Array]]:
        """Return each column that changes, with its values."""
        known = changeable(results.fit)
        # The columns of a wide table are lags, even if a covariate reads one of them.
        is_wide = any(
            len(each.names or []) > 1 and each.names == self.names for each in known.values()
        )
        is_named = self.kind == "labelled" and not is_wide and all(n in known for n in self.names)
        if self.kind == "mapping" or (is_named and (exposure is None or len(self.names) > 1)):
            targets = named_targets(results, self.names, exposure, "counterfactual")
            return list(zip(targets, self.values, strict=True))

        if is_wide and exposure is None:
            exposure = self.names
        targets = chosen_targets(results, exposure)
        if len(targets) == 1 and targets[0].is_wide:
            return [(targets[0], np.hstack(self.values))]
        names = [each.name for each in targets]
        if len(targets) != len(self.values):
            unknown = [name for name in self.names if name not in known and name is not None]
            cause = f" The model cannot follow {listing(unknown, 4)}." if unknown else ""
            raise ValueError(
                f"counterfactual must have one column for each exposure that changes; got "
                f"{len(self.values)}.{cause} Pass only the other values of {listing(names)}, or a "
                f"frame whose columns are among {listing(list(known))}."
            )
        for own, name, values in zip(self.names, names, self.values, strict=True):
            if own != name and own in results.fit.exposures:
                warn(
                    f"counterfactual is named {own!r}, another exposure, but is taken for "
                    f"{name!r}. To say which changes, pass a dict, as in {{{own!r}: ...}}."
                )
            elif own != name and exposure is None and len(known) > 1:
                observed = {key: each.observed(rows)[:, 0] for key, each in known.items()}
                _warn_if_like_another(values[:, 0], name, observed)
        return list(zip(targets, self.values, strict=True))


def _warn_if_like_another(values: Array, name: str, observed: Mapping[str, Array]) -> None:
    """Warn if the values that are taken for the column ``name`` follow another of the columns.

    A column that is capped, scaled or shifted still rises and falls with its original. So count the
    moves from one row to the next that each column does not share. A correlation would be misled
    by a low cap, and by a season that the columns have in common.
    """
    moves = np.sign(np.diff(values))
    theirs = {key: np.sign(np.diff(each)) for key, each in observed.items()}
    counted = (moves != 0) & ~np.isnan([moves, *theirs.values()]).any(axis=0)
    partings = {key: int((each != moves)[counted].sum()) for key, each in theirs.items()}
    closest = min(partings, key=partings.__getitem__)
    if partings[name] >= max(_PLAINLY_CLOSER * partings[closest], _FEWEST_PARTINGS):
        warn(
            f"counterfactual is taken for {name!r}, but its values rise and fall with {closest!r}. "
            f"Say which changes, as in exposure={closest!r}."
        )


def read_counterfactual(given: Counterfactual, X: TableLike) -> OtherColumns:
    """Return the argument as numbers, a row for each row of X."""
    if isinstance(given, OtherColumns):
        return given
    table = as_table(X, "attributable")
    if not isinstance(given, Mapping):
        return _read_columns(given, table)
    entries = [np.full(len(table), e) if isinstance(e, Real) else e for e in given.values()]
    values = [np.hstack(_read_columns(each, table).values) for each in entries]
    return OtherColumns(values, list(given), "mapping")


def _read_columns(given: Any, table: Table) -> OtherColumns:
    if isinstance(given, str):
        given = [given]
    if isinstance(given, list | tuple | pd.Index) and all(isinstance(each, str) for each in given):
        names = [table.resolve(name, "counterfactual") for name in given]
        return OtherColumns([table.matrix([name]) for name in names], list(names), "of X")
    if np.ndim(given) == 0:
        raise ValueError(
            "counterfactual must be a column's name, or a value for each row; got "
            f"{given!r}. For one steady exposure, pass it as reference=."
        )
    if isinstance(given, pd.Series | pd.DataFrame):
        _warn_if_shuffled(table.frame.index, given.index)
    labels: list[Column]
    if np.ndim(given) == 2:
        own = as_table(given, "counterfactual")
        columns = [own.column(name) for name in own.names]
        if not isinstance(given, pd.DataFrame):  # it has no index to compare with that of X
            columns = [column.to_numpy() for column in columns]
        labels = [None if own.bare else name for name in own.names]
    else:
        name = getattr(given, "name", None)
        columns, labels = [given], [None if name is None else str(name)]
    try:
        values = [as_vector(column, "counterfactual", table)[:, None] for column in columns]
    except ValueError as error:
        if len(columns) == 1:
            raise
        raise ValueError(
            f"{error} Pass one column for each exposure that changes, and not the whole table."
        ) from None
    return OtherColumns(values, labels, "labelled")


def _warn_if_shuffled(rows: pd.Index, labels: pd.Index) -> None:
    """Warn of the labels of a sorted X in another order. `as_vector` warns where X is unsorted."""
    is_other = rows.is_monotonic_increasing and rows.is_unique and not rows.equals(labels)
    if is_other and len(rows) == len(labels) and rows.isin(labels).all():
        warn(
            "counterfactual has the index of X in another order, and is matched by position. If "
            "its labels are meant, pass it as .loc[X.index]; otherwise reset its index."
        )
