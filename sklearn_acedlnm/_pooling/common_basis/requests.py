"""Which lag terms are pooled. A *request* is a term as it was asked for, before any fit."""

import numpy as np
from scipy import stats

from ..._terms import Ace, CrossBasis, LagTerm, Polynomial
from ..first_stage import SiteFit

# The ``form_reason_`` of a `LagModel` that was given its term, and did not choose it.
AS_ASKED = "as asked"

# The level at which the sites together reject one set of lag weights. It is lenient, since a
# needless CrossBasis costs only precision, and a wrong Ace misleads.
_FORM_SIGNIFICANCE = 0.05
# Fisher's method takes logarithms, so a p-value that underflowed to zero counts as this.
_LEAST_PVALUE = 1e-300


def common_requests(fits: list[SiteFit]) -> tuple[list[LagTerm], str]:
    """Return the terms to pool, and why.

    Given only a column, each site's `LagModel` chooses between `Ace` and `CrossBasis` by a test of
    one set of lag weights. The study needs one form for all. It takes `CrossBasis` if the tests
    reject together, by Fisher's method, or if at least half of the sites chose it.
    """
    if all(getattr(fit.estimator, "form_reason_", AS_ASKED) == AS_ASKED for fit in fits):
        return fits[0].requests, AS_ASKED
    first = fits[0].requests[0]
    column, max_lag = first.column, getattr(first, "max_lag", None)
    pvalues = np.array([fit.estimator.form_pvalue_ for fit in fits])
    pvalues = pvalues[~np.isnan(pvalues)].clip(_LEAST_PVALUE)
    pvalue = stats.combine_pvalues(pvalues).pvalue if len(pvalues) else 1.0
    n_rejecting = sum(isinstance(fit.requests[0], CrossBasis) for fit in fits)
    evidence = f"(p = {pvalue:.2g} by Fisher's method; {n_rejecting} of {len(fits)} do so alone)"
    if pvalue < _FORM_SIGNIFICANCE or 2 * n_rejecting >= len(fits):
        reason = f"CrossBasis, since the sites reject one set of lag weights {evidence}"
        return [CrossBasis(column, max_lag)], reason
    reason = f"Ace, since the sites do not reject one set of lag weights {evidence}"
    return [Ace(column, max_lag)], reason


def check_requests(requests: list[LagTerm], percentile: bool) -> None:
    """Refuse terms that cannot be pooled, or not on the percentile scale."""
    for request in requests:
        if request.by is not None or request.modifier is not None:
            raise ValueError(
                f"TwoStageModel pools one effect for each site, but {request!r} has several. For "
                "by=, fit the rows of each level apart. For a characteristic of the site, use "
                "moderators= in place of modifier=."
            )
        basis = getattr(request, "basis", None)
        if percentile and basis is not None and not _is_placed_by_data(basis):
            raise ValueError(
                f'scale="percentile" lines the sites up by their own quantiles, but {basis!r} is '
                'in the exposure\'s units. Give a spline percentiles=, or use scale="absolute".'
            )


def _is_placed_by_data(basis: object) -> bool:
    """Say whether each site places a chosen basis by its own exposures, with nothing in units."""
    can_be = isinstance(basis, Polynomial) or hasattr(basis, "percentiles")
    in_units = any(getattr(basis, name, None) is not None for name in ("knots", "bounds"))
    return can_be and not in_units
