"""The plan of the search: which starts are tried, in which order, and when to stop.

Starts are screened for one lag term at a time while the others stay, as in backfitting (Hastie and
Tibshirani 1990, Generalized Additive Models, section 4.4). `Search.run` has the steps.

A *group* is one lag term, or the terms of all levels of its ``by``. Levels share no rows, so they
are screened around one fit and move at once.

The constants are judgements. Each trades the time of a fit against the risk of a missed mode.
"""

from contextlib import suppress
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from ..._common.aliases import Array
from ..likelihood import NumericalFailure, outlier_limit, scaled_deviance
from ..optimize import LagBlocks, Problem, Start
from .ascents import MAX_RIVAL_GAP, RIVAL_COSINE, Ascents, Iterate, Options
from .basins import SAME_COSINE, SAME_LAML
from .screen import (
    Multistart,
    SingleIndexModel,
    TermEstimate,
    TermScreen,
    screens_at,
    start_at,
    starting_weights,
)
from .starts import Starts

# How many starts are screened for a term.
N_FIRST_STARTS = 4  # enough if they agree on weights that the data pin down
N_SCREENED_STARTS = 10  # in all, otherwise
N_MORE_STARTS = 2  # beyond those, where modes compete
MIN_MOVES, MAX_MOVES = 5, 40  # of `Multistart.explore`, where a few rows decide the best mode
MAX_KEPT_MODES = 6  # that are followed again on the term's next screen

# How many starts are followed in the whole model, where each costs far more.
MAX_WARM_STARTS = 3  # from the screens of one group in one turn
N_UNSCREENED_STARTS = 6  # for a term without a screen: the `starting_weights` that are not random
N_AGREEING_STARTS = 3  # of those, which are enough if they agree on weights that the data pin down
MAX_ROUNDS = 4  # of turns through all groups, and of returns to the screen after a late gain

MAX_SCREENED_ROWS = 200_000  # beyond this, the screen would set the peak memory
# The data pin down a w whose posterior variance, integrated over the lags, is under this. w has
# unit length, so that is an error of about 8 degrees: within the angle of `SAME_COSINE`.
IDENTIFIED_VARIANCE = 0.02
# A second term competes with the first if it gains this share of what the first does.
COMPETING_SHARE = 0.5

# Differences in LAML.
LARGE_GAIN = 20.0  # beyond this, a quadratic likelihood is too crude for extreme rows
CLEAR_GAIN = 2.0  # a rise that changes the fit enough to screen the terms again
WARM_START_MARGIN = 2.0  # a start from a screen is given up this far below the best
OUTLIER_LAML = 1.0  # a mode at an outlier is reported if it is higher than the best by this


class _Candidate(NamedTuple):
    """A mode of a screen that may be worth an ascent of the whole model."""

    screen: TermScreen
    mode: TermEstimate
    gain: float  # in LAML over the screen's base, as the screen predicts it
    improves: bool  # whether it is the screen's best mode, and is higher than the base


class _KnownWeights(NamedTuple):
    """The weights of one term at a mode, with the whole model's LAML or a prediction of it."""

    weights: Array
    laml: float


def _groups(problem: Problem) -> list[list[LagBlocks]]:
    """Return the lag terms in groups. The levels of one term are consecutive."""
    groups: list[list[LagBlocks]] = []
    codes_in_group: set[int] = set()
    previous = None
    for term in problem.lag_terms:
        lag = problem.lag_block(term)
        is_next_level = (
            previous is not None
            and previous.level is not None
            and lag.level is not None
            and lag.level.codes is previous.level.codes  # of the same column
            and lag.level.code not in codes_in_group
            and lag.size == previous.size
        )
        if not is_next_level:
            groups.append([])
            codes_in_group.clear()
        groups[-1].append(term)
        if lag.level is not None:
            codes_in_group.add(lag.level.code)
        previous = lag
    return groups


def _can_screen(problem: Problem, group: list[LagBlocks]) -> bool:
    """Say whether a screen is an exact model of each term, and is worth its memory."""
    if problem.criterion.poles is not None:  # the screen does not have the paper's criterion
        return False
    curves = [problem.blocks[curve] for term in group for curve in term.curves]
    shares_weights = len(curves) != len(group)
    has_modifier = any(getattr(curve, "multiplier", None) is not None for curve in curves)
    # Levels are screened at any size: no start for all at once would suit each of them.
    too_large = len(group) == 1 and len(problem.likelihood.outcome.y) > MAX_SCREENED_ROWS
    return not (shares_weights or has_modifier or too_large)


