"""The search when there are several lag terms.

Joint starts would have to hit the best mode of every term at once. So each term is searched
alone, with the others as an offset, as in backfitting (Hastie and Tibshirani, 1990, Generalized
Additive Models, section 4.4). Its best other modes are warm starts for the whole model.
"""

from functools import partial
from itertools import islice

import numpy as np

from .._typing import Array
from .inner import NumericalFailure
from .problem import LagTerm, Problem, Start
from .search import N_DEFAULT_STARTS, SAME_COSINE, SAME_LAML, Iterate, Search
from .starts import Starts

# Held terms favour the mode that they were fitted with, so a rival may trail it and still win.
CONDITIONAL_GAP = 2.0
MAX_WARM_STARTS = 2
WARM_START_MARGIN = 2.0  # drop a warm start whose LAML is this far below the best


def _positions(problem: Problem, blocks: list[int]) -> Array:
    return np.r_[tuple(problem.slices[block] for block in blocks)]


def _start(problem: Problem, coef: Array, parameters: Array) -> Start:
    parameters = np.clip(parameters, problem.box.lower, problem.box.upper)
    expansion = problem.expand_at(coef, parameters)
    return Start(expansion, parameters)


class BackfittingSearch(Search):
    """One joint ascent, then the usual search for each lag term in turn."""

    def try_starts(self, base: Start) -> None:
        self.starts = Starts(self.problem, base)
        for weights in islice(self.candidates(), N_DEFAULT_STARTS):
            self.ascend_from(partial(self.starts.at, weights))
            if self.maxima:
                break
        else:
            raise NumericalFailure
        for term in self.problem.lag_terms:
            for coef, parameters in self._warm_starts(term):
                self.ascend_from(partial(_start, self.problem, coef, parameters), WARM_START_MARGIN)

    def _warm_starts(self, term: LagTerm) -> list[tuple[Array, Array]]:
        """Return the whole model's coefficients and parameters at other modes of one term."""
        whole, joint = self.problem, Iterate.of(self.best.current)
        others = [other for other in whole.lag_terms if other is not term]
        held = [block for other in others for block in (other.lag, *other.curves)]
        kept = [block for block in range(len(whole.blocks)) if block not in held]
        conditional = self._conditional_problem(
            kept, [curve for other in others for curve in other.curves]
        )
        outer, inner = _positions(whole, kept), _positions(conditional, list(range(len(kept))))
        own = whole.parameters_of(kept)
        coef = np.empty(len(inner))
        coef[inner] = joint.coef[outer]

        search = Search(conditional, self.options)
        search.ascend_from(partial(_start, conditional, coef, joint.parameters[own]))
        if not search.maxima:
            return []
        current = search.maxima[0]
        search.try_starts(Start(search.best.current.mode.expansion, current.parameters))
        whole.likelihood.n_hessians += conditional.likelihood.n_hessians

        starts, seen = [], [current]
        for maximum in sorted(search.maxima, key=lambda maximum: -maximum.value):
            alike = [s for s in seen if search.cosines(maximum.coef, s.coef).min() > SAME_COSINE]
            new = all(maximum.value > other.value + SAME_LAML for other in alike)
            if new and maximum.value > search.best.current.value - CONDITIONAL_GAP:
                seen.append(maximum)
                coef, parameters = joint.coef.copy(), joint.parameters.copy()
                coef[outer], parameters[own] = maximum.coef[inner], maximum.parameters
                starts.append((coef, parameters))
        return starts[:MAX_WARM_STARTS]

    def _conditional_problem(self, kept: list[int], curves: list[int]) -> Problem:
        """Return the problem of the ``kept`` blocks, with the best fit of ``curves`` as offset."""
        whole, point = self.problem, self.best.current.mode.expansion.point
        likelihood, coef = whole.likelihood, np.zeros(len(point.coef))
        for block in [*curves, *(term.lag for term in whole.lag_terms)]:
            coef[whole.slices[block]] = point.coef[whole.slices[block]]
        return whole.subproblem(kept, likelihood.fixed_predictor(coef))
