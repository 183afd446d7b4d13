"""Model checks, made at the end of each fit while its rows are still at hand.

Each is a module with a ``NAME``. Its ``run`` tests the fit at a given level, and its ``advice``
words a failure when that is asked for.
"""

from collections.abc import Iterator
from dataclasses import replace
from types import ModuleType

import numpy as np
import pandas as pd

from ..._design import Design
from ..._solver import Solution
from ..._warn import warn
from ...exceptions import ModelCheckWarning
from ..fitted import Check, Fit, Report, Results
from . import (
    autocorrelation,
    basis_size,
    convergence,
    dispersion,
    influential_days,
    lag_form,
    season,
)
from .extension import with_departure
from .subsample import evidence_for
from .timing import is_trend

__all__ = [
    "all_checks",
    "autocorrelation",
    "basis_size",
    "check",
    "is_trend",
    "lag_form",
    "run_checks",
    "warn_once",
    "with_departure",
]

LAG_FORM = lag_form.NAME  # the check by which `LagModel` chooses its form
# The chance that each fails on a model that is right. Together they stay under 5%.
LEVELS: dict[ModuleType, float] = {
    basis_size: 0.0025,
    autocorrelation: 0.01,
    dispersion: 0.0025,
    season: 0.0075,
    lag_form: 0.02,
    influential_days: 0.0025,
}
_BY_NAME = {module.NAME: module for module in LEVELS}


def run_checks(design: Design, solution: Solution, results: Results) -> list[Check]:
    """Return the checks that need the rows. One that they cannot support passes."""
    try:
        evidence, checks = evidence_for(design, solution, results), list[Check]()
    except ValueError as error:  # such as a column that is constant in the sample
        design.notes.append(f"The model checks could not be made on a sample of the rows: {error}")
        return []
    with np.errstate(all="ignore"):
        for module, level in LEVELS.items():
            try:
                checks += module.run(evidence, level)
            except np.linalg.LinAlgError:  # after an overflow, or with no information left
                checks.append(Check(module.NAME, True))
    if evidence.positions is not None:
        for each in checks:
            each.statistics["sampled rows"] = float(len(evidence.rows))
    return checks


def _advice(check: Check) -> str:
    advice, n_rows = _BY_NAME[check.name].advice(check), check.statistics.get("sampled rows")
    return advice + (f" (Judged on a refit to {n_rows:,.0f} of the rows.)" if n_rows else "")


def all_checks(report: Report) -> Iterator[Check]:
    """Yield every check, with the advice of those that failed."""
    yield convergence.check(report)
    if not any(each.name == basis_size.NAME for each in report.checks):
        yield Check(basis_size.NAME, True)
    for each in report.checks:
        if each.passed or each.advice:
            yield each
        else:
            yield replace(each, advice=_advice(each))


def warn_once(fit: Fit) -> None:
    """Raise the failed checks, unless that has been done since the fit was made or loaded."""
    if vars(fit).get("warned"):
        return
    if failed := [each.advice for each in all_checks(fit.report) if not each.passed]:
        vars(fit)["warned"] = True
        count = "A model check" if len(failed) == 1 else f"{len(failed)} model checks"
        warn("\n- ".join([f"{count} failed; see check().", *failed]), ModelCheckWarning)


def check(results: Results) -> pd.DataFrame:
    """Return the model checks.

    They ask whether the fit converged, whether each penalized basis is large enough, whether the
    residuals are autocorrelated or Poisson counts overdispersed, whether a season is left in the
    residuals or credited to an exposure, whether one set of lag weights fits an `Ace`, and whether
    an effect rests on a few outlying days. A check fails only if the misfit is both significant
    and large enough to matter, and passes where the data cannot tell.

    A failed one also raises a `ModelCheckWarning`, once, when a result is first asked for.

    Returns
    -------
    DataFrame
        One row for each ``check``, with whether it ``passed``, and else the ``advice``: what was
        found, and the remedy.
    """
    failures: dict[str, list[str]] = {}
    for each in all_checks(results.fit.report):
        failures.setdefault(each.name, []).extend([] if each.passed else [each.advice])
    rows = [(name, not advice, " ".join(advice)) for name, advice in failures.items()]
    return pd.DataFrame(rows, columns=["check", "passed", "advice"])
