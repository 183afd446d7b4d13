"""The local maxima of a `SingleIndexModel`, from many starts.

An ascent stops once it enters the basin of an earlier one, as in the clustering methods of
Rinnooy Kan and Timmer (1987), Mathematical Programming 39, 27-56.
"""

from contextlib import suppress
from itertools import cycle, islice

import numpy as np

from .._typing import Array
from .likelihood import NumericalFailure
from .single_index import Estimate, SingleIndexModel
from .starts import matched_filter, starting_weights

COMPETING_LAML = 20.0  # a mode further below the best does not call for more starts
UNSEEN_SHARE = 0.04  # of starts, that may be expected to lead to a new mode
# The length of each kind of hop, and how far it lowers the log lambda of f.
_HOPS = {"hop": (0.6, 0.0), "long hop": (1.2, 0.0), "rough hop": (0.6, 2.5)}
_MOVES = ("hop", "rough hop", "extreme", "long hop", "rough")
SEED = [0, 1]  # fixed, so that a default fit does not depend on random_state
OUTLIER_ROUGHNESS = 3.0  # how far below moderate log lambdas a start at an outlier begins
SAME_COSINE = 0.98  # weights as alike as this belong to one mode
SAME_LAML = 0.3  # unless one is higher by more than this
NEAR_GAIN = 3.0  # beyond this, the predicted gain says little about where an ascent ends
SAME_PATH_COSINE, SAME_LOG_LAMBDA = 0.995, 0.7  # how near two ascents must pass to be one


class Multistart:
    """Follows starts on one model, and keeps their paths."""

    def __init__(self, model: SingleIndexModel) -> None:
        self.model = model
        self.maxima: list[Estimate] = []
        self.iterates: list[Estimate] = []
        self.n_followed = 0
        # Of those iterates.
        self._weights, self._lambdas = (
            np.zeros((0, model.lag.size)),
            np.zeros((0, len(model.ranks))),
        )

    def follow(
        self, weights: Array, log_lambda: Array | None = None, roughness: float = 0.0
    ) -> list[Estimate]:
        """Ascend to a maximum, unless it is bound for a known one; return the path."""
        path, known = [], False

        def visited(weights: Array, log_lambda: Array) -> bool:
            nonlocal known
            return (known := self._was_visited(weights, log_lambda))

        with suppress(NumericalFailure):
            for estimate in self.model.ascend(weights, log_lambda, roughness, visited):
                path.append(estimate)
                first = len(path) == 1 and visited(weights, estimate.log_lambda)
                if known := first or self._nears_known_maximum(estimate):
                    break
        self.n_followed += 1
        if path:
            self.iterates += path
            self._weights = np.vstack([self._weights, [each.weights for each in path]])
            self._lambdas = np.vstack([self._lambdas, [each.log_lambda for each in path]])
        if path and not known:
            self.maxima.append(max(path, key=lambda estimate: estimate.value))
        return path

    def _was_visited(self, weights: Array, log_lambda: Array) -> bool:
        """Say whether an earlier ascent passed here."""
        near = self._lambdas[np.abs(self._weights.dot(weights)) > SAME_PATH_COSINE]
        return len(near) > 0 and np.abs(near - log_lambda).max(axis=1).min() < SAME_LOG_LAMBDA

    def _nears_known_maximum(self, estimate: Estimate) -> bool:
        """Say whether an earlier ascent ended nearby and no lower."""
        return estimate.gain < NEAR_GAIN and any(
            estimate.value + estimate.gain < maximum.value + SAME_LAML
            and abs(estimate.weights.dot(maximum.weights)) > SAME_COSINE
            for maximum in self.maxima
        )

    def follow_starts(self, first: int, stop: int) -> None:
        """Follow these of the `starting_weights`."""
        for weights in islice(starting_weights(self.model, SEED), first, stop):
            self.follow(weights)

    def explore(self, n_least: int, n_most: int) -> None:
        """Follow starts near the best mode, and others that fit the same extreme rows.

        The first kind is basin hopping (Wales and Doye, 1997, J. Phys. Chem. A 101, 5111-5116).
        Between the limits, this goes on while unseen modes are likely, by the estimate of Boender
        and Rinnooy Kan (1987, Mathematical Programming 37, 59-80).
        """
        model, rng = self.model, np.random.default_rng(SEED)
        extremes, others = iter(model.extreme_rows(self.modes()[0])), starting_weights(model, SEED)
        for number, kind in enumerate(islice(cycle(_MOVES), n_most)):
            n, modes = self.n_followed, self.modes()
            if number >= n_least and len(modes) * (len(modes) + 1) < UNSEEN_SHARE * n * (n - 1):
                return
            if kind == "extreme":
                self.follow(matched_filter(model, next(extremes)), roughness=OUTLIER_ROUGHNESS)
            elif kind == "rough":
                self.follow(next(others), roughness=OUTLIER_ROUGHNESS)
            else:
                length, fall = _HOPS[kind]
                turn = rng.normal(size=model.lag.size) / np.sqrt(1.0 + np.arange(model.lag.size))
                weights = modes[0].weights + length * turn / np.linalg.norm(turn)
                log_lambda = model.rougher(modes[0].log_lambda, fall)
                self.follow(weights / np.linalg.norm(weights), log_lambda)

    def rests_on_extremes(self) -> bool:
        """Say whether a few rows decide the best mode. Then there tend to be others nearby."""
        return bool(self.maxima) and self.model.share_of_extremes(self.modes()[0]) > 0.5

    def has_competing_modes(self) -> bool:
        modes = self.modes()
        return len(modes) > 1 and modes[1].value > modes[0].value - COMPETING_LAML

    def is_unimodal(self) -> bool:
        return len(self.modes()) == 1 and not self.rests_on_extremes()

    def value_at_outliers(self, rows: list[int], weights: Array, enough: float) -> float:
        """Return the LAML of a rough fit that singles out one of these rows, up to ``enough``.

        It starts from weights that are aimed at a row, or from ``weights`` with a rough f.
        """
        value = -np.inf
        if not rows:
            return value
        aimed = [matched_filter(self.model, row) for row in rows]
        starts = [(aimed[0], 1), (aimed[0], 2), (weights, 3), *((each, 1) for each in aimed[1:])]
        for start, times in starts:
            with suppress(NumericalFailure):
                roughness = times * OUTLIER_ROUGHNESS
                for estimate in self.model.ascend(start, None, roughness, self._was_visited):
                    value = max(value, estimate.value)
                    if value > enough:
                        return value
        return value

    def best_start(self) -> Estimate:
        """Return the least smoothed iterate that is about as good as the best mode.

        LAML levels off as lambda grows, so an ascent from there could not see a maximum below.
        """
        best = self.modes()[0]
        near = [
            each
            for each in self.iterates
            if each.value > best.value - SAME_LAML
            and abs(each.weights @ best.weights) > SAME_COSINE
        ]
        return min(near, key=lambda each: each.log_lambda[0])

    def modes(self) -> list[Estimate]:
        """Return the maxima with distinct weights, the highest first."""
        modes: list[Estimate] = []
        for maximum in sorted(self.maxima, key=lambda estimate: -estimate.value):
            if all(abs(maximum.weights @ mode.weights) < SAME_COSINE for mode in modes):
                modes.append(maximum)
        return modes
