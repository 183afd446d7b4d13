"""The test of a modifier that releases up to format 4 made: of the cumulative curve's slope."""

import numpy as np

from .._common.aliases import Column
from .._results.effects.modification import WaldTestResult, modification_test, wald_test
from .._results.fitted import Effect, ExposureChoice, Results, concatenated


def saved_modification_test(
    results: Results, exposure: ExposureChoice = None, *, across: Column | None = None
) -> WaldTestResult:
    """Return what ``modification_test`` gave when the model was saved."""
    test = modification_test(results, exposure, across=across)  # that of levels has not changed
    terms = [term for term in results.terms_of(exposure) if term.modifiers]
    name = ", ".join(map(str, across)) if isinstance(across, list | tuple) else str(across)
    if not terms or (across is not None and name != terms[0].modifiers[0].name):
        return test
    (modifier,), changes = terms[0].modifiers, []
    for level in range(max(term.n_levels for term in terms)):
        at_mean, above = (
            Effect(terms, level, {modifier.name: value}, results.fit.coef)
            for value in (modifier.mean, modifier.mean + modifier.slope.scale)
        )
        grid = np.clip(at_mean.quantiles, *at_mean.sustained_range())
        high, low = (e.sustained(grid, None, check=False)(e.point) for e in (above, at_mean))
        changes.append(high - low)
    slopes = [term.labels(level)[-1] for term in terms for level in range(term.n_levels)]
    return wald_test(results, concatenated(changes), slopes)
