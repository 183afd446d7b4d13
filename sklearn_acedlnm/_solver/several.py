"""The search when there are several lag terms.

Joint starts would have to hit the best mode of every term at once. So each term is searched
alone, with the others held, and what looks promising there is tried in the whole model.
"""

from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from .._typing import Array
from .inner import NumericalFailure
from .problem import LagTerm, Problem, Start
from .search import N_DEFAULT_STARTS, SAME_COSINE, SAME_LAML, Search, Summit
from .starts import Starts

# Held terms favour the mode that they were fitted with, so a rival may trail it and still win.
PROMISING_GAP = 2.0
MOST_GRAFTS = 2
GRAFT_MARGIN = 2.0  # a graft that promises this much less than the best is given up


def _positions(problem: Problem, blocks: list[int]) -> Array:
    return np.r_[tuple(problem.slices[block] for block in blocks)]


def _start(problem: Problem, coef: Array, parameters: Array) -> Start:
    parameters = np.clip(parameters, problem.box.lower, problem.box.upper)
    expansion = problem.likelihood.expand_at(coef, parameters[-1])
    return Start(expansion, parameters)


class TermByTermSearch(Search):
    """One joint ascent, then the usual search for each lag term in turn."""

    def try_starts(self, base: Start) -> None:
        self.starts = Starts(self.problem, base)
        for weights in islice(self.candidates(), N_DEFAULT_STARTS):
            self.explore(partial(self.starts.at, weights))
            if self.summits:
                break
        else:
            raise NumericalFailure
        for term in self.problem.lag_terms:
            for coef, parameters in self._rivals(term):
                self.explore(partial(_start, self.problem, coef, parameters), GRAFT_MARGIN)

    def _rivals(self, term: LagTerm) -> list[tuple[Array, Array]]:
        """Return the whole model's coefficients and parameters at other modes of one term."""
        whole, host = self.problem, Summit.of(self.best.current)
        others = [other for other in whole.lag_terms if other is not term]
        held = [block for other in others for block in (other.lag, *other.curves)]
        kept = [block for block in range(len(whole.blocks)) if block not in held]
        alone = self._holding(kept, [curve for other in others for curve in other.curves])
        outer, inner = _positions(whole, kept), _positions(alone, list(range(len(kept))))
        own = np.append(np.isin(whole.owners, kept), True)
        coef = np.empty(len(inner))
        coef[inner] = host.coef[outer]

        search = Search(alone, self.options)
        search.explore(partial(_start, alone, coef, host.parameters[own]))
        if not search.summits:
            return []
        incumbent = search.summits[0]
        search.try_starts(Start(search.best.current.mode.expansion, incumbent.parameters))
        whole.likelihood.n_hessians += alone.likelihood.n_hessians

        rivals, seen = [], [incumbent]
        for summit in sorted(search.summits, key=lambda summit: -summit.value):
            alike = [s for s in seen if search.cosines(summit.coef, s.coef).min() > SAME_COSINE]
            new = all(summit.value > other.value + SAME_LAML for other in alike)
            if new and summit.value > search.best.current.value - PROMISING_GAP:
                seen.append(summit)
                coef, parameters = host.coef.copy(), host.parameters.copy()
                coef[outer], parameters[own] = summit.coef[inner], summit.parameters
                rivals.append((coef, parameters))
        return rivals[:MOST_GRAFTS]

    def _holding(self, kept: list[int], curves: list[int]) -> Problem:
        """Return the problem of the ``kept`` blocks, with the best fit of ``curves`` as offset."""
        whole, point = self.problem, self.best.current.mode.expansion.point
        likelihood, coef = whole.likelihood, np.zeros(len(point.coef))
        for block in [*curves, *(term.lag for term in whole.lag_terms)]:
            coef[whole.slices[block]] = point.coef[whole.slices[block]]
        offset = likelihood.linear_predictor(likelihood.evaluate(coef, point.psi))
        return Problem(
            [whole.blocks[block] for block in kept],
            replace(likelihood.outcome, offset=offset),
            whole.family,
            whole.strata,
            whole.fixed[np.append(np.isin(whole.owners, kept), True)],
            paper=whole.criterion.poles is not None,
        )
