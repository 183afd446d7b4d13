"""Simulation studies: data with a known truth, a parallel runner, and power.

The ``make_*`` functions simulate the paper's designs. `run_study` fits models to many such data
sets, `score_fit` compares each fit with its truth, and `summarize` averages the scores. `power`
plans a study by the same means, and `fit_by_site` fits one model to each of several sites.
"""

# `_truths` has the paper's true functions, and `_generators` draws data from them. `_replicates`
# runs one replicate and checks a checkpoint, `_runner` runs them all, and `_scoring` scores a fit.
# `_power` and `_sites` hold one public function each.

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
