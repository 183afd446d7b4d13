"""The printed account of a two-stage analysis, and the checks of its sites."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from ..._common.aliases import Label
from ..._results.checks import all_checks
from ..._results.fitted import EffectResults
from ..._results.reporting import (
    ColumnLabels,
    Headline,
    Naming,
    Summary,
    collinearity,
    description,
    headlines,
    prose,
    summary,
)
from ..common_basis import AS_ASKED
from ..first_stage import at_sites, results_of
from ..meta_regression import Heterogeneity
from ..study import TwoStageStudy
from .views import sustained_contrast

# An SD between sites is rounded to this many decimals, so that one that REML has driven to the
# edge is printed as 0.
_SD_DECIMALS = 6


def check_notes(estimators: Mapping[Label, BaseEstimator]) -> list[str]:
    """Return one note for each check that failed at any of these sites' own fits."""
    failed: dict[str, dict[Label, str]] = {}  # by check, each site's advice
    for site, estimator in estimators.items():
        for check in all_checks(results_of(estimator).fit.report):
            if not check.passed:
                failed.setdefault(check.name, {}).setdefault(site, check.advice)
    return [
        f"{name!r} failed at {at_sites(list(advice), len(estimators))}. At the first: "
        f"{next(iter(advice.values()))}"
        for name, advice in failed.items()
    ]


def failure_note(failures: dict[Label, str], n_pooled: int) -> str:
    """Say which sites failed, and why the first did."""
    where = at_sites(list(failures), n_pooled + len(failures))
    return (
        f"The fit failed at {where}, which are left out; see failures_. At the first: "
        f"{next(iter(failures.values()))}"
    )


def summarize_study(
    study: TwoStageStudy,
    pooled: EffectResults,
    n_rows: int,
    n_failed: int,
    notes: list[str],
    level: float,
) -> Summary:
    """Return the summary. ``pooled`` is the view of all pooled effects at the moderators' means."""
    family, name = pooled.fit.family, pooled.fit.exposures[0]
    comparisons = list(headlines(pooled, level))
    own = [each for each in comparisons if each.effect.exposure.name == name]
    between_sds = []
    for each in comparisons:
        contrast = sustained_contrast(pooled, each.effect, each.value, each.reference)
        if each.effect.exposure.name == name:  # its coefficients come first
            between_sds.append(study.effect.between_sd(contrast[: study.effect.to_curve.shape[1]]))
        else:
            assert study.joint is not None
            between_sds.append(study.joint.between_sd(contrast))

    by_name = dict(zip(pooled.fit.exposures, study.exposures, strict=False))
    facts = {f"Pooled {family.effect_name}": summary.effect_lines(pooled, comparisons, level)}
    for column, exposure in by_name.items():
        facts[f"Exposure {column}"] = " + ".join(map(repr, exposure.common.requests))
    if study.form_reason != AS_ASKED:
        facts["Form"] = study.form_reason
    facts["Sites"] = f"{len(study.sites)} pooled, with {n_rows:,} rows; {n_failed or 'none'} failed"
    if study.cluster is not None:
        facts["Clusters"] = _clusters(study, Naming())
    facts["Heterogeneity"] = "\n".join(
        (f"{column}: " if len(by_name) > 1 else "") + _heterogeneity(study, exposure.heterogeneity)
        for column, exposure in by_name.items()
    )
    facts["SD between sites"] = _between_sds(study, between_sds, pooled.link_measure)
    facts |= _modifications(study, pooled, own, level)
    facts["Family"] = f"{family.name} ({family.link_name} link)"
    if study.common.scale.percentile:
        facts["Scale"] = "each site's percentiles, shown in the average site's units"
    else:
        facts["Scale"] = "the exposure's own units"
    facts["First stage"] = _first_stage(study)
    facts["Second stage"] = _second_stage(study)
    facts["Intervals"] = _intervals(study)

    no_table, effects = pd.DataFrame(), summary.effect_table(pooled, comparisons)
    if effects["group"].isna().all():
        del effects["group"]
    notes = [*notes, *collinearity(pooled)]
    by_lag = summary.lag_table(pooled, comparisons, level)
    return Summary("Two-stage analysis", facts, no_table, no_table, notes, effects, by_lag=by_lag)


def describe(
    study: TwoStageStudy, regressor: BaseEstimator, n_failed: int, labels: ColumnLabels = None
) -> str:
    """Return a methods paragraph; ``regressor`` is the fit of the first site."""
    opening = f"We analysed {len(study.sites):,} sites in two stages"
    if n_failed:
        opening += f", after excluding {prose.counted(n_failed, 'site')} whose model failed to fit"
    naming = Naming(labels)
    first, second = _site_sentences(study, regressor, naming), _pooling_sentences(study, naming)
    return " ".join([f"{opening}.", *first, *second, description.SOFTWARE])


def _site_sentences(study: TwoStageStudy, regressor: BaseEstimator, naming: Naming) -> list[str]:
    """Return the sentences on the first stage, with nothing that holds of one site alone."""
    results = regressor._results()
    fit = results.fit
    terms = description.lag_terms_by_interest(
        fit, results.terms_of(study.exposure)[0].exposure.name
    )
    reason = None
    if study.form_reason != AS_ASKED:  # this site may have chosen the other form
        terms[0], reason = (study.common.requests[0], terms[0][1]), study.form_reason
    rows = description.row_words(fit, results.outcome_name, naming)
    rows = "" if rows == fit.family.row_words else f" to {rows}"
    sentences = [
        f"At each site we fitted {description.model_words(fit)}{rows}.",
        *description.exposure_sentences(terms, reason, fit.report.step, naming),
        *description.history_sentences(fit, naming, estimates=False),
        *description.adjustment_sentences(fit, naming, estimates=False),
    ]
    if getattr(regressor, "adjust", None) and not fit.family.follows_people:
        sentences.append(
            f"The terms for time are those at {study.sites[0]}; at each site they were suited to "
            "the length of its series."
        )
    if regressor.covariance == "robust":
        sentences.append("Each site's uncertainty was taken from a sandwich estimator.")
    return sentences


