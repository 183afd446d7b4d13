"""The course of an outcome: how its departures from the regression carry on.

An *anomaly* is the outcome less what the regression expects without its trend, both on the `Scale`.
The anomaly h steps after an origin is regressed on what is known at that origin:

- the series' own anomalies, averaged with short and long memories. Their differences are its
  momentum, and the longest is its level;
- the same of all series together, since epidemics are shared.

Its spread depends on the size of the outcome, and on how surprising the series has been. Each lead
h has a regression of its own, on the errors that were made at that lead, so a forecast does not
rest on a model of one step being right for many. All series share the coefficients.
"""

from typing import NamedTuple

import numpy as np
from scipy import signal, special

from .._typing import Array
from .rounded_regression import Observations, RoundedRegression
from .scale import Scale

_MEMORY_RATIO = 3  # memories of 1, 3, 9, ... steps; nearer ones would tell much the same
_N_SHARED_MEMORIES = 3
_SURPRISE_MEMORIES = (9, 81)  # a spell of large errors, and the series' own nature
_FORGOTTEN = 0.01  # after a gap, an average fades to zero as its weight falls below this
# The prior precision of each coefficient. Anomalies have a variance of one, and so the prior is
# wide; it settles what a short series or collinear averages leave open.
_PRECISION = 1.0
# Up to this lead each has its own regression. Longer ones share them, a quarter apart.
_EXACT_LEADS, _LEAD_RATIO = 8, 1.25
_MOST_ROWS = 50_000  # the latest that a regression takes, which bounds its cost
_FEWEST_ROWS = 10  # that a regression needs
# The past origins whose errors give the correlations: enough for an error of 0.05, or as many as
# make a million errors, but no fewer than give 0.15.
_FEWEST_ORIGINS, _MOST_ORIGINS, _MOST_ERRORS = 50, 400, 1_000_000


class Panel(NamedTuple):
    """Arrays of shape (n_steps, n_series), with NaN at steps that have no outcome."""

    y: Array
    eta: Array  # the linear predictor, without the trend and the process


class _State(NamedTuple):
    """What is known of each series after each step. The first axes are (n_steps, n_series)."""

    known: Array  # whether the step has an outcome
    own: Array  # (..., n_memories): averages of its anomalies
    shared: Array  # (..., n_shared): averages of all series' anomalies
    surprise: Array  # (..., n_surprises)


def _discounted(values: Array, memory: float) -> Array:
    """Return s[t] = (1 - 1 / memory) s[t - 1] + values[t] / memory, counting NaN as zero."""
    return signal.lfilter([1 / memory], [1, 1 / memory - 1], np.nan_to_num(values), axis=0)


def _averages(values: Array, memories: Array) -> Array:
    """Return, along a new last axis, the discounted means of the values that are known."""
    known = 1.0 * ~np.isnan(values)
    means = [_discounted(values, m) / (_discounted(known, m) + _FORGOTTEN) for m in memories]
    return np.stack(means, axis=-1)


