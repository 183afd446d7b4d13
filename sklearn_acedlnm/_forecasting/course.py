"""The course of an outcome: how its departures from the regression carry on.

An *anomaly* is the outcome less what the regression expects without its trend, both on the `Scale`.
The anomaly h steps after an origin is regressed on what is known at that origin:

- the series' own anomalies, averaged with short and long memories. Their differences are its
  momentum, and the longest is its level. The shortest count more as the outcome grows, since a
  large count is measured better;
- the same of its peers, the series whose anomalies have moved with its own.

Its spread depends on the size of the outcome, and on how surprising the series has been. Each lead
h has a regression of its own, on the errors that were made at that lead, so a forecast does not
rest on a model of one step being right for many. All series share the coefficients.
"""

from typing import NamedTuple

import numpy as np
from scipy import signal

from .._common.aliases import Array
from .._common.linalg import TINY
from .rounded_regression import Intervals, RoundedRegression
from .scale import Scale

# Memories of 1, 3, 9, ... steps; nearer ones would tell much the same. The first three are always
# there, and a longer one if all series together last thirty times as long.
_MEMORY_RATIO, _N_SHORT_MEMORIES, _STRETCHES_PER_MEMORY = 3, 3, 30
_SURPRISE_MEMORIES = (9, 81)  # a spell of large errors, and the series' own nature
_FORGOTTEN = 0.01  # in a gap, an average fades to zero as its weight falls below this
_MOST_PEERS = 1000  # the most active series, of which any series' peers are; it bounds the memory
# The prior precision of each coefficient. Anomalies have a variance of one, and so the prior is
# wide; it settles what a short series or collinear averages leave open.
_PRECISION = 1.0
# Up to this lead each has its own regression. Longer ones share them, a quarter apart.
_EXACT_LEADS, _LEAD_RATIO = 8, 1.25
_FEWEST_ROWS, _MOST_ROWS = 10, 50_000  # of a regression, which takes the latest to bound its cost
# The past origins whose errors give the correlations: enough for an error of 0.05, or as many as
# make a million errors, but no fewer than give 0.15.
_FEWEST_ORIGINS, _MOST_ORIGINS, _MOST_ERRORS = 50, 400, 1_000_000


class SeriesPanel(NamedTuple):
    """Arrays of shape (n_steps, n_series), with NaN at steps that have no outcome."""

    y: Array
    eta: Array  # the linear predictor, without the trend and the process


class _State(NamedTuple):
    """What is known of each series after each step. The first axes are (n_steps, n_series)."""

    known: Array  # whether the step has an outcome
    own: Array  # (..., n_memories): averages of its anomalies
    peers: Array  # (..., n_short_memories): those of its peers; none for a single series
    surprise: Array  # (..., n_surprises): the log of its errors' size, over the usual size


def _discounted(values: Array, memory: float) -> Array:
    """Return s[t] = (1 - 1 / memory) s[t - 1] + values[t] / memory, counting NaN as zero."""
    return signal.lfilter([1 / memory], [1, 1 / memory - 1], np.nan_to_num(values), axis=0)


def _averages(values: Array, memories: list[int]) -> Array:
    """Return, along a new last axis, the discounted means of the values that are known."""
    known = 1.0 * ~np.isnan(values)
    means = [_discounted(values, m) / (_discounted(known, m) + _FORGOTTEN) for m in memories]
    return np.stack(means, axis=-1)


def _memories(known: Array) -> list[int]:
    longest = min(known.sum() / _STRETCHES_PER_MEMORY, known.sum(axis=0).max() / _MEMORY_RATIO)
    memories = [_MEMORY_RATIO**k for k in range(_N_SHORT_MEMORIES)]
    while _MEMORY_RATIO * memories[-1] <= longest:
        memories.append(_MEMORY_RATIO * memories[-1])
    return memories


