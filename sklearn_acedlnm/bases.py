"""Unpenalized bases, for ``basis=`` and ``lag_basis=``. Each spans what its namesake in R does."""

from ._terms import (
    BSpline,
    Harmonics,
    NaturalSpline,
    Polynomial,
    Steps,
    Threshold,
    Unconstrained,
    log_knots,
)

__all__ = [
    "BSpline",
    "Harmonics",
    "NaturalSpline",
    "Polynomial",
    "Steps",
    "Threshold",
    "Unconstrained",
    "log_knots",
]
