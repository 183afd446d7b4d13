"""Run ascents from several starts, and keep the best LAML."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import count, islice

import numpy as np

from .._typing import Array
from .inner import NumericalFailure
from .laml import Evaluation
from .outer import Ascent
from .problem import Problem, Start
from .starts import Probe, Starts, Weights

N_DEFAULT_STARTS = 6
N_STARTS_IF_CLEAR = 3  # enough if they agree on weights that the data pin down
CLEAR_VARIANCE = 0.02  # the posterior variance of such weights, integrated over lags
SAME_COSINE = 0.98  # weights as alike as this belong to one mode
SAME_LAML = 0.3  # unless one is higher by more than this
SAME_PATH_COSINE, SAME_LOG_LAMBDA = 0.995, 0.7  # how near two ascents must pass to be one
NEAR_GAIN = 3.0  # beyond this, the promised gain says little about where an ascent ends
RIVAL_COSINE = 0.9  # weights less alike than this tell a different story
SCREEN_GAIN = 0.1  # an ascent that promises less is near enough to its top to be ranked


@dataclass(frozen=True)
class Options:
    """How hard to search. ``n_starts=None`` screens the default starts."""

    max_iter: int
    tol: float
    n_starts: int | None = None
    seed: int = 0
    report: Callable[[str], None] | None = None


@dataclass
class Summit:
    """Where an ascent ended, without its arrays by row."""

    value: float
    coef: Array
    parameters: Array

    @classmethod
    def of(cls, evaluation: Evaluation) -> "Summit":
        return cls(evaluation.value, evaluation.mode.expansion.point.coef, evaluation.parameters)


class Search:
    """Screens the starts, and takes the best of them to convergence."""

    best: Ascent

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options
        self.summits: list[Summit] = []
        self.trodden: list[Summit] = []
        self.n_tried = 0

    def run(self) -> None:
        if self.problem.lag_terms:
            self.try_starts(self.problem.pilot)
        else:
            self.explore(lambda: self.problem.pilot)
        if not self.summits:
            raise NumericalFailure
        self._climb(self.best, "best start", lambda _: False)

    def try_starts(self, base: Start) -> None:
        """Climb from each start for the lag weights; ``base`` gives the covariates' fit."""
        problem, n_starts = self.problem, self.options.n_starts
        self.starts = Starts(problem, base)
        starts = islice(self.candidates(), n_starts or N_DEFAULT_STARTS)
        for number, weights in enumerate(starts, start=1):
            self.explore(partial(self.starts.at, weights))
            if self.n_tried == 1 and self.summits:  # later starts keep its covariates' fit
                first = self.best.current
                self.starts = Starts(problem, Start(first.mode.expansion, first.parameters))
            if n_starts is None and number == N_STARTS_IF_CLEAR and self._is_clear():
                break

    def candidates(self) -> Iterator[Weights]:
        """Yield the deterministic starts, the most often useful first, and then random ones."""
        yield self.starts.shape("decay")
        yield self.starts.shape("flat")
        probe = Probe(self.starts)
        yield probe.linear()
        yield self.starts.shape("rebound")
        yield self.starts.shape("immediate")
        yield probe.quadratic()
        rng = np.random.default_rng(self.options.seed)
        yield from (self.starts.random(rng) for _ in count())

    def explore(self, start: Callable[[], Start], margin: float = np.inf) -> None:
        """Climb from a start, unless it comes to promise ``margin`` less than the best."""
        problem, options = self.problem, self.options
        self.n_tried += 1
        try:
            ascent = Ascent(problem.criterion, problem.box, *start(), options.tol)
        except NumericalFailure:
            return

        path: list[Summit] = []

        def screened(ascent: Ascent) -> bool:
            if options.n_starts is not None:
                return False
            place, gain = Summit.of(ascent.current), ascent.gain
            path.append(place)
            if self.summits and place.value + gain < self.best.current.value - margin:
                return True
            return gain < SCREEN_GAIN or self._on_trodden(place) or self._nears_summit(place, gain)

        self._climb(ascent, f"start {self.n_tried}", screened)
        if not self.summits or self._rank(ascent) > self._rank(self.best):
            self.best = ascent
        if not (path and self._on_trodden(path[-1])) or ascent is self.best:
            self.summits.append(Summit.of(ascent.current))
        self.trodden += path

    def _on_trodden(self, place: Summit) -> bool:
        """Say whether an earlier ascent passed here, so that this one would end where it did."""
        own = self.problem.lag_term_penalties
        for other in self.trodden:
            near = (
                np.abs(place.parameters - other.parameters)[own].max(initial=0.0) < SAME_LOG_LAMBDA
            )
            if near and self.cosines(place.coef, other.coef).min() > SAME_PATH_COSINE:
                return True
        return False

    def _nears_summit(self, place: Summit, gain: float) -> bool:
        return gain < NEAR_GAIN and any(
            place.value + gain < summit.value + SAME_LAML
            and self.cosines(place.coef, summit.coef).min() > SAME_COSINE
            for summit in self.summits
        )

    def _rank(self, ascent: Ascent) -> tuple[bool, float]:
        """Prefer a sound ascent: the paper's criterion is unbounded where one breaks down."""
        return ascent.converged or not ascent.finished, ascent.current.value

    def _climb(self, ascent: Ascent, label: str, enough: Callable[[Ascent], bool]) -> None:
        while not ascent.finished and ascent.n_iter < self.options.max_iter and not enough(ascent):
            ascent.advance()
            if self.options.report:
                self.options.report(
                    f"{label}, step {ascent.n_iter}: LAML {ascent.current.value:.4f}, "
                    f"expected gain {ascent.gain:.2g}"
                )

    def _is_clear(self) -> bool:
        if not self.summits:
            return False
        best = self.best.current
        variances = best.inverse.full_diagonal() @ self.problem.finder.spheres.membership
        coef = Summit.of(best).coef
        agree = all(self.cosines(coef, summit.coef).min() > SAME_COSINE for summit in self.summits)
        return agree and variances.max() < CLEAR_VARIANCE and not self._has_outliers()

    def _has_outliers(self) -> bool:
        """Say whether some rows fit so badly that other weights might explain them."""
        likelihood, point = self.problem.likelihood, self.best.current.mode.expansion.point
        family, y = likelihood.family, likelihood.outcome.y
        deviance = family.deviance(y, family.mean(likelihood.linear_predictor(point)), point.psi)
        scale = np.exp(point.psi) if family.extra == "scale" else 1.0
        return np.sqrt(deviance.max() / scale) > np.sqrt(2 * np.log(len(y))) + 1.5

    def cosines(self, coef: Array, other: Array) -> Array:
        """Return how alike two sets of weights are, for each lag term."""
        return np.abs((coef * other) @ self.problem.finder.spheres.membership)

    def rival_gaps(self) -> Array:
        """Return, for each lag term, how far in LAML the best different weights fall short."""
        best = Summit.of(self.best.current)
        gaps = np.full(len(self.problem.lag_terms), np.inf)
        for summit in self.summits:
            different = self.cosines(best.coef, summit.coef) < RIVAL_COSINE
            gaps[different] = np.minimum(gaps[different], max(best.value - summit.value, 0.0))
        return gaps
