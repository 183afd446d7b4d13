"""A methods paragraph that is true of one fit, and that an author can paste.

It runs from the data to the terms, the estimation and the checks. The terms' own words are in
`lag_phrases` and `covariate_phrases`.
"""

import re

import numpy as np

from ..._common.docstrings import shared_docs
from ..._solver.covariance import BANDWIDTH
from ..._terms import (
    BasisTerm,
    Covariate,
    CovariateTerm,
    ExposureTerm,
    LagTerm,
    ProcessTerm,
    RandomCurves,
    RandomEffect,
    StrataTerm,
)
from ..checks import all_checks
from ..fitted import Fit, Results, SecondFit
from .covariate_phrases import covariate_sentences, covariate_subject, departure_sentences
from .lag_phrases import lag_sentences
from .naming import ColumnLabels, Naming
from .prose import counted, figure, listed, with_article

SOFTWARE = "The analysis used the Python package sklearn-acedlnm."
# Above this theta, the extra variance mu² / theta is nothing beside any usual count's mu.
POISSON_THETA = 1e6
# A latent process with fewer effective degrees of freedom than this has faded out.
FADED_PROCESS_EDF = 0.5
_MOST_LISTED = 8  # fixed smoothing parameters whose values a sentence can hold
_STEP_ADJECTIVES = {
    "1 hour": "hourly",
    "1 day": "daily",
    "1 week": "weekly",
    "1 month": "monthly",
    "1 year": "yearly",
}
# What it means that a check failed. Each completes "Model checks indicated".
_FINDINGS = {
    "convergence": "a failure to converge",
    "autocorrelation": "residual autocorrelation",
    "overdispersion": "overdispersion",
    "basis size": "too coarse a spline",
    "season": "residual seasonality",
    "influential days": "a strong influence of a few observations",
    "modifier form": "non-linear effect modification",
    "lag form": "a lag structure that differed between levels of exposure",
}
# The parts of a lag term, by the symbol in the names of their penalties.
_PENALIZED_PARTS = {"w": "the lag weights of", "f": "the response to"}


@shared_docs
def describe(results: Results, labels: ColumnLabels = None) -> str:
    """Return a paragraph for a paper's methods, which states what this fit did.

    Parameters
    ----------
    {labels}

    Returns
    -------
    str
        The rows and their weights, the family and its dispersion, each term, any exposures that
        were interpolated, how smoothness and intervals were found, and any check that failed.
    """
    fit, naming = results.fit, Naming(labels)
    sentences = [
        _model(results, naming),
        *_rows(fit, naming),
        *_dispersion(fit),
        *_exposures(results, naming),
        *history_sentences(fit, naming),
        *adjustment_sentences(fit, naming),
        *_smoothing(fit, naming),
        *_intervals(results, naming),
    ]
    failed = dict.fromkeys(check.name for check in all_checks(fit.report) if not check.passed)
    if failed:
        sentences.append(f"Model checks indicated {listed(map(finding, failed))}.")
    return " ".join([*sentences, SOFTWARE])


def finding(check: str) -> str:
    """Return what it means that the check of this name failed."""
    return _FINDINGS.get(check, f"a poor fit of the {check}")


def model_words(fit: Fit) -> str:
    """Return the kind of model, such as "a Poisson regression with a log link"."""
    family = fit.family
    if fit.strata is not None:
        return with_article(family.strata_words.model.format(title=family.title))
    if family.link_name == "logit":  # "logistic" has said so
        return with_article(f"{family.title} regression")
    return with_article(f"{family.title} regression with {with_article(family.link_name)} link")


def row_words(fit: Fit, outcome: str | None, naming: Naming) -> str:
    """Return what the rows are, such as "daily observations of deaths"."""
    family, report = fit.family, fit.report
    words = ["weighted"] if report.weighted else []
    if not family.follows_people and report.step in _STEP_ADJECTIVES:
        words.append(_STEP_ADJECTIVES[report.step])
    words.append(family.row_words)
    if outcome in naming and not family.follows_people:  # a column's own name, such as y, may jar
        words.append(f"of {naming.heading(outcome)}")
    return " ".join(words)


