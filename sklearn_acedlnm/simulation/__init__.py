"""Simulation studies: data with a known truth, a parallel runner, and power."""

from ._generators import (
    SimulatedData,
    make_ace,
    make_additive_lags,
    make_fixed_average,
    make_lag_surface,
    synthetic_pm25,
)
from ._power import power
from ._runner import run_study, summarize
from ._scoring import score_fit
from ._sites import fit_by_site

__all__ = [
    "SimulatedData",
    "fit_by_site",
    "make_ace",
    "make_additive_lags",
    "make_fixed_average",
    "make_lag_surface",
    "power",
    "run_study",
    "score_fit",
    "summarize",
    "synthetic_pm25",
]
