"""The local maxima of a `SingleIndexModel`, from many starts."""

from collections.abc import Iterator
from itertools import cycle, islice, tee

import numpy as np

from ..._typing import Array
from .basins import SAME_COSINE, SAME_LAML, Basins
from .single_index import Estimate, SingleIndexModel
from .starts import matched_filters, starting_weights

COMPETING_LAML = 20.0  # a mode further below the best does not call for more starts
UNSEEN_SHARE = 0.04  # of starts, that may be expected to lead to a new mode
# The length of each kind of hop, and how far it lowers the log lambda of f.
_HOPS = {"hop": (0.6, 0.0), "long hop": (1.2, 0.0), "rough hop": (0.6, 2.5)}
_MOVES = ("hop", "rough hop", "extreme", "long hop", "rough")
SEED = [0, 1]  # fixed, so that a default fit does not depend on random_state
OUTLIER_ROUGHNESS = 3.0  # how far below moderate log lambdas a start at an outlier begins


class Multistart:
    """Follows starts on one model, and keeps their paths."""

    def __init__(self, model: SingleIndexModel) -> None:
        self.model = model
        self.maxima: list[Estimate] = []
        self.basins = Basins(model.no_iterates, model.no_iterates)
        self.n_followed = 0
        self._sequence = starting_weights(model, SEED)

    def follow(
        self, weights: Array, log_lambda: Array | None = None, roughness: float = 0.0
    ) -> Array:
        """Ascend to a maximum, unless it is bound for a known one; return each iterate's LAML."""
        path, known = self.model.ascend(weights, log_lambda, roughness, self.basins)
        self.n_followed += 1
        values, maxima = path[:, -1], self.basins.maxima
        if len(path) and not known:
            maxima = np.concatenate([maxima, path[None, values.argmax()]])
            self.maxima.append(self.model.estimate(maxima[-1]))
        self.basins = Basins(np.concatenate([self.basins.visited, path]), maxima)
        return values

    def _starts(self) -> Iterator[Array]:
        """Return the `starting_weights` from the first, without computing any twice."""
        self._sequence, starts = tee(self._sequence)
        return starts

    def follow_starts(self, first: int, stop: int) -> None:
        """Follow these of the `starting_weights`."""
        for weights in islice(self._starts(), first, stop):
            self.follow(weights)

    def explore(self, n_least: int, n_most: int) -> None:
        """Follow starts near the best mode, and others that fit the same extreme rows.

        The first kind is basin hopping (Wales and Doye, 1997, J. Phys. Chem. A 101, 5111-5116).
        Between the limits, this goes on while unseen modes are likely, by the estimate of Boender
        and Rinnooy Kan (1987, Mathematical Programming 37, 59-80).
        """
        model, rng = self.model, np.random.default_rng(SEED)
        aimed, others = matched_filters(model, model.extreme_rows(self.modes()[0])), self._starts()
        for number, kind in enumerate(islice(cycle(_MOVES), n_most)):
            n, modes = self.n_followed, self.modes()
            if number >= n_least and len(modes) * (len(modes) + 1) < UNSEEN_SHARE * n * (n - 1):
                return
            if kind == "extreme":
                self.follow(next(aimed), roughness=OUTLIER_ROUGHNESS)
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
        aimed = list(matched_filters(self.model, rows))
        starts = [(aimed[0], 1), (aimed[0], 2), (weights, 3), *((each, 1) for each in aimed[1:])]
        basins = self.basins._replace(maxima=self.model.no_iterates)
        for start, times in starts:
            path, _ = self.model.ascend(start, None, times * OUTLIER_ROUGHNESS, basins, enough)
            if (value := path[:, -1].max(initial=value)) > enough:
                break
        return value

    def best_start(self) -> Estimate:
        """Return the least smoothed iterate that is about as good as the best mode.

        LAML levels off as lambda grows, so an ascent from there could not see a maximum below.
        """
        best = self.modes()[0]
        near = [
            each
            for each in map(self.model.estimate, self.basins.visited)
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
