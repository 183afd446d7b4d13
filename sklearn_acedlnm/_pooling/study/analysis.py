"""A two-stage analysis from start to end."""

from collections.abc import Callable, Iterable, Mapping, Sized
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from ..._common.aliases import Array, Column, Label
from ..._common.threads import serial_blas
from ..._fitting import FormScores, weigh_forms
from ..._terms import Ace, LagTerm
from ..._transformers.pipelines import regressor_of
from ..common_basis import (
    AS_ASKED,
    CommonForms,
    FormChooser,
    adaptive_forms,
    basis_in_units,
    candidate_requests,
    check_requests,
    form_prior,
    has_penalized_curve,
    relinearized_forms,
    selections,
)
from ..first_stage import (
    EVENTS_PER_COEFFICIENT,
    Notes,
    SiteFit,
    SiteForms,
    SiteJobs,
    SiteRefit,
    completed,
    fit_site,
    grouped_notes,
    project_site,
    refit_site,
    results_of,
)
from ..meta_regression import Moderators, NestingLevel, read_levels
from ..second_stage import (
    AdaptiveFit,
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
from .findings import PooledExposure, TwoStageStudy

T = TypeVar("T")

# Each site sends back a sample of its exposure histories, from which knots are placed. These are
# the number over all sites, which bounds the memory, and the fewest that one site is asked for.
_N_HISTORIES = 100_000
_FEWEST_HISTORIES = 200
# The most turns of linearizing an `Ace` and pooling. Lag weights that still move after so many are
# reported as not shared.
_MOST_TURNS = 4
# With under half of `EVENTS_PER_COEFFICIENT`, an unpenalized fit warns.
_FEWEST_EVENTS_PER_COEFFICIENT = EVENTS_PER_COEFFICIENT / 2
# A pooled `Ace`'s evidence does not pay in full for the weights and the curve at which it is
# linearized. So it is divided by this, "strong" on the scale of Kass and Raftery (1995).
_PRICE_OF_LINEARIZING = 20.0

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


class StudyPlan(NamedTuple):
    """The settings of a `TwoStageModel`, with its estimator, moderators and cluster by site."""

    estimators: Mapping[Label, BaseEstimator]
    exposure: Column | None
    moderators: pd.DataFrame
    clusters: pd.Series | None
    percentile: bool
    between_uncertainty: BetweenUncertainty
    with_others: bool  # whether to pool the other exposures too

    def second_stage(self, kept: Array) -> tuple[Moderators, Array, list[NestingLevel]]:
        """Return the coding, the design and the levels of the sites at these positions."""
        moderators = self.moderators.iloc[kept]
        coding = Moderators.learn(moderators)
        design = coding.design(moderators)
        if self.clusters is None:
            return coding, design, [NestingLevel(kept)]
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
    settings = plan.exposure, plan.percentile, n_histories
    fits = jobs.run(
        "sites", fit_site, {site: (own, *settings) for site, own in plan.estimators.items()}
    )
    _require_two_sites(jobs, fits)
    for site, fit in fits.items():
        if fit.others is None:
            fits[site] = completed(fit, jobs.rows_of(site), plan.exposure, n_histories)

    # 2. Settle the first exposure's terms, and pool them.
    candidates, reason = candidate_requests(list(fits.values()))
    check_requests(candidates[0], plan.percentile)
    with serial_blas():
        pooling = _Pooling(jobs, plan, fits)
        if any(map(has_penalized_curve, candidates[0])):
            study = pooling.penalized(candidates)
        else:
            study = pooling.unpenalized(candidates[0])

        # 3. Pool any other exposures beside it.
        if plan.with_others and fits[study.sites[0]].others:
            try:
                study = pooling.with_others(study)
            except ValueError as error:
                study.joint_failure = str(error)
                study.notes.append(("UserWarning", f"Only the first exposure was pooled. {error}"))
    if reason is not None:
        study.form_reason = reason

    study.notes += grouped_notes({site: jobs.notes[site] for site in study.sites}, len(study.sites))
    return study, {site: fits[site].estimator for site in study.sites}


class _Pooled(NamedTuple):
    """The second stage's result in some exposures' forms, with what each site gave to it."""

    commons: list[CommonForms]
    refits: list[SiteRefit]
    effect: PooledEffect
    notes: Notes


class _Pooling:
    """The ways from the sites' own fits to a study. Lists by exposure begin with the first."""

    def __init__(self, jobs: SiteJobs, plan: StudyPlan, fits: dict[Label, SiteFit]) -> None:
        self.jobs, self.plan, self.fits = jobs, plan, fits
        self.choosers = [FormChooser(list(fits.values()), plan.exposure, plan.percentile)]
        self.sites = list(fits)  # those that have not failed since
        self.settings = regressor_of(fits[self.sites[0]].estimator)._last_step()._settings()
        self.results = results_of(fits[self.sites[0]].estimator)

    def unpenalized(self, requests: list[LagTerm]) -> TwoStageStudy:
        """Pool the sites' coefficients."""
        pooled = self._classical([self.choosers[0].plain_forms(requests)])
        study = self._study(pooled)
        size = np.median([fit.size for fit in self.fits.values()])
        n_coefficients = np.median([len(refit.estimate) for refit in pooled.refits])
        if size < _FEWEST_EVENTS_PER_COEFFICIENT * n_coefficients:
            study.notes.append(("UserWarning", _SPARSE.format(size, n_coefficients)))
        return study

    def penalized(self, candidates: list[list[LagTerm]]) -> TwoStageStudy:
        """Pool each candidate in its adaptive forms, and keep the one that the evidence favours."""
        # 1. Take each site's likelihood in the plain forms, which are the same for both candidates.
        #    Unless the first has an `Ace`, its adaptive forms are known, and come in the same pass.
        chooser = self.choosers[0]
        plain, known = chooser.plain_forms(candidates[0]), []
        if not any(isinstance(request, Ace) for request in candidates[0]):
            known.append([adaptive_forms(chooser, candidates[0], plain, None)])
        in_plain, *in_known = self._project([[plain], *known])
        sample = self._sample(in_plain)
        curves = compare_curves(sample, [plain], 0, self.plan.between_uncertainty)

        # 2. Pool. An `Ace` starts from the lag weights that the plain forms suggest.
        found = [self._adaptive(*each, curves) for each in zip(known, in_known, strict=True)]
        studies = [self._study(pooled) for pooled, _ in found]
        for requests in candidates[len(known) :]:
            start = [adaptive_forms(chooser, requests, plain, fixed_effect_mean(sample))]
            found.append(self._adaptive(start, self._project([start])[0], curves))
            studies.append(self._study(found[-1][0]))
        if len(found) == 1:
            return studies[0]

        # 3. Both are fitted to the same likelihoods, so they can be weighed as a single fit's are.
        (surface, ace), ((_, of_surface), (_, of_ace)) = studies, found
        if ace.sites != surface.sites:
            return replace(surface, form_reason="CrossBasis, since an Ace failed at some sites")
        overcount = design_effect(sample)
        weighing = weigh_forms(
            _form_scores(of_ace, overcount, _PRICE_OF_LINEARIZING),
            _form_scores(of_surface, overcount),
            curve_df=of_ace.edf[: ace.common.forms[0].basis.n_columns].sum(),
            mix=self.settings.mix_forms,
        )
        chosen, other = (surface, ace) if weighing.surface_wins else (ace, surface)
        return replace(
            chosen, form_reason=weighing.reason, other_form=other, other_share=weighing.other_share
        )

    def with_others(self, study: TwoStageStudy) -> TwoStageStudy:
        """Return the study with a joint model of all exposures, the first in the study's forms."""
        # 1. Take the other exposures' likelihoods in their plain forms, beside the first's. A basis
        #    in an exposure's own units lines the sites up in those, on either scale.
        fits = list(self.fits.values())
        for name, own in (fits[0].others or {}).items():
            percentile = self.plan.percentile and basis_in_units(own.requests) is None
            self.choosers.append(FormChooser([fit.about(name) for fit in fits], name, percentile))
        (chooser, *others), uncertainty = self.choosers, self.plan.between_uncertainty
        plain = [chooser.plain_forms(study.common.requests)]
        plain += [each.plain_forms(each.fits[0].requests) for each in others]
        is_classical = not any(has_penalized_curve(r) for each in plain for r in each.requests)
        pooled = self._classical(plain) if is_classical else None
        sample = self._sample(pooled.refits if pooled else self._project([plain])[0])
        curves = [compare_curves(sample, plain, k, uncertainty) for k in range(1, len(plain))]
        if pooled is not None:
            return self._joined(study, pooled, curves)

        # 2. If any curve is penalized, pool all in the hierarchical model, once for each form of
        #    the first that counts in intervals.
        mean, (_, *selects) = fixed_effect_mean(sample), selections(plain)
        starts = [
            adaptive_forms(each, own.requests, own, mean.mapped(select))
            for each, own, select in zip(others, plain[1:], selects, strict=True)
        ]

        def joined(alone: TwoStageStudy) -> TwoStageStudy:
            commons = [chooser.with_site_bases(alone.common.requests, alone.common.forms), *starts]
            own = PlainCurves(alone.effect.heterogeneity, alone.effect.tests)
            pooled, _ = self._adaptive(commons, self._project([commons])[0], own)
            return self._joined(alone, pooled, curves)

        if study.other_form is not None and study.other_share:
            study = replace(study, other_form=joined(study.other_form))
        return joined(study)

    def _classical(self, commons: list[CommonForms]) -> _Pooled:
        """Pool unpenalized forms, refitting any site whose own bases are not the common."""
        own, arguments = {}, {}
        for position, (site, fit) in enumerate(self.fits.items()):
            if fit.own and len(commons) == 1 and self.choosers[0].is_own(commons[0], position):
                own[site] = fit.own
            elif site in self.sites:
                arguments[site] = (fit.estimator, self._at_site(commons, position))
        found = own | self._run("common basis", refit_site, arguments, len(commons))
        self.sites = [site for site in self.sites if site in found]
        _require_two_sites(self.jobs, self.sites)
        refits, robust = [found[site] for site in self.sites], self.results.sampling.robust
        effect = pool_unpenalized(
            self._sample(refits), commons, self.plan.between_uncertainty, robust
        )
        return _Pooled(commons, refits, effect, [])

    def _adaptive(
        self, commons: list[CommonForms], refits: list[SiteRefit], curves: PlainCurves
    ) -> tuple[_Pooled, AdaptiveFit]:
        """Pool adaptive forms.

        If an `Ace`'s pooled weights are far from where it was linearized, move there and repeat.
        Beside other exposures, the first has its forms already.
        """
        for turn in range(1, _MOST_TURNS + 1):
            sample, pairs = self._sample(refits), list(zip(self.choosers, commons, strict=True))
            priors = [
                ([form_prior(f, chooser) for f in own.forms], own.layout) for chooser, own in pairs
            ]
            effect, fit = pool_penalized(sample, priors, curves, self.plan.between_uncertainty)
            mean, moved = effect.mean(sample.design.mean(axis=0)), {}
            for k, select in enumerate(selections(commons)):
                if k > 0 or len(commons) == 1:
                    moved[k] = relinearized_forms(*pairs[k], mean.mapped(select))
            if not any(moved.values()) or turn == _MOST_TURNS:
                break
            commons = [moved.get(k) or own for k, own in enumerate(commons)]
            (refits,) = self._project([commons])

        notes = [("ConvergenceWarning", _UNSETTLED)] if any(moved.values()) else []
        if not fit.optimum.converged:
            notes.append(("ConvergenceWarning", _UNCONVERGED))
        return _Pooled(commons, refits, effect, notes), fit

    def _project(self, choices: list[list[CommonForms]]) -> list[list[SiteRefit]]:
        """Return the sites' likelihoods in each of these choices of forms."""
        arguments = {
            site: (self.fits[site].estimator, [self._at_site(each, position) for each in choices])
            for site, position in zip(self.sites, self._among(self.fits), strict=True)
        }
        by_site = self._run("likelihoods", project_site, arguments, len(choices[0]))
        _require_two_sites(self.jobs, by_site)
        self.sites = list(by_site)
        return [list(refits) for refits in zip(*by_site.values(), strict=True)]

    def _run(
        self,
        label: str,
        work: Callable[..., T],
        arguments: Mapping[Label, tuple[object, ...]],
        n_exposures: int,
    ) -> dict[Label, T]:
        """Run a stage at the sites. One that the first exposure has kept may not fail later."""
        if n_exposures == 1:
            return self.jobs.run(label, work, arguments)
        jobs = replace(self.jobs, failures={})
        found = jobs.run(f"joint {label}", work, arguments)
        if jobs.failures:
            site, reason = next(iter(jobs.failures.items()))
            raise ValueError(f"The fit of all exposures failed at {site!r}: {reason}")
        return found

    def _at_site(self, commons: list[CommonForms], position: int) -> list[SiteForms]:
        pairs = zip(self.choosers, commons, strict=True)
        return [SiteForms(each.exposure, own.layout, own.at_site(position)) for each, own in pairs]

    def _among(self, labels: Iterable[Label]) -> Array:
        """Return the position of each site that is left among these."""
        position = {label: k for k, label in enumerate(labels)}
        return np.array([position[site] for site in self.sites])

    def _sample(self, refits: list[SiteRefit]) -> SiteSample:
        _, design, levels = self.plan.second_stage(self._among(self.jobs.positions))
        return SiteSample.of(refits, design, levels)

    def _exposures(self, pooled: _Pooled, curves: list[PlainCurves]) -> list[PooledExposure]:
        """Return what is kept of each exposure."""
        kept, found = self._among(self.fits), []
        centres = np.array([refit.centre for refit in pooled.refits])
        ranges = np.array([refit.ranges for refit in pooled.refits])
        for chooser, common, own in zip(self.choosers, pooled.commons, curves, strict=True):
            own_centres, centres = np.split(centres, [sum(f.size for f in common.forms)], axis=1)
            own_ranges, ranges = np.split(ranges, [len(common.forms)], axis=1)
            quantiles = None
            if self.plan.percentile:
                by_site = np.array([fit.quantiles for fit in chooser.fits])
                quantiles = np.vstack([by_site[kept], by_site.mean(axis=0)])
            common = common.of_sites(kept.tolist())
            found.append(
                PooledExposure(chooser.exposure, common, own_centres, own_ranges, quantiles, *own)
            )
        return found

    def _study(self, pooled: _Pooled) -> TwoStageStudy:
        effect = pooled.effect
        (first,) = self._exposures(pooled, [PlainCurves(effect.heterogeneity, effect.tests)])
        coding, _, _ = self.plan.second_stage(self._among(self.jobs.positions))
        return TwoStageStudy(
            sites=list(self.sites),
            exposure=self.plan.exposure,
            common=first.common,
            form_reason=AS_ASKED,
            moderators=coding,
            effect=effect,
            centres=first.centres,
            ranges=first.ranges,
            notes=pooled.notes,
            seed=self.results.fit.posterior.seed,
            cluster=None if self.plan.clusters is None else str(self.plan.clusters.name),
            quantiles=first.quantiles,
        )

    def _joined(
        self, study: TwoStageStudy, pooled: _Pooled, curves: list[PlainCurves]
    ) -> TwoStageStudy:
        own = PlainCurves(study.effect.heterogeneity, study.effect.tests)
        _, *others = self._exposures(pooled, [own, *curves])
        notes = list(dict.fromkeys(study.notes + pooled.notes))
        return replace(study, others=others, joint=pooled.effect, notes=notes)


def _form_scores(fit: AdaptiveFit, overcount: float, price: float = 1.0) -> FormScores:
    """Return a form's scores, given by what factor shared errors overstate its likelihood."""
    evidence = fit.log_evidence / overcount - np.log(price)
    return FormScores(evidence, fit.log_likelihood / overcount - fit.aic_df)


def _require_two_sites(jobs: SiteJobs, succeeded: Sized) -> None:
    if len(succeeded) < 2:
        site, reason = next(iter(jobs.failures.items()))
        raise ValueError(
            f"Pooling needs at least 2 sites, but {len(jobs.failures)} of {len(jobs.positions)} "
            f"failed. At {site!r}: {reason}"
        )
