"""A methods paragraph that is true of one fit.

Each family and each term brings its own words. This file only puts them in order.
"""

from ..._solver.covariance import BANDWIDTH
from ..._terms import ExposureTerm
from ..checks import all_checks
from ..fitted import Fit, Results, SecondFit


def describe(results: Results) -> str:
    """Return a paragraph for a paper's methods, which states what this fit did.

    Returns
    -------
    str
        The rows, the family, each term, how smoothness and intervals were found, and any check
        that failed.
    """
    fit = results.fit
    sentences = [
        _model(fit),
        *_exposures(results),
        *_other_terms(fit),
        *_smoothing(fit),
        _intervals(results),
    ]
    failed = [check.name for check in all_checks(fit.report) if not check.passed]
    if failed:
        sentences.append(f"These model checks failed: {_listed(list(dict.fromkeys(failed)))}.")
    sentences.append("The model was fitted with sklearn-acedlnm.")
    return " ".join(sentences)


def _model(fit: Fit) -> str:
    """Return the sentence on the family and the rows."""
    family, report = fit.family, fit.report
    if any(request._conditions for request in fit.requests):
        model = f"conditional {family.title} regression"
    else:
        model = f"{family.title} regression with {_with_article(family.link_name)} link"
    observations = "weighted observations" if report.weighted else "observations"
    text = f"We fitted {_with_article(model)} to {report.n_samples:,} {observations}"
    if report.left_out:
        causes = [f"{count:,} for {cause}" for cause, count in report.left_out.items()]
        text += f", having left out {_listed(causes)}"
    return text + "."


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


def _other_terms(fit: Fit) -> list[str]:
    """Return a sentence that lists the adjustments, then those that terms have of their own."""
    adjustments, sentences = [], []
    for request, term in zip(fit.requests, fit.terms, strict=True):
        if isinstance(term, ExposureTerm):
            continue
        if request._has_own_sentence:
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
    if not any(estimated):
        return ["Smoothing parameters were fixed."]
    which = "Smoothing parameters" if all(estimated) else "Smoothing parameters that were not fixed"
    return [f"{which} maximized the Laplace approximate marginal likelihood."]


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
        if _rows_form_series(fit):
            text += f" with Bartlett weights over at most {BANDWIDTH} steps"
        text += ", where that was the wider"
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
