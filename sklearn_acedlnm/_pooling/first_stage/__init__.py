"""The first stage: what happens at each site.

`sites` reads which site each row is of, and `scale` lines the sites' exposures up. `site_fits` fits
the user's model to one site, and `site_models` gets at the parts of that fit. `site_refits` fits it
again with the exposure in the unpenalized forms of `common_forms`; those coefficients are what is
pooled. `site_jobs` runs either fit at all sites, and `site_warnings` gathers what they warn of.
"""

from .common_forms import (
    CardinalSpline,
    CommonForm,
    CommonIndex,
    CommonSlopes,
    CommonSurface,
    split_by_form,
)
from .scale import CENTRAL_QUANTILES, SiteScale, at_percentiles, percentiles_of
from .site_fits import EVENTS_PER_COEFFICIENT, SiteFit, fit_site
from .site_jobs import SiteJobs
from .site_models import exposure_of, lag_terms, results_of
from .site_refits import SiteRefit, refit_site
from .site_warnings import Notes, at_sites, grouped_notes, pass_on, warning_once
from .sites import ModeratorSource, outcome_series, site_moderators, site_positions

__all__ = [
    "CENTRAL_QUANTILES",
    "CardinalSpline",
    "CommonForm",
    "CommonIndex",
    "CommonSlopes",
    "CommonSurface",
    "EVENTS_PER_COEFFICIENT",
    "ModeratorSource",
    "Notes",
    "SiteFit",
    "SiteJobs",
    "SiteRefit",
    "SiteScale",
    "at_percentiles",
    "at_sites",
    "exposure_of",
    "fit_site",
    "grouped_notes",
    "lag_terms",
    "outcome_series",
    "pass_on",
    "percentiles_of",
    "refit_site",
    "results_of",
    "site_moderators",
    "site_positions",
    "split_by_form",
    "warning_once",
]
