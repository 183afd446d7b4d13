"""The same model on a sample of a very large table, for checks in bounded time and memory.

A misfit that so many rows cannot show would seldom matter.
"""

from dataclasses import replace

import numpy as np

from ..._design import Design, Specification
from ..._families import FAMILIES
from ..._solver import Options, Solution
from ..._terms import StrataBlock
from ..._typing import Array
from ..fitted import Fit, Results
from .evidence import Evidence

MOST_ROWS, SAMPLED_ROWS = 200_000, 40_000
_SHARE = 0.08  # of the rows, if that is fewer
_RUN = 8192  # steps of a series that stay together
_OPTIONS = Options(max_iter=100, tol=1e-4)


def evidence_for(design: Design, solution: Solution, results: Results) -> Evidence:
    """Return the evidence of the fit, or if that has too many rows, of a refit to some of them."""
    robust, rows = solution.sandwich is not None, design.rows
    if len(rows) <= MOST_ROWS:
        return Evidence(design, solution, results, robust)
    chosen, outcome = _chosen(design), design.outcome
    positions = chosen if rows.positions is None else rows.positions[chosen]
    table = replace(rows.table, frame=rows.table.frame.iloc[positions])
    wanted = _specification(design, results.fit)
    smaller = Design(table, outcome.y[chosen], outcome.weight[chosen], wanted, quiet=True)
    given = zip(design.smoothing_names, solution.smoothing, solution.estimated, strict=True)
    fixed = {name: v for name, v, free in given if not free and name in smaller.smoothing_names}
    refit = smaller.solve(smaller.fixed_parameters(fixed, None), _OPTIONS, robust=False)
    return Evidence(
        smaller, refit, replace(results, fit=Fit.of(smaller, refit, 0)), robust, positions
    )


def _chosen(design: Design) -> Array:
    """Return the positions of whole strata, or of long runs of whole series, drawn at random."""
    strata = [block.index for block in design.blocks.values() if isinstance(block, StrataBlock)]
    units = strata[0] if strata else design.rows.keys // _RUN
    present, counts = np.unique(units, return_counts=True)
    order = np.random.default_rng(0).permutation(len(present))
    size = int(min(_SHARE * len(units), SAMPLED_ROWS))
    enough = np.searchsorted(counts[order].cumsum(), size) + 1
    return np.flatnonzero(np.isin(units, present[order[:enough]]))[: 2 * size]


def _specification(design: Design, fit: Fit) -> Specification:
    pairs = zip(fit.exposure_terms, design.lag_terms, strict=True)
    presets = {term.exposure.name: request for term, request in pairs}
    integrated = any(term.exposure.integrated for term in fit.exposure_terms)
    return Specification(
        owner="check",
        family=FAMILIES[fit.family_name],
        terms=design.terms,
        offset=design.offset,
        by=None,
        preset=lambda exposure, known: presets[exposure.name],
        reads="integrals" if integrated else "lags",
        needs_exposure=False,
        raw_scale=design.paper,
    )