def _model(results: Results, naming: Naming) -> str:
    """Return the sentence on the family and the rows."""
    fit, report = results.fit, results.fit.report
    rows = row_words(fit, results.outcome_name, naming)
    text = f"We fitted {model_words(fit)} to {report.n_samples:,} {rows}"
    if report.left_out:
        causes = [f"{n:,} {_cause(cause, naming)}" for cause, n in left_out(fit).items()]
        text += f", after excluding {listed(causes)}"
    return text + "."


def left_out(fit: Fit) -> dict[str, int]:
    """Return the number of rows left out by cause, with one total for several exposures' histories.

    A row is counted under the first history that it lacks, so a count for each would mislead.
    """
    counts = fit.report.left_out
    others = {cause: n for cause, n in counts.items() if not cause.startswith("incomplete history")}
    if len(counts) - len(others) < 2:
        return counts
    return {"an incomplete exposure history": sum(counts.values()) - sum(others.values())} | others


def _cause(cause: str, naming: Naming) -> str:
    """Return a key of `left_out` as what follows the count of those rows."""
    if found := re.fullmatch("incomplete history of (.*)", cause):
        return f"with an incomplete history of {naming.name(found[1])}"
    if found := re.fullmatch("missing (.*)", cause):
        if found[1] in ("outcome", "offset"):
            return f"with a {cause}"
        return f"with a missing value of {naming.name(found[1])}"
    return cause.removeprefix("lying ") if cause.startswith("lying ") else f"with {cause}"


def _rows(fit: Fit, naming: Naming) -> list[str]:
    """Return the sentences on the series that the rows form, and on what their weights mean."""
    report, sentences = fit.report, []
    if report.n_people is not None:
        sentences.append(
            f"The cohort had {report.n_people:,} people and {report.n_events:,} events."
        )
    elif report.n_events is not None:
        sentences.append(f"There were {report.n_events:,} events.")
    elif report.series:
        sentences.append(f"There was one series for each {naming.names(report.series)}.")
    if fit.strata is not None and not fit.family.follows_people:
        sentences.append(
            f"The observations lay in {np.isfinite(fit.strata.intercepts).sum():,} strata."
        )
    if report.weighted:
        copies = "identical observations"
        if fit.family.link_name == "logit":
            is_matched = fit.strata is not None and not fit.strata.profiled
            copies = "identical matched sets" if is_matched else "trials"
        sentences.append(f"Each weight counted as that many {copies}.")
    return sentences


def _dispersion(fit: Fit) -> list[str]:
    """Return the sentence on theta or the scale, if the family has either."""
    report = fit.report
    if fit.family.extra == "scale":
        name = "residual variance" if fit.family.link_name == "identity" else "dispersion parameter"
        value = f"{report.scale:.2f}" if 1 <= round(report.scale, 2) < 10 else figure(report.scale)
        return [f"The {name} was estimated as {value}."]
    if report.theta is None:
        return []
    if report.theta > POISSON_THETA and not report.theta_is_fixed:
        return ["The dispersion was estimated as no more than that of a Poisson distribution."]
    how = {True: "fixed at ", False: "estimated as ", None: ""}[report.theta_is_fixed]
    return [f"The dispersion parameter θ (variance μ + μ²/θ) was {how}{figure(report.theta)}."]


def _exposures(results: Results, naming: Naming) -> list[str]:
    """Return the sentences on each lag term, those of the exposure of interest first."""
    terms = lag_terms_by_interest(results.fit, results.exposure)
    return exposure_sentences(terms, results.facts.get("Form"), results.fit.report.step, naming)


def lag_terms_by_interest(fit: Fit, exposure: str | None) -> list[tuple[LagTerm, ExposureTerm]]:
    """Return each lag term as asked for and as fitted, and first those of this exposure."""
    pairs = [
        (request, term)
        for request, term in zip(fit.requests, fit.terms, strict=True)
        if isinstance(request, LagTerm) and isinstance(term, ExposureTerm)
    ]
    return sorted(pairs, key=lambda pair: pair[1].exposure.name != exposure)


