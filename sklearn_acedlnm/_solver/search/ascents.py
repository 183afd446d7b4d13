"""Ascents of the whole model's LAML from several starts, and the maxima that they reach."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._common.aliases import Array
from ..algebra import Arrow, TangentSystem
from ..likelihood import NumericalFailure
from ..optimize import Ascent, Evaluation, Guess, Problem, Start
from .basins import SAME_COSINE, SAME_LAML, Basins, IterateTable, nears_maximum, was_visited

# An ascent that predicts less LAML than this for each lag term, and at most `SAME_LAML` in all, is
# near enough to its end to be ranked. Only the best is then taken to convergence.
RANKING_GAIN = 0.1
# A rival is another mode that counts in intervals. Its weights have a lower cosine with the best
# than this (an angle of 26 degrees), and its LAML is within this gap: further down, it would have
# under 1/400 of the best mode's posterior weight.
RIVAL_COSINE = 0.9
MAX_RIVAL_GAP = 6.0
MAX_RIVALS = 3  # each keeps a covariance matrix, and adds to the cost of every interval
# The Newton decrement to which a rival's mode is found: a tenth of a standard error is left to go.
RIVAL_TOLERANCE = 0.01


@dataclass(frozen=True)
class Options:
    """How hard to search."""

    max_iter: int  # the most steps of one ascent
    tol: float  # the gain in LAML under which an ascent has converged
    n_starts: int | None = None  # starts to take to convergence; None leaves it to the screen
    seed: int = 0  # of the random ones among those starts
    report: Callable[[str], None] | None = None  # is given a line of progress after each step
    start: Guess = Guess()


class Laplace(NamedTuple):
    """What the normal approximation to the posterior at a mode needs."""

    step: Array  # the Newton step that is left, (n_coef,)
    system: TangentSystem  # the factored Hessian
    inverse: Arrow  # its inverse


@dataclass(eq=False)
class Iterate:
    """A point of an ascent. Unlike an `Evaluation` it has no arrays by row, so many can be kept."""

    value: float  # LAML
    coef: Array  # (n_coef,)
    parameters: Array  # (n_parameters,), as in `Evaluation`
    laplace: Laplace | None = None  # kept for a likely rival, which then needs no new Hessian

    @classmethod
    def of(cls, evaluation: Evaluation) -> "Iterate":
        return cls(evaluation.value, evaluation.mode.expansion.point.coef, evaluation.parameters)


def _rank(ascent: Ascent) -> tuple[bool, float]:
    """Rank by LAML, but sound ascents first: the paper's is unbounded where one breaks down."""
    is_sound = ascent.converged or not ascent.finished
    return is_sound, ascent.current.value


