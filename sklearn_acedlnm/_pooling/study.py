"""A two-stage analysis from start to end, and all that is saved of it."""

from collections.abc import Sized
from dataclasses import dataclass

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from .._state import record
from .._terms import Ace
from .._threads import serial_blas
from .._typing import Array, Column, Label
from .common_basis import CommonForms, FormChooser, check_requests, common_requests
from .first_stage import (
    EVENTS_PER_COEFFICIENT,
    Notes,
    SiteFit,
    SiteJobs,
    SiteRefit,
    SiteScale,
    exposure_of,
    fit_site,
    grouped_notes,
    refit_site,
    results_of,
)
from .meta_regression import Moderators, SiteEstimates
from .second_stage import BetweenUncertainty, PooledEffect, fixed_effect_mean, pool_sites

# Each site sends back a sample of its exposure histories, from which knots are placed. These are
# the number over all sites, which bounds the memory, and the fewest that one site is asked for.
_N_HISTORIES = 100_000
_FEWEST_HISTORIES = 200
# Where to linearize an `Ace` need only be known roughly. A large study finds it from a part of its
# sites, with at least about this many rows and this many sites.
_START_ROWS = 200_000
_FEWEST_START_SITES = 20
# The most turns of refitting and pooling. Each costs a fit of every site, and lag weights that
# still move after so many are reported as not shared.
_MOST_REFITS = 4
# The common basis is sized for `EVENTS_PER_COEFFICIENT`. With under half of that, the fit warns.
_FEWEST_EVENTS_PER_COEFFICIENT = EVENTS_PER_COEFFICIENT / 2

_SPARSE = (
    "A typical site has only {:.0f} events or rows for {:.0f} unpenalized coefficients, so its "
    "estimate is biased, and pooling does not average that out. Choose a smaller basis, merge "
    "sites, or fit all of them in one LagModel with group= and Strata."
)
_UNSETTLED = (
    "The pooled lag weights did not settle, so the curve may be biased. The sites may not share "
    "one set of weights: use CrossBasis."
)


@record("two_stage_study")
@dataclass
class TwoStageStudy:
    """A finished analysis. All that is by site is in the order of ``sites``.

    Attributes
    ----------
    sites : list
        The sites that were pooled.
    exposure : column name or None
        The exposure, as the user named it.
    common : CommonForms
        The forms in which it was pooled.
    form_reason : str
        Why those were its terms.
    moderators : Moderators
        The coding of the moderators.
    effect : PooledEffect
        The result of the second stage.
    centres, ranges : ndarray of shapes (n_sites, n_coefficients) and (n_sites, n_forms, 2)
        The ``centre`` and ``ranges`` of each `SiteRefit`.
    notes : Notes
        The warnings of the fit.
    seed : int
        The seed of all draws.
    """

    sites: list[Label]
    exposure: Column | None
    common: CommonForms
    form_reason: str
    moderators: Moderators
    effect: PooledEffect
    centres: Array
    ranges: Array
    notes: Notes
    seed: int

    # Whether the sites' failed checks have been raised. With no annotation this is no field, and
    # is not saved, so a study that is loaded raises them again.
    warned = False


