"""The printed account of a two-stage analysis, and the checks of its sites."""

from dataclasses import astuple

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from ..._arguments import LIMIT_COLUMNS
from ..._frame.table import as_list, listing
from ..._results.effects import WaldTestResult
from ..._results.fitted import Results
from ..._results.reporting import Summary, description, headlines
from ..._terms import LagTerm
from ..._typing import Column, Label
from ..common_basis import AS_ASKED
from ..first_stage import at_sites
from ..second_stage import CurveTests
from ..study import TwoStageStudy
from .views import sustained_contrast

# An SD between sites is rounded to this many decimals, so that one that REML has driven to the
# edge is printed as 0.
_SD_DECIMALS = 6


def failed_checks(checks: pd.DataFrame) -> list[str]:
    """Return one note for each check that failed anywhere."""
    n_sites, notes = checks.iloc[:, 0].nunique(), []
    for check, rows in checks[~checks["passed"]].groupby("check", sort=False):
        where = at_sites(rows.iloc[:, 0].unique().tolist(), n_sites)
        notes.append(f"{check!r} failed at {where}. At the first: {rows['advice'].iloc[0]}")
    return notes


def failure_note(failures: dict[Label, str], n_pooled: int) -> str:
    """Say which sites failed, and why the first did."""
    where = at_sites(list(failures), n_pooled + len(failures))
    return (
        f"The fit failed at {where}, which are left out; see failures_. At the first: "
        f"{next(iter(failures.values()))}"
    )


def moderator_tests(study: TwoStageStudy) -> pd.DataFrame:
    """Return Wald's test of all the columns of each moderator."""
    owners = np.array([None, *study.moderators.owners])  # no moderator owns the intercept
    names = list(study.moderators.levels)
    rows = [astuple(_tests(study).along_moderator(owners == name)) for name in names]
    return pd.DataFrame(rows, pd.Index(names, name="moderator"), ["statistic", "df", "pvalue"])


def modification_test(study: TwoStageStudy, across: Column | None) -> WaldTestResult:
    """Test the pooled curve's change along the modifier, or between the levels of ``by``."""
    layout, names = study.common.layout, []
    if layout.modifier is not None:
        names.append(layout.modifier.variable.name)
    if layout.by is not None and layout.n_levels > 1:
        names.append(layout.by.name)
    if not names:
        raise ValueError(
            "This exposure has no modifier and no groups. Fit its lag term with modifier= or by=. "
            "For what differs between sites, see moderator_tests_."
        )
    name = names[0] if across is None else ", ".join(map(str, as_list(across)))
    if name not in names:
        raise ValueError(
            f"across must be the term's modifier or by: {listing(names)}; got {across!r}."
        )
    return _tests(study).within_sites(name)


def _tests(study: TwoStageStudy) -> CurveTests:
    if study.effect.tests is None:
        raise ValueError(
            "The sites' exposures overlap too little to test their unpenalized curves. Use "
            'scale="percentile", or fewer moderators.'
        )
    return study.effect.tests


def summarize_study(
    study: TwoStageStudy,
    pooled: Results,
    n_rows: int,
    n_failed: int,
    notes: list[str],
    level: float,
) -> Summary:
    """Return the summary. ``pooled`` is the view of the pooled effect at the moderators' means."""
    family, name = pooled.fit.family, pooled.fit.exposures[0]
    digits = "{:.4g}" if family.link_name == "identity" else "{:.3f}"
    lines, rows, between_sds = [], [], []
    for headline in headlines(pooled, level):
        limits = family.effect(headline.bounds)
        estimate, lower, upper = map(digits.format, limits)
        group = headline.effect.label
        subject = name if group is None else f"{name} in {group}"
        lines.append(
            f"{estimate} ({100 * level:g}% CI {lower} to {upper}) for {subject} at "
            f"{_named_value(headline.value, headline.value_name)} against "
            f"{_named_value(headline.reference, headline.reference_name)}"
        )
        rows.append((name, group, headline.value, headline.reference, *limits))
        contrast = sustained_contrast(pooled, headline.effect, headline.value, headline.reference)
        between_sds.append(study.effect.between_sd(contrast))

    facts = {
        f"Pooled {family.effect_name}": "\n".join(lines),
        f"Exposure {name}": _pooled_terms(study),
    }
    if study.form_reason != AS_ASKED:
        facts["Form"] = study.form_reason
    facts["Sites"] = f"{len(study.sites)} pooled, with {n_rows:,} rows; {n_failed or 'none'} failed"
    if study.cluster is not None:
        facts["Clusters"] = _clusters(study)
    facts["Heterogeneity"] = _heterogeneity(study)
    facts["SD between sites"] = _between_sds(study, between_sds, pooled.link_measure)
    facts |= _modifications(study)
    facts["Family"] = f"{family.name} ({family.link_name} link)"
    if study.common.scale.percentile:
        facts["Scale"] = "each site's percentiles, shown in the average site's units"
    else:
        facts["Scale"] = "the exposure's own units"
    facts["First stage"] = _first_stage(study)
    facts["Second stage"] = _second_stage(study)
    facts["Intervals"] = _intervals(study)

    columns = pd.Index(
        ["exposure", "group", "value", "reference", *LIMIT_COLUMNS], name=family.effect_name
    )
    no_table, effects = pd.DataFrame(), pd.DataFrame(rows, columns=columns)
    if study.common.layout.by is None:
        del effects["group"]
    return Summary("Two-stage analysis", facts, no_table, no_table, notes, effects)


