"""The printed account of a fit."""

import html
import textwrap
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..._arguments import LIMIT_COLUMNS, check_level
from ..._docstrings import shared_docs
from ..._frame.exposure import Numbers
from ..._state import public
from ..._terms import CovariateTerm, LevelBasis, LinearBasis, Linearization
from ..checks import all_checks
from ..effects import wald
from ..fitted import Results
from ..uncertainty import Quantity
from .cautions import MOST_LEVELS, cautions
from .headline import Headline, headlines

_WIDTH = 96
_BATCH_LEVELS = 500


@public
@dataclass(repr=False, eq=False)
class Summary:
    """What ``summary()`` returns. It prints as text and renders in notebooks.

    Attributes
    ----------
    title : str
        The kind of model.
    facts : dict
        The rate ratios, the form, the rows used and left out, the checks, the family, theta or
        scale, AIC and convergence, as text.
    terms : DataFrame
        Each term's effective degrees of freedom, and the most that it could have.
    coefficients : DataFrame
        The intercept, slopes and factor levels on the link scale, with their intervals.
    warnings : list of str
        The failed checks, and what else to know before reporting the fit.
    effects : DataFrame
        The rate ratios that lead ``facts``, as numbers.
    ratios : DataFrame
        The slopes of `Linear` terms as ratios for one unit, where the family has ratios.
    """

    title: str
    facts: dict[str, str]
    terms: pd.DataFrame
    coefficients: pd.DataFrame
    warnings: list[str]
    effects: pd.DataFrame = field(default_factory=pd.DataFrame)
    ratios: pd.DataFrame = field(default_factory=pd.DataFrame)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"effects": pd.DataFrame(), "ratios": pd.DataFrame()} | state)

    def _parts(self) -> tuple[dict[str, str], dict[str, str], list[tuple[pd.DataFrame, str]]]:
        """Return the facts that lead, the other facts, and each table with its format."""
        names = list(self.facts)
        cut = names.index("Family") if "Family" in names else len(names)
        lead, rest = (
            {name: self.facts[name] for name in part} for part in (names[:cut], names[cut:])
        )
        tables = [(self.terms, "{:.2f}"), (self.coefficients, "{:.4g}"), (self.ratios, "{:.4f}")]
        return lead, rest, [(table, form) for table, form in tables if len(table)]

    def __repr__(self) -> str:
        (lead, rest, tables), width = self._parts(), min(max(map(len, self.facts)), 24) + 2

        def lines(facts: dict[str, str]) -> list[str]:
            return [
                textwrap.fill(line, _WIDTH, initial_indent=f"{name * (k == 0):<{width - 2}}  ",
                              subsequent_indent=" " * width)
                for name, value in facts.items()
                for k, line in enumerate(value.splitlines())
            ]  # fmt: skip

        notes = [
            textwrap.fill(note, _WIDTH, initial_indent="- ", subsequent_indent="  ")
            for note in self.warnings
        ]
        parts = [[self.title, "=" * len(self.title), *lines(lead)], notes and ["Warnings", *notes]]
        parts.append(lines(rest))
        parts += [[t.to_string(float_format=form.format, max_rows=40)] for t, form in tables]
        return "\n\n".join("\n".join(part) for part in parts if part)

    def _repr_html_(self) -> str:
        def table(facts: dict[str, str]) -> str:
            rows = "".join(
                f'<tr><th style="text-align:left">{html.escape(name)}</th>'
                f'<td style="text-align:left;white-space:pre-line">{html.escape(value)}</td></tr>'
                for name, value in facts.items()
            )
            return f"<table>{rows}</table>"

        lead, rest, tables = self._parts()
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self.warnings)
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><h4>{html.escape(self.title)}</h4>'
            + table(lead)
            + (f"<h5>Warnings</h5><ul>{notes}</ul>" if notes else "")
            + table(rest)
            + "".join(t.to_html(float_format=form.format, max_rows=40) for t, form in tables)
            + "</div>"
        )


