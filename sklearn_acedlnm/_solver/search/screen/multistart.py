"""The local maxima of a `SingleIndexModel`, from many starts.

A *maximum* is the highest point of an ascent that did not stop in a known basin. Two maxima can
have the same weights and differ in their smoothing. The *modes* are those with distinct weights.
"""

from collections.abc import Iterator
from itertools import cycle, islice, tee
from typing import Literal, NamedTuple

import numpy as np

from ...._common.aliases import Array
from ..basins import SAME_COSINE, SAME_LAML
from .single_index import OF_CURVE, SingleIndexModel, TermEstimate
from .starting_weights import matched_filters, starting_weights

SEED = [0, 1]  # fixed, so that a default fit does not depend on random_state

# The rest are judgements, which trade the time of more starts against the risk of a missed mode.
COMPETING_LAML = 20.0  # a second mode within this of the best calls for more starts
EXTREME_SHARE = 0.5  # a mode rests on its extreme rows if they hold most of the information on w
UNSEEN_SHARE = 0.04  # exploring ends once fewer starts than this are expected to find a new mode
ROUGH_LOOSENING = 3.0  # a rough start's log lambdas are this far below moderate: a factor of 20
_WEIGHTS_SHARE = 0.4  # of a hop's loosening of f, by which it also loosens w


class _Hop(NamedTuple):
    """A random move away from the best mode."""

    length: float  # of the step that is added to its unit vector of weights
    loosening: float = 0.0  # how far the log lambda of f is lowered


# What `Multistart.explore` tries, in turn. The other two moves are rough starts: from weights aimed
# at the next most extreme row, and from the next of the `starting_weights`.
_MOVES: tuple[_Hop | Literal["aimed", "usual"], ...] = (
    _Hop(length=0.6),
    _Hop(length=0.6, loosening=2.5),
    "aimed",
    _Hop(length=1.2),
    "usual",
)


