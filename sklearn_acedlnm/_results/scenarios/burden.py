"""A `Burden` whose rows are millions of steps of a few long series.

Their histories are never held at once: each batch of rows cuts its own from the series. A surface
needs none. With R its functions of exposure and B_l its coefficients at lag l, replacing some steps
changes the predictor of row t by

    Σ_l D(t - l) B_l,   where   D(s) = R(reference) - R(x_s) if s is replaced, and else 0.   (1)

So R is evaluated once for each step, and not at each lag of each row.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np
from scipy import sparse, special

from ..._common.aliases import Array
from ..._frame.exposure import Exposure, Rows, Window
from ..._frame.grid import Observations
from ..._terms import AverageForm, ExposureTerm, FittedTerm, Linearization, total
from ..attribution import SPLINE_REACH, Burden, Change, near, windows
from ..uncertainty import Point
from .table import Record

# Says which exposures are set to the reference.
Replaces: TypeAlias = Callable[[Array], Array]

_LEAST_RISK = 1e-12  # stands for a risk of zero, at which a ratio of risks is one of odds


@dataclass
class SeriesHistories:
    """The `Histories` of rows of scenarios. Forward, a row has its own exposure, sustained.

    Attributes
    ----------
    record : Observations
        The series, with their short gaps filled.
    places : ndarray of shape (n_table_rows,)
        The position in that of each row that counts.
    smooth : bool
        Whether a term may read the spline between the lags, as an `Ace` does.
    replaces : callable or None
        None replaces every exposure.
    """

    exposure: Exposure
    record: Observations
    places: Array
    forward: bool
    smooth: bool
    replaces: Replaces | None = None

    @classmethod
    def of(
        cls, exposure: Exposure, records: dict[str, Record], terms: list[FittedTerm], forward: bool
    ) -> Self:
        """Return the histories that these terms need of one exposure."""
        forms = [t.form for t in terms if isinstance(t, ExposureTerm) and exposure.name in t.reads]
        is_lagged = exposure.names is None
        smooth = is_lagged and not all(isinstance(form, AverageForm) for form in forms)
        return cls(exposure, *records[exposure.name], forward, smooth)

    def __call__(self, rows: Rows, reference: float) -> tuple[Window, Window]:
        exposure, places = self.exposure, rows.take(self.places)
        keys, lags = self.record.keys[places], np.arange(exposure.columns.n_lags)
        series = near(self.record, keys, len(lags))
        if self.forward:
            values = self.record.values[places]
        else:
            values = series.values if self.smooth else self.record.values[places - lags[:, None]].T

        def histories(values: Array) -> Window:
            if self.forward:
                return exposure.histories(values)
            if self.smooth:
                return windows(Observations(series.keys, values), keys, exposure.columns, 0)
            return Window(exposure.columns, values)

        if self.replaces is None:
            return histories(values), exposure.histories(np.array([reference]))
        return histories(values), histories(np.where(self.replaces(values), reference, values))

    def is_replaced(self, values: Array) -> Array:
        return np.ones(len(values), bool) if self.replaces is None else self.replaces(values)


@dataclass
class SeriesChange(Change):
    """A change in the scenarios, whose rows are in the order of their record."""

    histories: SeriesHistories

    def differs(self, rows: Rows) -> Array:
        def is_changed(values: Array) -> Array:
            return self.histories.is_replaced(values) & (values != self.reference.value)

        return self._has_any(rows, is_changed, *self.target.span)

    def reaches(self, rows: Rows) -> Array:
        """Say which rows have a replaced step in their window, or near enough to bend it."""
        last = self.target.exposure.columns.max_lag + SPLINE_REACH
        return self._has_any(rows, self.histories.is_replaced, -SPLINE_REACH, last)

    def _has_any(self, rows: Rows, counts_as: Replaces, first: int, last: int) -> Array:
        """Say which rows have a step of some kind from lag ``first`` to ``last``."""
        histories, places = self.histories, rows.take(self.histories.places)
        if histories.forward:
            first = last = 0
        # Count those steps in the stretch of the record about these rows.
        start = max(places[0] - last, 0)
        values = histories.record.values[start : places[-1] - first + 1]
        counts, at = np.append(0, np.cumsum(counts_as(values))), places - start
        return counts.take(at - first + 1, mode="clip") > counts.take(at - last, mode="clip")


@dataclass
class SeriesBurden(Burden):
    """Rows of scenarios, in the order of their record. Each change is a `SeriesChange`."""

    @cached_property
    def _by_name(self) -> dict[str, SeriesChange]:
        return {c.target.name: c for c in self.changes if isinstance(c, SeriesChange)}

    def reached(self) -> Array:
        return np.any([change.reaches(self.rows) for change in self._by_name.values()], axis=0)

    def predictor(self, part: Array, point: Point, derivatives: bool) -> Linearization:
        """Return the log odds of the expected outcomes, since the rows have no covariates."""
        risk = (self.events[part] / self.weight[part]).clip(_LEAST_RISK, 1 - _LEAST_RISK)
        return Linearization.of(special.logit(risk))

    def moved(self, part: Array, change: Change, value: float) -> Array:
        readers = {term.name for term in change.target.readers}
        terms = [term for term in self.terms if term.name in readers]
        sums = self._lag_sums(part, terms, instead=value)
        if sums is None:
            return super().moved(part, change, value)
        return -np.sum([each.values(self.fit.coef) for each in sums], axis=0)

    def summed(
        self, part: Array, point: Point, shares: sparse.csc_array, derivatives: bool
    ) -> Linearization:
        sums = self._lag_sums(part, self.fit.terms_at(self.terms, point))
        if sums is None:
            return super().summed(part, point, shares, derivatives)

        # The excess depends on the coefficients through the change alone. So find its slope in
        # that, and let the chain rule add up the rows' derivatives without forming them.
        change = np.sum([each.values(point.coef) for each in sums], axis=0)
        by_change = Linearization.of(change, np.ones((len(part), 1)))
        excess = self.excess(part, point, by_change, derivatives=False)
        parts = [Linearization.of(shares @ excess.value)]
        if derivatives:
            weights = shares.data * excess.jacobian[:, 0]
            parts += [each.derivatives(weights, shares.indices, shares.shape[0]) for each in sums]
        return total(parts)

    def _lag_sums(
        self, part: Array, terms: Sequence[FittedTerm], instead: float | None = None
    ) -> "list[_LagSum] | None":
        """Return (1) for each term and modification, if all are surfaces whose modifiers stay.

        With ``instead``, the replaced steps are taken to have held that exposure.
        """
        rows, sums = self.rows[part], []
        changed = {n for c in self.changes for n in (c.target.name, *c.target.lag_columns)}
        for term in terms:
            if not isinstance(term, ExposureTerm) or len(term.exposures) > 1:
                return None
            surface = term.form.surface()
            if surface is None or any(each.name in changed for each in term.modifiers):
                return None
            change = self._by_name[term.exposure.name]
            histories = change.histories
            places = rows.take(histories.places)
            if histories.forward:  # every lag holds the row's own exposure
                surface = surface.sum(axis=0, keepdims=True)
            else:
                places = places - term.form.first

            # 1. Lay the rows' windows end to end, without the steps that none of them holds.
            n_new = np.diff(places, prepend=places[0] - len(surface)).clip(max=len(surface))
            ends = np.cumsum(n_new) - 1
            steps = np.repeat(places - ends, n_new) + np.arange(ends[-1] + 1)
            values = histories.record.values[steps]

            # 2. Find D at each.
            is_replaced = histories.is_replaced(values)
            held = values[is_replaced] if instead is None else instead
            functions = term.form.curve_matrix(np.append(held, change.reference.value))
            changes = np.zeros((len(values), functions.shape[1]))
            changes[is_replaced] = functions[-1] - functions[:-1]

            # 3. Each function z_k of a modifier multiplies a copy of the surface.
            level = int(term.codes(rows[np.arange(1)])[0])
            sums.append(_LagSum(changes, ends, surface, term.index(term.main_labels(level)), 1.0))
            for modifier in term.modifiers:
                functions = modifier.design(modifier.under(self.rest(rows))).T
                for index, z in zip(term.copies(modifier, level), functions, strict=True):
                    sums.append(_LagSum(changes, ends, surface, index, z))
        return sums


@dataclass
class _LagSum:
    """Equation (1) for some rows, times a ``multiplier`` for each."""

    changes: Array  # (n_steps, n_functions): D
    ends: Array  # (n_rows,): the step of each row's first lag
    surface: Array  # (n_lags, n_functions, n_own): takes the coefficients to each B_l
    index: Array  # (n_own,): their positions among the model's
    multiplier: Array | float

    def _lagged(self, lag: int) -> slice:
        """Return the steps that lie ``lag`` before those at which a whole window can end."""
        return slice(len(self.surface) - 1 - lag, len(self.changes) - lag)

    @property
    def _rows(self) -> Array:
        """The position of each row in any such slice."""
        return self.ends - (len(self.surface) - 1)

    def values(self, coef: Array) -> Array:
        by_lag = (self.surface @ coef[self.index]) @ self.changes.T
        sums = sum(each[self._lagged(lag)] for lag, each in enumerate(by_lag))
        return self.multiplier * np.asarray(sums)[self._rows]

    def derivatives(self, weights: Array, lines: Array, n_lines: int) -> Linearization:
        """Return the weighted sum of the rows' derivatives in each line, with values of zero."""
        present, lines = np.unique(lines, return_inverse=True)
        shape = (len(present), self._rows[-1] + 1)
        matrix = sparse.csr_array((weights * self.multiplier, (lines, self._rows)), shape)
        by_lag = [matrix @ self.changes[self._lagged(lag)] for lag in range(len(self.surface))]
        jacobian = np.zeros((n_lines, len(self.index)))
        jacobian[present] = np.hstack(by_lag) @ self.surface.reshape(-1, len(self.index))
        return Linearization(np.zeros(n_lines), jacobian, self.index)
