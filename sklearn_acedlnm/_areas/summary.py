"""The printed account of a study of small areas: that of the common fit, with the areas' own."""

from dataclasses import replace

import numpy as np
from scipy import special

from .._results.reporting import (
    ColumnLabels,
    Headline,
    Naming,
    Summary,
    description,
    headlines,
    prose,
    summary,
)
from .exceedance import area_spread
from .results import AreaResults
from .study import AreaStudy

_CLEAR = 0.95  # the probability at which an area counts as above or below the pooled effect
_MOST_NAMED = 3  # of the highest areas


def summarize(answers: AreaResults, level: float) -> Summary:
    """Return the common fit's summary, led by the pooled ratios and by how the areas differ."""
    study, pooled, common = answers.study, answers.pooled, summary.summary(answers.common, level)
    name = pooled.fit.family.effect_name
    comparisons = list(headlines(pooled, level))
    own = [each for each in comparisons if each.effect.exposure.name == answers.exposure_name]

    facts = {f"Pooled {name}": summary.effect_lines(pooled, comparisons, level)}
    tests = answers.moderator_tests()
    differ = any(p < 1 - _CLEAR for p in [study.effect.heterogeneity.pvalue, *tests["pvalue"]])
    if own:
        facts["Areas' " + name + "s"] = "\n".join(_spread(answers, each, differ) for each in own)
    beyond = ", beyond the moderators" if study.moderators.levels else ""
    facts["Do areas differ"] = _verdict(study) + beyond
    for moderator, test in tests.iterrows():
        facts[f"Moderator {moderator}"] = (
            f"at its mean above; test of no modification: {prose.p_value(test.pvalue)}"
        )
    facts["Areas"] = _areas(study)
    if (field := study.effect.field).matched.pairs.size:
        facts["Smoothness"] = (
            f"{1 - field.own_share:.0%} of the variance between areas is smooth over the map, "
            f"with a reach of about {field.reach:.0f} steps between neighbours"
        )
    facts |= {key: text for key, text in common.facts.items() if key != name.capitalize()}
    return replace(
        common,
        title="Small-area analysis",
        facts=facts,
        warnings=[*study.notes, *common.warnings],
        effects=summary.effect_table(pooled, comparisons),
        by_lag=summary.lag_table(pooled, comparisons, level),
    )


def _spread(answers: AreaResults, headline: Headline, differ: bool) -> str:
    """Say how far one of the pooled ratios ranges over the areas.

    Areas are only singled out if a test says that they ``differ``. Their errors go together, so
    one doubtful slope or trend would else be counted many times.
    """
    values, sites = np.array([headline.value]), answers.study.sites
    differences, errors = (
        part[:, 0]
        for part in area_spread(answers, headline.effect, values, headline.reference, True)
    )
    ratios = answers.pooled.fit.family.effect(headline.bounds[0] + differences)
    label = "" if headline.effect.label is None else f" in {headline.effect.label}"
    text = f"{ratios.min():.3f} to {ratios.max():.3f} at {headline.value:.4g}{label}"
    if not differ:
        return f"{text}; no test below finds that they differ"

    margin = special.ndtri(_CLEAR) * errors
    highest = ", ".join(str(sites[k]) for k in np.argsort(-ratios)[:_MOST_NAMED])
    return (
        f"{text}, highest in {highest}; with {_CLEAR:.0%} probability, "
        f"{(differences > margin).sum():,} are above the pooled one and "
        f"{(differences < -margin).sum():,} below"
    )


def _verdict(study: AreaStudy) -> str:
    pvalue = study.effect.heterogeneity.pvalue
    return "too few times for a test" if np.isnan(pvalue) else prose.p_value(pvalue)


def _areas(study: AreaStudy) -> str:
    matched = study.effect.field.matched
    text = matched.words() if matched.pairs.size else f"{len(study.sites):,} areas, with no map"
    if n_empty := int((study.n_rows == 0).sum()):
        text += f"; {n_empty:,} had no events or no usable rows, and rest on the others"
    return text


def describe(answers: AreaResults, labels: ColumnLabels) -> str:
    """Return the common fit's methods paragraph, followed by that of the areas."""
    study, naming = answers.study, Naming(labels)
    matched, name = study.effect.field.matched, naming.name(answers.exposure_name)
    common = description.describe(answers.common, labels).removesuffix(description.SOFTWARE)

    sentences = [
        f"In the same fit, the effect of {name} in each of {len(study.sites):,} areas departed "
        "from the common one in the strength of the whole and of its parts below and above the "
        "minimum risk, by a shift along the exposure, and by a linear term."
    ]
    if matched.pairs.size:
        sentences.append(
            "The departures were the sum of independent normal effects and of a Gaussian Markov "
            f"random field of the second order (Lindgren et al., 2011) on the map of "
            f"{matched.words()}."
        )
    else:
        sentences.append("The departures were independent normal random effects.")
    if moderators := list(study.moderators.levels):
        sentences.append(
            f"Their means were linear in {prose.listed(map(naming.heading, moderators))}."
        )
    sentences.append(
        "Their variance parameters were estimated by penalized marginal likelihood, and the areas' "
        "intervals include the error of those."
    )
    if study.dispersion > 1:
        sentences.append(
            "To allow for local shocks, each area's information was divided by a factor estimated "
            f"from its variation over time (median {prose.figure(study.dispersion)})."
        )
    sentences.append(
        f"Whether areas differ{' beyond that' if moderators else ''} was assessed by a score "
        "test with random sign changes of blocks of time "
        f"({_verdict(study)})."
    )
    return common + " ".join([*sentences, description.SOFTWARE])
