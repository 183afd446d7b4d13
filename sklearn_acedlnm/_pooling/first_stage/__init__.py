"""The first stage: what happens at each site.

`sites` reads which site each row is of, and `scale` lines the sites' exposures up. `site_fits` fits
the user's model to one site, and `site_models` gets at the parts of that fit. `site_refits` finds
what the site's rows say of the coefficients that are pooled, and `dated_errors` when its error
arose. Those coefficients belong to the forms of `common_forms`, on `common_bases`, in the order of
`layout`. `site_jobs` runs such work at all sites, and `site_warnings` gathers what they warn of.
"""

from .common_bases import CardinalSpline, RampBasis, basis_slopes
from .common_forms import CommonComponents, CommonForm, CommonIndex, CommonSlopes, CommonSurface
from .dated_errors import sums_by_spell
from .layout import PooledLayout, modifiers_of, quantiles_by_level
from .scale import CENTRAL_QUANTILES, SiteScale, at_percentiles, percentiles_of
from .site_fits import EVENTS_PER_COEFFICIENT, SiteFit, completed, fit_site
from .site_jobs import SiteJobs
from .site_models import chosen_basis, exposure_of, lag_terms, results_of, why_not_pooled
from .site_refits import SiteForms, SiteRefit, project_site, refit_site
from .site_warnings import Notes, at_sites, collected_warnings, grouped_notes, pass_on, warning_once
from .sites import (
    ModeratorSource,
    outcome_series,
    site_clusters,
    site_moderators,
    site_positions,
    warn_of_spellings,
)

__all__ = [
    "CENTRAL_QUANTILES",
    "CardinalSpline",
    "CommonComponents",
    "CommonForm",
    "CommonIndex",
    "CommonSlopes",
    "CommonSurface",
    "EVENTS_PER_COEFFICIENT",
    "PooledLayout",
    "ModeratorSource",
    "Notes",
    "RampBasis",
    "SiteFit",
    "SiteForms",
    "SiteJobs",
    "SiteRefit",
    "SiteScale",
    "at_percentiles",
    "at_sites",
    "basis_slopes",
    "collected_warnings",
    "chosen_basis",
    "completed",
    "exposure_of",
    "fit_site",
    "grouped_notes",
    "lag_terms",
    "modifiers_of",
    "outcome_series",
    "pass_on",
    "percentiles_of",
    "project_site",
    "quantiles_by_level",
    "refit_site",
    "results_of",
    "site_clusters",
    "site_moderators",
    "site_positions",
    "sums_by_spell",
    "warn_of_spellings",
    "warning_once",
    "why_not_pooled",
]
