"""Whether counts vary more than a Poisson model, which has no scale to estimate, allows.

Pearson's ratio is the sum of (y - mu)² / mu over the residual degrees of freedom. It is near one
for Poisson counts, and is tested against one by its normal approximation.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from ..fitted import Check
from .advice_text import p_equals
from .checked_fit import CheckedFit

NAME = "overdispersion"
# Up to this ratio, intervals are too narrow by less than a tenth: its root is 1.095.
HARMLESS_RATIO = 1.2


def run(checked: CheckedFit, level: float) -> Iterator[Check]:
    """Yield the check of a Poisson model, unless a sandwich already allows for the excess."""
    fit, outcome = checked.fit, checked.design.outcome
    if fit.family_name != "poisson" or checked.robust:
        return
    mu = fit.family.mean(checked.solution.eta)
    squares = (outcome.y - mu) ** 2 / mu
    n_rows = outcome.weight.sum()
    residual_df = max(n_rows - fit.report.edf, 1.0)
    ratio = outcome.weight @ squares / residual_df

    # A Poisson row's square has the variance 2 + 1 / mu. If the squares vary more than that, their
    # own variance is used, so that a few outliers do not pass for overdispersion.
    shares = outcome.weight / n_rows
    variance = max(shares**2 @ (2 + 1 / mu), shares**2 @ (squares - ratio) ** 2)
    variance *= (n_rows / residual_df) ** 2
    pvalue = float(special.ndtr((1 - ratio) / np.sqrt(variance)))
    failed = pvalue < level and ratio > HARMLESS_RATIO
    yield Check(NAME, passed=not failed, pvalue=pvalue, statistics={"ratio": float(ratio)})


def advice(check: Check) -> str:
    return (
        f"The counts vary {check.statistics['ratio']:.1f} times as much as a Poisson model allows "
        f'({p_equals(check.pvalue)}), so intervals are too narrow. Set family="quasipoisson".'
    )
