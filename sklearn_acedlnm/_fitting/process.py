"""Whether the groups each have a latent process of their own, or share one.

Age bands of one city have the same epidemics. A process for each band sees those through that
band's noise alone, and leaves much of them in the exposure's effect: in twelve bands the estimate
is a third further from the truth than in their total. One process for all bands is as good as the
total. Independent sites need one each, so ``adjust="auto"`` lets the marginal likelihood choose.
"""

from dataclasses import replace

import pandas as pd

from .._solver import Process
from .._solver.likelihood import steps_of
from .._terms import Autoregressive
from .estimate import Estimate, solve, with_sandwich

# The second fit is spared unless the sandwich gives shared shocks this weight, which is z = 2.
_LEAST_SHARED_WEIGHT = 0.75
# The lead in LAML that a shared process needs: odds of twenty to one. Where both processes fade
# out, chance would otherwise choose.
_LEAST_LEAD = 3.0
# A shared process links all groups, so their coefficients meet in one dense matrix, whose cost
# grows with the cube of its size. Beyond this many, the sandwich alone allows for shared shocks.
_MOST_COEFFICIENTS = 1000
# The second fit is also spared where the states are well measured, with this share of a degree of
# freedom each, and yet the groups' mean explains under half of their variance.
_WELL_MEASURED, _MOSTLY_SHARED = 0.25, 0.5


def with_shared_process(estimate: Estimate) -> tuple[Estimate, bool]:
    """Return the model with one process for all groups if it fits clearly better, and whether so.

    Only a process that ``adjust="auto"`` added is in question.
    """
    design = estimate.design
    own = [t for t in design.added if isinstance(t, Autoregressive) and t.group is not None]
    if not own or len(estimate.fit.coef) > _MOST_COEFFICIENTS:
        return estimate, False
    if _is_plainly_own(estimate.solution.process):
        return estimate, False
    estimate = with_sandwich(estimate)
    sandwich = estimate.solution.sandwich
    if sandwich is not None and sandwich.shared_weight < _LEAST_SHARED_WEIGHT:
        return estimate, False

    try:
        rival = solve(design.with_terms({own[0]: replace(own[0], group=None)}), estimate.settings)
    except ValueError:  # too large for the memory, or the groups' times lie on no common grid
        return estimate, False
    if rival.solution.laml > estimate.solution.laml + _LEAST_LEAD:
        return rival, True
    return estimate, False


def _is_plainly_own(process: Process | None) -> bool:
    """Say whether the groups' own processes are well measured, and mostly differ."""
    if process is None or process.edf < _WELL_MEASURED * len(process.keys):
        return False
    common = pd.Series(process.mean).groupby(steps_of(process.keys)).transform("mean")
    return bool(common.var(ddof=0) < _MOSTLY_SHARED * process.mean.var())
