"""Two-stage analysis: fit each site apart, and pool the exposure's effect by meta-regression.

A site's own curve is penalized, and shrunk by its own amount, so it cannot be pooled as it is.
Each site is therefore fitted twice: as the user asked, and then with the exposure in *common
forms*, which are small, unpenalized and the same at every site. The coefficients of those are
pooled. `study.fit_study` has the steps from start to end, and is the place to begin. Each of the
following uses only those above it:

- `meta_regression`: the multivariate random-effects model and its REML fit, on arrays.
- `first_stage`: the sites, the common forms, and the two fits at each site.
- `common_basis`: the choice of the common forms, from the sites' own fits.
- `second_stage`: the meta-regressions of the cumulative curve and of the whole effect.
- `study`: the whole analysis, and all that is saved of it.
- `results`: ratios, curves, attributable totals and the summary of a fitted study.
"""

from .study import TwoStageStudy, fit_study

__all__ = ["TwoStageStudy", "fit_study"]
