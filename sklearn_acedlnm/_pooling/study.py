"""A two-stage analysis from start to end, and all that is saved of it."""

from collections.abc import Sized
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import BaseEstimator

from .._state import record
from .._terms import Ace, LagTerm
from .._threads import serial_blas
from .._typing import Array, Column, Label
from .common_basis import (
    AS_ASKED,
    CommonForms,
    FormChooser,
    adaptive_forms,
    candidate_requests,
    check_requests,
    form_prior,
    has_penalized_curve,
    relinearized_forms,
)
from .first_stage import (
    EVENTS_PER_COEFFICIENT,
    Notes,
    SiteFit,
    SiteJobs,
    SiteRefit,
    completed,
    fit_site,
    grouped_notes,
    project_site,
    refit_site,
    results_of,
)
from .meta_regression import Level, Moderators, read_levels
from .second_stage import (
    BetweenUncertainty,
    PlainCurves,
    PooledEffect,
    SiteSample,
    compare_curves,
    design_effect,
    fixed_effect_mean,
    pool_penalized,
    pool_unpenalized,
)

# Each site sends back a sample of its exposure histories, from which knots are placed. These are
# the number over all sites, which bounds the memory, and the fewest that one site is asked for.
_N_HISTORIES = 100_000
_FEWEST_HISTORIES = 200
# The most turns of linearizing an `Ace` and pooling. Lag weights that still move after so many are
# reported as not shared.
_MOST_TURNS = 4
# With under half of `EVENTS_PER_COEFFICIENT`, an unpenalized fit warns.
_FEWEST_EVENTS_PER_COEFFICIENT = EVENTS_PER_COEFFICIENT / 2
# The prior odds of a surface against an `Ace`, "strong" on the scale of Kass and Raftery (1995).
# The `Ace`'s evidence does not pay in full for the weights and the curve at which it is linearized.
_ODDS_AGAINST_ACE = 20.0

