"""The printed account of a fit."""

import html
import textwrap
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ..._common.aliases import Array
from ..._common.arguments import LIMIT_COLUMNS, check_level
from ..._common.docstrings import shared_docs
from ..._frame.exposure import Numbers
from ..._saving.state import public
from ..._terms import (
    CovariateTerm,
    ExposureTerm,
    InterceptsTerm,
    LevelBasis,
    LinearBasis,
    Linearization,
    Mixture,
    Modifier,
    Term,
)
from ..checks import all_checks
from ..effects import WaldTestResult, curves, modification_test
from ..fitted import EffectResults, Results
from ..uncertainty import Quantity
from .cautions import cautions
from .description import FADED_PROCESS_EDF, POISSON_THETA, left_out
from .headline import (
    MOST_REPORTED_LEVELS,
    Headline,
    exposures_by_interest,
    headlines,
    interval_text,
    is_event,
    overall,
)
from .prose import counted, p_value

# The printed layout: the characters of a line, the most that the facts' names may indent their
# values by, and the most rows of a table.
_LINE_WIDTH, _MOST_NAME_WIDTH, _MOST_TABLE_ROWS = 96, 24, 40
# A factor's limits are found for so many levels at a time, as their Jacobian is a square matrix.
_BATCH_LEVELS = 500
# The exponential of much more than this overflows.
_MOST_LOG_RATIO = 700.0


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
    by_lag : DataFrame
        For each exposure that is a yes or no, the ratio of 1 against 0 at each lag.
    """

    title: str
    facts: dict[str, str]
    terms: pd.DataFrame
    coefficients: pd.DataFrame
    warnings: list[str]
    effects: pd.DataFrame = field(default_factory=pd.DataFrame)
    ratios: pd.DataFrame = field(default_factory=pd.DataFrame)
    by_lag: pd.DataFrame = field(default_factory=pd.DataFrame)

    def __setstate__(self, state: dict[str, object]) -> None:
        for name in ("effects", "ratios", "by_lag"):  # older summaries lack them
            setattr(self, name, pd.DataFrame())
        for name, value in state.items():
            setattr(self, name, value)

    def _split_facts(self) -> tuple[dict[str, str], dict[str, str]]:
        """Return the facts that come before the warnings, and those from "Family" on."""
        facts, names = list(self.facts.items()), list(self.facts)
        cut = names.index("Family") if "Family" in names else len(names)
        return dict(facts[:cut]), dict(facts[cut:])

    def _tables(self) -> list[tuple[pd.DataFrame, str]]:
        """Return each table that has rows, with the format of its numbers."""
        tables = [
            (self.by_lag, "{:#.4g}"),
            (self.terms, "{:.2f}"),
            (self.coefficients, "{:.4g}"),
            (self.ratios, "{:#.5g}"),
        ]
        return [(table, digits) for table, digits in tables if len(table)]

    def __repr__(self) -> str:
        leading, others = self._split_facts()
        name_width = min(max(map(len, self.facts)), _MOST_NAME_WIDTH)
        paragraphs = [[self.title, "=" * len(self.title), *_fact_lines(leading, name_width)]]
        if self.warnings:
            bullets = [
                textwrap.fill(warning, _LINE_WIDTH, initial_indent="- ", subsequent_indent="  ")
                for warning in self.warnings
            ]
            paragraphs.append(["Warnings", *bullets])
        paragraphs.append(_fact_lines(others, name_width))
        for table, digits in self._tables():
            text = table.to_string(float_format=digits.format, max_rows=_MOST_TABLE_ROWS)
            paragraphs.append([text])
        return "\n\n".join("\n".join(lines) for lines in paragraphs if lines)

    def _repr_html_(self) -> str:
        leading, others = self._split_facts()
        parts = [f"<h4>{html.escape(self.title)}</h4>", _facts_as_html(leading)]
        if self.warnings:
            bullets = "".join(f"<li>{html.escape(warning)}</li>" for warning in self.warnings)
            parts.append(f"<h5>Warnings</h5><ul>{bullets}</ul>")
        parts.append(_facts_as_html(others))
        for table, digits in self._tables():
            parts.append(table.to_html(float_format=digits.format, max_rows=_MOST_TABLE_ROWS))
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _fact_lines(facts: dict[str, str], name_width: int) -> list[str]:
    """Return facts as two columns of text, in which a value may take several lines."""
    lines, blank = [], " " * name_width + "  "
    for name, value in facts.items():
        indent = f"{name:<{name_width}}  "
        for line in value.splitlines():
            lines.append(
                textwrap.fill(line, _LINE_WIDTH, initial_indent=indent, subsequent_indent=blank)
            )
            indent = blank
    return lines


def _facts_as_html(facts: dict[str, str]) -> str:
    rows = "".join(
        f'<tr><th style="text-align:left">{html.escape(name)}</th>'
        f'<td style="text-align:left;white-space:pre-line">{html.escape(value)}</td></tr>'
        for name, value in facts.items()
    )
    return f"<table>{rows}</table>"


@shared_docs
def summary(results: Results, level: float = 0.95) -> Summary:
    """Return an account of the fit: first what a paper reports, then what to check.

    It compares the exposure's quartiles. For a U-shaped curve it compares the 1st and 99th
    percentiles with the minimum risk, and where the effect lies beyond the quartiles, as that of
    heat in summer does, that percentile with the median. An exposure that is a yes or no is
    compared as 1 against 0, at each lag and over all of them.

    Parameters
    ----------
    {level}

    Returns
    -------
    Summary
        It prints as text and renders in notebooks.
    """
    level = check_level(level)
    report = results.fit.report
    comparisons = list(headlines(results, level))
    lines = effect_lines(results, comparisons, level)
    failed = [check for check in all_checks(report) if not check.passed]
    causes = [f"{count:,} for {cause}" for cause, count in left_out(results.fit).items()]
    of_cohort = {"People": report.n_people, "Events": report.n_events}
    facts = {
        **({results.fit.family.effect_name.capitalize(): lines} if lines else {}),
        **_exposure_facts(results, comparisons, level),
        **results.facts,
        **{name: f"{count:,}" for name, count in of_cohort.items() if count is not None},
        "Rows used": f"{report.n_samples:,}",
        "Rows left out": ", ".join(causes) or "none",
        "Failed checks": ", ".join(dict.fromkeys(check.name for check in failed)) or "none",
        **_fit_facts(results),
    }
    coefficients, slope_labels = _coefficient_table(results, level)
    return Summary(
        title=_title(results),
        facts=facts,
        terms=pd.DataFrame(
            {"edf": [b.edf for b in report.blocks], "max_df": [b.max_df for b in report.blocks]},
            index=[block.label for block in report.blocks],
        ),
        coefficients=coefficients,
        warnings=[*(check.advice for check in failed), *report.notes, *cautions(results)],
        effects=effect_table(results, comparisons),
        ratios=_ratio_table(results, coefficients.loc[slope_labels]),
        by_lag=lag_table(results, comparisons, level),
    )


def _title(results: Results) -> str:
    """Return the kinds of lag term in the model, each once."""
    terms = [term for name in exposures_by_interest(results) for term in results.terms_of(name)]
    return " and ".join(dict.fromkeys(term.form.title for term in terms)) or "GAM"


def _named_value(value: float, name: str) -> str:
    return f"{value:.4g} ({name})" if name else f"{value:.4g}"


def effect_lines(results: EffectResults, comparisons: list[Headline], level: float) -> str:
    """Return a line for each comparison, or for an event two: at one lag, and over all."""
    lines = []
    for each in comparisons:
        label = "" if each.effect.label is None else f" in {each.effect.label}"
        value = _named_value(each.value, each.value_name)
        reference = _named_value(each.reference, each.reference_name)
        compared = f"for {each.effect.exposure.name}{label} at {value} against {reference}"
        overall, n_lags = interval_text(results, each.bounds, level), each.effect.n_lags
        if not is_event(each.effect.quantiles) or n_lags == 1:
            lines.append(f"{overall} {compared}{results.fit.family.sustained_words}")
            continue
        by_lag = _by_lag(results, each, level)
        lag = np.abs(by_lag[0]).argmax()
        strongest = interval_text(results, by_lag[:, lag], level)
        lines.append(f"{strongest} {compared}, at lag {lag}, where it is strongest")
        lines.append(f"{overall} cumulated over lags 0 to {n_lags - 1}")
    if any(term.n_levels > MOST_REPORTED_LEVELS for term in results.fit.exposure_terms):
        lines.append(
            f"These are the first {MOST_REPORTED_LEVELS} levels; rate_ratio gives them all."
        )
    return "\n".join(lines)


def _by_lag(results: EffectResults, headline: Headline, level: float) -> Array:
    """Return a comparison's estimate and limits at each single lag, of shape (3, n_lags)."""
    values = np.array([headline.value])
    return results.compare(headline.effect.by_lag(values, headline.reference, check=False), level)


