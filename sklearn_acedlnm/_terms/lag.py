"""`LagTerm`: what the terms of an exposure's history share."""

from abc import abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np

from .._arguments import check_integer
from .._frame.exposure import Categories, Exposure, Numbers, Rows, quantiles
from .._frame.table import MAX_LAG
from .._typing import Array, Column
from .base import FittedTerm, Reach, Sample, Term, Variable
from .basis import by_variable
from .exposure_term import ExposureTerm
from .form import Form
from .linear import LinearBasis
from .modifier import Modifier

# The number of basis functions for w where no `LagIntegralTransformer` has set it. It is only a
# ceiling on the detail, since the penalty chooses the smoothness.
DEFAULT_LAG_BASIS = 20


@dataclass(frozen=True, repr=False)
class LagTerm(Term):
    """A term of an exposure's history. A subclass needs only `_form`.

    The fields ``max_lag``, ``min_lag``, ``first_lag``, ``by`` and ``modifier`` take effect if it
    declares them.
    """

    _has_own_sentence = True

    column: Column
    # With no annotation these are no fields, so that each term can put them after its own.
    by = cast(Column, None)
    modifier = cast(Column, None)
    first_lag = 0

    def _first_column_lag(self) -> int:
        """Return ``first_lag``, the lag of a wide table's first column."""
        return check_integer(self.first_lag, f"first_lag of {self!r}", 0, MAX_LAG)

    def _lags(self, longest: int) -> tuple[int, int]:
        """Return the first and the last lag; a ``max_lag`` of None is ``longest``."""
        max_lag, min_lag = getattr(self, "max_lag", None), getattr(self, "min_lag", 0)
        last = longest if max_lag is None else check_integer(max_lag, f"max_lag of {self!r}", 0)
        first = check_integer(min_lag, f"min_lag of {self!r}", 0) or self._first_column_lag()
        if first > last:
            raise ValueError(
                f"{'min_lag' if min_lag else 'first_lag'} of {self!r} is above its max_lag of "
                f"{last}. Lower the one or raise the other."
            )
        return first, last

    def _columns(self) -> list[Column]:
        """Return the exposures whose effect the term is: keys of ``Rows.exposures``."""
        return [self.column]

    def _is_wide(self, rows: Rows) -> bool:
        """Say whether the term names a column for each lag, and not a series."""
        return isinstance(self.column, tuple) and str(self.column) not in rows.table.names

    def _with_max_lag(self, rows: Rows, default: Callable[[Column], int]) -> Self:
        """Return the term with its ``max_lag`` settled; ``default`` gives that of a column."""
        if getattr(self, "max_lag", 0) is not None:
            return self
        if self._is_wide(rows):
            max_lag = self._first_column_lag() + len(cast(tuple[Column], self.column)) - 1
        else:
            max_lag = max(map(default, self._columns()))
        return replace(self, max_lag=max_lag)  # type: ignore[call-arg]

    def _histories(self, rows: Rows) -> list[Reach]:
        if self._is_wide(rows):
            return []
        return [Reach(column, self._lags(0)[1], 0) for column in self._columns()]

    def _window(self, exposure: Exposure) -> tuple[int, int]:
        """Return `_lags`, which the exposure's columns must reach."""
        first, last = self._lags(exposure.columns.max_lag)
        if last > exposure.columns.max_lag:
            remedy = "List more columns" if exposure.names else "Raise that of the interpolator"
            raise ValueError(
                f"{self!r} needs lags up to {last}, but {exposure.name!r} has only "
                f"max_lag={exposure.columns.max_lag}. {remedy}, or shorten the term."
            )
        if first < exposure.first_lag:
            raise ValueError(
                f"{self!r} needs lag {first}, but its columns start at lag {exposure.first_lag}. "
                "List more columns, or start the term later."
            )
        return first, last

    def _variables(self, rows: Rows) -> list[Variable]:
        return [each for each in (self._by(rows), self._modifier(rows)) if each is not None]

    def _by(self, rows: Rows) -> Categories | None:
        return by_variable(rows, self.by, repr(self))

    def _modifier(self, rows: Rows) -> Numbers | None:
        column = self.modifier
        return None if column is None else Numbers.of(rows, column, f"modifier of {self!r}")

    def _identity(self, rows: Rows) -> Hashable:
        exposure = rows.exposures[self.column]
        basis = repr(getattr(self, "basis", None))  # such as a threshold for cold, one for heat
        return super()._identity(rows), exposure.name, self._window(exposure), basis

    def _repeat_advice(self) -> str:
        return super()._repeat_advice().removesuffix(".") + ", or give them different lags."

    def _name(self, rows: Rows) -> str:
        return rows.exposures[self.column].name

    @abstractmethod
    def _form(self, exposure: Exposure, sample: Sample) -> Form:
        """Check the settings, and return the form for these rows."""

    def _learn(self, sample: Sample) -> FittedTerm:
        rows, exposure = sample.rows, sample.rows.exposures[self.column]
        term = ExposureTerm(sample.name, [self._form(exposure, sample)], self._by(rows), exposure)
        modifier = self._modifier(rows)
        if modifier is None:
            return term
        values = modifier.read(rows)
        if np.ptp(values) == 0:
            raise ValueError(f"The modifier of {self!r} is constant over the usable rows.")
        slope = LinearBasis.learn(values, sample.weight)
        return replace(term, modifier=Modifier(modifier, slope, quantiles(values)))

    def _words(self, fitted: ExposureTerm) -> str:
        """Return what completes "The exposure entered as ..." in ``describe()``."""
        return f"the term {self!r} over {lag_words(fitted)}"

    def _describe(self, fitted: FittedTerm, named: Callable[[str], str] = str) -> str:
        assert isinstance(fitted, ExposureTerm)
        text = self._words(fitted)
        if fitted.by is not None:
            text += f", apart for each level of {fitted.by.name}"
            if fitted.form.shared_blocks():
                text += " with shared lag weights"
        if fitted.modifier is not None:
            text += f", changing linearly with {fitted.modifier.variable.name}"
        return f"The exposure {fitted.exposure.name} entered as {text}."


def lag_words(fitted: ExposureTerm) -> str:
    """Return a term's window in words, such as "lags 0 to 7"."""
    if fitted.exposure.integrated:
        return "a window given as its integrals"
    first, last = fitted.form.span
    return f"lag {first}" if first == last else f"lags {first} to {last}"


def offered_values(exposure: Exposure, sample: Sample, lags: Array) -> Array:
    """Return the exposures that place a chosen basis: as in R, those of every row of X.

    The histories in ``lags`` can reach before the first row. Their extremes are added where they
    lie outside, so that the basis covers them.
    """
    values, _ = exposure.seen(sample.rows.everything)
    ends = np.array([lags.min(), lags.max()])
    return np.append(values, ends[(ends < np.nanmin(values)) | (ends > np.nanmax(values))])