@shared_docs
def summary(results: Results, level: float = 0.95) -> Summary:
    """Return an account of the fit: first what a paper reports, then what to check.

    It compares the exposure's quartiles, or for a U-shaped curve the 1st and 99th percentiles
    with the minimum risk.

    Parameters
    ----------
    {level}

    Returns
    -------
    Summary
        It prints as text and renders in notebooks.
    """
    fit, report, level = results.fit, results.fit.report, check_level(level)
    found = list(headlines(results, level))
    failed = [check for check in all_checks(report) if not check.passed]
    facts = {**_effects(results, found, level), **_exposures(results), **results.facts}
    facts["Rows used"] = f"{report.n_samples:,}"
    causes = [f"{count:,} for {cause}" for cause, count in report.left_out.items()]
    facts["Rows left out"] = ", ".join(causes) or "none"
    facts["Failed checks"] = ", ".join(dict.fromkeys(check.name for check in failed)) or "none"
    coefficients, slopes = _coefficients(results, level)
    ratios = pd.DataFrame()
    if fit.family.link_name != "identity":
        ratios = coefficients.loc[slopes].clip(upper=700.0).apply(fit.family.effect)
        ratios = ratios.rename_axis(columns=f"{fit.family.effect_name} per unit")
    titles = dict.fromkeys(t.form.title for n in _by_interest(results) for t in results.terms_of(n))
    return Summary(
        " and ".join(titles) or "GAM",
        facts | _measures(results),
        pd.DataFrame(
            {"edf": [b.edf for b in report.blocks], "max_df": [b.max_df for b in report.blocks]},
            index=[block.label for block in report.blocks],
        ),
        coefficients,
        [*(check.advice for check in failed), *report.notes, *cautions(results)],
        _effect_table(results, found),
        ratios,
    )


def _by_interest(results: Results) -> list[str]:
    return sorted(results.fit.exposures, key=lambda name: name != results.exposure)


def _effects(results: Results, found: list[Headline], level: float) -> dict[str, str]:
    family, lines = results.fit.family, []
    digits = "{:.4g}" if family.link_name == "identity" else "{:.3f}"
    for each in found:
        estimate, lower, upper = map(digits.format, family.effect(each.bounds))
        label = "" if each.effect.label is None else f" in {each.effect.label}"
        value, reference = (
            f"{number:.4g}" + f" ({name})" * bool(name)
            for number, name in [
                (each.value, each.value_name),
                (each.reference, each.reference_name),
            ]
        )
        lines.append(
            f"{estimate} ({100 * level:g}% CI {lower} to {upper}) for {each.effect.exposure.name}"
            f"{label} at {value} against {reference}"
        )
    if any(term.n_levels > MOST_LEVELS for term in results.fit.exposure_terms):
        lines.append(f"These are the first {MOST_LEVELS} levels; rate_ratio gives them all.")
    return {family.effect_name.capitalize(): "\n".join(lines)} if lines else {}


def _effect_table(results: Results, found: list[Headline]) -> pd.DataFrame:
    family = results.fit.family
    rows = [
        (h.effect.exposure.name, h.effect.label, h.value, h.reference, *family.effect(h.bounds))
        for h in found
    ]
    columns = ["exposure", "group", "value", "reference", *LIMIT_COLUMNS]
    return pd.DataFrame(rows, columns=pd.Index(columns, name=family.effect_name))