def lag_table(results: EffectResults, comparisons: list[Headline], level: float) -> pd.DataFrame:
    """Return the comparisons of events lag by lag, or nothing if no exposure is one."""
    family, tables = results.fit.family, {}
    for each in comparisons:
        if is_event(each.effect.quantiles):
            name, group = each.effect.exposure.name, each.effect.label
            limits = family.effect(_by_lag(results, each, level)).T
            tables[name if group is None else f"{name} in {group}"] = pd.DataFrame(
                limits, columns=LIMIT_COLUMNS
            )
    if not tables:
        return pd.DataFrame()
    return pd.concat(tables, names=["exposure", "lag"]).rename_axis(columns=family.effect_name)


def effect_table(results: EffectResults, comparisons: list[Headline]) -> pd.DataFrame:
    """Return the comparisons as numbers, in the family's own measure."""
    family = results.fit.family
    rows = [
        (h.effect.exposure.name, h.effect.label, h.value, h.reference, *family.effect(h.bounds))
        for h in comparisons
    ]
    columns = ["exposure", "group", "value", "reference", *LIMIT_COLUMNS]
    return pd.DataFrame(rows, columns=pd.Index(columns, name=family.effect_name))


def _ratio_table(results: Results, slopes: pd.DataFrame) -> pd.DataFrame:
    """Return slopes on the link scale as ratios, or nothing if the family has no ratios."""
    family = results.fit.family
    if family.link_name == "identity":
        return pd.DataFrame()
    ratios = slopes.clip(upper=_MOST_LOG_RATIO).apply(family.effect)
    return ratios.rename_axis(columns=f"{family.effect_name} per unit")