def _peers(anomalies: Array, activity: Array) -> tuple[Array, Array]:
    """Return some series, and their weights (n_peers, n_series) for each series.

    A weight is the share of variance that the two series' changes have in common, if they move the
    same way. So neighbours are found without a map.
    """
    before = _averages(anomalies, [_MEMORY_RATIO])[:-1, :, 0]
    changes = np.nan_to_num(anomalies[1:] - before) * activity[1:]
    changes /= np.linalg.norm(changes, axis=0) + TINY
    peers = np.argsort(-activity.sum(axis=0), kind="stable")[:_MOST_PEERS]
    weights = (changes[:, peers].T @ changes).clip(0.0) ** 2
    weights[np.arange(len(peers)), peers] = 0.0
    return peers, weights


class Course:
    """The regressions of one panel, which are fitted as leads are asked for."""

    def __init__(self, panel: SeriesPanel, scale: Scale) -> None:
        self.panel, self.scale = panel, scale
        z = scale.of_outcome(panel.y)
        known = ~np.isnan(z)
        self.longest_lead = max(int(known.sum(axis=0).max()) // 3, 1)  # three windows fit apart
        self._unit = float(np.nanstd(z - scale.of_predictor(panel.eta))) or 1.0
        self._level_mean, self._level_sd = z[known].mean(), z[known].std() or 1.0
        self._level_range = z[known].min(), z[known].max()
        self._memories = _memories(known)
        self._peers, self._peer_weights = _peers(*self._anomalies(panel))

        # The surprises are those of a first regression, which does without them.
        state = self._averages(panel)
        first = self._fit(state, 1)
        if first is None:
            raise ValueError(
                f"Fewer than {_FEWEST_ROWS} outcomes follow another by one step, which is too few "
                "to learn how they carry on. Fit a longer series, or one with longer steps."
            )
        self._first = first
        self._fitted_state = self._with_surprises(state, panel)
        self._regressions: dict[int, RoundedRegression] = {}

    def _anomalies(self, panel: SeriesPanel) -> tuple[Array, Array]:
        """Return the anomalies, and how much each can say of other series: none without cases."""
        z, usual = self.scale.of_outcome(panel.y), self.scale.of_predictor(panel.eta)
        activity = np.where(np.isnan(z), 0.0, self.scale.activity((z + usual) / 2))
        return (z - usual) / self._unit, activity

    def _averages(self, panel: SeriesPanel) -> _State:
        """Return the state of a panel, without its surprises."""
        anomalies, activity = self._anomalies(panel)
        peers = nothing = np.zeros((*anomalies.shape, 0))
        if len(self._peers) > 1:
            sums = np.nan_to_num(anomalies * activity)[:, self._peers] @ self._peer_weights
            with np.errstate(invalid="ignore"):
                means = sums / (activity[:, self._peers] @ self._peer_weights)
            peers = _averages(means, self._memories[:_N_SHORT_MEMORIES])
        return _State(~np.isnan(anomalies), _averages(anomalies, self._memories), peers, nothing)

    def _with_surprises(self, state: _State, panel: SeriesPanel) -> _State:
        steps, series = _pairs(state, 1)
        scores = np.zeros(state.known.shape)
        scores[steps + 1, series] = self._first.surprise(self._rows(panel, state, steps, series, 1))
        averages = np.stack([_discounted(scores, m) for m in _SURPRISE_MEMORIES], axis=-1)
        return state._replace(surprise=np.log1p(averages.clip(_FORGOTTEN - 1)))

    def _designs(
        self, state: _State, steps: Array, series: Array, eta: Array
    ) -> tuple[Array, Array]:
        """Return the designs of centre and spread, from these origins to outcomes with ``eta``."""
        own, usual = state.own[steps, series], self.scale.of_predictor(eta)
        guess = np.clip(usual + self._unit * own[:, 1], *self._level_range)[:, None]
        level, activity = (guess - self._level_mean) / self._level_sd, self.scale.activity(guess)
        constant = np.ones_like(level)
        centre = [constant, own, level * own[:, :2], activity * state.peers[steps, series]]
        spread = [constant, level, state.surprise[steps, series]]
        if self.scale.shift:
            # Near zero the scale is flat. So a few cases carry on otherwise than many, and it still
            # matters how far below one case the regression lies.
            centre += [activity, (eta - usual)[:, None] / self._unit]
            spread += [activity]
        return np.hstack(centre), np.hstack(spread)

    def _rows(
        self, panel: SeriesPanel, state: _State, steps: Array, series: Array, lead: int
    ) -> Intervals:
        y, eta = panel.y[steps + lead, series], panel.eta[steps + lead, series]
        ends = np.array(self.scale.interval(y, self._unit)) - self.scale.of_predictor(eta)
        return Intervals(*self._designs(state, steps, series, eta), *(ends / self._unit))

    def _fit(self, state: _State, lead: int) -> RoundedRegression | None:
        """Return the regression at a lead, if enough outcomes lie that far apart."""
        steps, series = (each[-_MOST_ROWS:] for each in _pairs(state, lead))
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
            n_ratios = round(np.log(lead / _EXACT_LEADS) / np.log(_LEAD_RATIO))
            lead = round(_EXACT_LEADS * _LEAD_RATIO**n_ratios)
        lead = min(lead, self.longest_lead)
        if lead not in self._regressions:
            shorter = min(lead - 1, round(lead / _LEAD_RATIO))
            fitted = self._fit(self._fitted_state, lead)
            self._regressions[lead] = fitted or self._regression(shorter)
        return self._regressions[lead]

    def draw(
        self, panel: SeriesPanel, eta: Array, n_samples: int, rng: np.random.Generator
    ) -> Array:
        """Return the anomalies that may follow ``panel``, of shape (n_samples, horizon, n_series).

        ``eta`` (horizon, n_series) is the predictor expected at those steps. A series whose last
        counts are missing is forecast from the last that it has, at a longer lead.
        """
        state = self._with_surprises(self._averages(panel), panel)
        n_steps, (horizon, n_series) = len(panel.y), eta.shape
        last = (state.known * np.arange(n_steps)[:, None]).max(axis=0)
        leads = np.arange(n_steps, n_steps + horizon)[:, None] - last

        # 1. Each outcome's own quantiles, and the errors that such forecasts made in the past.
        n_origins = int(np.clip(_MOST_ERRORS // eta.size, _FEWEST_ORIGINS, _MOST_ORIGINS))
        origins = np.arange(len(self.panel.y))[-n_origins - horizon :]
        levels = (np.arange(n_samples) + 0.5) / n_samples
        quantiles = np.empty((n_samples, horizon, n_series))
        errors = np.empty((len(origins), horizon, n_series))
        for lead in np.unique(leads).tolist():
            ahead, series = np.nonzero(leads == lead)
            designs = self._designs(state, last[series], series, eta[ahead, series])
            quantiles[:, ahead, series] = self._regression(lead).quantiles(*designs, levels)
            errors[:, ahead, series] = self._errors(origins[:, None] + ahead + 1, series, lead, rng)

        # 2. A normal mixture of the past errors has their correlations, over steps and between
        #    series. One more, independent, error stands in where there are none.
        mixed = np.tensordot(rng.standard_normal((n_samples, len(origins))), errors, axes=1)
        mixed += rng.standard_normal(mixed.shape)

        # 3. Its ranks put each outcome's quantiles in order: a Gaussian copula.
        np.put_along_axis(mixed, mixed.argsort(axis=0), quantiles, axis=0)
        return self._unit * mixed

    def _errors(self, targets: Array, series: Array, lead: int, rng: np.random.Generator) -> Array:
        """Return the normal scores of the fitted steps ``targets``; zero where there is none."""
        state, series = self._fitted_state, np.broadcast_to(series, targets.shape)
        steps = targets - lead
        scored = (steps >= 0) & (targets < len(state.known))
        ends = np.array([steps[scored], targets[scored]])
        scored[scored] = state.known[ends, series[scored]].all(axis=0)
        errors = np.zeros(targets.shape)
        if scored.any():
            rows = self._rows(self.panel, state, steps[scored], series[scored], lead)
            errors[scored] = self._regression(lead).normal_scores(rows, rng)
        return errors


def _pairs(state: _State, lead: int) -> tuple[Array, Array]:
    """Return the step and the series of each outcome that has another ``lead`` steps later."""
    steps, series = np.nonzero(state.known[:-lead] & state.known[lead:])
    return steps, series
