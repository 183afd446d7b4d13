"""From a table to the rows that a fit can use, and the covariate terms learnt on them."""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._frame.lag_columns import LagColumns, find_lag_columns, next_rows, refuse_unnamed_window
from .._frame.table import Labels, Table, as_labels, as_numbers
from .._frame.times import Times, as_times
from .._inference.model import Covariate
from .._solver import Outcome
from .._terms.blocks import Block
from .._terms.covariates import Factor, Sample, Smooth, Term
from .._terms.exposure import Exposure, quantiles
from .._typing import Array
from .choosing import automatic_terms, listed_terms
from .reading import feature_names, has_history

_TIME_NAMES = ("time", "date", "year")
_MISSING_CODES = (99, 999, 999.9, 9999, 99999)


@dataclass(frozen=True)
class Wants:
    """What a regressor asks of its table."""

    owner: str
    terms: Any
    offset: Any
    by: Any
    integrals: bool
    needs_exposure: bool


class Training:
    """Reads every column once, and leaves out the rows in which something is unknown."""

    def __init__(self, table: Table, y: Array, weight: Array, wants: Wants) -> None:
        self.table, self.wants, self.notes = table, wants, list[str]()
        self.offset = None if wants.offset is None else self._name(wants.offset, "offset")
        self.by = None if wants.by is None else self._name(wants.by, "by")
        self.found = [] if table.bare else find_lag_columns(table.names)
        self.terms = self._choose_terms(y)
        self.bare_names = self._bare_names() if table.bare else None
        self._check_lag_columns()

        self._columns = [self._read(term) for term in self.terms]
        offset = np.zeros(len(y))
        if self.offset is not None:
            offset = as_numbers(table.column(self.offset), self.offset)
        self.used, self.left_out = self._select(y, weight, offset)
        self.outcome = Outcome(y[self.used], weight[self.used], offset[self.used])
        self.groups, self.levels = np.zeros(len(self.used), int), []
        if self.by is not None:
            labels = as_labels(table.column(self.by), self.by)[self.used]
            self.levels = labels.present()
            self.groups = labels.recode(self.levels)

    def _name(self, column: Any, role: str) -> str:
        if not isinstance(column, Hashable):
            raise ValueError(f"{role} must be the name of one column of X, not its values.")
        return self.table.resolve(column, role)

    def _choose_terms(self, y: Array) -> list[Term]:
        table, terms = self.table, self.wants.terms
        if isinstance(terms, str) and terms == "auto":
            taken = {self.offset, self.by}
            taken.update(name for each in self.found for name in each.window + each.integrals)
            names = [] if table.bare else [name for name in table.names if name not in taken]
            terms, self.notes = automatic_terms(table, names, y)
        terms = listed_terms(terms, table, self.found)
        levelled = [self._name(term.column, "terms") for term in terms if term._categorical]
        if self.by is not None and self.by not in levelled:
            terms.append(Factor(self.wants.by))  # each level needs its own baseline
        return terms

    def _bare_names(self) -> list[str]:
        named = {self.offset, *(self._name(term.column, "terms") for term in self.terms)}
        names = [name for name in self.table.names if name not in named]
        if names:
            refuse_unnamed_window(self.table.matrix(names), self.wants.owner)
            # Integrals do not tell the window's length, so it becomes the unit of lag.
            max_lag, n_integrals = (0, len(names)) if self.wants.integrals else (len(names) - 1, 0)
            self.found = [LagColumns("x", max_lag, n_integrals=n_integrals)]
        return names

    def _check_lag_columns(self) -> None:
        wants = self.wants
        if not self.found and wants.needs_exposure:
            steps = "ExposureSplineInterpolator" + " and LagIntegralTransformer" * wants.integrals
            raise ValueError(f"X has no lag columns. Put {steps} before {wants.owner}.")
        for columns in self.found:
            if wants.integrals and not columns.n_integrals:
                raise ValueError(
                    f"X has the lags of {columns.exposure!r} but not their integrals. Put "
                    f"LagIntegralTransformer before {wants.owner}."
                )

    def _read(self, term: Term) -> Labels | Times:
        name = self._name(term.column, "terms")
        return (as_labels if term._categorical else as_times)(self.table.column(name), name)

    def _features(self, columns: LagColumns, integrals: bool) -> Array:
        return self.table.matrix(feature_names(columns, integrals, self.bare_names))

    def _select(self, y: Array, weight: Array, offset: Array) -> tuple[Array, dict[str, int]]:
        """Return the usable rows, and count the others under the first cause that applies."""
        causes = {}
        for columns in self.found:
            features = self._features(columns, self.wants.integrals)
            known = has_history(self.table, columns, features, self.table.bare)
            causes[f"incomplete history of {columns.exposure}"] = ~known
        causes["missing outcome"] = np.isnan(y)
        for term, column in zip(self.terms, self._columns, strict=True):
            missing = column.codes < 0 if isinstance(column, Labels) else np.isnan(column.values)
            causes[f"missing {term.column}"] = missing
        causes["missing offset"] = np.isnan(offset)
        causes["zero weight"] = weight == 0
        usable, left_out = np.ones(len(y), bool), {}
        for cause, rows in causes.items():
            if count := int((rows & usable).sum()):
                left_out[cause] = count
            usable &= ~rows
        return np.flatnonzero(usable), left_out

    def require_rows(self, needed: int) -> None:
        n_rows, total = len(self.used), self.outcome.weight.sum()
        if n_rows > 1 and total >= needed:
            return
        if n_rows >= needed:
            raise ValueError(
                f"sample_weight sums to {total:.3g}, and this model needs {needed} samples. A "
                "weight is the number of rows that a row stands for; scale them to a mean of 1."
            )
        causes = ", ".join(f"{count} for {cause}" for cause, count in self.left_out.items())
        hint = "Use more rows or fewer terms, and no Factor of a column with many values."
        cause = max(self.left_out, key=self.left_out.__getitem__, default="")
        if self.left_out.get(cause, 0) > n_rows / 4:
            hint = "Fill in what is missing, or do without that column."
            if cause.startswith("incomplete"):
                hint = "Use more rows or a smaller max_lag, and check step and max_gap."
        raise ValueError(
            f"Too few rows: {n_rows} sample{'s' * (n_rows != 1)} can be used, and this model needs "
            + ("more." if n_rows < 2 else f"at least {needed}.")
            + (f" Left out: {causes}. " if causes else " ")
            + hint
        )

    def exposure(self, columns: LagColumns) -> tuple[Exposure, Array]:
        """Return an exposure's description, and its features on the usable rows."""
        features = self._features(columns, self.wants.integrals)[self.used]
        weight, bare = self.outcome.weight, self.table.bare
        if bare:
            values = features.sum(axis=1) if self.wants.integrals else features[:, 0]
            spread = np.ptp(features, axis=0).max()
        else:
            values = self.table.matrix(columns.lags[:1])[self.used, 0]
            spread = max(np.ptp(values), np.ptp(features[:, -1]))
        if spread <= 1e-12 * np.abs(values).max():
            raise ValueError(
                f"The exposure {columns.exposure!r} is constant over the usable rows, so its "
                "effect cannot be estimated. Check the column, or choose another exposure."
            )
        exposure = Exposure(
            columns, bare, float(np.average(values, weights=weight)), quantiles(values)
        )
        self._warn_of_codes(exposure)
        return exposure, features

    def _warn_of_codes(self, exposure: Exposure) -> None:
        extremes = exposure.quantiles[[0, -1]]
        others = exposure.quantiles[~np.isin(np.abs(exposure.quantiles), _MISSING_CODES)]
        if len(others) < 20:
            return
        low, high = np.quantile(others, [0.05, 0.95])
        for value in extremes[np.isin(np.abs(extremes), _MISSING_CODES)]:
            if max(low - value, value - high) > 2 * (high - low) > 0:
                self.warn(
                    f"The exposure {exposure.name!r} holds {value:g}, far from its other values. "
                    "If that is a code for a missing value, set it to NaN."
                )

    @cached_property
    def following(self) -> Array:
        """Return, for each usable row, the usable row one step later, or -1."""
        if not self.found or self.table.bare:
            return np.full(len(self.used), -1)
        longest = max(self.found, key=lambda columns: columns.max_lag)
        return next_rows(self.table.matrix(longest.lags[:9])[self.used])

    def _is_time(self, name: str, values: Array) -> bool:
        if name.lower() in _TIME_NAMES:
            return True
        rows = np.flatnonzero(self.following >= 0)[:2000]
        advance = values[self.following[rows]] - values[rows]
        if len(advance) < 5:
            return False
        usual = np.median(advance)
        steady = np.mean(np.abs(advance - usual) <= 0.01 * usual) > 0.5
        return bool(
            usual > 0 and steady and np.mean(advance < 0) < 0.5 and np.ptp(values) > 12 * usual
        )

    def covariates(self) -> list[tuple[Covariate, Block]]:
        """Learn each term's basis on the usable rows."""
        learnt: list[tuple[Covariate, Block]] = []
        for term, column in zip(self.terms, self._columns, strict=True):
            name, weight = self._name(term.column, "terms"), self.outcome.weight
            levels, is_date, day_first = None, False, None
            if isinstance(column, Labels):
                levels = column[self.used].present()
                values = column[self.used].recode(levels)
            else:
                values, is_date, day_first = (
                    column.values[self.used],
                    column.is_date,
                    column.day_first,
                )
            low, high = float(values.min()), float(values.max())
            if low == high and not term._categorical:
                raise ValueError(
                    f"{term!r} cannot be fitted: {name!r} is constant over the usable rows. "
                    "Remove the term."
                )
            is_time = is_date or (isinstance(term, Smooth) and self._is_time(name, values))
            basis = term._learn(Sample(values, weight, is_date, is_time))
            block = basis.block(values)
            label = f"{type(term).__name__}({name})"
            if any(label == other.label for other, _ in learnt):
                label = repr(term)
            covariate = Covariate(
                label, name, is_date, day_first, levels, low, high, basis, block.mean_row(weight)
            )
            learnt.append((covariate, block))
        return learnt

    def warn(self, message: str) -> None:
        """Warn now, and again in the summary."""
        self.notes.append(message)
        warnings.warn(message, UserWarning, stacklevel=4)
