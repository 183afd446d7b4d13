"""A methods paragraph that is true of one fit."""

from typing import Any

from ..._frame.exposure import Numbers
from ..._solver.covariance import BANDWIDTH
from ..._terms import (
    Ace,
    Autoregressive,
    CrossBasis,
    Cyclic,
    DistributedLag,
    ExposureTerm,
    Factor,
    Linear,
    RandomEffect,
    Smooth,
    Strata,
)
from ..checks import all_checks
from ..fitted import Results

_FAMILIES = {
    "negbin": "negative binomial",
    "poisson": "Poisson",
    "quasipoisson": "quasi-Poisson",
    "gamma": "gamma",
    "gaussian": "Gaussian",
    "binomial": "logistic",
}


def describe(results: Results) -> str:
    """Return a paragraph for a paper's methods, which states what this fit did.

    Returns
    -------
    str
        The rows, the family, each term, how smoothness and intervals were found, and any check
        that failed.
    """
    fit, report = results.fit, results.fit.report
    pairs = list(zip(fit.requests, fit.terms, strict=True))
    link = "" if fit.strata else f" with {_article(fit.family.link_name)} link"
    left_out = _listed([f"{count:,} for {cause}" for cause, count in report.left_out.items()])
    sentences = [
        f"We fitted a {'conditional ' * bool(fit.strata)}{_FAMILIES[fit.family_name]} regression"
        f"{link} to {report.n_samples:,} {'weighted ' * report.weighted}observations"
        + (f", having left out {left_out}." if left_out else ".")
    ]
    lagged = [(request, term) for request, term in pairs if isinstance(term, ExposureTerm)]
    lagged.sort(key=lambda pair: pair[1].exposure.name != results.exposure)
    sentences += [_lag_term(request, term) for request, term in lagged]
    if "Form" in results.facts:
        sentences.append(f"The form for {results.exposure} was {results.facts['Form']}.")
    others = [(request, term) for request, term in pairs if not isinstance(term, ExposureTerm)]
    adjusted = [
        _covariate(*pair) for pair in others if not isinstance(pair[0], Strata | Autoregressive)
    ]
    adjusted += [f"an offset, {fit.offset}"] * (fit.offset is not None)
    if adjusted:
        sentences.append(f"We adjusted for {_listed(adjusted)}.")
    if fit.strata is not None:
        sentences.append(
            f"An intercept for each stratum of {fit.strata.strata.name} was conditioned out."
        )
    if fit.process is not None:
        process, (_, *groups) = fit.process.process, fit.process.inputs
        apart = f" for each {groups[0].name}" if groups else ""
        sentences.append(
            f"Serial correlation was modelled by a latent AR(1) process on the link scale{apart} "
            f"(estimated correlation {process.rho:.2f}, standard deviation {process.sd:.2g})."
        )
    sentences += _inference(results)
    if failed := list(dict.fromkeys(c.name for c in all_checks(report) if not c.passed)):
        sentences.append(f"These model checks failed: {_listed(failed)}.")
    return " ".join([*sentences, "The model was fitted with sklearn-acedlnm."])


def _article(word: str) -> str:
    return f"{'an' if word[0] in 'aeiou' else 'a'} {word}"


