"""A methods paragraph that is true of one fit.

Each family and each term brings its own words. This file only puts them in order.
"""

import numpy as np

from ..._solver.covariance import BANDWIDTH
from ..._terms import ExposureTerm, StrataTerm
from ..checks import all_checks
from ..fitted import Fit, Results, SecondFit

_MOST_LISTED = 8  # fixed smoothing parameters whose values a sentence can hold


def describe(results: Results) -> str:
    """Return a paragraph for a paper's methods, which states what this fit did.

    Returns
    -------
    str
        The rows and their weights, the family and its dispersion, each term, any exposures that
        were interpolated, how smoothness and intervals were found, and any check that failed.
    """
    fit = results.fit
    sentences = [
        _model(fit),
        *_rows(fit),
        *_dispersion(fit),
        *_exposures(results),
        *_histories(fit),
        *other_terms(fit),
        *_smoothing(fit),
        _intervals(results),
    ]
    failed = [check.name for check in all_checks(fit.report) if not check.passed]
    if failed:
        sentences.append(f"These model checks failed: {_listed(list(dict.fromkeys(failed)))}.")
    sentences.append("The model was fitted with sklearn-acedlnm.")
    return " ".join(sentences)


def model_words(fit: Fit) -> str:
    """Return the kind of model, such as "a Poisson regression with a log link"."""
    family = fit.family
    if fit.strata is not None:
        return _with_article(family.strata_words.model.format(title=family.title))
    return _with_article(f"{family.title} regression with {_with_article(family.link_name)} link")


def _model(fit: Fit) -> str:
    """Return the sentence on the family and the rows."""
    family, report = fit.family, fit.report
    observations = f"weighted {family.row_words}" if report.weighted else family.row_words
    text = f"We fitted {model_words(fit)} to {report.n_samples:,} {observations}"
    if report.left_out:
        causes = [f"{count:,} for {cause}" for cause, count in report.left_out.items()]
        text += f", having left out {_listed(causes)}"
    return text + "."


def _rows(fit: Fit) -> list[str]:
    """Return the sentences on the series that the rows form, and on what their weights mean."""
    report, sentences = fit.report, []
    if report.n_people is not None:
        sentences.append(
            f"The cohort had {report.n_people:,} people and {report.n_events:,} events."
        )
    elif report.n_events is not None:
        sentences.append(f"There were {report.n_events:,} events.")
    elif report.series:
        sentences.append(f"The rows formed one series for each {_listed(report.series)}.")
    if fit.strata is not None and not fit.family.follows_people:
        sentences.append(f"The rows lay in {np.isfinite(fit.strata.intercepts).sum():,} strata.")
    if report.weighted and fit.family.link_name == "logit":
        sentences.append("Each weight counted as that many trials.")
    elif report.weighted:
        sentences.append("Each weight counted as that many identical observations.")
    return sentences


def _dispersion(fit: Fit) -> list[str]:
    """Return the sentence on theta or the scale, if the family has either."""
    report = fit.report
    if fit.family.extra == "scale":
        return [f"The scale was estimated as {report.scale:.4g}."]
    if report.theta is None:
        return []
    how = {True: "was fixed at", False: "was estimated as", None: "was"}[report.theta_is_fixed]
    return [f"The dispersion theta, in the variance mu + mu² / theta, {how} {report.theta:.4g}."]


def _histories(fit: Fit) -> list[str]:
    """Return the sentences on how the rows' exposure histories were made from each series."""
    exposures = {t.exposure.name: t.exposure for t in fit.exposure_terms if not t.exposure.names}
    sentences, step = [], fit.report.step
    if exposures and step is not None:
        unit = "" if " " in step else " on the scale of the time"  # a plain number has no unit
        sentences.append(f"One lag was {step}{unit}.")
    for name, exposure in exposures.items():
        if exposure.columns.per_step > 1:
            sentences.append(
                f"The exposure {name} came from a finer record, with {exposure.columns.per_step} "
                "values in each lag."
            )
        if exposure.absent is not None:
            sentences.append(f"At steps that its record lacks, {name} was {exposure.absent:g}.")
        if exposure.n_bridged:
            values = "value" if exposure.n_bridged == 1 else "values"
            sentences.append(
                f"We bridged {exposure.n_bridged:,} missing {values} of {name} by spline "
                "interpolation, and took the result as observed."
            )
    if causal := [name for name, exposure in exposures.items() if exposure.columns.causal]:
        sentences.append(f"No history of {_listed(causal)} used a value from after its own row.")
    return sentences