class Ascents:
    """Runs ascents of the whole model, and keeps what they find.

    Attributes
    ----------
    best : Ascent
        The best so far, which can be continued. It exists once there are ``maxima``.
    maxima : list of Iterate
        Where ascents ended, but for those that joined an earlier path.
    visited : list of Iterate
        The points that they passed.
    n_tried : int
        The number of starts.
    weight_runs : dict of slice
        Where each lag term's weights are among the coefficients, by the position of its lag block.
    """

    best: Ascent

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options
        self.maxima: list[Iterate] = []
        self.visited: list[Iterate] = []
        self.n_tried = 0
        self.weight_runs = {term.lag: problem.slices[term.lag] for term in problem.lag_terms}

    @property
    def best_laml(self) -> float:
        return self.best.current.value

    @property
    def best_coef(self) -> Array:
        return self.best.current.mode.expansion.point.coef

    def best_fit(self) -> Start:
        """Return where the best ascent stands, or the pilot fit if there is none yet."""
        if not self.maxima:
            return self.problem.pilot
        return Start(self.best.current.mode.expansion, self.best.current.parameters)

    def ascend_from(
        self, make_start: Callable[[], Start], margin: float = np.inf, converge: bool = False
    ) -> None:
        """Ascend from one start until it can be ranked, and keep it if it is the best.

        Parameters
        ----------
        make_start : callable
            Returns the start. One that fails numerically is passed over.
        margin : float, default=inf
            The ascent is given up once the LAML that it predicts is this far below the best.
        converge : bool, default=False
            Whether to go on to convergence whatever it predicts.
        """
        self.n_tried += 1
        try:
            ascent = Ascent(self.problem, *make_start(), self.options.tol)
        except NumericalFailure:
            return

        # 1. Step until the ascent is hopeless, near its end, or in a known basin.
        basins = self._basins() if self.maxima else None
        small_gain = min(RANKING_GAIN * max(len(self.weight_runs), 1), SAME_LAML)
        path: list[Iterate] = []
        joined_path = False
        while self._can_advance(ascent):
            if not converge:
                iterate, gain = Iterate.of(ascent.current), ascent.gain
                path.append(iterate)
                if basins is not None:
                    joined_path = was_visited(basins, iterate.coef, self._log_lambda(iterate))
                    hopeless = iterate.value + gain < self.best_laml - margin
                    near_known = nears_maximum(basins, iterate.coef, iterate.value, gain)
                    if hopeless or joined_path or near_known:
                        break
                if gain < small_gain:
                    break
            self._advance(ascent, f"start {self.n_tried}")

        # 2. Keep what it found. The end of one that joined an earlier path is no new maximum.
        if not self.maxima or _rank(ascent) > _rank(self.best):
            self.best = ascent
        if ascent is self.best or not joined_path:
            self._add_maximum(ascent.current)
        self.visited += path

    def converge_best(self) -> None:
        """Take the best ascent to convergence."""
        while self._can_advance(self.best):
            self._advance(self.best, "best start")

    def _can_advance(self, ascent: Ascent) -> bool:
        return not ascent.finished and ascent.n_iter < self.options.max_iter

    def _advance(self, ascent: Ascent, label: str) -> None:
        ascent.advance()
        if self.options.report:
            self.options.report(
                f"{label}, step {ascent.n_iter}: LAML {ascent.current.value:.4f}, "
                f"expected gain {ascent.gain:.2g}"
            )

    def _log_lambda(self, iterate: Iterate) -> Array:
        """Return the log lambdas of the lag terms."""
        return iterate.parameters[self.problem.lag_term_penalties]

    def _table(self, iterates: list[Iterate]) -> IterateTable:
        n_coef, n_lambdas = self.problem.likelihood.size, len(self.problem.lag_term_penalties)
        table = IterateTable.empty(len(iterates), n_coef, n_lambdas)
        for row, iterate in enumerate(iterates):
            table.coef[row], table.laml[row] = iterate.coef, iterate.value
            table.log_lambda[row] = self._log_lambda(iterate)
        return table

    def _basins(self) -> Basins:
        """Return the ascents so far, as the stopping rule reads them."""
        runs = self.weight_runs.values()
        return Basins(
            visited=self._table(self.visited),
            maxima=self._table(self.maxima),
            weights_start=np.array([run.start for run in runs], dtype=int),
            weights_stop=np.array([run.stop for run in runs], dtype=int),
        )

    def _add_maximum(self, evaluation: Evaluation) -> None:
        """Record the end of an ascent. To bound the memory, only the highest keep a Hessian."""
        maximum, mode = Iterate.of(evaluation), evaluation.mode
        if mode.converged and mode.decrement < RIVAL_TOLERANCE:
            maximum.laplace = Laplace(mode.step, evaluation.system, evaluation.inverse)
        self.maxima.append(maximum)
        for lower in self._highest_first()[MAX_RIVALS + 1 :]:
            lower.laplace = None

    def _highest_first(self) -> list[Iterate]:
        return sorted(self.maxima, key=lambda maximum: -maximum.value)

    def least_cosine(self, coef: Array, other: Array) -> float:
        """Return the cosine of two fits' weights, in the lag term where they differ most."""
        cosines = [abs(float(coef[run] @ other[run])) for run in self.weight_runs.values()]
        return min(cosines, default=1.0)

    def maxima_agree(self) -> bool:
        """Say whether every ascent has ended at the weights of the first."""
        first = self.maxima[0].coef
        return all(self.least_cosine(first, each.coef) > SAME_COSINE for each in self.maxima)

    def has_reached(self, lag: int, weights: Array, laml: float) -> bool:
        """Say whether an ascent ended at these weights of one term, at about this LAML or more."""
        return any(
            abs(maximum.coef[self.weight_runs[lag]] @ weights) > SAME_COSINE
            and maximum.value > laml - SAME_LAML
            for maximum in self.maxima
        )

    def rivals(self) -> list[Iterate]:
        """Return the few other modes within `MAX_RIVAL_GAP` of the best, the highest first."""
        rivals: list[Iterate] = []
        for maximum in self._highest_first():
            higher = [self.best_coef, *(rival.coef for rival in rivals)]
            distinct = all(self.least_cosine(maximum.coef, coef) < RIVAL_COSINE for coef in higher)
            if distinct and maximum.value > self.best_laml - MAX_RIVAL_GAP:
                rivals.append(maximum)
        return rivals[:MAX_RIVALS]