def _total_gain(screens: list[TermScreen]) -> float:
    return sum(screen.gain() for screen in screens)


def _gains_from_extremes(screens: list[TermScreen]) -> bool:
    """Say whether some screen promises a large gain that rests on a few rows."""
    return any(screen.gain() > LARGE_GAIN and screen.rests_on_extremes() for screen in screens)


def _candidates(screen: TermScreen, modes: list[TermEstimate]) -> list[_Candidate]:
    """Return those of a screen's ``modes``, the highest first, that could matter to the fit."""
    candidates = []
    for rank, mode in enumerate(modes):
        gain, cosine = mode.laml - screen.base_laml, abs(mode.weights @ screen.base_weights)
        if cosine > SAME_COSINE:  # the current weights: only a higher LAML is news
            least_gain = SAME_LAML
        elif cosine < RIVAL_COSINE:  # other weights count in intervals even if they are lower
            least_gain = -MAX_RIVAL_GAP
        else:  # similar weights matter only if they may turn out to be the best
            least_gain = -WARM_START_MARGIN
        if gain > least_gain:
            improves = rank == 0 and gain > SAME_LAML
            candidates.append(_Candidate(screen, mode, gain, improves))
    return candidates


def _probe_outliers(screen: TermScreen, rests_on_extremes: bool) -> float:
    """Return the screen's highest LAML among rough fits that may single out its outliers."""
    enough = screen.base_laml + MAX_RIVAL_GAP
    reached = screen.laml_at_outliers(screen.outliers, screen.base_weights, enough)
    if rests_on_extremes and screen.outliers and reached < enough:
        n_known = screen.n_maxima
        screen.explore(MIN_MOVES, MAX_MOVES)
        reached = screen.basins.maxima.laml[n_known:].max(initial=reached)
    return reached