def fit_study(
    jobs: SiteJobs,
    estimator: BaseEstimator,
    exposure: Column | None,
    moderators: pd.DataFrame,
    percentile: bool,
    between_uncertainty: BetweenUncertainty,
) -> tuple[TwoStageStudy, dict[Label, BaseEstimator]]:
    """Return the study, and the own model of each site that is in it.

    ``moderators`` has a row for each site. A site that fails is left out, and noted in ``jobs``.
    """
    # 1. Fit the user's model at each site.
    n_histories = max(_N_HISTORIES // len(jobs.positions), _FEWEST_HISTORIES)
    arguments = dict.fromkeys(jobs.positions, (estimator, exposure, n_histories))
    fits = jobs.run("sites", fit_site, arguments)
    _require_two_sites(jobs, fits)

    # 2. From those fits, settle the lag terms to pool, and choose a common form for each.
    requests, form_reason = common_requests(list(fits.values()))
    check_requests(requests, percentile)
    quantiles = [exposure_of(fit.estimator, exposure).quantiles for fit in fits.values()]
    scale = SiteScale(np.array(quantiles), percentile)
    chooser = FormChooser(list(fits.values()), requests, exposure, scale)
    common = chooser.initial_forms()

    # 3. An `Ace` is not linear in its coefficients, so it must be linearized about some lag
    #    weights. Refit the sites with a small cross-basis, and read the weights off their mean.
    if any(isinstance(request, Ace) for request in requests):
        every = _start_stride(len(fits), chooser.typical_rows)
        refits = _refit_sites(jobs, "lag weights", fits, exposure, common, every)
        common = chooser.linearized_forms(common, fixed_effect_mean(_estimates(refits)))

    notes: Notes = []
    for turn in range(1, _MOST_REFITS + 1):
        # 4. The first stage: refit each site in the common forms, with no penalty on them.
        refits = _refit_sites(jobs, "common basis", fits, exposure, common)
        estimates = _estimates(refits)

        # 5. The second stage: pool those coefficients.
        own_moderators = moderators.loc[list(refits)]
        coding = Moderators.learn(own_moderators)
        with serial_blas():
            design = coding.design(own_moderators)
            effect = pool_sites(estimates, design, common, between_uncertainty)

        # 6. If an `Ace`'s pooled weights are far from where it was linearized, move there and go
        #    back to step 4. Any other form is done after one turn.
        moved = chooser.relinearized_forms(common, effect.mean(design.mean(axis=0)))
        if moved is None:
            break
        if turn == _MOST_REFITS:
            notes.append(("ConvergenceWarning", _UNSETTLED))
        else:
            common = moved

    n_coefficients = np.median([len(refit.estimate) for refit in refits.values()])
    if chooser.typical_size < _FEWEST_EVENTS_PER_COEFFICIENT * n_coefficients:
        notes.append(("UserWarning", _SPARSE.format(chooser.typical_size, n_coefficients)))
    notes += grouped_notes({site: jobs.notes[site] for site in refits}, len(refits))

    fitted_sites = list(fits)
    study = TwoStageStudy(
        sites=list(refits),
        exposure=exposure,
        common=common.of_sites([fitted_sites.index(site) for site in refits]),
        form_reason=form_reason,
        moderators=coding,
        effect=effect,
        centres=np.array([refit.centre for refit in refits.values()]),
        ranges=np.array([refit.ranges for refit in refits.values()]),
        notes=notes,
        seed=results_of(fits[fitted_sites[0]].estimator).fit.posterior.seed,
    )
    return study, {site: fits[site].estimator for site in refits}


def _start_stride(n_sites: int, typical_rows: float) -> int:
    """Return the largest n such that every nth site is enough to start an `Ace`."""
    by_rows = int(n_sites * typical_rows // _START_ROWS)
    by_sites = n_sites // _FEWEST_START_SITES
    return max(min(by_rows, by_sites), 1)


def _refit_sites(
    jobs: SiteJobs,
    label: str,
    fits: dict[Label, SiteFit],
    exposure: Column | None,
    common: CommonForms,
    every: int = 1,
) -> dict[Label, SiteRefit]:
    """Refit the sites in the common forms: all of them, or one in ``every``."""
    arguments = {
        site: (fit.estimator, exposure, common.at_site(position))
        for position, (site, fit) in enumerate(fits.items())
        if position % every == 0
    }
    refits = jobs.run(label, refit_site, arguments)
    _require_two_sites(jobs, refits)
    return refits


def _estimates(refits: dict[Label, SiteRefit]) -> SiteEstimates:
    return SiteEstimates.of(
        [(refit.estimate, refit.covariance, refit.seen) for refit in refits.values()]
    )


def _require_two_sites(jobs: SiteJobs, succeeded: Sized) -> None:
    if len(succeeded) < 2:
        site, reason = next(iter(jobs.failures.items()))
        raise ValueError(
            f"Pooling needs at least 2 sites, but {len(jobs.failures)} of {len(jobs.positions)} "
            f"failed. At {site!r}: {reason}"
        )