def _listed(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def _basis(chosen: Any, size: Any = None) -> str:
    if chosen is not None:
        return f"the unpenalized basis {chosen!r}"
    return "a penalized spline" + (f" with {size} basis functions" if size else "")


def _lag_term(request: Any, term: ExposureTerm) -> str:
    form, (first, last) = term.form, term.form.span
    lags = f"lag {first}" if first == last else f"lags {first} to {last}"
    if term.exposure.integrated:
        lags = "a window given as its integrals"
    if isinstance(request, Ace):
        text = (
            f"an adaptive cumulative exposure term over {lags} (Pan et al., 2025), with penalized "
            f"splines for the lag weights ({len(form.lag_basis)} basis functions"
            f"{', fading to zero' * bool(request.fade)}) and the response ({request.n_basis})"
        )
    elif isinstance(request, CrossBasis):
        text = (
            f"a cross-basis over {lags} (Gasparrini et al., 2010), with "
            f"{_basis(request.basis, request.n_basis[0])} along exposure and "
            f"{_basis(request.lag_basis, form.lag_basis.shape[1])} along lag"
        )
    elif isinstance(request, DistributedLag):
        along = _basis(request.lag_basis, len(form.lag_basis))
        text = f"a linear distributed lag term over {lags}, with {along} along lag"
    else:
        mean = (
            "its value at"
            if first == last
            else "a weighted mean over"
            if request.weights
            else "its mean over"
        )
        text = f"{_basis(request.basis, request.n_basis)}, of {mean} {lags}"
    if term.by is not None:
        shared = " with shared lag weights" * form.shared_blocks()
        text += f", apart for each level of {term.by.name}{shared}"
    if term.modifier is not None:
        text += f", changing linearly with {term.modifier.variable.name}"
    return f"The exposure {term.exposure.name} entered as {text}."


def _covariate(request: Any, term: Any) -> str:
    names = " and ".join(variable.name for variable in term.inputs)
    if isinstance(request, Smooth):
        unpenalized = request.basis is None and not request.penalized
        kind = _basis(request.basis, request.n_basis).replace("a pen", "an unpen", unpenalized)
    elif isinstance(request, Cyclic):
        in_days = isinstance(term.inputs[0], Numbers) and term.inputs[0].is_date
        unit = " days" * (in_days and isinstance(request.period, int | float))
        period = (
            f"one {request.period}"
            if isinstance(request.period, str)
            else f"{request.period}{unit}"
        )
        kind = f"a penalized cyclic spline with a period of {period} and {request.n_basis} knots"
        kind += f", its first {request.harmonics} harmonics unpenalized" * bool(request.harmonics)
    elif isinstance(request, Linear | Factor | RandomEffect):
        kinds = {Linear: "a linear term", Factor: "a factor", RandomEffect: "a random intercept"}
        kind = kinds[type(request)]
    else:
        kind = "a penalized tensor product spline"
    if term.inputs and getattr(term.inputs[0], "is_date", False):
        roles: dict[type, str] = {Smooth: "the trend in ", Cyclic: "the cycle in "}
        names = roles.get(type(request), "") + names
    return f"{names} ({kind}{f', for each {term.by.name}' if term.by else ''})"


def _inference(results: Results) -> list[str]:
    fit, sampling, sentences = results.fit, results.sampling, []
    estimated = list(fit.posterior.estimated)
    if any(estimated):
        some = "Smoothing parameters" + " that were not fixed" * (not all(estimated))
        sentences.append(f"{some} maximized the Laplace approximate marginal likelihood.")
    elif estimated:
        sentences.append("Smoothing parameters were fixed.")
    lag_smoothing = any(block.can_grow for block in fit.report.blocks if _of_lag_term(fit, block))
    uncertain = any(estimated) and (
        sampling.uncertainty is True or (sampling.uncertainty and lag_smoothing)
    )
    text = (
        "Intervals are Wald intervals"
        if not estimated
        else "Intervals come from the approximate posterior"
    )
    text += " and include the uncertainty of smoothness" * bool(uncertain)
    if sampling.robust:
        wide = [term.exposure.names is not None for term in fit.exposure_terms]
        serial = fit.process is not None or not (wide and all(wide))
        weights = f" with Bartlett weights over at most {BANDWIDTH} steps" * serial
        text += (
            f"; each was widened to that of a sandwich estimate{weights}, where that was the wider"
        )
    return [*sentences, text + "."]


def _of_lag_term(fit: Any, block: Any) -> bool:
    return any(block.label in term.spans for term in fit.exposure_terms)