def _form_text(request: Term, term: ExposureTerm) -> str:
    first, last = term.form.span
    mixed = f" of {len(term.exposures)} columns" if len(term.exposures) > 1 else ""
    text = f"{type(request).__name__}{mixed}, lags {first} to {last}"
    if term.form.n_leads:
        text += f" and {counted(term.form.n_leads, 'lead')}"
    return f"{text}, by {term.by.name}" if term.by else text


def _exposure_facts(results: Results, comparisons: list[Headline], level: float) -> dict[str, str]:
    """Return each exposure's forms and range, how its modifiers change it, and any mixture."""
    fit, facts = results.fit, {}
    lag_terms = list(zip(fit.requests, fit.exposure_terms, strict=False))  # they come first
    for name in exposures_by_interest(results):
        terms = results.terms_of(name)
        forms = " + ".join(
            _form_text(request, term)
            for request, term in lag_terms
            if name in [each.name for each in term.exposures]
        )
        low, high = terms[0].exposure.quantiles[[0, -1]]
        described = f"{forms}, values from {low:.4g} to {high:.4g}"
        facts[f"Exposure {name}"] = "a bare array" if terms[0].exposure.integrated else described
        modifiers = {each.name: each for term in terms for each in term.modifiers}
        own = [each for each in comparisons if each.effect.exposure.name == name]
        lines = []
        for modifier in modifiers.values():
            lines += modifier_lines(results, own, modifier, level)
            lines.append(_test_text(modification_test(results, name, across=modifier.name)))
        if lines:
            facts[f"Modifier of {name}"] = "\n".join(lines)

    weights = [
        f"{each.Index} {each.estimate:.2f} ({each.lower:.2f} to {each.upper:.2f})"
        for request in fit.requests
        if isinstance(request, Mixture)
        for each in curves.mixture_weights(results, level, exposure=request).itertuples()
    ]
    return facts | ({"Mixture weights": "\n".join(weights)} if weights else {})