class Course:
    """The regressions of one panel, which are fitted as leads are asked for."""

    def __init__(self, panel: Panel, scale: Scale) -> None:
        self.panel, self.scale = panel, scale
        anomalies = scale.of_outcome(panel.y) - scale.of_predictor(panel.eta)
        known = ~np.isnan(anomalies)
        self.unit = float(np.nanstd(anomalies)) or 1.0
        z = scale.of_outcome(panel.y[known])
        self.level_mean, self.level_sd = z.mean(), z.std() or 1.0
        length = known.sum(axis=0).max()
        self.memories = _MEMORY_RATIO ** np.arange(
            max(int(np.emath.logn(_MEMORY_RATIO, length)), 2)
        )
        self.longest_lead = max(length // 3, 1)  # three windows that do not overlap

        # The surprises are those of a first regression, which does without them.
        self._first: RoundedRegression | None = None
        self._first = self._fit(self._state(panel), 1)
        if self._first is None:
            raise ValueError(
                f"Fewer than {_FEWEST_ROWS} outcomes follow another by one step, which is too few "
                "to learn how they carry on. Fit a longer series, or one with longer steps."
            )
        self._fitted_state = self._state(panel)
        self._regressions: dict[int, RoundedRegression] = {}

    def _state(self, panel: Panel) -> _State:
        scale = self.scale
        z, usual = scale.of_outcome(panel.y), scale.of_predictor(panel.eta)
        anomalies = (z - usual) / self.unit
        known, nothing = ~np.isnan(anomalies), np.zeros((*z.shape, 0))

        # A series without cases says nothing of what the others share.
        shared = nothing
        if z.shape[1] > 1:
            weight = np.where(known, scale.activity((z + usual) / 2), 0.0)
            with np.errstate(invalid="ignore"):
                mean = np.nansum(weight * anomalies, axis=1) / weight.sum(axis=1)
            averages = _averages(mean, self.memories[:_N_SHARED_MEMORIES])
            shared = np.repeat(averages[:, None], z.shape[1], axis=1)

        state = _State(known, _averages(anomalies, self.memories), shared, nothing)
        if self._first is None:
            return state
        steps, series = self._pairs(state, 1)
        surprise = np.zeros(z.shape)
        surprise[steps + 1, series] = self._first.surprise(
            self._rows(panel, state, steps, series, 1)
        )
        averages = np.stack([_discounted(surprise, m) for m in _SURPRISE_MEMORIES], axis=-1)
        return state._replace(surprise=averages)

    @staticmethod
    def _pairs(state: _State, lead: int) -> tuple[Array, Array]:
        """Return the step and the series of each outcome that has another ``lead`` steps later."""
        steps, series = np.nonzero(state.known[:-lead] & state.known[lead:])
        return steps, series

    def _designs(
        self, state: _State, steps: Array, series: Array, eta: Array
    ) -> tuple[Array, Array]:
        """Return the designs of centre and spread, from these origins to outcomes with ``eta``."""
        own, usual = state.own[steps, series], self.scale.of_predictor(eta)
        level = usual + self.unit * own[:, 1]  # a first guess of the outcome
        activity, constant = self.scale.activity(level)[:, None], np.ones((len(own), 1))
        centre = [constant, own, activity * state.shared[steps, series]]
        spread = [constant, (level[:, None] - self.level_mean) / self.level_sd]
        if self.scale.shift:
            # Near zero the scale is flat. So a few cases carry on otherwise than many, and it still
            # matters how far below one case the regression lies.
            centre += [activity, np.log(self.scale.activity(usual) + 1e-12)[:, None] / self.unit]
            spread += [activity]
        return np.hstack(centre), np.hstack([*spread, state.surprise[steps, series]])

    def _rows(
        self, panel: Panel, state: _State, steps: Array, series: Array, lead: int
    ) -> Observations:
        y, eta = panel.y[steps + lead, series], panel.eta[steps + lead, series]
        ends = (
            np.array(self.scale.interval(y, self.unit)) - self.scale.of_predictor(eta)
        ) / self.unit
        return Observations(*self._designs(state, steps, series, eta), *ends)

    def _fit(self, state: _State, lead: int) -> RoundedRegression | None:
        steps, series = (each[-_MOST_ROWS:] for each in self._pairs(state, lead))
        if len(steps) < _FEWEST_ROWS:
            return None
        rows = self._rows(self.panel, state, steps, series, lead)
        precision = np.full(rows.centre.shape[1] + rows.spread.shape[1], _PRECISION)
        precision[rows.centre.shape[1]] = 0.0  # the size of the errors has no prior
        # Errors from neighbouring origins overlap, so ``lead`` of them are worth about one.
        return RoundedRegression.fit(rows, 1 / lead, precision)

    def _regression(self, lead: int) -> RoundedRegression:
        """Return the regression for a lead, or for the longest below it that the panel has."""
        if lead > _EXACT_LEADS:
            n_ratios = round(np.emath.logn(_LEAD_RATIO, lead / _EXACT_LEADS))
            lead = round(_EXACT_LEADS * _LEAD_RATIO**n_ratios)
        lead = min(lead, self.longest_lead)
        if lead not in self._regressions:
            shorter = min(lead - 1, round(lead / _LEAD_RATIO))
            fitted = self._fit(self._fitted_state, lead)
            self._regressions[lead] = fitted or self._regression(shorter)
        return self._regressions[lead]

    def draw(self, panel: Panel, eta: Array, n_samples: int, rng: np.random.Generator) -> Array:
        """Return the anomalies that may follow ``panel``, of shape (n_samples, horizon, n_series).

        ``eta`` (horizon, n_series) is the predictor expected at those steps. A series whose last
        counts are missing is forecast from the last that it has, at a longer lead.
        """
        state, (horizon, n_series) = self._state(panel), eta.shape
        n_steps = len(panel.y)
        last = (state.known * np.arange(n_steps)[:, None]).max(axis=0)
        leads = np.arange(n_steps, n_steps + horizon)[:, None] - last

        # 1. Each outcome's own law, and the errors that such forecasts made in the past.
        n_origins = int(np.clip(_MOST_ERRORS // eta.size, _FEWEST_ORIGINS, _MOST_ORIGINS))
        origins = np.arange(len(self.panel.y))[-n_origins - horizon :]
        centre, spread = np.empty((2, horizon, n_series))
        errors = np.zeros((len(origins), horizon, n_series))
        for lead in np.unique(leads).tolist():
            ahead, series = np.nonzero(leads == lead)
            designs = self._designs(state, last[series], series, eta[ahead, series])
            centre[ahead, series], spread[ahead, series] = self._regression(lead).predict(*designs)
            errors[:, ahead, series] = self._errors(origins[:, None] + ahead + 1, series, lead, rng)

        # 2. A normal mixture of the past errors has their correlations, over steps and between
        #    series. One more, independent, error stands in where there are none.
        mixed = np.tensordot(rng.standard_normal((n_samples, len(origins))), errors, axes=1)
        mixed += rng.standard_normal(mixed.shape)

        # 3. Its ranks put each outcome's quantiles in order: a Gaussian copula.
        ranks = mixed.argsort(axis=0).argsort(axis=0)
        return self.unit * (centre + spread * special.logit((ranks + 0.5) / n_samples))

    def _errors(self, targets: Array, series: Array, lead: int, rng: np.random.Generator) -> Array:
        """Return the normal scores of the fitted steps ``targets``; zero where there is none."""
        state, series = self._fitted_state, np.broadcast_to(series, targets.shape)
        scored = (targets >= lead) & (targets < len(state.known))
        steps = targets - lead
        ends = np.array([steps[scored], targets[scored]])
        scored[scored] = state.known[ends, series[scored]].all(axis=0)
        errors = np.zeros(targets.shape)
        if scored.any():
            rows = self._rows(self.panel, state, steps[scored], series[scored], lead)
            errors[scored] = self._regression(lead).normal_scores(rows, rng)
        return errors
