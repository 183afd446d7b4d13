"""Two-stage analysis: fit each site apart, and pool the exposures' effects by meta-regression.

A site's own curve is penalized, and shrunk by its own amount, so it cannot be pooled as it is. What
is pooled is its likelihood, without that penalty, in *common forms* that are the same at every
site. `fit_study` has the steps from start to end, and is the place to begin. Each of the
following uses only those above it:

- `meta_regression`: the multivariate random-effects model and its REML fit, on arrays.
- `first_stage`: the sites, the common forms, and each site's own fit and likelihood.
- `common_basis`: the choice of the common forms, from the sites' exposures.
- `second_stage`: the classical meta-regressions, and the hierarchical model of penalized curves.
- `study`: the whole analysis, and all that is saved of it.
- `results`: ratios, curves, attributable totals and the summary of a fitted study.
"""

from .study import StudyPlan, TwoStageStudy, fit_study

__all__ = ["StudyPlan", "TwoStageStudy", "fit_study"]