def modifier_lines(
    results: EffectResults, comparisons: list[Headline], modifier: Modifier, level: float
) -> list[str]:
    """Return where a modifier was held, and how much it changes the last of these comparisons.

    A large p-value alone would read as no modification. The interval says how much is ruled out.
    """
    lines = [f"{modifier.name}, held at its mean of {modifier.text(modifier.mean)} above"]
    if not comparisons:
        return lines
    last = comparisons[-1]
    low, high = np.quantile(modifier.quantiles, [0.1, 0.9], method="nearest")
    if low == high:  # such as a rare yes or no
        low, high = modifier.quantiles[[0, -1]]
    above, below = (
        overall(
            replace(last.effect, modifier={modifier.name: at}),
            np.array([last.value]),
            last.reference,
        )
        for at in (high, low)
    )
    bounds = results.compare(lambda point: above(point) - below(point), level)[:, 0]
    change = "changes by" if results.fit.family.link_name == "identity" else "is multiplied by"
    where = "" if last.effect.label is None else f" in {last.effect.label}"
    return [
        *lines,
        f"from {modifier.text(low)} to {modifier.text(high)}, the {results.fit.family.effect_name} "
        f"at {last.value:.4g}{where} {change} {interval_text(results, bounds, level)}",
    ]


def _test_text(test: WaldTestResult) -> str:
    text = f"test of no modification: {p_value(test.pvalue)}"
    if test.strength_pvalue is None or test.shape_pvalue is None:
        return text
    strength, shape = p_value(test.strength_pvalue), p_value(test.shape_pvalue)
    return f"{text} (of strength, {strength}; of shape, {shape})"


def _fit_facts(results: Results) -> dict[str, str]:
    """Return the family and its parameters, the measures of fit, and the convergence."""
    fit, report, family = results.fit, results.fit.report, results.fit.family
    facts = {"Family": f"{family.name} ({family.link_name} link)"}
    if fit.strata is not None:
        n_strata = np.isfinite(fit.strata.intercepts).sum()
        facts["Family"] = family.strata_words.fact.format(
            name=family.name, count=n_strata, columns=fit.strata.strata.name
        )
    if report.theta is not None:
        facts["Theta"] = f"{report.theta:.4g}"
        if report.theta > POISSON_THETA:
            facts["Theta"] += " (as good as Poisson)"
    if family.extra == "scale":
        facts["Scale"] = f"{report.scale:.4g}"
    if fit.process is not None:
        process = fit.process.process
        facts["Latent AR(1)"] = f"rho {process.rho:.3f}, SD {process.sd:.3g}, edf {process.edf:.1f}"
        if process.edf < FADED_PROCESS_EDF:
            facts["Latent AR(1)"] = "none found: the outcomes are as good as independent"
    facts["Covariance"] = "robust" if results.sampling.robust else "model"
    for name, value in (("Log-likelihood", report.loglik), ("AIC", report.aic)):
        facts[name] = f"{value:.1f}" if family.has_likelihood else "none for a quasi family"
    facts["LAML"] = f"{report.laml:.2f}"
    facts["Total edf"] = f"{report.edf:.2f}"
    facts["Converged"] = (
        f"{'yes' if report.converged else 'NO'}, after {report.n_iter} iterations "
        f"({report.n_hessians} Hessians over all starts)"
    )
    return facts


def _constant(linear: Linearization) -> Quantity:
    """Return a quantity that is linear in the coefficients, and so the same about any mode."""
    return lambda coef: linear


def _coefficient_table(results: Results, level: float) -> tuple[pd.DataFrame, list[str]]:
    """Return the intercept, slopes per unit and factors' levels; and the slopes' labels."""
    fit = results.fit
    labels, slopes = [], []
    limits = [np.zeros((len(LIMIT_COLUMNS), 0))]  # a column for each label
    if not any(isinstance(term, InterceptsTerm) for term in fit.terms):
        labels.append("intercept")
        limits.append(
            fit.posterior.row_limits(fit.centred_intercept(), 0.0, results.sampling, level)
        )
    for term in fit.terms:
        if not isinstance(term, CovariateTerm) or term.n_levels > 1:
            continue
        basis, variable = term.bases[0], term.inputs[0]
        if isinstance(basis, LinearBasis) and isinstance(variable, Numbers):
            slopes.append(f"{variable.name} (per day)" if variable.is_date else variable.name)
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
            limits.append(results.limits(_constant(own), "coefficient", level))
    table = pd.DataFrame(np.hstack(limits).T, labels, LIMIT_COLUMNS)
    return table.rename_axis(columns=f"{100 * level:g}% intervals"), slopes