def exposure_sentences(
    terms: list[tuple[LagTerm, ExposureTerm]], reason: str | None, step: str | None, naming: Naming
) -> list[str]:
    """Return the sentences on lag terms, with the ``reason`` if the first one's form was chosen."""
    sentences = []
    for k, (request, term) in enumerate(terms):
        sentences += lag_sentences(request, term, naming, step, leading=k == 0)
        if k == 0 and reason is not None:
            sentences.append(_form(reason))
    return sentences


def _form(reason: str) -> str:
    """Return why a bare column has its form, from a ``form_reason_``, which old fits saved too."""
    is_ace = reason.startswith("Ace")
    other = "a distributed lag non-linear" if is_ace else "an adaptive cumulative exposure"
    if " reject " in reason:
        why = "the data rejected a single set of lag weights for all levels of exposure"
    elif "could not be fitted" in reason or " failed " in reason:
        why = "the latter could not be fitted"
    else:
        why = "it had the higher posterior probability"
    return f"This form was preferred to {other} model because {why}."


def history_sentences(fit: Fit, naming: Naming, estimates: bool = True) -> list[str]:
    """Return the sentences on how the rows' exposure histories were made from each series.

    Without ``estimates`` they hold only settings, which are true of every site in a study.
    """
    exposures = {e.name: e for term in fit.exposure_terms for e in term.exposures if not e.names}
    sentences, causal = [], []
    for column, exposure in exposures.items():
        name = naming.name(column)
        if exposure.columns.per_step > 1:
            values = counted(exposure.columns.per_step, "value")
            sentences.append(f"The record of {name} was finer, with {values} in each lag.")
        if exposure.absent is not None:
            value = naming.amount(column, figure(exposure.absent))
            sentences.append(f"Where nothing was recorded, {name} was {value}.")
        if exposure.n_bridged and estimates:
            sentences.append(
                f"We filled in {counted(exposure.n_bridged, 'missing value')} of {name} by spline "
                "interpolation, and treated the result as observed."
            )
        if exposure.calibration_error is not None:
            text = f"We estimated {name} from monitors' readings by regression calibration"
            if exposure.calibration_error:
                text += ", and allowed for the uncertainty of that calibration in the intervals"
            sentences.append(f"{text}.")
        if exposure.columns.causal:
            causal.append(name)
    if causal:
        sentences.append(f"No history of {listed(causal)} drew on later values.")
    return sentences


def adjustment_sentences(fit: Fit, naming: Naming, estimates: bool = True) -> list[str]:
    """Return a sentence that lists the covariates, then those on the other terms and the offset.

    Without ``estimates`` they hold only settings, which are true of every site in a study.
    """
    covariates, departures, sentences = [], [], []
    for request, term in zip(fit.requests, fit.terms, strict=True):
        if isinstance(request, Covariate) and isinstance(term, CovariateTerm):
            covariates.append((request, term))
        elif isinstance(request, RandomEffect) and isinstance(term, RandomCurves):
            departures.append((request, term))
        elif isinstance(term, StrataTerm):
            columns = naming.names(term.strata.columns)
            sentences.append(fit.family.strata_words.sentence.format(columns=columns))
        elif isinstance(term, ProcessTerm) and not estimates:
            sentences.append("Serial correlation was modelled by a latent autoregressive process.")
        elif isinstance(term, ProcessTerm) and term.process.edf < FADED_PROCESS_EDF:
            sentences.append(
                "A latent AR(1) process allowed for serial correlation; none was found."
            )
        elif not isinstance(term, ExposureTerm):
            sentences.append(request._describe(term, naming.name))
    if fit.offset is not None:
        sentences.append(f"We included {naming.name(fit.offset)} as an offset.")
    return [
        *covariate_sentences(covariates, naming),
        *departure_sentences(departures, naming),
        *sentences,
    ]