def _pooling_sentences(study: TwoStageStudy, naming: Naming) -> list[str]:
    """Return the sentences on the second stage."""
    effect, name = study.effect, naming.name(study.common.requests[0].column)
    if effect.first_stage is None:
        pooled, method = "the sites' unpenalized likelihoods", _second_stage(study)
    else:
        size = effect.to_curve.shape[1]
        pooled = f"each site's {prose.counted(size, 'coefficient')}"
        kind = "meta-regression" if study.moderators.levels else "meta-analysis"
        method = (
            f"multivariate random-effects {kind} (Gasparrini et al., 2012), fitted by restricted "
            f"maximum likelihood with {_covariance(study)}"
        )
    sentences = [f"In the second stage we pooled {pooled} for {name} by {method}."]
    if others := [naming.name(each.common.requests[0].column) for each in study.others]:
        sentences.append(
            f"We pooled the terms of {prose.listed(others)} with them in one multivariate model, "
            "which gave the covariances between exposures."
        )
    if study.percentile:
        sentences.append("Sites were compared at the same percentiles of their own exposures.")
    if study.cluster is not None:
        sentences.append(f"Sites were nested in {_clusters(study, naming)}.")
    if moderators := list(study.moderators.levels):
        role = "moderators" if len(moderators) > 1 else "a moderator"
        sentences.append(f"We included {prose.listed(map(naming.heading, moderators))} as {role}.")
    test = effect.heterogeneity
    subject = "Residual heterogeneity" if moderators else "Heterogeneity"
    if others:
        subject += f" in the effect of {name}"
    return [
        *sentences,
        "Estimates for single sites are best linear unbiased predictions.",
        f"Intervals {_intervals(study)}.",
        f"{subject} was measured by I² ({test.i2:.0f}%) and Cochran's Q test "
        f"({prose.p_value(test.pvalue)}).",
    ]


def _clusters(study: TwoStageStudy, naming: Naming) -> str:
    codes = study.effect.curve.clusters
    assert codes is not None
    return f"{len(np.unique(codes))} levels of {naming.name(study.cluster)}"


def _modifications(
    study: TwoStageStudy, pooled: EffectResults, comparisons: list[Headline], level: float
) -> dict[str, str]:
    """Return a line for the test of each moderator, of the modifier and of ``by``."""
    tests, modifiers, lines = study.effect.tests, pooled.fit.modifiers, {}
    if tests is None:
        return {}
    owners = np.array([None, *study.moderators.owners])  # no moderator owns the intercept
    for name in study.moderators.levels:
        test = tests.along_moderator(owners == name)
        lines[f"Moderator {name}"] = (
            "at its mean above; test of no modification: "
            f"{prose.p_value(test.pvalue)} on {test.df:g} df"
        )
    for name in tests.changes:
        test = tests.within_sites(name)
        sizes = []
        if name in modifiers:
            sizes = summary.modifier_lines(pooled, comparisons, modifiers[name], level)
        tested = f"test of none: {prose.p_value(test.pvalue)} on {test.df} df"
        lines[f"Change with {name}"] = "\n".join([*sizes, tested])
    return lines


def _heterogeneity(study: TwoStageStudy, test: Heterogeneity) -> str:
    text = f"I² = {test.i2:.1f}%; Q = {test.q:.1f} on {test.df} df, {prose.p_value(test.pvalue)}"
    if study.moderators.levels:
        text += ", beyond the moderators"
    return text


def _between_sds(study: TwoStageStudy, sds: list[float], measure: str) -> str:
    figures = prose.listed(f"{round(sd, _SD_DECIMALS):.2g}" for sd in sds)
    text = f"{figures} in the {measure} above"
    if np.isfinite(study.effect.curve.df):
        text += ". It is uncertain, and the intervals of BLUPs allow for a larger one"
    return text


def _first_stage(study: TwoStageStudy) -> str:
    n_curve, size = study.effect.to_curve.shape
    if study.effect.first_stage is None:
        return f"{size} coefficients, for which each site gave its likelihood without a penalty"
    return f"{size} unpenalized coefficients at each site, {n_curve} for the cumulative curve"


def _second_stage(study: TwoStageStudy) -> str:
    if study.effect.first_stage is None:
        return (
            "a hierarchical model with adaptive smoothness, in which each component of the effect "
            "has its own variance between sites"
        )
    return f"multivariate REML, with {_covariance(study)}"


def _covariance(study: TwoStageStudy) -> str:
    kind = "a structured" if study.effect.structured else "an unstructured"
    return f"{kind} covariance between sites"


def _intervals(study: TwoStageStudy) -> str:
    curve = study.effect.curve
    if np.isfinite(curve.df):
        text = (
            f"allow for the estimated variance between sites, on {curve.df:.3g} degrees of freedom"
        )
    elif curve.between.any():
        text = "take the variance between sites as known"
    else:
        text = "take the variance between sites as known; its estimate was zero"
    if study.effect.curve_excess is not None:
        text += ". They also allow for errors that sites share on the same dates"
    return text
