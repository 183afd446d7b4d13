"""Multistart maximization of LAML, whose lag weights often have several modes.

Starts are screened on a working model of one lag term at a time, as in backfitting (Hastie and
Tibshirani, 1990, Generalized Additive Models, section 4.4). Only the promising modes are followed
in the whole model, which alone decides between them.
"""

from contextlib import suppress
from functools import partial
from itertools import chain, islice

import numpy as np

from ..._typing import Array
from ..likelihood import NumericalFailure, outlier_limit, scaled_deviance
from ..optimize import LagBlocks, Problem, Start
from .ascents import RIVAL_COSINE, RIVAL_LAML, Ascents, Iterate, Options
from .basins import SAME_COSINE, SAME_LAML
from .multistart import Multistart
from .screening import TermScreen, screens_at, start_at
from .single_index import Estimate, SingleIndexModel
from .starts import Starts, starting_weights

N_FIRST_STARTS = 4  # enough if they agree on weights that the data pin down
N_SCREENED_STARTS = 10
N_MORE_STARTS = 2  # where modes compete
MIN_MOVES, MAX_MOVES = 5, 40  # where a few rows decide the best mode
N_UNSCREENED_STARTS = 6
MAX_SCREENED_ROWS = 200_000  # beyond this, the working model would set the peak memory
LARGE_GAIN = 20.0  # beyond this, a quadratic likelihood is too crude for extreme rows
COMPETING_SHARE = 0.5  # of the gain of the first lag term
MAX_KEPT_MODES = 6  # from one working model of a term to the next
MAX_ROUNDS = 4
MAX_WARM_STARTS = 3  # in one round, for one lag term or one set of levels
WARM_START_MARGIN = 2.0  # drop a warm start whose LAML is this far below the best
IDENTIFIED_VARIANCE = 0.02  # the posterior variance of pinned weights, integrated over lags
OUTLIER_LAML = 1.0  # report a mode at an outlier if it is higher than the best by this


def _by_exposure(problem: Problem) -> list[list[LagBlocks]]:
    """Group the lag terms that are levels of one term. They share no rows, so they move at once."""
    groups: list[list[LagBlocks]] = []
    seen: set[int] = set()
    codes = None
    for term in problem.lag_terms:
        lag = problem.lag_block(term)
        level, alike = lag.level, groups and problem.lag_block(groups[-1][0]).size == lag.size
        if not (level and alike and level.codes is codes and level.code not in seen):
            groups.append([])
            seen.clear()
        groups[-1].append(term)
        codes = level.codes if level else None
        seen.add(level.code if level else 0)
    return groups


def _gain(screens: list[TermScreen]) -> float:
    return sum(screen.gain() for screen in screens)


def _gains_from_extremes(screens: list[TermScreen]) -> bool:
    return any(screen.gain() > LARGE_GAIN and screen.rests_on_extremes() for screen in screens)


