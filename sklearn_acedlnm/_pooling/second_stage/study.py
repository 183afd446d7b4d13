"""A two-stage analysis from start to end, and all that is saved of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..._pipelines import final_step
from ..._state import record
from ..._terms import Ace, CrossBasis, LagTerm, Polynomial
from ..._threads import serial_blas
from ..._typing import Array
from ..common_basis import Chooser, CommonForms
from ..first_stage import (
    EVENTS_PER_COEFFICIENT,
    Notes,
    Scale,
    SiteFit,
    SiteJobs,
    fit_site,
    grouped,
    lag_terms,
    refit_site,
)
from ..meta_regression import Estimates, Moderators
from .pool import PooledEffect, common_effect, pool

_N_HISTORIES, _FEWEST_HISTORIES = 100_000, 200  # over all sites, and at each: they place knots
_START_ROWS = 200_000  # enough to find where to linearize an Ace
_MOST_REFITS = 4
_FORM_SIGNIFICANCE = 0.05  # a needless CrossBasis costs only precision, and a wrong Ace misleads


@record("two_stage_study")
@dataclass
class Study:
    """``centres`` and ``ranges`` are those of each site's refit, in the order of ``sites``."""

    sites: list[Any]
    exposure: Any
    common: CommonForms
    form_reason: str
    moderators: Moderators
    effect: PooledEffect
    centres: Array
    ranges: Array
    notes: Notes
    seed: int


def run_study(
    jobs: SiteJobs,
    estimator: Any,
    exposure: Any,
    moderators: pd.DataFrame,
    percentile: bool,
    between_uncertainty: bool | str,
) -> tuple[Study, dict[Any, Any]]:
    """Return the study, and the own model of each site that is in it."""
    n_histories = max(_N_HISTORIES // len(jobs.positions), _FEWEST_HISTORIES)
    arguments: Any = dict.fromkeys(jobs.positions, (estimator, exposure, n_histories))
    fits: dict[Any, SiteFit] = jobs.run("sites", fit_site, arguments)
    _require_sites(jobs, fits)
    requests, reason = _common_requests(list(fits.values()))
    _check_requests(requests, percentile)
    seen = {site: lag_terms(fit.estimator, exposure)[0][1].exposure for site, fit in fits.items()}
    scale = Scale(np.array([each.quantiles for each in seen.values()]), percentile)
    chooser, order = Chooser(list(fits.values()), requests, exposure, scale), list(fits)
    common, notes = chooser.first(), Notes()

    def refit(label: str, common: CommonForms, every: int = 1) -> tuple[dict[Any, Any], Estimates]:
        arguments = {
            site: (fits[site].estimator, exposure, common.at(position))
            for position, site in list(enumerate(order))[::every]
        }
        refits = jobs.run(label, refit_site, arguments)
        _require_sites(jobs, refits)
        return refits, Estimates.of([(r.estimate, r.covariance, r.seen) for r in refits.values()])

    if any(isinstance(request, Ace) for request in requests):
        every = int(
            np.clip(len(order) * chooser.n_rows // _START_ROWS, 1, max(len(order) // 20, 1))
        )
        common = chooser.started(common, common_effect(refit("lag weights", common, every)[1]))
    for remaining in reversed(range(_MOST_REFITS)):
        refits, estimates = refit("common basis", common)
        own = moderators.loc[list(refits)]
        coding = Moderators.learn(own)
        with serial_blas():
            effect = pool(estimates, coding.design(own), common, between_uncertainty)
        moved = chooser.moved(common, effect.mean(effect.design.mean(axis=0)))
        if moved is None:
            break
        if remaining:
            common = moved
    else:
        notes.append(("ConvergenceWarning", _UNSETTLED))
    n_coefficients = np.median([len(each.estimate) for each in refits.values()])
    if chooser.size < EVENTS_PER_COEFFICIENT / 2 * n_coefficients:
        notes.append(("UserWarning", _SPARSE.format(chooser.size, n_coefficients)))
    kept = [order.index(site) for site in refits]
    study = Study(
        sites=list(refits),
        exposure=exposure,
        common=common.of_sites(kept),
        form_reason=reason,
        moderators=coding,
        effect=effect,
        centres=np.array([refit.centre for refit in refits.values()]),
        ranges=np.array([refit.ranges for refit in refits.values()]),
        notes=notes + grouped({site: jobs.notes[site] for site in refits}, len(refits)),
        seed=final_step(fits[order[0]].estimator)[0]._results().fit.posterior.seed,
    )
    return study, {site: fits[site].estimator for site in refits}


_SPARSE = (
    "A typical site has only {:.0f} events or rows for {:.0f} unpenalized coefficients, so its "
    "estimate is biased, and pooling does not average that out. Choose a smaller basis, merge "
    "sites, or fit all of them in one LagModel with group= and Strata."
)
_UNSETTLED = (
    "The pooled lag weights did not settle, so the curve may be biased. The sites may not share "
    "one set of weights: use CrossBasis."
)


def _require_sites(jobs: SiteJobs, results: dict[Any, Any]) -> None:
    if len(results) < 2:
        site, reason = next(iter(jobs.failures.items()))
        raise ValueError(
            f"Pooling needs at least 2 sites, but {len(jobs.failures)} of {len(jobs.positions)} "
            f"failed. At {site!r}: {reason}"
        )


def _common_requests(fits: list[SiteFit]) -> tuple[list[LagTerm], str]:
    """Return the terms to pool, and why. Where each site chose its form, so must the study."""
    if all(getattr(fit.estimator, "form_reason_", "as asked") == "as asked" for fit in fits):
        return fits[0].requests, "as asked"
    ace: Any = fits[0].requests[0]
    pvalues = np.array([fit.estimator.form_pvalue_ for fit in fits])
    pvalues = pvalues[~np.isnan(pvalues)].clip(1e-300)
    pvalue = stats.combine_pvalues(pvalues).pvalue if len(pvalues) else 1.0
    n_crossed = sum(isinstance(fit.requests[0], CrossBasis) for fit in fits)
    evidence = f"(p = {pvalue:.2g} by Fisher's method; {n_crossed} of {len(fits)} do so alone)"
    if pvalue < _FORM_SIGNIFICANCE or 2 * n_crossed >= len(fits):
        reason = f"CrossBasis, since the sites reject one set of lag weights {evidence}"
        return [CrossBasis(ace.column, ace.max_lag)], reason
    reason = f"Ace, since the sites do not reject one set of lag weights {evidence}"
    return [Ace(ace.column, ace.max_lag)], reason


def _check_requests(requests: list[Any], percentile: bool) -> None:
    for request in requests:
        if request.by is not None or request.modifier is not None:
            raise ValueError(
                f"TwoStageModel pools one effect for each site, but {request!r} has several. For "
                "by=, fit the rows of each level apart. For a characteristic of the site, use "
                "moderators= in place of modifier=."
            )
        basis = getattr(request, "basis", None)
        relative = isinstance(basis, Polynomial) or hasattr(basis, "percentiles")
        fixed = any(getattr(basis, name, None) is not None for name in ("knots", "bounds"))
        if percentile and basis is not None and (fixed or not relative):
            raise ValueError(
                f'scale="percentile" lines the sites up by their own quantiles, but {basis!r} is '
                'in the exposure\'s units. Give a spline percentiles=, or use scale="absolute".'
            )
