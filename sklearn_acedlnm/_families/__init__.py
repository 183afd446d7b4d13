"""Outcome distributions: each is a log-likelihood with its derivatives.

A `Family` (`base`) carries all that is its own: its link, variance and deviance, the outcomes it
takes, and its words in results. The families are in `counts`, `continuous`, `binomial` and `cox`,
and their compiled loops over the rows in `kernels`. `FAMILIES` lists what ``family=`` can name.
"""

from .base import Family, RowDerivatives
from .binomial import Binomial
from .continuous import Gamma, Gaussian
from .counts import NegativeBinomial, Poisson, QuasiPoisson
from .cox import Cox

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        NegativeBinomial(),
        Poisson(),
        QuasiPoisson(),
        Gamma(),
        Gaussian(),
        Binomial(),
        Cox(),
    )
}
# The likelihood of each family that has one given its strata's totals.
CONDITIONAL: dict[str, Family] = {
    name: conditional for name, family in FAMILIES.items() if (conditional := family.conditional())
}

__all__ = ["CONDITIONAL", "FAMILIES", "Family", "RowDerivatives"]
