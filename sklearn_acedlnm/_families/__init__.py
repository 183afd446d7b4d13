"""Outcome distributions: each is a log-likelihood with its derivatives."""

from .base import Family, RowDerivatives
from .counts import NegativeBinomial, Poisson, QuasiPoisson
from .others import Binomial, Gamma, Gaussian

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (NegativeBinomial(), Poisson(), QuasiPoisson(), Gamma(), Gaussian(), Binomial())
}

__all__ = ["FAMILIES", "Family", "RowDerivatives"]
