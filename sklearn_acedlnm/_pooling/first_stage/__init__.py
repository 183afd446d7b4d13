"""first_stage."""

from .common_forms import CardinalSpline, CommonForm, Index, Slopes, Surface, split
from .scale import Scale, at_percentiles, percentiles_of
from .site_fits import EVENTS_PER_COEFFICIENT, SiteFit, fit_site, lag_terms, refit_site
from .site_jobs import SiteJobs
from .site_warnings import Notes, at_sites, grouped, pass_on, warning_once
from .sites import outcome, site_moderators, site_positions

__all__ = [
    "CardinalSpline",
    "CommonForm",
    "EVENTS_PER_COEFFICIENT",
    "Index",
    "Notes",
    "Scale",
    "SiteFit",
    "SiteJobs",
    "Slopes",
    "Surface",
    "at_percentiles",
    "at_sites",
    "fit_site",
    "grouped",
    "lag_terms",
    "outcome",
    "pass_on",
    "percentiles_of",
    "refit_site",
    "site_moderators",
    "site_positions",
    "split",
    "warning_once",
]
