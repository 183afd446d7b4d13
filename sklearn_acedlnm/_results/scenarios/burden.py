"""A `Burden` whose rows are millions of steps of a few long series.

Their histories are never held at once: each batch of rows cuts its own from the series. A surface
needs none. With R its functions of exposure and B_l its coefficients at lag l, replacing some steps
changes the predictor of row t by

    Σ_l D(t - l) B_l,   where   D(s) = R(reference) - R(x_s) if s is replaced, and else 0.   (1)

So R is evaluated once for each step, and not at each lag of each row.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np
from scipy import sparse, special

from ..._frame.exposure import Exposure, Rows, Window
from ..._frame.grid import Observations
from ..._terms import Linearization, total
from ..._typing import Array
from ..attribution import SPLINE_REACH, Burden, near, windows
from ..fitted import Fit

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
                return windows(Observations(series.keys, values), keys, exposure.columns)
            return Window(exposure.columns, values)

        if self.replaces is None:
            return histories(values), exposure.histories(np.array([reference]))
        return histories(values), histories(np.where(self.replaces(values), reference, values))

    def is_replaced(self, values: Array) -> Array:
        return np.ones(len(values), bool) if self.replaces is None else self.replaces(values)

    def changed(self, rows: Rows) -> Array | None:
        """Say which rows have a replaced step in their window, or near enough to bend it."""
        if self.replaces is None:
            return None
        places, values = rows.take(self.places), self.record.values
        if self.forward:
            return self.replaces(values[places])
        # Count the replaced steps in the stretch of the record about these rows.
        before = self.exposure.columns.max_lag + SPLINE_REACH
        start = max(places[0] - before, 0)
        counts = np.append(
            0, np.cumsum(self.replaces(values[start : places[-1] + SPLINE_REACH + 1]))
        )
        first, last = places - start - before, places - start + SPLINE_REACH + 1
        return counts.take(last, mode="clip") > counts.take(first, mode="clip")


@dataclass
class SeriesBurden(Burden):
    """Rows of scenarios, in the order of their record."""

    histories: SeriesHistories

    def replacing(self, replaces: Replaces | None) -> Self:
        """Return the burden of these same rows, with other exposures set to the reference."""
        histories = replace(self.histories, replaces=replaces)
        return replace(self, histories=histories, changed=histories.changed(self.rows))

    def predictor(self, fit: Fit, part: Array, coef: Array, derivatives: bool) -> Linearization:
        """Return the log odds of the expected outcomes, since the rows have no covariates."""
        risk = (self.events[part] / self.weight[part]).clip(_LEAST_RISK, 1 - _LEAST_RISK)
        return Linearization.of(special.logit(risk))

    def moved(self, part: Array, other: float) -> Array:
        sums = self._lag_sums(part, self.effect.coef, instead=other)
        if sums is None:
            return super().moved(part, other)
        return -np.sum([each.values(self.effect.coef) for each in sums], axis=0)

    def summed(
        self, fit: Fit, part: Array, coef: Array, shares: sparse.csc_array, derivatives: bool
    ) -> Linearization:
        sums = self._lag_sums(part, coef)
        if sums is None:
            return super().summed(fit, part, coef, shares, derivatives)

        # The excess depends on the coefficients through the change alone. So find its slope in
        # that, and let the chain rule add up the rows' derivatives without forming them.
        change = np.sum([each.values(coef) for each in sums], axis=0)
        by_change = Linearization.of(change, np.ones((len(part), 1)))
        excess = self.excess(fit, part, coef, by_change, derivatives=False)
        parts = [Linearization.of(shares @ excess.value)]
        if derivatives:
            weights = shares.data * excess.jacobian[:, 0]
            parts += [each.derivatives(weights, shares.indices, shares.shape[0]) for each in sums]
        return total(parts)

    def _lag_sums(
        self, part: Array, coef: Array, instead: float | None = None
    ) -> "list[_LagSum] | None":
        """Return (1) for each term and its modification, or None unless all terms are surfaces.

        With ``instead``, the replaced steps are taken to have held that exposure.
        """
        histories, sums = self.histories, []
        for term in self.effect.terms_at(coef):
            surface, places = term.form.surface(), self.rows[part].take(histories.places)
            if surface is None:
                return None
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
            functions = term.form.curve_matrix(np.append(held, self.reference))
            changes = np.zeros((len(values), functions.shape[1]))
            changes[is_replaced] = functions[-1] - functions[:-1]

            level = self.effect.code(term)
            sums.append(_LagSum(changes, ends, surface, term.index(term.main_labels(level)), 1.0))
            if term.modifier is not None and self.modifier is not None:
                index = term.index(term.modifier_labels(level))
                scaled = term.modifier.scaled(self.modifier[part])
                sums.append(_LagSum(changes, ends, surface, index, scaled))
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
