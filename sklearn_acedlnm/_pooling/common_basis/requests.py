"""Which lag terms are pooled. A *request* is a term as it was asked for, before any fit."""

import numpy as np
from scipy import stats

from ..._common.linalg import TINY
from ..._terms import Ace, CrossBasis, LagTerm, Polynomial
from ..._transformers.pipelines import regressor_of
from ..first_stage import SiteFit

# The ``form_reason_`` of a `LagModel` that was given its term, and did not choose it.
AS_ASKED = "as asked"
# The level at which the sites reject an `Ace`. It is strict, since their tests may be correlated.
_REJECTED = 1e-4


def candidate_requests(fits: list[SiteFit]) -> tuple[list[list[LagTerm]], str | None]:
    """Return the terms to pool, with the reason if the sites' fits have settled those.

    Given only a column, each site's `LagModel` has chosen its own form. The study needs one for
    all, so it then has two candidates: first the surface, and then the `Ace`, unless that is wrong.
    """
    models, first = [regressor_of(fit.estimator) for fit in fits], fits[0].requests[0]
    was_given = getattr(models[0], "form_reason_", AS_ASKED) == AS_ASKED
    if was_given or fits[0].requests != [models[0].form_]:
        return [fits[0].requests], None
    max_lag = getattr(first, "max_lag", None)
    surface, ace = CrossBasis(first.column, max_lag), Ace(first.column, max_lag)

    # Combine the sites' tests of one set of lag weights by Fisher's method.
    pvalues = np.array([model.form_pvalue_ for model in models])
    pvalues = np.maximum(pvalues[~np.isnan(pvalues)], TINY)
    if len(pvalues) and stats.combine_pvalues(pvalues).pvalue < _REJECTED:
        return [[surface]], "CrossBasis, since the sites reject one set of lag weights"
    return [[surface], [ace]], None


def has_penalized_curve(request: LagTerm) -> bool:
    """Say whether a term leaves the shape of its curve along exposure to a penalty."""
    return isinstance(request, Ace) or getattr(request, "basis", "a line") is None


def check_requests(requests: list[LagTerm], percentile: bool) -> None:
    """Refuse terms that cannot be pooled on the percentile scale."""
    if percentile and (basis := basis_in_units(requests)) is not None:
        raise ValueError(
            f'scale="percentile" lines the sites up by their own quantiles, but {basis!r} is '
            'in the exposure\'s units. Give a spline percentiles=, or use scale="absolute".'
        )


def basis_in_units(requests: list[LagTerm]) -> object | None:
    """Return any chosen basis of these terms that sites do not place by their own exposures."""
    for basis in (getattr(request, "basis", None) for request in requests):
        can_be_placed = isinstance(basis, Polynomial) or hasattr(basis, "percentiles")
        in_units = any(getattr(basis, name, None) is not None for name in ("knots", "bounds"))
        if basis is not None and (in_units or not can_be_placed):
            return basis
    return None
