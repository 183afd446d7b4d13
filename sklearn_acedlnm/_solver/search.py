"""Multistart maximization of LAML, whose lag weights often have several modes.

A local ascent is stopped once it enters the basin of an earlier one, as in the clustering
methods of Rinnooy Kan and Timmer (1987), Mathematical Programming 39, 27-56.
"""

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
from .starts import ScoreDirections, Starts, Weights

N_DEFAULT_STARTS = 6
N_STARTS_IF_UNIMODAL = 3  # enough if they agree on weights that the data pin down
IDENTIFIED_VARIANCE = 0.02  # the posterior variance of such weights, integrated over lags
SAME_COSINE = 0.98  # weights as alike as this belong to one mode
SAME_LAML = 0.3  # unless one is higher by more than this
SAME_PATH_COSINE, SAME_LOG_LAMBDA = 0.995, 0.7  # how near two ascents must pass to be one
NEAR_GAIN = 3.0  # beyond this, the predicted gain says little about where an ascent ends
RIVAL_LAML = 6.0  # a mode further below the best has no posterior weight to speak of
RIVAL_COSINE = 0.9  # weights less alike than this are a rival mode
SCREEN_GAIN = 0.1  # an ascent with a smaller predicted gain is near enough to rank


@dataclass(frozen=True)
class Options:
    """How hard to search. ``n_starts=None`` screens the default starts."""

    max_iter: int
    tol: float
    n_starts: int | None = None
    seed: int = 0
    report: Callable[[str], None] | None = None


@dataclass
class Iterate:
    """A point of an ascent, with its LAML and without its arrays by row."""

    value: float
    coef: Array
    parameters: Array

    @classmethod
    def of(cls, evaluation: Evaluation) -> "Iterate":
        return cls(evaluation.value, evaluation.mode.expansion.point.coef, evaluation.parameters)


class Search:
    """Screens the starts, and takes the best of them to convergence."""

    best: Ascent

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options
        self.maxima: list[Iterate] = []
        self.visited: list[Iterate] = []
        self.n_tried = 0

    def run(self) -> None:
        if self.problem.lag_terms:
            self.try_starts(self.problem.pilot)
        else:
            self.ascend_from(lambda: self.problem.pilot)
        if not self.maxima:
            raise NumericalFailure
        self._ascend(self.best, "best start", lambda _: False)

    def try_starts(self, base: Start) -> None:
        """Ascend from each start for the lag weights; ``base`` gives the covariates' fit."""
        problem, n_starts = self.problem, self.options.n_starts
        self.starts = Starts(problem, base)
        starts = islice(self.candidates(), n_starts or N_DEFAULT_STARTS)
        for number, weights in enumerate(starts, start=1):
            self.ascend_from(partial(self.starts.at, weights))
            if self.n_tried == 1 and self.maxima:  # later starts keep its covariates' fit
                first = self.best.current
                self.starts = Starts(problem, Start(first.mode.expansion, first.parameters))
            if n_starts is None and number == N_STARTS_IF_UNIMODAL and self._is_unimodal():
                break

    def candidates(self) -> Iterator[Weights]:
        """Yield the deterministic starts, the most often useful first, and then random ones."""
        yield self.starts.shape("decay")
        yield self.starts.shape("flat")
        directions = ScoreDirections(self.starts)
        yield directions.linear()
        yield self.starts.shape("rebound")
        yield self.starts.shape("immediate")
        yield directions.quadratic()
        rng = np.random.default_rng(self.options.seed)
        yield from (self.starts.random(rng) for _ in count())

    def ascend_from(self, start: Callable[[], Start], margin: float = np.inf) -> None:
        """Ascend from a start, until its predicted LAML is ``margin`` below the best."""
        problem, options = self.problem, self.options
        self.n_tried += 1
        try:
            ascent = Ascent(problem.criterion, problem.box, *start(), options.tol)
        except NumericalFailure:
            return

        path: list[Iterate] = []

        def screened(ascent: Ascent) -> bool:
            if options.n_starts is not None:
                return False
            iterate, gain = Iterate.of(ascent.current), ascent.gain
            path.append(iterate)
            if self.maxima and iterate.value + gain < self.best.current.value - margin:
                return True
            return (
                gain < SCREEN_GAIN
                or self._joins_earlier_path(iterate)
                or self._nears_known_maximum(iterate, gain)
            )

        self._ascend(ascent, f"start {self.n_tried}", screened)
        if not self.maxima or self._rank(ascent) > self._rank(self.best):
            self.best = ascent
        if not (path and self._joins_earlier_path(path[-1])) or ascent is self.best:
            self.maxima.append(Iterate.of(ascent.current))
        self.visited += path

    def _joins_earlier_path(self, iterate: Iterate) -> bool:
        """Say whether an earlier ascent passed here, so that this one would end where it did."""
        own = self.problem.lag_term_penalties
        for other in self.visited:
            near = (
                np.abs(iterate.parameters - other.parameters)[own].max(initial=0.0)
                < SAME_LOG_LAMBDA
            )
            if near and self.cosines(iterate.coef, other.coef).min() > SAME_PATH_COSINE:
                return True
        return False

    def _nears_known_maximum(self, iterate: Iterate, gain: float) -> bool:
        return gain < NEAR_GAIN and any(
            iterate.value + gain < maximum.value + SAME_LAML
            and self.cosines(iterate.coef, maximum.coef).min() > SAME_COSINE
            for maximum in self.maxima
        )

    def _rank(self, ascent: Ascent) -> tuple[bool, float]:
        """Prefer a sound ascent: the paper's criterion is unbounded where one breaks down."""
        return ascent.converged or not ascent.finished, ascent.current.value

    def _ascend(self, ascent: Ascent, label: str, enough: Callable[[Ascent], bool]) -> None:
        while not ascent.finished and ascent.n_iter < self.options.max_iter and not enough(ascent):
            ascent.advance()
            if self.options.report:
                self.options.report(
                    f"{label}, step {ascent.n_iter}: LAML {ascent.current.value:.4f}, "
                    f"expected gain {ascent.gain:.2g}"
                )

    def _is_unimodal(self) -> bool:
        if not self.maxima:
            return False
        best = self.best.current
        variances = best.inverse.full_diagonal() @ self.problem.finder.spheres.membership
        coef = Iterate.of(best).coef
        agree = all(self.cosines(coef, maximum.coef).min() > SAME_COSINE for maximum in self.maxima)
        return agree and variances.max() < IDENTIFIED_VARIANCE and not self._has_outliers()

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

    def rivals(self) -> list[Iterate]:
        """Return the other modes within `RIVAL_LAML` of the best, the highest first."""
        modes = [Iterate.of(self.best.current)]
        for maximum in sorted(self.maxima, key=lambda maximum: -maximum.value):
            alike = (self.cosines(maximum.coef, mode.coef).min(initial=1.0) for mode in modes)
            if maximum.value > modes[0].value - RIVAL_LAML and max(alike) < RIVAL_COSINE:
                modes.append(maximum)
        return modes[1:]

    def rival_gaps(self) -> Array:
        """Return, for each lag term, how far in LAML the best different weights fall short."""
        best = Iterate.of(self.best.current)
        gaps = np.full(len(self.problem.lag_terms), np.inf)
        for maximum in self.maxima:
            different = self.cosines(best.coef, maximum.coef) < RIVAL_COSINE
            gaps[different] = np.minimum(gaps[different], max(best.value - maximum.value, 0.0))
        return gaps
