"""The one rule by which an `Ace` is weighed against a `CrossBasis`, from even prior odds."""

from typing import NamedTuple

import numpy as np
from scipy import special

# Below this, the second fit could move a 95% limit only as far as a level of 95.1% would. It is
# then left out of the intervals, which halves their cost.
NEGLIGIBLE_PROBABILITY = 5e-4
_LEAST_SHOWN_SHARE = 0.01  # in the reason for a form, which gives whole percentages


class FormScores(NamedTuple):
    """How well a form fits, up to constants that both forms share."""

    evidence: float  # the log marginal likelihood, which judges a form together with its priors
    predictive: float  # minus half of its AIC, which judges the form alone


class Weighing(NamedTuple):
    """Which form gives the estimates, and how much each counts."""

    surface_wins: bool
    probability: float  # of the winner: at least a half, and under one
    other_share: float  # of the loser in the intervals; zero if it is left out
    reason: str


def weigh_forms(ace: FormScores, surface: FormScores, curve_df: float, mix: bool) -> Weighing:
    """Let evidence choose the form. With ``mix``, the other counts in the intervals.

    The paper's priors for w and f are vague. That makes the Ace's estimates the noisier, and costs
    it much evidence even where days do reinforce each other. So an Ace that loses still counts by
    its Akaike weight, which asks only whether the data can tell the two forms apart. It does so as
    far as f, of ``curve_df`` degrees of freedom, bends: with a straight f it is a surface too.
    """
    of_surface = float(special.expit(surface.evidence - ace.evidence))
    surface_wins = of_surface > 0.5
    if surface_wins:
        akaike_weight = min(special.expit(ace.predictive - surface.predictive), 0.5)
        probability = min(of_surface, 1 - float(akaike_weight * np.clip(curve_df - 1, 0, 1)))
        reason = "CrossBasis, since it has more evidence than an Ace"
    else:
        probability = 1 - of_surface
        reason = "Ace, since it has more evidence than a CrossBasis"

    share = 1 - probability if mix and 1 - probability > NEGLIGIBLE_PROBABILITY else 0.0
    if share >= _LEAST_SHOWN_SHARE:
        reason += f", which still counts {share:.0%} in the intervals"
    # One is kept for a form whose rival was ruled out.
    return Weighing(surface_wins, min(probability, np.nextafter(1, 0)), share, reason)
