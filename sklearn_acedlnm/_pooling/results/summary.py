"""The printed account of a two-stage analysis, and the checks of its sites."""

from typing import Any

import numpy as np
import pandas as pd

from ..._arguments import LIMIT_COLUMNS
from ..._pipelines import final_step
from ..._results.fitted import Results
from ..._results.reporting import Summary, headlines
from ..._terms import LagTerm
from ..first_stage import at_sites
from ..second_stage import Study
from .views import sustained_contrast


def site_checks(estimators: dict[Any, Any], name: str) -> pd.DataFrame:
    tables = {site: final_step(model)[0].check() for site, model in estimators.items()}
    return pd.concat(tables, names=[name, None]).reset_index(0).reset_index(drop=True)


def failed_checks(checks: pd.DataFrame) -> list[str]:
    """Return one note for each check that failed anywhere."""
    n_sites, notes = checks.iloc[:, 0].nunique(), []
    for check, rows in checks[~checks["passed"]].groupby("check", sort=False):
        where = at_sites(rows.iloc[:, 0].unique().tolist(), n_sites)
        notes.append(f"{check!r} failed at {where}. At the first: {rows['advice'].iloc[0]}")
    return notes


def failure_note(failures: dict[Any, str], n_pooled: int) -> str:
    where = at_sites(list(failures), n_pooled + len(failures))
    return (
        f"The fit failed at {where}, which are left out; see failures_. At the first: "
        f"{next(iter(failures.values()))}"
    )


def moderator_tests(study: Study) -> pd.DataFrame:
    owners = np.array([None, *study.moderators.owners])
    names = list(study.moderators.levels)
    rows = [study.effect.wald(owners == name) for name in names]
    return pd.DataFrame(rows, pd.Index(names, name="moderator"), ["statistic", "df", "pvalue"])


def summarize(
    study: Study, pooled: Results, n_rows: int, n_failed: int, notes: list[str], level: float
) -> Summary:
    family, test, name = pooled.fit.family, study.effect.heterogeneity, pooled.fit.exposures[0]
    digits, lines, rows = "{:.4g}" if family.link_name == "identity" else "{:.3f}", [], []
    spreads = []
    for each in headlines(pooled, level):
        estimate, lower, upper = map(digits.format, family.effect(each.bounds))
        lines.append(
            f"{estimate} ({100 * level:g}% CI {lower} to {upper}) for {name} at {each.value:.4g}"
            + f" ({each.value_name})" * bool(each.value_name)
            + f" against {each.reference:.4g}"
            + f" ({each.reference_name})" * bool(each.reference_name)
        )
        spreads.append(
            study.effect.between_sd(sustained_contrast(pooled, each.value, each.reference))
        )
        rows.append((name, each.value, each.reference, *family.effect(each.bounds)))
    facts = {
        f"Pooled {family.effect_name}": "\n".join(lines),
        f"Exposure {name}": " + ".join(map(repr, study.common.requests)),
        **({} if study.form_reason == "as asked" else {"Form": study.form_reason}),
        "Sites": f"{len(study.sites)} pooled, with {n_rows:,} rows; {n_failed or 'none'} failed",
        "Heterogeneity": (
            f"I² = {test.i2:.1f}%; Q = {test.q:.1f} on {test.df} df, p = {test.pvalue:.2g}"
            + ", beyond the moderators" * bool(study.moderators.levels)
        ),
    }
    facts["SD between sites"] = " and ".join(f"{round(sd, 6):.2g}" for sd in spreads) + (
        f" in the {pooled.link_measure} above"
        + ". It is uncertain, and the intervals of BLUPs allow for a larger one"
        * bool(np.isfinite(study.effect.curve.df))
    )
    for moderator, row in moderator_tests(study).iterrows():
        facts[f"Moderator {moderator}"] = (
            f"at its mean above; test of no modification: p = {row.pvalue:.2g} on {row.df:g} df"
        )
    facts["Family"] = f"{family.name} ({family.link_name} link)"
    columns = pd.Index(["exposure", "value", "reference", *LIMIT_COLUMNS], name=family.effect_name)
    empty, effects = pd.DataFrame(), pd.DataFrame(rows, columns=columns)
    return Summary("Two-stage analysis", facts | _method(study), empty, empty, notes, effects)


def _method(study: Study) -> dict[str, str]:
    effect, size = study.effect, sum(form.size for form in study.common.forms)
    intervals = f"allow for the estimated variance between sites, on {effect.curve.df:g} df"
    if np.isinf(effect.curve.df):
        intervals = "take the variance between sites as known" + (
            "" if effect.curve.between.any() else ", and it is estimated to be zero"
        )
    return {
        "Scale": "each site's percentiles, shown in the average site's units"
        if study.common.scale.percentile
        else "the exposure's own units",
        "First stage": f"{size} unpenalized coefficients at each site, {len(effect.to_curve)} for "
        "the cumulative curve",
        "Second stage": "multivariate REML, with "
        + ("a penalized curve and a structured" if effect.structured else "an unstructured")
        + " covariance between sites",
        "Intervals": intervals,
    }


def describe(study: Study, regressor: Any, n_failed: int) -> str:
    """Return a methods paragraph; ``regressor`` is the fit of the first site."""
    test, common, method = study.effect.heterogeneity, study.common, _method(study)
    own = regressor._results().fit.requests
    pooled = {request.column for request in common.requests}
    others = [t for t in own if not (isinstance(t, LagTerm) and t.column in pooled)]
    sentences = [
        f"We analysed {len(study.sites)} sites in two stages"
        + f", leaving out {n_failed} more whose fit failed" * bool(n_failed),
        f"At each site we fitted a {regressor.family} regression with the exposure as "
        f"{' + '.join(map(repr, common.requests))}, and with {regressor.covariance} covariances",
        f"At {study.sites[0]}, for example, the other terms were {', '.join(map(repr, others))}"
        * bool(others),
        f"The exposure's effect had {method['First stage']}",
        "Sites were lined up by "
        + ("their own percentiles" if common.scale.percentile else "the exposure's own units"),
        f"We pooled the cumulative curves by {method['Second stage']}"
        + f", and {', '.join(study.moderators.levels)} as moderators"
        * bool(study.moderators.levels),
        "The effects of single sites are best linear unbiased predictions",
        f"Intervals {method['Intervals']}",
        f"I² was {test.i2:.1f}% (Cochran's Q, p = {test.pvalue:.2g})",
    ]
    return " ".join(f"{each}." for each in sentences if each)
