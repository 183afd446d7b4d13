"""What a fit says of its exposures and covariates.

`contrasts` compares exposure histories in the exposure's own units, as in a rate ratio, and means
the same for every form of lag term. `joint` compares histories of one exposure or of several, which
`histories` reads, and `collinearity` finds exposures whose effects the data cannot tell apart.
`curves` gives a lag term's w and f, and `covariates` the other terms. `coefficients` labels the
coefficients. `modification` holds the tests of a modifier and of
``by``, and `association` the bootstrap test of no association. Each public function takes the
results first, and becomes a method of the estimators with its docstring.
"""

from . import coefficients, contrasts, covariates, curves, joint
from .association import AssociationTestResult, bootstrap_test
from .collinearity import collinear_exposures
from .modification import WaldTestResult, modification_test

__all__ = [
    "AssociationTestResult",
    "WaldTestResult",
    "bootstrap_test",
    "coefficients",
    "contrasts",
    "modification",
    "collinear_exposures",
    "covariates",
    "curves",
    "joint",
    "modification_test",
]
