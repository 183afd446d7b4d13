"""Whether counts vary more than a Poisson model, which has no scale to estimate, allows."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from ..fitted import Check
from .evidence import Evidence
from .wording import p_equals

NAME = "overdispersion"
TRIVIAL = 1.2  # intervals are then a tenth too narrow


def run(evidence: Evidence, level: float) -> Iterator[Check]:
    fit, outcome = evidence.fit, evidence.design.outcome
    if fit.family_name != "poisson" or evidence.robust:
        return
    mu = fit.family.mean(evidence.solution.eta)
    squares, total = (outcome.y - mu) ** 2 / mu, outcome.weight.sum()
    ratio = outcome.weight @ squares / max(total - fit.report.edf, 1.0)
    # Pearson's statistic has a variance of 2 + 1 / mu a row, or what the rows show if more.
    shares = outcome.weight / total
    variance = max(shares**2 @ (2 + 1 / mu), shares**2 @ (squares - ratio) ** 2)
    variance *= (total / max(total - fit.report.edf, 1.0)) ** 2
    pvalue = float(special.ndtr((1 - ratio) / np.sqrt(variance)))
    failed = pvalue < level and ratio > TRIVIAL
    yield Check(NAME, not failed, "", None, pvalue, {"ratio": float(ratio)})


def advice(check: Check) -> str:
    return (
        f"The counts vary {check.statistics['ratio']:.1f} times as much as a Poisson model allows "
        f'({p_equals(check.pvalue)}), so intervals are too narrow. Set family="quasipoisson".'
    )
