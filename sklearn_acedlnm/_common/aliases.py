"""The names of the things that users pass, and of the arrays that the package works on."""

import datetime
from collections.abc import Hashable, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

# An array of any dtype. Docstrings give its shape.
Array: TypeAlias = NDArray[Any]

# The name of a column: text, or a position in a table that has no names.
Column: TypeAlias = Hashable
# What a cell of a column of categories holds: a site, a series, a level of a factor or of ``by``.
Label: TypeAlias = Hashable


class ForeignFrame(Protocol):
    """A data frame of another library than pandas, such as polars or pyarrow."""

    @property
    def columns(self) -> Sequence[object]: ...


# A table as the user passes it. `_frame.table.as_table` makes a `Table` of it.
TableLike: TypeAlias = pd.DataFrame | ForeignFrame | ArrayLike
# One value for each row of a table, or the name of the column that holds them.
RowValues: TypeAlias = Column | ArrayLike

# Where a table holds its time: in one column, or spread over several, such as year and month.
TimeColumns: TypeAlias = Column | Sequence[Column]
# One time, as the user writes it.
Time: TypeAlias = str | float | datetime.date | np.datetime64
# A length of time: a word such as "week", a number in the time's own units, or a duration.
Duration: TypeAlias = str | float | datetime.timedelta | np.timedelta64

# scikit-learn's ``random_state``.
Seed: TypeAlias = int | np.random.RandomState | None
