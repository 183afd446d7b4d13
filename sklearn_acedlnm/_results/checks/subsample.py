"""The same model on a sample of a very large table, for checks in bounded time and memory.

A misfit that so many rows cannot show would seldom matter.
"""

from dataclasses import replace

import numpy as np

from ..._common.aliases import Array
from ..._design import Design, Specification
from ..._families import FAMILIES
from ..._solver import Options, Solution
from ..fitted import Fit, Results
from .checked_fit import CheckedFit

# A table of up to this many rows is checked whole.
MOST_CHECKED_ROWS = 200_000
# Of a larger one, the sample takes this share of the rows, up to this number. A larger sample sees
# smaller misfits, and its refit adds more to the time of the fit.
_SAMPLED_SHARE, _MOST_SAMPLED_ROWS = 0.08, 40_000
# The steps of a series that stay together, so that seasons and autocorrelation still show.
_RUN_STEPS = 8192
# The refit is never reported, so it may stop sooner than a fit does.
_REFIT_OPTIONS = Options(max_iter=100, tol=1e-4)


def fit_to_check(design: Design, solution: Solution, results: Results) -> CheckedFit:
    """Return the fit with its rows, or if it has too many, a refit to some of them."""
    robust, rows = solution.sandwich is not None, design.rows
    if len(rows) <= MOST_CHECKED_ROWS:
        return CheckedFit(design, solution, results, robust)

    chosen, outcome = _sampled_rows(design), design.outcome
    positions = chosen if rows.positions is None else rows.positions[chosen]
    table = replace(rows.table, frame=rows.table.frame.iloc[positions])
    wanted = _specification(design, results.fit)
    smaller = Design(table, outcome.y[chosen], outcome.weight[chosen], wanted)

    # Smoothing parameters that the user fixed stay fixed. The others are chosen anew.
    parameters = zip(design.smoothing_names, solution.smoothing, solution.estimated, strict=True)
    fixed = {name: value for name, value, estimated in parameters if not estimated}
    lambdas = [fixed.get(name, np.nan) for name in smaller.smoothing_names]
    refit = smaller.solve(np.log([*lambdas, np.nan]), _REFIT_OPTIONS)
    refit_results = replace(results, fit=Fit.of(smaller, refit, seed=0))
    return CheckedFit(smaller, refit, refit_results, robust, positions)


def _sampled_rows(design: Design) -> Array:
    """Return the positions of whole people, strata or long runs of series, drawn at random."""
    unit_of_row = design.rows.keys // _RUN_STEPS if design.strata is None else design.strata
    if design.family.follows_people:  # a single risk set could fill the sample
        unit_of_row = design.keys
    units, counts = np.unique(unit_of_row, return_counts=True)
    order = np.random.default_rng(0).permutation(len(units))
    size = int(min(_SAMPLED_SHARE * len(unit_of_row), _MOST_SAMPLED_ROWS))
    n_units = np.searchsorted(counts[order].cumsum(), size) + 1
    chosen = np.flatnonzero(np.isin(unit_of_row, units[order[:n_units]]))
    return chosen[: 2 * size]  # in case the last unit is huge


def _specification(design: Design, fit: Fit) -> Specification:
    """Return what asks for the terms of this fit again."""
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
