"""Fitting, as functions. Each returns an `Estimate`, and changes nothing that it is given.

`estimate` has that value, its `Settings`, and the three stages of one model: `solve`,
`with_sandwich` and `with_checks`. `forms` and `process` compare estimates, to choose the form of
the exposure's effect and whether groups share a latent process. `model` has `fit_model`, which is
all of these in order. Nothing here warns: an estimator adopts the winner, and gives its warnings.

`form_odds` is the rule by which two forms are weighed, here and in pooled studies. `lag_profiles`
is a test that can spare the fit of an `Ace`, and `fixed_smoothing` reads the lambdas of a user.
"""

from .estimate import Estimate, FormChoice, Settings, WarmStart, solve, with_checks, with_sandwich
from .fixed_smoothing import FixedSmoothing
from .form_odds import FormScores, Weighing, weigh_forms
from .model import fit_model

__all__ = [
    "Estimate",
    "FixedSmoothing",
    "FormChoice",
    "FormScores",
    "Settings",
    "WarmStart",
    "Weighing",
    "fit_model",
    "solve",
    "weigh_forms",
    "with_checks",
    "with_sandwich",
]
