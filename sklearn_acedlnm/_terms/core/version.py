"""A version of the data. Every ratio and burden compares the predictor under two of them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..._common.aliases import Array
from ..._frame.exposure import Categories, Exposure, Numbers, Rows, Window


@dataclass(frozen=True)
class Version:
    """Some cases to which terms can be put: see `FittedTerm.under`.

    What is not named here is as observed in ``rows``, or without rows at its mean in training.
    Each entry has one case for each row, or a single one that serves all.

    Attributes
    ----------
    histories : mapping of str to Window
        By exposure, its histories. Whatever reads that exposure follows: its own terms, a
        `Mixture`, and any modifier.
    rows : Rows or None
        The rows that give all the rest.
    values : mapping of str to float or ndarray
        By name, the values of modifiers and of covariates in numbers; dates are in seconds. For a
        modifier they go before its history.
    levels : mapping of str to int
        Without rows: by the name of a ``by``, the code of its level.
    leads : mapping of str to ndarray
        By exposure, its values 1, 2, ... steps later. Leads are negative controls, so they do not
        follow ``histories``, and change only if they are named here.
    """

    histories: Mapping[str, Window] = field(default_factory=dict)
    rows: Rows | None = None
    values: Mapping[str, Array | float] = field(default_factory=dict)
    levels: Mapping[str, int] = field(default_factory=dict)
    leads: Mapping[str, Array] = field(default_factory=dict)

    @property
    def changed(self) -> set[str]:
        """The names of the columns that are not as observed, to be met with `FittedTerm.reads`."""
        return {*self.histories, *self.values, *self.leads}

    def n_cases(self, *inputs: Array) -> int:
        """Return the number of rows, or without them that of the cases in a term's inputs."""
        return max(map(len, inputs)) if self.rows is None else len(self.rows)

    def window(self, exposure: Exposure) -> Window:
        """Return the histories of an exposure."""
        if exposure.name in self.histories:
            return self.histories[exposure.name]
        if self.rows is None:
            return exposure.histories(np.array([exposure.mean]))
        return exposure.window(self.rows)

    def ahead(self, exposure: Exposure, n_leads: int) -> Array:
        """Return the exposure 1 to ``n_leads`` steps later, with its mean where that is unknown."""
        if exposure.name in self.leads:
            return self.leads[exposure.name][:, :n_leads]
        if self.rows is None:
            return np.full((1, n_leads), exposure.mean)
        return np.nan_to_num(exposure.window(self.rows).leads(n_leads), nan=exposure.mean)

    def numbers(self, variable: Numbers) -> Array:
        """Return the values of a column, with NaN for its mean in training."""
        name = variable.name
        if name in self.values:
            return np.atleast_1d(np.asarray(self.values[name], float))
        if name in self.histories:  # an exposure's name stands for its value at lag 0
            return self.histories[name].lags(0, 0)[:, 0]
        return np.full(1, np.nan) if self.rows is None else variable.read(self.rows)

    def level(self, by: Categories | None) -> int:
        """Return the code of the level at which a term is taken, where there are no rows."""
        if by is None or len(by) == 1:
            return 0
        if by.name not in self.levels:
            raise ValueError(f"The effect differs by {by.name!r}. Choose a level with group=.")
        return self.levels[by.name]


def repeated(cases: Array, size: int) -> Array:
    """Return ``size`` cases: these, or the single one that serves all."""
    return cases if len(cases) == size else np.broadcast_to(cases, (size, *cases.shape[1:])).copy()
