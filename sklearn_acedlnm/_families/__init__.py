"""Outcome distributions: each is a log-likelihood with its derivatives."""

from .base import Family, RowDerivatives
from .counts import ConditionalLogistic, NegativeBinomial, Poisson, QuasiPoisson
from .others import Binomial, Gamma, Gaussian

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (NegativeBinomial(), Poisson(), QuasiPoisson(), Gamma(), Gaussian(), Binomial())
}
# The likelihood of each family that has one given its strata's totals.
CONDITIONAL: dict[str, Family] = {
    "poisson": FAMILIES["poisson"],
    "quasipoisson": FAMILIES["quasipoisson"],
    "binomial": ConditionalLogistic(),
}

__all__ = ["CONDITIONAL", "FAMILIES", "Family", "RowDerivatives"]
