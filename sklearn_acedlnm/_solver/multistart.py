"""The local maxima of a `SingleIndexModel`, from many starts.

An ascent stops once it enters the basin of an earlier one, as in the clustering methods of
Rinnooy Kan and Timmer (1987), Mathematical Programming 39, 27-56.
"""

from collections.abc import Iterable
from contextlib import suppress
from itertools import islice

import numpy as np

from .._typing import Array
from .likelihood import NumericalFailure
from .single_index import Estimate, SingleIndexModel
from .starts import matched_filter, starting_weights

COMPETING_LAML = 20.0  # a mode further below the best does not call for more starts
HOP_LENGTH = 0.6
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
        self.visited = np.zeros((0, model.lag.size))  # the weights of those iterates

    def follow(self, weights: Array, log_lambda: Array | None = None) -> list[Estimate]:
        """Ascend to a maximum, unless it is bound for a known one; return the path."""
        path, known = [], False
        with suppress(NumericalFailure):
            for estimate in self.model.ascend(weights, log_lambda):
                path.append(estimate)
                if known := self._is_bound_for_known_maximum(estimate):
                    break
        self.iterates += path
        self.visited = np.vstack([self.visited, *(each.weights for each in path)])
        if path and not known:
            self.maxima.append(max(path, key=lambda estimate: estimate.value))
        return path

    def _is_bound_for_known_maximum(self, estimate: Estimate) -> bool:
        """Say whether an earlier ascent passed here, or ended nearby and no lower."""
        for number in np.flatnonzero(np.abs(self.visited @ estimate.weights) > SAME_PATH_COSINE):
            distance = np.abs(self.iterates[number].log_lambda - estimate.log_lambda).max()
            if distance < SAME_LOG_LAMBDA:
                return True
        return estimate.gain < NEAR_GAIN and any(
            estimate.value + estimate.gain < maximum.value + SAME_LAML
            and abs(estimate.weights @ maximum.weights) > SAME_COSINE
            for maximum in self.maxima
        )

    def follow_starts(self, first: int, stop: int) -> None:
        """Follow these of the `starting_weights`."""
        for weights in islice(starting_weights(self.model, SEED), first, stop):
            self.follow(weights)

    def hop(self, n_hops: int) -> None:
        """Follow perturbations of the best mode.

        This is basin hopping (Wales and Doye, 1997, J. Phys. Chem. A 101, 5111-5116).
        """
        rng, size = np.random.default_rng(SEED), self.model.lag.size
        for _ in range(n_hops):
            best, turn = self.modes()[0], rng.normal(size=size) / np.sqrt(1.0 + np.arange(size))
            weights = best.weights + HOP_LENGTH * turn / np.linalg.norm(turn)
            self.follow(weights / np.linalg.norm(weights), best.log_lambda)

    def rests_on_extremes(self) -> bool:
        """Say whether a few rows decide the best mode. Then there tend to be others nearby."""
        return bool(self.maxima) and self.model.share_of_extremes(self.modes()[0]) > 0.5

    def has_competing_modes(self) -> bool:
        modes = self.modes()
        return len(modes) > 1 and modes[1].value > modes[0].value - COMPETING_LAML

    def is_unimodal(self) -> bool:
        return len(self.modes()) == 1 and not self.rests_on_extremes()

    def value_at_outliers(self, rows: Iterable[int], enough: float) -> float:
        """Return the LAML of rough weights that single out one of these rows, up to ``enough``."""
        value = -np.inf
        for row in rows:
            weights = matched_filter(self.model, row)
            with suppress(NumericalFailure):
                for estimate in self.model.ascend(weights, roughness=OUTLIER_ROUGHNESS):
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
