"""Ascents of the whole model's LAML from several starts, and the maxima that they reach."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ..algebra import Arrow, TangentSystem
from ..likelihood import NumericalFailure
from ..optimize import Ascent, Evaluation, Problem, Start
from .basins import NEAR_GAIN, SAME_COSINE, SAME_LAML, SAME_LOG_LAMBDA, SAME_PATH_COSINE

SCREEN_GAIN = 0.1  # for each lag term; an ascent that predicts less is near enough to rank
RIVAL_LAML = 6.0  # a mode further below the best has no posterior weight to speak of
RIVAL_COSINE = 0.9  # weights less alike than this are a rival mode
MAX_RIVALS = 3
RIVAL_TOLERANCE = 0.01  # of the Newton decrement


@dataclass(frozen=True)
class Options:
    """How hard to search. ``n_starts=None`` screens the default starts."""

    max_iter: int
    tol: float
    n_starts: int | None = None
    seed: int = 0
    report: Callable[[str], None] | None = None


class Laplace(NamedTuple):
    """What a mode's posterior needs: the Newton step that is left, and the factored Hessian."""

    step: Array
    system: TangentSystem
    inverse: Arrow


@dataclass(eq=False)
class Iterate:
    """A point of an ascent, with its LAML and without its arrays by row."""

    value: float
    coef: Array
    parameters: Array
    laplace: Laplace | None = None  # kept for a likely rival, which then needs no new Hessian

    @classmethod
    def of(cls, evaluation: Evaluation) -> "Iterate":
        return cls(evaluation.value, evaluation.mode.expansion.point.coef, evaluation.parameters)


class Ascents:
    """Keeps the best ascent. One stops in the basin of an earlier one, by the rule of `basins`."""

    best: Ascent

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options
        self.maxima: list[Iterate] = []
        self.visited: list[Iterate] = []
        self.n_tried = 0
        self.runs = {term.lag: problem.slices[term.lag] for term in problem.lag_terms}

    def _best_start(self) -> Start:
        if not self.maxima:
            return self.problem.pilot
        return Start(self.best.current.mode.expansion, self.best.current.parameters)

    def ascend_from(
        self, start: Callable[[], Start], margin: float = np.inf, converge: bool = False
    ) -> None:
        """Ascend from a start, until its predicted LAML is ``margin`` below the best."""
        self.n_tried += 1
        try:
            ascent = Ascent(self.problem, *start(), self.options.tol)
        except NumericalFailure:
            return

        path: list[Iterate] = []
        small_gain = min(SCREEN_GAIN * max(len(self.runs), 1), SAME_LAML)

        def ranked(ascent: Ascent) -> bool:
            if converge:
                return False
            iterate, gain = Iterate.of(ascent.current), ascent.gain
            path.append(iterate)
            if self.maxima and iterate.value + gain < self.best.current.value - margin:
                return True
            return (
                gain < small_gain
                or self._joins_earlier_path(iterate)
                or self._nears_known_maximum(iterate, gain)
            )

        self._ascend(ascent, f"start {self.n_tried}", ranked)
        if not self.maxima or self._rank(ascent) > self._rank(self.best):
            self.best = ascent
        if not (path and self._joins_earlier_path(path[-1])) or ascent is self.best:
            self._add_maximum(ascent.current)
        self.visited += path

    def _add_maximum(self, evaluation: Evaluation) -> None:
        self.maxima.append(maximum := Iterate.of(evaluation))
        mode = evaluation.mode
        if mode.converged and mode.decrement < RIVAL_TOLERANCE:
            maximum.laplace = Laplace(mode.step, evaluation.system, evaluation.inverse)
        for other in sorted(self.maxima, key=lambda each: -each.value)[MAX_RIVALS + 1 :]:
            other.laplace = None  # to bound the memory

    def _joins_earlier_path(self, iterate: Iterate) -> bool:
        """Say whether an earlier ascent passed here, so that this one would end where it did."""
        own = self.problem.lag_term_penalties
        return any(
            np.abs(iterate.parameters - other.parameters)[own].max(initial=0.0) < SAME_LOG_LAMBDA
            and self.cosines(iterate.coef, other.coef).min() > SAME_PATH_COSINE
            for other in self.visited
        )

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

    def _maxima_agree(self) -> bool:
        coefs = [maximum.coef for maximum in self.maxima]
        return bool(coefs) and all(self.cosines(coefs[0], c).min() > SAME_COSINE for c in coefs)

    def cosines(self, coef: Array, other: Array) -> Array:
        """Return how alike two sets of weights are, for each lag term."""
        return np.abs([coef[run] @ other[run] for run in self.runs.values()])

    def rivals(self) -> list[Iterate]:
        """Return the few other modes within `RIVAL_LAML` of the best, the highest first."""
        modes = [Iterate.of(self.best.current)]
        for maximum in sorted(self.maxima, key=lambda maximum: -maximum.value):
            alike = (self.cosines(maximum.coef, mode.coef).min(initial=1.0) for mode in modes)
            if maximum.value > modes[0].value - RIVAL_LAML and max(alike) < RIVAL_COSINE:
                modes.append(maximum)
        return modes[1 : MAX_RIVALS + 1]

    def _is_known(self, lag: int, weights: Array, value: float) -> bool:
        """Say whether an ascent has ended at these weights, with about this LAML or more."""
        return any(
            abs(maximum.coef[self.runs[lag]] @ weights) > SAME_COSINE
            and maximum.value > value - SAME_LAML
            for maximum in self.maxima
        )