def _exposures(results: Results) -> dict[str, str]:
    fit, facts = results.fit, {}
    for name in _by_interest(results):
        terms = results.terms_of(name)
        pairs = zip(fit.requests, fit.exposure_terms, strict=False)
        forms = " + ".join(
            "{}, lags {} to {}".format(type(request).__name__, *term.form.span)
            + (f", by {term.by.name}" if term.by else "")
            for request, term in pairs
            if term.exposure.name == name
        )
        low, high = terms[0].exposure.quantiles[[0, -1]]
        described = f"{forms}, values from {low:.4g} to {high:.4g}"
        facts[f"Exposure {name}"] = "a bare array" if terms[0].exposure.integrated else described
        if modified := [term for term in terms if term.modifier is not None]:
            (statistic, df), modifier = wald(results, modified), modified[0].modifier
            assert modifier is not None
            mean = modifier.text(modifier.slope.mean)
            facts[f"Modifier of {name}"] = (
                f"{modifier.variable.name}, held at its mean of {mean} above; "
                f"test of no modification: p = {stats.chi2.sf(statistic, df):.2g} on {df} df"
            )
    return facts


def _measures(results: Results) -> dict[str, str]:
    fit, report, family = results.fit, results.fit.report, results.fit.family
    facts = {"Family": f"{family.name} ({family.link_name} link)"}
    if fit.strata is not None:
        n_strata = np.isfinite(fit.strata.intercepts).sum()
        facts["Family"] = (
            f"{family.name}, conditional on {n_strata:,} strata of {fit.strata.strata.name}"
        )
    if report.theta is not None:
        facts["Theta"] = f"{report.theta:.4g}" + " (as good as Poisson)" * (report.theta > 1e6)
    if family.extra == "scale":
        facts["Scale"] = f"{report.scale:.4g}"
    if fit.process is not None:
        process = fit.process.process
        facts["Latent AR(1)"] = f"rho {process.rho:.3f}, SD {process.sd:.3g}, edf {process.edf:.1f}"
        if process.edf < 0.5:
            facts["Latent AR(1)"] = "none found: the outcomes are as good as independent"
    facts["Covariance"] = "robust" if results.sampling.robust else "model"
    for name, value in (("Log-likelihood", report.loglik), ("AIC", report.aic)):
        facts[name] = f"{value:.1f}" if family.has_likelihood else "none for a quasi family"
    facts["LAML"], facts["Total edf"] = f"{report.laml:.2f}", f"{report.edf:.2f}"
    facts["Converged"] = (
        f"{'yes' if report.converged else 'NO'}, after {report.n_iter} iterations "
        f"({report.n_hessians} Hessians over all starts)"
    )
    return facts


def _constant(linear: Linearization) -> Quantity:
    return lambda coef: linear


def _coefficients(results: Results, level: float) -> tuple[pd.DataFrame, list[str]]:
    """Return the intercept, slopes per unit and factors' levels; and the slopes' labels."""
    fit, slopes = results.fit, []
    labels, rows = [], [np.zeros((3, 0))]
    if fit.strata is None:
        labels.append("intercept")
        rows.append(fit.posterior.row_limits(fit.centred_intercept(), 0.0, results.sampling, level))
    for term in fit.terms:
        if not isinstance(term, CovariateTerm) or term.n_levels > 1:
            continue
        basis, variable = term.bases[0], term.inputs[0]
        if isinstance(basis, LinearBasis) and isinstance(variable, Numbers):
            slopes.append(variable.name + " (per day)" * variable.is_date)
            labels.append(slopes[-1])
        elif isinstance(basis, LevelBasis) and not (basis.random or isinstance(variable, Numbers)):
            first, *others = variable.levels
            labels += [f"{variable.name}: {other} vs {first}" for other in others]
        else:
            continue
        whole = term.index(term.labels(0))
        for start in range(0, len(whole), _BATCH_LEVELS):
            index = whole[start : start + _BATCH_LEVELS]
            own = Linearization(fit.coef[index], np.eye(len(index)), index) * basis.unit()
            rows.append(results.limits(_constant(own), "coefficient", level))
    table = pd.DataFrame(np.hstack(rows).T, labels, LIMIT_COLUMNS)
    return table.rename_axis(columns=f"{100 * level:g}% intervals"), slopes