def _exposures(results: Results) -> list[str]:
    """Return a sentence for each lag term, those of the exposure of interest first."""
    of_interest, others = [], []
    for request, term in zip(results.fit.requests, results.fit.terms, strict=True):
        if not isinstance(term, ExposureTerm):
            continue
        if term.exposure.name == results.exposure:
            of_interest.append(request._describe(term))
        else:
            others.append(request._describe(term))
    sentences = of_interest + others
    if "Form" in results.facts:
        sentences.append(f"The form for {results.exposure} was {results.facts['Form']}.")
    return sentences


def other_terms(fit: Fit) -> list[str]:
    """Return a sentence that lists the adjustments, then those that terms have of their own."""
    adjustments, sentences = [], []
    for request, term in zip(fit.requests, fit.terms, strict=True):
        if isinstance(term, ExposureTerm):
            continue
        if isinstance(term, StrataTerm):
            sentences.append(fit.family.strata_words.sentence.format(columns=term.strata.name))
        elif request._has_own_sentence:
            sentences.append(request._describe(term))
        else:
            adjustments.append(request._describe(term))
    if fit.offset is not None:
        adjustments.append(f"an offset, {fit.offset}")
    if adjustments:
        sentences.insert(0, f"We adjusted for {_listed(adjustments)}.")
    return sentences


def _smoothing(fit: Fit) -> list[str]:
    """Return the sentence on how the smoothing parameters were chosen, if there are any."""
    estimated = list(fit.posterior.estimated)
    if not estimated:
        return []
    sentences, fixed = [], fit.report.fixed_smoothing
    if 0 < len(fixed) <= _MOST_LISTED:
        values = [f"{value:.4g} for {name}" for name, value in fixed.items()]
        sentences.append(f"Smoothing parameters were fixed at {_listed(values)}.")
    elif not any(estimated):
        sentences.append("Smoothing parameters were fixed.")
    if any(estimated):
        which = (
            "Smoothing parameters" if all(estimated) else "Smoothing parameters that were not fixed"
        )
        version = ", exactly as Pan et al. (2025) define it" if fit.report.paper else ""
        sentences.append(f"{which} maximized the Laplace approximate marginal likelihood{version}.")
    return sentences


def _intervals(results: Results) -> str:
    """Return the sentence on how the intervals were found."""
    fit = results.fit
    if len(fit.posterior.estimated):
        text = "Intervals come from the approximate posterior"
    else:
        text = "Intervals are Wald intervals"
    if _counts_smoothing_uncertainty(results):
        text += " and include the uncertainty of smoothness"
    if isinstance(fit.other_form, SecondFit) and fit.other_form.probability:
        text += (
            "; they average over an adaptive cumulative exposure and a cross-basis, with a weight "
            f"of {fit.other_form.probability:.2g} for the form that was not used for the estimates"
        )
    if results.sampling.robust:
        text += "; each was widened to that of a sandwich estimate"
        if fit.family.follows_people:
            text += f" clustered by {_listed(fit.report.series or ['row'])}"
        elif _rows_form_series(fit):
            text += f" with Bartlett weights over at most {BANDWIDTH} steps"
        text += ", where that was the wider"
        if shared := getattr(fit.posterior.sandwich, "shared_weight", 0.0):  # old fits have none
            text += (
                ". To allow for shocks that the groups share, the sandwich gave a weight of "
                f"{shared:.2f} to the scores summed over all groups (Driscoll and Kraay 1998)"
            )
    return text + "."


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


def _with_article(words: str) -> str:
    return f"an {words}" if words[0].lower() in "aeiou" else f"a {words}"


def _listed(items: list[str]) -> str:
    """Return one or more items as "a, b and c"."""
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last