_SPARSE = (
    "A typical site has only {:.0f} events or rows for {:.0f} unpenalized coefficients, so its "
    "estimate is biased, and pooling does not average that out. Choose a smaller basis, merge "
    "sites, or fit all of them in one LagModel with group= and Strata."
)
_UNSETTLED = (
    "The pooled lag weights did not settle, so the curve may be biased. The sites may not share "
    "one set of weights: use CrossBasis."
)
_UNCONVERGED = (
    "The search for the variances between sites did not converge, so the intervals may be wrong. "
    "Use fewer moderators, or choose the bases."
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
    centres, ranges : ndarray of shapes (n_sites, n_columns) and (n_sites, n_forms, 2)
        The ``centre`` and ``ranges`` of each `SiteRefit`.
    notes : Notes
        The warnings of the fit.
    seed : int
        The seed of all draws.
    cluster : str or None
        The column that groups the sites.
    quantiles : ndarray of shape (n_sites + 1, n_levels), or None
        On the percentile scale, those at `FINE_LEVELS`: of each site, and then of the average one.
    other_form : TwoStageStudy or None
        For a bare column, the same study with the `Ace` or the surface that was not chosen.
    other_share : float
        Its share in the intervals.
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
    cluster: str | None = None
    quantiles: Array | None = None
    other_form: "TwoStageStudy | None" = None
    other_share: float = 0.0

    # Whether the sites' failed checks have been raised. With no annotation this is no field, and
    # is not saved, so a study that is loaded raises them again.
    warned = False

    @cached_property
    def positions(self) -> dict[str, int]:
        """The position of each site, by its label as text."""
        return {str(site): position for position, site in enumerate(self.sites)}


class StudyPlan(NamedTuple):
    """The settings of a `TwoStageModel`, with a row of ``moderators`` and ``clusters`` by site."""

    estimator: BaseEstimator
    exposure: Column | None
    moderators: pd.DataFrame
    clusters: pd.Series | None
    percentile: bool
    between_uncertainty: BetweenUncertainty

    def second_stage(self, kept: Array) -> tuple[Moderators, Array, list[Level]]:
        """Return the coding, the design and the levels of the sites at these positions."""
        moderators = self.moderators.iloc[kept]
        coding = Moderators.learn(moderators)
        design = coding.design(moderators)
        if self.clusters is None:
            return coding, design, [Level(kept)]
        labels = self.clusters.iloc[kept].to_frame()
        labels[f"sites within {self.clusters.name}"] = kept
        return coding, design, read_levels(labels, design)


def fit_study(jobs: SiteJobs, plan: StudyPlan) -> tuple[TwoStageStudy, dict[Label, BaseEstimator]]:
    """Return the study, and the own model of each site that is in it.

    A site that fails is left out, and noted in ``jobs``.
    """
    plan.second_stage(np.arange(len(jobs.positions)))  # refuses bad ones before any site is fitted

    # 1. Fit the user's model at each site.
    n_histories = max(_N_HISTORIES // len(jobs.positions), _FEWEST_HISTORIES)
    arguments = plan.estimator, plan.exposure, plan.percentile, n_histories
    fits = jobs.run("sites", fit_site, dict.fromkeys(jobs.positions, arguments))
    _require_two_sites(jobs, fits)
    for site, fit in fits.items():
        if fit.quantiles is None:
            fits[site] = completed(fit, jobs.rows_of(site), plan.exposure)

    # 2. Settle the lag terms to pool, and pool them.
    candidates, reason = candidate_requests(list(fits.values()))
    check_requests(candidates[0], plan.percentile)
    with serial_blas():
        pooling = _Pooling(jobs, plan, fits)
        if any(map(has_penalized_curve, candidates[0])):
            study = pooling.penalized(candidates)
        else:
            study = pooling.unpenalized(candidates[0])
    if reason is not None:
        study.form_reason = reason

    study.notes += grouped_notes({site: jobs.notes[site] for site in study.sites}, len(study.sites))
    return study, {site: fits[site].estimator for site in study.sites}


class _Pooling:
    """The two ways from the sites' own fits to a study."""

    def __init__(self, jobs: SiteJobs, plan: StudyPlan, fits: dict[Label, SiteFit]) -> None:
        self.jobs, self.plan, self.fits = jobs, plan, fits
        self.chooser = FormChooser(list(fits.values()), plan.exposure, plan.percentile)
        self.sites = list(fits)  # those that have not failed since
        self.results = results_of(fits[self.sites[0]].estimator)

    def unpenalized(self, requests: list[LagTerm]) -> TwoStageStudy:
        """Pool the sites' coefficients, refitting any site whose own bases are not the common."""
        common, own, arguments = self.chooser.plain_forms(requests), {}, {}
        for position, (site, fit) in enumerate(self.fits.items()):
            if fit.own is not None and self.chooser.is_own(common, position):
                own[site] = fit.own
            else:
                forms = common.at_site(position)
                arguments[site] = (fit.estimator, self.plan.exposure, common.layout, forms)
        found = own | self.jobs.run("common basis", refit_site, arguments)
        by_site = {site: found[site] for site in self.fits if site in found}
        _require_two_sites(self.jobs, by_site)
        self.sites, refits = list(by_site), list(by_site.values())
        robust = self.results.sampling.robust
        effect = pool_unpenalized(
            self._sample(refits), common, self.plan.between_uncertainty, robust
        )

        study = self._study(common, refits, effect)
        size = np.median([fit.size for fit in self.fits.values()])
        n_coefficients = np.median([len(refit.estimate) for refit in refits])
        if size < _FEWEST_EVENTS_PER_COEFFICIENT * n_coefficients:
            study.notes.append(("UserWarning", _SPARSE.format(size, n_coefficients)))
        return study

    def penalized(self, candidates: list[list[LagTerm]]) -> TwoStageStudy:
        """Pool each candidate in its adaptive forms, and keep the one that the evidence favours."""
        # 1. Take each site's likelihood in the plain forms, which are the same for both candidates.
        #    Unless the first has an `Ace`, its adaptive forms are known, and come in the same pass.
        plain = self.chooser.plain_forms(candidates[0])
        known = []
        if not any(isinstance(request, Ace) for request in candidates[0]):
            known.append(adaptive_forms(self.chooser, candidates[0], plain, None))
        in_plain, *in_known = self._project([plain, *known])
        sample = self._sample(in_plain)
        curves = compare_curves(sample, plain, self.plan.between_uncertainty)

        # 2. Pool. An `Ace` starts from the lag weights that the plain forms suggest.
        found = [self._pooled(*each, curves) for each in zip(known, in_known, strict=True)]
        for requests in candidates[len(known) :]:
            start = adaptive_forms(self.chooser, requests, plain, fixed_effect_mean(sample))
            found.append(self._pooled(start, self._project([start])[0], curves))
        if len(found) == 1:
            return found[0][0]

        # 3. Both are fitted to the same likelihoods, so their evidence can be compared. Shared
        #    errors overstate the difference.
        (surface, for_surface), (ace, for_ace) = found
        if ace.sites != surface.sites:
            return replace(surface, form_reason="CrossBasis, since an Ace failed at some sites")
        lead = (for_ace - for_surface) / design_effect(sample)
        share = float(special.expit(lead - np.log(_ODDS_AGAINST_ACE)))
        chosen, other, names = surface, ace, ("CrossBasis", "an Ace")
        if share > 0.5:
            chosen, other, names, share = ace, surface, ("Ace", "a CrossBasis"), 1 - share
        odds = "over 99%" if share < 0.01 else f"{1 - share:.0%}"
        reason = f"{names[0]}, since its posterior probability against {names[1]} is {odds}"
        return replace(chosen, form_reason=reason, other_form=other, other_share=share)

    def _pooled(
        self, common: CommonForms, refits: list[SiteRefit], curves: PlainCurves
    ) -> tuple[TwoStageStudy, float]:
        """Return the study in these adaptive forms, and its log evidence.

        If an `Ace`'s pooled weights are far from where it was linearized, move there and repeat.
        """
        for turn in range(1, _MOST_TURNS + 1):
            sample, uncertainty = self._sample(refits), self.plan.between_uncertainty
            priors = [form_prior(form, self.chooser) for form in common.forms]
            effect, fit = pool_penalized(sample, common, priors, curves, uncertainty)
            moved = relinearized_forms(
                self.chooser, common, effect.mean(sample.design.mean(axis=0))
            )
            if moved is None or turn == _MOST_TURNS:
                break
            common, refits = moved, self._project([moved])[0]
        study = self._study(common, refits, effect)
        if moved is not None:
            study.notes.append(("ConvergenceWarning", _UNSETTLED))
        if not fit.optimum.converged:
            study.notes.append(("ConvergenceWarning", _UNCONVERGED))
        return study, fit.log_evidence

    def _project(self, choices: list[CommonForms]) -> list[list[SiteRefit]]:
        """Return the sites' likelihoods in each of these forms."""
        exposure, layout = self.plan.exposure, self.chooser.layout
        arguments = {
            site: (fit.estimator, exposure, layout, [each.at_site(position) for each in choices])
            for position, (site, fit) in enumerate(self.fits.items())
            if site in self.sites
        }
        by_site = self.jobs.run("likelihoods", project_site, arguments)
        _require_two_sites(self.jobs, by_site)
        self.sites = list(by_site)
        return [list(refits) for refits in zip(*by_site.values(), strict=True)]

    def _among(self, labels: list[Label]) -> Array:
        """Return the position of each site that is left among these."""
        position = {label: k for k, label in enumerate(labels)}
        return np.array([position[site] for site in self.sites])

    def _sample(self, refits: list[SiteRefit]) -> SiteSample:
        _, design, levels = self.plan.second_stage(self._among(list(self.jobs.positions)))
        return SiteSample.of(refits, design, levels)

    def _study(
        self, common: CommonForms, refits: list[SiteRefit], effect: PooledEffect
    ) -> TwoStageStudy:
        kept, quantiles = self._among(list(self.fits)), None
        if self.plan.percentile:
            by_site = np.array([fit.quantiles for fit in self.fits.values()])
            quantiles = np.vstack([by_site[kept], by_site.mean(axis=0)])
        coding, _, _ = self.plan.second_stage(self._among(list(self.jobs.positions)))
        return TwoStageStudy(
            sites=list(self.sites),
            exposure=self.plan.exposure,
            common=common.of_sites(kept.tolist()),
            form_reason=AS_ASKED,
            moderators=coding,
            effect=effect,
            centres=np.array([refit.centre for refit in refits]),
            ranges=np.array([refit.ranges for refit in refits]),
            notes=[],
            seed=self.results.fit.posterior.seed,
            cluster=None if self.plan.clusters is None else str(self.plan.clusters.name),
            quantiles=quantiles,
        )


def _require_two_sites(jobs: SiteJobs, succeeded: Sized) -> None:
    if len(succeeded) < 2:
        site, reason = next(iter(jobs.failures.items()))
        raise ValueError(
            f"Pooling needs at least 2 sites, but {len(jobs.failures)} of {len(jobs.positions)} "
            f"failed. At {site!r}: {reason}"
        )