class Search(Ascents):
    """Screens the starts, and takes the best of them to convergence."""

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        self.unimodal = True  # as far as the first starts can tell
        self.modes: dict[int, list[Estimate]] = {}  # of each lag block's last working model
        self.untried: dict[int, list[tuple[Array, float]]] = {}  # their weights and predicted LAML
        self.outlier_modes: dict[int, float] = {}  # by lag block, the predicted LAML

    def run(self) -> None:
        problem, n_starts = self.problem, self.options.n_starts
        groups = _by_exposure(problem)
        screened = [terms for terms in groups if n_starts != 1 and self._can_screen(terms)]
        if screened or not groups:
            with suppress(NumericalFailure):
                for order in self._orders(screened):
                    self.ascend_from(partial(self._first_start, order))
        unscreened = [terms for terms in groups if n_starts or terms not in screened]
        for terms in unscreened if self.maxima else [problem.lag_terms]:
            self._try_starts(terms)
        if not self.maxima:
            raise NumericalFailure
        for _ in range(MAX_ROUNDS):
            if screened and not (self.unimodal and self._is_identified()):
                with suppress(NumericalFailure):
                    self._backfit(screened)
            ranked = self.best.current.value
            self._ascend(self.best, "best start", lambda _: False)
            # An ascent can leave a plateau of LAML for a mode that no screen has seen.
            if not screened or self.best.current.value < ranked + WARM_START_MARGIN:
                return
            self.maxima.append(Iterate.of(self.best.current))
            self.unimodal = False

    def _can_screen(self, terms: list[LagBlocks]) -> bool:
        """Say whether each term is one curve of one index, under the criterion of the screen."""
        problem = self.problem
        # Levels are screened at any size: no start for all at once would suit each of them.
        small = len(problem.likelihood.outcome.y) <= MAX_SCREENED_ROWS or len(terms) > 1
        curves = [problem.blocks[curve] for term in terms for curve in term.curves]
        plain = all(getattr(curve, "multiplier", None) is None for curve in curves)
        single = plain and len(curves) == len(terms)
        return small and single and problem.criterion.poles is None

    def _orders(self, groups: list[list[LagBlocks]]) -> list[list[list[TermScreen]]]:
        """Screen a few starts around the pilot, and put the term that gains most first.

        Correlated exposures compete for one signal, and the first to take it keeps it. So where
        that lies in a few rows and the second term gains nearly as much, it leads another order.
        """
        found = [screens_at(self.problem, terms, self.problem.pilot) for terms in groups]
        for screen in chain(*found):
            screen.follow_starts(0, N_FIRST_STARTS)
            self.modes[screen.term.lag] = screen.modes()
            self.unimodal = self.unimodal and screen.is_unimodal()
        found.sort(key=_gain, reverse=True)
        if len(found) > 1 and all(map(_gains_from_extremes, found[:2])):
            first, second, *rest = found
            if _gain(second) > COMPETING_SHARE * _gain(first):
                return [found, [second, first, *rest]]
        return [found]

    def _first_start(self, order: list[list[TermScreen]]) -> Start:
        """Give each term in turn its best mode."""
        problem, start = self.problem, self.problem.pilot
        for number, screens in enumerate(order):
            terms = [screen.term for screen in screens]
            if number:
                screens = screens_at(problem, terms, start)
                for screen in screens:
                    self._refresh(screen)
                    self.modes[screen.term.lag] = screen.modes()
            extreme = _gains_from_extremes(screens)
            choices = [(screen, screen.best_start()) for screen in screens if screen.maxima]
            start = start_at(problem, start, choices, new_dispersion=extreme)
            if extreme:  # those rows have moved too far for one quadratic, so make another
                screens = screens_at(problem, terms, start)
                for screen in screens:
                    screen.follow(*screen.current)
                start = start_at(problem, start, [(s, s.modes()[0]) for s in screens if s.maxima])
        return start

    def _refresh(self, screen: TermScreen) -> float:
        """Follow the current fit and the known modes on a new model; return the former's LAML."""
        values = screen.follow(*screen.current)
        for mode in self.modes.get(screen.term.lag, [])[:MAX_KEPT_MODES]:
            screen.follow(mode.weights, mode.log_lambda)
        return values[0] if len(values) else np.inf

    def _backfit(self, groups: list[list[LagBlocks]]) -> None:
        """Screen each term around the best fit, until no term finds a much better one."""
        unchanged = 0
        for turn in range(MAX_ROUNDS * len(groups)):
            before = self.best.current.value
            self._improve(groups[turn % len(groups)], more_starts=turn < len(groups))
            unchanged = 0 if self.best.current.value > before + WARM_START_MARGIN else unchanged + 1
            if unchanged == len(groups):
                return

    def _improve(self, terms: list[LagBlocks], more_starts: bool) -> None:
        """Screen these terms, and follow their promising modes in the whole model."""
        problem, base, value = self.problem, self._best_start(), self.best.current.value
        candidates, improving = [], []
        for screen in screens_at(problem, terms, base):
            lag, current = screen.term.lag, self._refresh(screen)
            if more_starts:
                screen.follow_starts(N_FIRST_STARTS, N_SCREENED_STARTS)
            rugged = screen.rests_on_extremes()
            if rugged and not screen.outliers:
                screen.explore(MIN_MOVES, MAX_MOVES)
            elif more_starts and (rugged or screen.has_competing_modes()):
                screen.follow_starts(N_SCREENED_STARTS, N_SCREENED_STARTS + N_MORE_STARTS)
            self.modes[lag], self.untried[lag] = screen.modes(), []
            # What follows may single out the outliers, so it is only reported.
            reached = screen.value_at_outliers(
                screen.outliers, screen.current[0], current + RIVAL_LAML
            )
            if rugged and screen.outliers and reached < current + RIVAL_LAML:
                n_known = len(screen.maxima)
                screen.explore(MIN_MOVES, MAX_MOVES)
                reached = max([reached, *(each.value for each in screen.maxima[n_known:])])
            self.outlier_modes[lag] = value + reached - current
            for rank, mode in enumerate(self.modes[lag]):
                gain, cosine = mode.value - current, abs(mode.weights @ screen.current[0])
                margin = RIVAL_LAML if cosine < RIVAL_COSINE else WARM_START_MARGIN
                if gain > (SAME_LAML if cosine > SAME_COSINE else -margin):
                    candidates.append((gain, screen, mode))
                    if rank == 0 and gain > SAME_LAML:
                        improving.append((screen, mode))
        # To try many levels one at a time would take a time quadratic in their number.
        n_left = MAX_WARM_STARTS if len(terms) <= MAX_WARM_STARTS else 0
        if len(improving) > min(n_left, 1):
            self.ascend_from(partial(start_at, problem, base, improving), WARM_START_MARGIN)
        for gain, screen, mode in sorted(candidates, key=lambda each: -each[0]):
            lag = screen.term.lag
            if self._is_known(lag, mode.weights, value + gain):
                continue
            if n_left and value + gain > self.best.current.value - RIVAL_LAML:
                n_left -= 1
                start = partial(start_at, problem, base, [(screen, mode)])
                self.ascend_from(start, WARM_START_MARGIN)
            else:
                self.untried[lag].append((mode.weights, value + gain))

    def _try_starts(self, terms: list[LagBlocks]) -> None:
        """Follow each start for these terms in the whole model, unless the first ones agree."""
        n_starts, starts = self.options.n_starts, Starts(self.problem, self._best_start(), terms)
        models = starts.offset_models()
        sequences = zip(*(starting_weights(m, self.options.seed) for m in models), strict=True)
        sequence = list(islice(sequences, n_starts or N_UNSCREENED_STARTS))
        agreed = None if n_starts else self._only_modes(models)
        del models
        if agreed:
            sequence.insert(0, agreed)
        for number, weights in enumerate(sequence, start=1):
            best = self.best if self.maxima else None
            self.ascend_from(partial(starts.at, list(weights)), converge=n_starts is not None)
            if n_starts is None and self.maxima:
                confirmed = weights is agreed and self._ends_near(terms, agreed)
                if (confirmed or (number == 3 and self._maxima_agree())) and self._is_identified():
                    return
            if self.maxima and self.best is not best:  # later starts keep its other terms
                starts = Starts(self.problem, self._best_start(), terms)

    def _only_modes(self, models: list[SingleIndexModel]) -> tuple[Array, ...] | None:
        """Return the weights of each model, if every start leads to them."""
        if self.problem.criterion.poles is not None:
            return None
        found = []
        for screen in map(Multistart, models):
            screen.follow_starts(0, N_UNSCREENED_STARTS)
            if not screen.is_unimodal():
                return None
            found.append(screen.modes()[0].weights)
        return tuple(found)

    def _ends_near(self, terms: list[LagBlocks], weights: tuple[Array, ...]) -> bool:
        coef, pairs = self.best.current.mode.expansion.point.coef, zip(terms, weights, strict=True)
        return all(abs(coef[self.runs[term.lag]] @ each) > SAME_COSINE for term, each in pairs)

    def _is_identified(self) -> bool:
        """Say whether the data pin down every w, with no outlier that other weights might fit."""
        variances = self.best.current.inverse.full_diagonal()
        if max(variances[run].sum() for run in self.runs.values()) > IDENTIFIED_VARIANCE:
            return False
        deviance = scaled_deviance(self.problem.likelihood, self.best.current.mode.expansion.point)
        return deviance.max() < outlier_limit(len(deviance))

    def rival_gaps(self) -> Array:
        """Return, for each lag term, how far in LAML the best different weights fall short.

        A negative gap is that of rough weights which fit an outlier. They are reported and not
        adopted: on Chicago they make ozone explain the heat wave of 1995.
        """
        best, gaps = Iterate.of(self.best.current), []
        for lag, run in self.runs.items():
            others = [(each.coef[run], each.value) for each in self.maxima]
            others += self.untried.get(lag, [])
            values = [v for weights, v in others if abs(weights @ best.coef[run]) < RIVAL_COSINE]
            gap = max(best.value - max(values, default=-np.inf), 0.0)
            excess = self.outlier_modes.get(lag, -np.inf) - best.value
            gaps.append(-excess if excess > OUTLIER_LAML else gap)
        return np.array(gaps)