class Multistart:
    """Follows starts on one model. ``basins`` holds their paths and their maxima."""

    def __init__(self, model: SingleIndexModel) -> None:
        self.model = model
        self.basins = model.no_basins
        self.n_followed = 0
        self._sequence = starting_weights(model, SEED)

    @property
    def n_maxima(self) -> int:
        return len(self.basins.maxima.laml)

    def modes(self) -> list[TermEstimate]:
        """Return the maxima with distinct weights, the highest first."""
        maxima = self.basins.maxima
        modes: list[TermEstimate] = []
        for row in np.argsort(-maxima.laml, kind="stable").tolist():
            maximum = self.model.estimate(maxima, row)
            if all(abs(maximum.weights @ mode.weights) < SAME_COSINE for mode in modes):
                modes.append(maximum)
        return modes

    def best_mode(self) -> TermEstimate:
        """Return the highest maximum. There must be one."""
        return self.model.estimate(self.basins.maxima, int(self.basins.maxima.laml.argmax()))

    def follow(
        self, weights: Array, log_lambda: Array | None = None, loosening: float = 0.0
    ) -> Array:
        """Ascend from one start, as `SingleIndexModel.ascend` does; return each iterate's LAML."""
        path, is_known = self.model.ascend(
            weights, log_lambda, loosening=loosening, basins=self.basins
        )
        self.n_followed += 1
        maxima = self.basins.maxima
        if len(path.laml) and not is_known:
            highest = int(path.laml.argmax())  # not always the last: a lambda can overshoot
            maxima = maxima.followed_by(path.rows(highest, highest + 1))
        visited = self.basins.visited.followed_by(path)
        self.basins = self.basins._replace(visited=visited, maxima=maxima)
        return path.laml

    def follow_starts(self, first: int, stop: int) -> None:
        """Follow the `starting_weights` from number ``first`` up to ``stop``."""
        for weights in islice(self._starting_weights(), first, stop):
            self.follow(weights)

    def _starting_weights(self) -> Iterator[Array]:
        """Return the `starting_weights` from the first, without computing any twice."""
        self._sequence, from_first = tee(self._sequence)
        return from_first

    def explore(self, n_least: int, n_most: int) -> None:
        """Follow starts near the best mode, and rough ones that may fit the same extreme rows.

        The first kind is basin hopping (Wales and Doye 1997, J. Phys. Chem. A 101, 5111-5116).
        Between ``n_least`` and ``n_most`` moves, this goes on while unseen modes are likely.
        """
        rng = np.random.default_rng(SEED)
        aimed = matched_filters(self.model, self.model.extreme_rows(self.best_mode()))
        usual = self._starting_weights()
        for n_moves, move in enumerate(islice(cycle(_MOVES), n_most)):
            if n_moves >= n_least and self._has_seen_enough():
                return
            if isinstance(move, _Hop):
                self._hop(move, rng)
            else:
                self.follow(next(aimed if move == "aimed" else usual), loosening=ROUGH_LOOSENING)

    def _has_seen_enough(self) -> bool:
        """Say whether another start is unlikely to find a new mode.

        After n starts have found m modes, the expected share of starts that lead elsewhere is
        m (m + 1) / (n (n - 1)) (Boender and Rinnooy Kan 1987, Mathematical Programming 37, 59-80).
        """
        n, m = self.n_followed, len(self.modes())
        return m * (m + 1) < UNSEEN_SHARE * n * (n - 1)

    def _hop(self, hop: _Hop, rng: np.random.Generator) -> None:
        """Follow a start at a random turn from the best mode, mostly in its smooth coordinates."""
        best, size = self.best_mode(), self.model.lag.size
        turn = rng.normal(size=size) / np.sqrt(1.0 + np.arange(size))
        weights = best.weights + hop.length * turn / np.linalg.norm(turn)
        loosening = np.full(len(best.log_lambda), _WEIGHTS_SHARE * hop.loosening)
        loosening[OF_CURVE] = hop.loosening
        log_lambda = np.maximum(best.log_lambda - loosening, self.model.prior.lower)
        self.follow(weights / np.linalg.norm(weights), log_lambda)

    def rests_on_extremes(self) -> bool:
        """Say whether a few rows decide the best mode. Then there tend to be others nearby."""
        return self.n_maxima > 0 and self.model.share_of_extremes(self.best_mode()) > EXTREME_SHARE

    def has_competing_modes(self) -> bool:
        """Say whether a second mode is near enough to the best to call for more starts."""
        modes = self.modes()
        return len(modes) > 1 and modes[1].laml > modes[0].laml - COMPETING_LAML

    def is_unimodal(self) -> bool:
        """Say whether the starts so far give no sign of a second mode."""
        return len(self.modes()) == 1 and not self.rests_on_extremes()

    def laml_at_outliers(self, rows: list[int], weights: Array, enough: float) -> float:
        """Return the highest LAML of rough fits that may single out one of these rows.

        ``rows`` has the worst outlier first, and ``weights`` are the current ones. The search ends
        once LAML is above ``enough``. These fits are only to be reported, so none is kept.
        """
        highest = -np.inf
        if not rows:
            return highest
        at_worst, *at_others = matched_filters(self.model, rows)
        starts = [
            (at_worst, ROUGH_LOOSENING),
            (at_worst, 2 * ROUGH_LOOSENING),
            (weights, 3 * ROUGH_LOOSENING),  # not aimed, so f alone must reach for the outlier
            *((aimed, ROUGH_LOOSENING) for aimed in at_others),
        ]
        # A rough fit can have the weights of a known maximum, so only known paths stop an ascent.
        basins = self.model.no_basins._replace(visited=self.basins.visited)
        for start, loosening in starts:
            path, _ = self.model.ascend(start, loosening=loosening, basins=basins, enough=enough)
            highest = path.laml.max(initial=highest)
            if highest > enough:
                break
        return highest

    def least_smoothed_near_best(self) -> TermEstimate:
        """Return the iterate with the lowest lambda, of those as good as the best mode.

        That is the lambda of w, or of f if w has no penalty. It is the better start for the whole
        model: LAML levels off as lambda grows, so an ascent from far out on that plateau could not
        see a maximum below.
        """
        best, visited = self.best_mode(), self.basins.visited
        as_high = np.flatnonzero(visited.laml > best.laml - SAME_LAML)
        iterates = [self.model.estimate(visited, row) for row in as_high.tolist()]
        near = [each for each in iterates if abs(each.weights @ best.weights) > SAME_COSINE]
        return min(near, key=lambda each: each.log_lambda[0])