def describe(study: TwoStageStudy, regressor: BaseEstimator, n_failed: int) -> str:
    """Return a methods paragraph; ``regressor`` is the fit of the first site."""
    opening = f"We analysed {len(study.sites)} sites in two stages"
    if n_failed:
        opening += f", leaving out {n_failed} more whose fit failed"
    first = regressor._results().fit
    covariance = "robust" if regressor.covariance == "robust" else "model-based"
    sentences = [
        opening,
        f"At each site we fitted {description.model_words(first)}, and took its {covariance} "
        "covariance",
        f"The terms were as follows at {study.sites[0]}, for example",
        *(
            request._describe(term)
            for request, term in zip(first.requests, first.terms, strict=True)
            if isinstance(request, LagTerm)
        ),
        *description.other_terms(first),
    ]
    if study.form_reason != AS_ASKED:
        sentences.append(f"The form that was pooled over all sites was {study.form_reason}")

    scale = "their own percentiles" if study.common.scale.percentile else "the exposure's own units"
    pooling = f"We pooled the sites by {_second_stage(study)}"
    if study.cluster is not None:
        pooling += f". Sites were nested in {_clusters(study)}"
    if study.moderators.levels:
        pooling += f". We took {', '.join(study.moderators.levels)} as moderators"
    test = study.effect.heterogeneity
    sentences += [
        f"For pooling, the effect of {study.common.requests[0].column} had {_first_stage(study)}",
        f"Sites were lined up by {scale}",
        pooling,
        "The effects of single sites are best linear unbiased predictions",
        f"Intervals {_intervals(study)}",
        f"I² was {test.i2:.1f}% (Cochran's Q, p = {test.pvalue:.2g})",
    ]
    return " ".join(f"{sentence.removesuffix('.')}." for sentence in sentences)


def _named_value(value: float, name: str) -> str:
    return f"{value:.4g} ({name})" if name else f"{value:.4g}"


def _pooled_terms(study: TwoStageStudy) -> str:
    return " + ".join(map(repr, study.common.requests))


def _clusters(study: TwoStageStudy) -> str:
    codes = study.effect.curve.clusters
    assert codes is not None
    return f"{len(np.unique(codes))} levels of {study.cluster}"


def _modifications(study: TwoStageStudy) -> dict[str, str]:
    """Return a line for the test of each moderator, of the modifier and of ``by``."""
    tests, modifier, lines = study.effect.tests, study.common.layout.modifier, {}
    if tests is None:
        return {}
    for name, row in moderator_tests(study).iterrows():
        lines[f"Moderator {name}"] = (
            f"at its mean above; test of no modification: p = {row.pvalue:.2g} on {row.df:g} df"
        )
    for name in tests.changes:
        test = tests.within_sites(name)
        shown = "at its mean above; " if modifier and name == modifier.variable.name else ""
        lines[f"Change with {name}"] = f"{shown}test of none: p = {test.pvalue:.2g} on {test.df} df"
    return lines


def _heterogeneity(study: TwoStageStudy) -> str:
    test = study.effect.heterogeneity
    text = f"I² = {test.i2:.1f}%; Q = {test.q:.1f} on {test.df} df, p = {test.pvalue:.2g}"
    if study.moderators.levels:
        text += ", beyond the moderators"
    return text


def _between_sds(study: TwoStageStudy, sds: list[float], measure: str) -> str:
    figures = " and ".join(f"{round(sd, _SD_DECIMALS):.2g}" for sd in sds)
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
    kind = "a penalized curve and a structured" if study.effect.structured else "an unstructured"
    return f"multivariate REML, with {kind} covariance between sites"


def _intervals(study: TwoStageStudy) -> str:
    curve = study.effect.curve
    if np.isfinite(curve.df):
        text = f"allow for the estimated variance between sites, on {curve.df:g} df"
    elif curve.between.any():
        text = "take the variance between sites as known"
    else:
        text = "take the variance between sites as known, and it is estimated to be zero"
    if study.effect.curve_excess is not None:
        text += ". They also allow for errors that sites share on the same dates"
    return text
