"""The two model checks of format 1, from the little that its files hold.

Their names, thresholds and words are that release's, and do not follow the present checks.
"""

import numpy as np

from .._results.fitted import Check, Report

_MOST_DF_USED = 0.85  # the share of a basis's degrees of freedom beyond which it may be too small
# A correlation at lag 1 fails if it is both this large and this many standard errors from zero.
_LEAST_CORRELATION = 0.1
_LEAST_STANDARD_ERRORS = 3


def basis_size_check(report: Report) -> Check:
    """Return the check for a file that holds only each block's degrees of freedom."""
    advice = [
        f"The basis of {block.label} may be too small: it uses {block.edf:.1f} of its "
        f"{block.max_df} degrees of freedom. Raise its n_basis."
        for block in report.blocks
        if block.can_grow and block.edf > _MOST_DF_USED * block.max_df
    ]
    return Check("basis size", not advice, " ".join(advice))


def autocorrelation_check(correlation: float, n_pairs: int) -> Check:
    """Return the check for a file that holds only the residuals' correlation at lag 1."""
    if correlation <= max(_LEAST_CORRELATION, _LEAST_STANDARD_ERRORS / np.sqrt(max(n_pairs, 1))):
        return Check("autocorrelation", True)
    return Check(
        "autocorrelation",
        False,
        f"The residuals are autocorrelated ({correlation:.2f} at lag 1), so the intervals are too "
        'narrow. Add Autoregressive(time) to terms= and set covariance="robust", or use LagModel.',
    )
