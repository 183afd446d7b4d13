"""effects."""

from . import coefficients, contrasts, curves
from .association import AssociationTestResult, bootstrap_test
from .coefficients import WaldTestResult, wald

__all__ = [
    "AssociationTestResult",
    "WaldTestResult",
    "bootstrap_test",
    "coefficients",
    "contrasts",
    "curves",
    "wald",
]