def _smoothing(fit: Fit, naming: Naming) -> list[str]:
    """Return the sentence on how the smoothing parameters were chosen, if there are any."""
    # A random effect's own phrase says if its standard deviation was fixed.
    settled = tuple(
        term.name
        for request, term in zip(fit.requests, fit.terms, strict=True)
        if isinstance(request, RandomEffect) and request.sd is not None
    )
    fixed = {k: v for k, v in fit.report.fixed_smoothing.items() if not k.startswith(settled)}
    n_settled = len(fit.report.fixed_smoothing) - len(fixed)
    n_estimated = np.count_nonzero(fit.posterior.estimated)
    n_fixed = len(fit.posterior.estimated) - n_estimated - n_settled  # old fits do not list them
    sentences = []
    if 0 < len(fixed) <= _MOST_LISTED:
        values = [f"{figure(v)} for {_penalized(fit, name, naming)}" for name, v in fixed.items()]
        sentences.append(f"Smoothing parameters were fixed at {listed(dict.fromkeys(values))}.")
    elif n_fixed:
        sentences.append(f"{'Some' if n_estimated else 'All'} smoothing parameters were fixed.")
    if n_estimated:
        which = "The others" if n_fixed else "Smoothing parameters"
        version = ", exactly as Pan et al. (2025) define it" if fit.report.paper else ""
        sentences.append(
            f"{which} were chosen by maximizing the Laplace approximate marginal likelihood"
            f"{version}."
        )
    return sentences


def _penalized(fit: Fit, penalty: str, naming: Naming) -> str:
    """Return what the penalty of this name smooths, such as "the lag weights of ozone"."""
    for request, term in zip(fit.requests, fit.terms, strict=True):
        if not (isinstance(term, BasisTerm) and penalty.startswith(tuple(term.spans))):
            continue
        if isinstance(term, ExposureTerm):
            part = _PENALIZED_PARTS.get(penalty.partition("(")[0], "the effect of")
            return f"{part} {listed(naming.name(each.name) for each in term.exposures)}"
        if isinstance(request, Covariate) and isinstance(term, CovariateTerm):
            return covariate_subject(request, term, naming)
    return "another term"


def _intervals(results: Results, naming: Naming) -> list[str]:
    """Return the sentences on how the intervals were found."""
    fit = results.fit
    if not len(fit.posterior.estimated):
        text = "We report Wald confidence intervals"
    else:
        text = "Intervals were derived from the approximate posterior distribution"
    if _counts_smoothing_uncertainty(results):
        text += " and include the uncertainty of the smoothing parameters"
    sentences = [text + "."]
    if isinstance(fit.other_form, SecondFit) and fit.other_form.probability:
        share = fit.other_form.probability
        weight = "under 1%" if share < 0.01 else f"{share:.0%}"
        sentences.append(
            "They average over an adaptive cumulative exposure model and a distributed lag "
            f"non-linear model, with a weight of {weight} for the form that did not give the "
            "estimates."
        )
    if results.sampling.robust:
        text = "Each was widened, where necessary, to that of a sandwich estimator"
        if fit.family.follows_people:
            text += f" clustered by {naming.names(fit.report.series or ['observation'])}"
        elif _rows_form_series(fit):
            count, _, unit = (fit.report.step or "").partition(" ")
            steps = f"{unit}s" if count == "1" and unit else "time steps"
            text += f" with Bartlett weights over at most {BANDWIDTH} {steps}"
        sentences.append(text + ".")
        shared = getattr(fit.laplace.sandwich, "shared_weight", 0.0)  # old fits have none
        if shared and fit.report.series:
            sentences.append(
                "To allow for shocks common to all series, that estimator gave a weight of "
                f"{shared:.2f} to their summed scores (Driscoll and Kraay, 1998)."
            )
    return sentences


def _counts_smoothing_uncertainty(results: Results) -> bool:
    fit, setting = results.fit, results.sampling.uncertainty
    if not setting or not any(fit.posterior.estimated):
        return False
    if setting is True:
        return True
    # "auto" counts only the smoothing parameters of lag terms.
    lag_labels = {label for term in fit.exposure_terms for label in term.spans}
    return any(block.can_grow for block in fit.report.blocks if block.label in lag_labels)


def _rows_form_series(fit: Fit) -> bool:
    """Say whether the rows have an order in time. Those of a wide table, a column a lag, do not."""
    if fit.process is not None or not fit.exposure_terms:
        return True
    return any(term.exposure.names is None for term in fit.exposure_terms)
