"""Proportional hazards, on a row for each person and step at risk."""

import numpy as np
from scipy import special, stats

from .._common.aliases import Array
from .base import Frozen, StrataWords
from .counts import Poisson


class Cox(Poisson):
    """Cox's partial likelihood with Breslow's ties, as Poisson counts with the time as a stratum.

    Give each time an intercept, the log of its baseline hazard. With d events among those at risk,
    profiling it out leaves (Whitehead 1980)

        Σ over the events of eta - d log Σ over those at risk of exp(eta) + d log d - d,

    which but for the last two terms is that time's part of the log partial likelihood.
    """

    name = "cox"
    title = "Cox proportional hazards"
    effect_name = "hazard ratio"
    support = "1 in the step of an event, and otherwise 0"
    follows_people = True
    row_words = "person-steps"
    sustained_words = ", in every step of the window"
    strata_words = StrataWords(
        model="{title} regression",
        sentence="The risk sets were those of {columns}, with Breslow's method for ties.",
        fact="{name}, with {count:,} risk sets of {columns}",
        without_events="lying in {count:,} risk {sets} with no events",
    )
    unanswered = {  # noqa: RUF012
        "predict_interval": "the baseline hazard is left unspecified, and has no interval. Use "
        "contrast for the hazard ratio of a history, or predict for the hazard in each step",
        "placebo_test": "people have no other years from which to borrow a history. For a "
        "placebo, fit the model to doses that were shuffled between people",
        "project": "it needs the expected count at each time of year, and the baseline hazard is "
        "left unspecified. Use attributable with counterfactual=, or contrast",
        'direction="forward"': "a person's rows end at the event, so the outcomes that follow a "
        'dose are known only for those who were spared. Use "backward"',
        "DiagnosticsDisplay": "it draws the residuals of a series of counts. Use check(), or sum "
        'residuals(kind="response") by person for martingale residuals',
    }

    def supports(self, y: Array) -> Array:
        return (y == 0) | (y == 1)

    def fits_constant(self, value: float) -> bool:
        return False

    def strata_constant(self, totals: Array) -> float:
        return float((totals - special.xlogy(totals, totals)).sum())

    def distribution(self, mu: Array, psi: float) -> Frozen:
        return Frozen(stats.bernoulli, np.minimum(mu, 1.0))
