"""Run ascents from several starts, and keep the best LAML."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._typing import Array
from .inner import NumericalFailure
from .outer import Ascent
from .problem import Problem, Start
from .starts import Starts, Weights

SAME_MODE_COSINE = 0.98
SCREEN_GAIN = 0.05  # an ascent that promises less is near enough to its top to be ranked


@dataclass(frozen=True)
class Options:
    """How hard to search. ``n_starts=None`` screens the default starts."""

    max_iter: int
    tol: float
    n_starts: int | None = None
    seed: int = 0
    report: Callable[[str], None] | None = None


class Search:
    """Finds the modes that the starts lead to, and finishes the best."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options
        self.ascents: list[Ascent] = []

    def run(self) -> list[Ascent]:
        """Return the ascents, best first; only that one is taken to full precision."""
        problem, n_starts = self.problem, self.options.n_starts
        if not problem.lag_terms:
            self._explore(problem.pilot)
        else:
            starts = Starts(problem, problem.pilot)
            for weights in self._candidates(starts)[:n_starts]:
                if self.ascents:
                    best = self.ascents[0].current
                    starts = Starts(problem, Start(best.mode.expansion, best.parameters))
                self._explore(starts.at(weights))
        if not self.ascents:
            raise NumericalFailure
        self._climb(self.ascents[0], lambda _: False)
        return self.ascents

    def _candidates(self, starts: Starts) -> list[Weights]:
        smooth, rough = starts.linear_model((2.0, 6.0))
        candidates = [smooth, starts.shape(0), starts.shape(1), rough, starts.shape(2)]
        rng = np.random.default_rng(self.options.seed)
        extra = range(len(candidates), self.options.n_starts or 0)
        return candidates + [starts.random(rng) for _ in extra]

    def _explore(self, start: Start) -> None:
        problem, options = self.problem, self.options
        try:
            ascent = Ascent(problem.criterion, problem.box, *start, options.tol)
        except NumericalFailure:
            return
        self._climb(ascent, self._screened if options.n_starts is None else lambda _: False)
        self.ascents.append(ascent)
        self.ascents.sort(key=lambda each: -each.current.value)

    def _climb(self, ascent: Ascent, enough: Callable[[Ascent], bool]) -> None:
        while not ascent.finished and ascent.n_iter < self.options.max_iter and not enough(ascent):
            ascent.advance()
            if self.options.report:
                self.options.report(
                    f"step {ascent.n_iter}: LAML {ascent.current.value:.4f}, "
                    f"expected gain {ascent.gain:.2g}"
                )

    def _screened(self, ascent: Ascent) -> bool:
        return ascent.radius * ascent.gain < SCREEN_GAIN

    def cosines(self, one: Ascent, other: Ascent) -> Array:
        """Return how alike two ascents' weights are, for each lag term."""
        product = one.current.mode.expansion.point.coef * other.current.mode.expansion.point.coef
        return np.abs(product @ self.problem.finder.spheres.membership)