class Search(Ascents):
    """Screens the starts, and takes the best of them to convergence.

    Each dict has an entry for each screened lag term, by the position of its lag block.

    Attributes
    ----------
    unimodal : bool
        Whether every term seems to have one mode, as far as the first starts can tell.
    modes : dict of list of TermEstimate
        The modes of the term's last screen, the highest first.
    untried : dict of list
        Those that were candidates, but for which no ascent of the whole model was left.
    outlier_laml : dict of float
        The whole model's LAML that is predicted for rough weights which fit an outlier.
    """

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        self.unimodal = True
        self.modes: dict[int, list[TermEstimate]] = {}
        self.untried: dict[int, list[_KnownWeights]] = {}
        self.outlier_laml: dict[int, float] = {}

    def run(self) -> None:
        """Leave the result in ``best``, or raise `NumericalFailure` if every start fails."""
        problem, n_starts = self.problem, self.options.n_starts
        groups = _groups(problem)
        screened = [group for group in groups if n_starts != 1 and _can_screen(problem, group)]

        # 1. Screen a few starts around the pilot fit, give each term its best mode, and ascend
        #    from there. A model without lag terms ascends from the pilot fit itself.
        if screened or not groups:
            with suppress(NumericalFailure):
                for order in self._first_screens(screened):
                    self.ascend_from(partial(self._first_start, order))

        # 2. Follow starts in the whole model: for all terms at once if there is no fit yet, and
        #    else for each group that has no screen, or for every group if ``n_starts`` is given.
        if not self.maxima:
            self._try_starts(problem.lag_terms)
        else:
            for group in groups:
                if n_starts or group not in screened:
                    self._try_starts(group)
        if not self.maxima:
            raise NumericalFailure

        for _ in range(MAX_ROUNDS):
            # 3. Unless the weights are beyond doubt, screen more starts around the best fit.
            if screened and not (self.unimodal and self._is_identified()):
                with suppress(NumericalFailure):
                    self._backfit(screened)

            # 4. Take the best ascent to convergence. If it gains much, it has left a plateau of
            #    LAML for a mode that no screen has seen, so go back to step 3.
            before = self.best_laml
            self.converge_best()
            if not screened or self.best_laml < before + CLEAR_GAIN:
                return
            self.maxima.append(Iterate.of(self.best.current))
            self.unimodal = False

    def _is_identified(self) -> bool:
        """Say whether the data pin down every w, with no outlier that other weights might fit."""
        variances = self.best.current.inverse.full_diagonal()
        if max(variances[run].sum() for run in self.weight_runs.values()) > IDENTIFIED_VARIANCE:
            return False
        deviance = scaled_deviance(self.problem.likelihood, self.best.current.mode.expansion.point)
        return deviance.max() < outlier_limit(len(deviance))

    # Step 1: the first ascent.

    def _first_screens(self, groups: list[list[LagBlocks]]) -> list[list[list[TermScreen]]]:
        """Screen a few starts around the pilot fit; return the screens in one or two orders.

        The group that gains most goes first. But correlated exposures compete for one signal, and
        the first to take it keeps it. So where that lies in a few rows, and the second group gains
        nearly as much, the second leads another order.
        """
        order = [screens_at(self.problem, group, self.problem.pilot) for group in groups]
        for screen in chain(*order):
            screen.follow_starts(0, N_FIRST_STARTS)
            self.modes[screen.term.lag] = screen.modes()
            self.unimodal = self.unimodal and screen.is_unimodal()
        order.sort(key=_total_gain, reverse=True)
        if len(order) < 2:
            return [order]
        first, second, *rest = order
        both_extreme = _gains_from_extremes(first) and _gains_from_extremes(second)
        if both_extreme and _total_gain(second) > COMPETING_SHARE * _total_gain(first):
            return [order, [second, first, *rest]]
        return [order]

    def _first_start(self, order: list[list[TermScreen]]) -> Start:
        """Return the pilot fit after each group in turn has taken its best mode."""
        problem, start = self.problem, self.problem.pilot
        for turn, screens in enumerate(order):
            group = [screen.term for screen in screens]
            if turn > 0:  # the groups before have changed the fit, so these screens are stale
                screens = screens_at(problem, group, start)
                for screen in screens:
                    self._follow_known_modes(screen)
                    self.modes[screen.term.lag] = screen.modes()
            extreme = _gains_from_extremes(screens)
            choices = [(each, each.least_smoothed_near_best()) for each in screens if each.n_maxima]
            start = start_at(problem, start, choices, new_dispersion=extreme)
            if extreme:  # those rows have moved too far for one quadratic, so make another
                screens = screens_at(problem, group, start)
                for screen in screens:
                    screen.follow_base()
                choices = [(each, each.best_mode()) for each in screens if each.n_maxima]
                start = start_at(problem, start, choices)
        return start

    def _follow_known_modes(self, screen: TermScreen) -> None:
        """On a new screen, follow its base and the modes of the term's last screen."""
        screen.follow_base()
        for mode in self.modes.get(screen.term.lag, [])[:MAX_KEPT_MODES]:
            screen.follow(mode.weights, mode.log_lambda)

    # Step 2: starts without a screen.

    def _try_starts(self, terms: list[LagBlocks]) -> None:
        """Follow the `starting_weights` of these terms in the whole model.

        A number for ``n_starts`` takes that many to convergence. Otherwise this stops early if the
        first starts agree on weights that the data pin down.
        """
        n_starts, starts = self.options.n_starts, Starts(self.problem, self.best_fit(), terms)
        models = starts.offset_models()
        by_term = [starting_weights(model, self.options.seed) for model in models]
        sequence = list(islice(zip(*by_term, strict=True), n_starts or N_UNSCREENED_STARTS))
        suggested = None if n_starts else self._only_modes(models)
        del models  # their rows are not needed during the ascents
        if suggested:
            sequence.insert(0, suggested)

        for n_followed, weights in enumerate(sequence, start=1):
            best_before = self.best if self.maxima else None
            self.ascend_from(partial(starts.at, weights), converge=n_starts is not None)
            if not self.maxima:
                continue
            if n_starts is None:
                confirmed = weights is suggested and self._best_is_near(terms, weights)
                agreed = n_followed == N_AGREEING_STARTS and self.maxima_agree()
                if (confirmed or agreed) and self._is_identified():
                    return
            if self.best is not best_before:  # later starts keep its other terms
                starts = Starts(self.problem, self.best_fit(), terms)

    def _only_modes(self, models: list[SingleIndexModel]) -> tuple[Array, ...] | None:
        """Return the weights of each offset model's mode, or None unless each has only one."""
        if self.problem.criterion.poles is not None:  # they do not have the paper's criterion
            return None
        weights = []
        for model in models:
            multistart = Multistart(model)
            multistart.follow_starts(0, N_UNSCREENED_STARTS)
            if not multistart.is_unimodal():
                return None
            weights.append(multistart.best_mode().weights)
        return tuple(weights)

    def _best_is_near(self, terms: list[LagBlocks], weights: tuple[Array, ...]) -> bool:
        """Say whether the best fit has about these weights, for each of these terms."""
        return all(
            abs(self.best_coef[self.weight_runs[term.lag]] @ own) > SAME_COSINE
            for term, own in zip(terms, weights, strict=True)
        )

    # Step 3: more starts, around the best fit.

    def _backfit(self, groups: list[list[LagBlocks]]) -> None:
        """Screen the groups in turn around the best fit, until none finds a clearly better one."""
        n_without_gain = 0
        for turn in range(MAX_ROUNDS * len(groups)):
            base, base_laml = self.best_fit(), self.best_laml
            group, first_round = groups[turn % len(groups)], turn < len(groups)
            candidates = []
            for screen in screens_at(self.problem, group, base):
                candidates += self._screen_again(screen, base_laml, new_starts=first_round)
            self._try_candidates(candidates, base, base_laml, n_levels=len(group))

            n_without_gain = 0 if self.best_laml > base_laml + CLEAR_GAIN else n_without_gain + 1
            if n_without_gain == len(groups):
                return

    def _screen_again(
        self, screen: TermScreen, base_laml: float, new_starts: bool
    ) -> list[_Candidate]:
        """Return a screen's promising modes. ``base_laml`` is that of the whole model."""
        # a. Follow what is known, and the starts that the first screen left out.
        self._follow_known_modes(screen)
        if new_starts:
            screen.follow_starts(N_FIRST_STARTS, N_SCREENED_STARTS)

        # b. Follow more where there may be more modes. Exploring could single out an outlier, so
        #    with outliers it waits for step c.
        rests_on_extremes = screen.rests_on_extremes()
        if rests_on_extremes and not screen.outliers:
            screen.explore(MIN_MOVES, MAX_MOVES)
        elif new_starts and (rests_on_extremes or screen.has_competing_modes()):
            screen.follow_starts(N_SCREENED_STARTS, N_SCREENED_STARTS + N_MORE_STARTS)
        lag = screen.term.lag
        self.modes[lag], self.untried[lag] = screen.modes(), []

        # c. Look for a fit to the outliers. The modes are already taken, so it is only reported.
        reached = _probe_outliers(screen, rests_on_extremes)
        self.outlier_laml[lag] = base_laml + reached - screen.base_laml
        return _candidates(screen, self.modes[lag])

    def _try_candidates(
        self, candidates: list[_Candidate], base: Start, base_laml: float, n_levels: int
    ) -> None:
        """Ascend in the whole model from the best candidates of one group, and note the rest."""
        # To try many levels one at a time would take a time quadratic in their number.
        one_at_a_time = n_levels <= MAX_WARM_STARTS

        # a. Move all levels that improve at once, unless step b would try that very start.
        improving = [(each.screen, each.mode) for each in candidates if each.improves]
        if len(improving) > 1 or (improving and not one_at_a_time):
            self.ascend_from(partial(start_at, self.problem, base, improving), WARM_START_MARGIN)

        # b. Try single candidates, the most promising first.
        n_left = MAX_WARM_STARTS if one_at_a_time else 0
        for screen, mode, gain, _ in sorted(candidates, key=lambda each: -each.gain):
            lag, predicted = screen.term.lag, base_laml + gain
            if self.has_reached(lag, mode.weights, predicted):
                continue
            if n_left and predicted > self.best_laml - MAX_RIVAL_GAP:
                n_left -= 1
                make_start = partial(start_at, self.problem, base, [(screen, mode)])
                self.ascend_from(make_start, WARM_START_MARGIN)
            else:
                self.untried[lag].append(_KnownWeights(mode.weights, predicted))

    # What the search reports.

    def rival_gaps(self) -> Array:
        """Return, for each lag term, how far in LAML the best different weights fall short.

        The gap is infinite if no others were found. A negative gap is that of rough weights which
        fit an outlier. They are reported and not adopted: on Chicago they make ozone explain the
        heat wave of 1995.
        """
        gaps = []
        for lag, run in self.weight_runs.items():
            excess = self.outlier_laml.get(lag, -np.inf) - self.best_laml
            if excess > OUTLIER_LAML:
                gaps.append(-excess)
                continue
            known = [_KnownWeights(maximum.coef[run], maximum.value) for maximum in self.maxima]
            known += self.untried.get(lag, [])
            best = self.best_coef[run]
            lamls = [each.laml for each in known if abs(each.weights @ best) < RIVAL_COSINE]
            gaps.append(max(self.best_laml - max(lamls, default=-np.inf), 0.0))
        return np.array(gaps)
