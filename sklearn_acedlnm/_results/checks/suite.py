"""Running the checks at the end of a fit, and reporting those that failed.

A check that needs the rows is a module with three things:

- ``NAME``, by which it is saved and reported;
- ``run(checked, level)``, which yields a `Check` for each thing that it tests. A check fails only
  if the misfit is both significant at ``level`` and large enough to matter;
- ``advice(check)``, which words a failure from the saved statistics when that is asked for.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from types import ModuleType

import numpy as np
import pandas as pd

from ..._common.warn import warn
from ..._design import Design
from ..._solver import Solution
from ...exceptions import ModelCheckWarning
from ..fitted import Check, Fit, Report, Results
from . import (
    autocorrelation,
    basis_size,
    convergence,
    dispersion,
    influential_days,
    lag_form,
    modifier_form,
    season,
)
from .subsample import fit_to_check

# The chance that each fails on a model that is right. Together they stay under 5%.
LEVELS: dict[ModuleType, float] = {
    basis_size: 0.0025,
    autocorrelation: 0.01,
    dispersion: 0.0025,
    season: 0.0075,
    lag_form: 0.02,
    influential_days: 0.0025,
    modifier_form: 0.004,
}
# These need no series in time, and so serve a cohort too.
FOR_PEOPLE = (basis_size, lag_form, modifier_form)
_BY_NAME = {module.NAME: module for module in LEVELS}


def run_checks(
    design: Design,
    solution: Solution,
    results: Results,
    wanted: Callable[[str], bool],
    made: Sequence[Check],
) -> list[Check]:
    """Return the ``wanted`` checks that need the rows, of which some may be ``made`` already.

    One that the rows cannot support passes.
    """
    try:
        checked = fit_to_check(design, solution, results)
    except ValueError as error:  # such as a column that is constant in the sample
        design.notes.append(f"The model checks could not be made on a sample of the rows: {error}")
        return []
    checks: list[Check] = []
    with np.errstate(all="ignore"):
        for module in FOR_PEOPLE if design.family.follows_people else LEVELS:
            if known := [each for each in made if each.name == module.NAME]:
                checks += known
                continue
            if not wanted(module.NAME):
                continue
            try:
                checks += module.run(checked, LEVELS[module])
            except np.linalg.LinAlgError:  # after an overflow, or with no information left
                checks.append(Check(module.NAME, passed=True))
    if checked.positions is not None:
        for each in checks:
            each.statistics["sampled rows"] = float(len(checked.rows))
    return checks


def _advice(check: Check) -> str:
    advice = _BY_NAME[check.name].advice(check)
    if n_rows := check.statistics.get("sampled rows"):
        advice += f" (Judged on a refit to {n_rows:,.0f} of the rows.)"
    return advice


def all_checks(report: Report) -> Iterator[Check]:
    """Yield every check, with the advice of those that failed."""
    yield convergence.check(report)
    if not any(each.name == basis_size.NAME for each in report.checks):
        yield Check(basis_size.NAME, passed=True)  # no basis could grow
    for each in report.checks:
        if each.passed or each.advice:
            yield each
        else:
            yield replace(each, advice=_advice(each))


def warn_once(fit: Fit) -> None:
    """Raise the failed checks, unless that has been done since the fit was made or loaded."""
    # The mark is no field of `Fit`, so that it is not saved.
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
    residuals or credited to an exposure, whether one set of lag weights fits an `Ace`, whether an
    effect changes along its modifier as the term allows, and whether an effect rests on a few
    outlying days. A check fails only if the misfit is both significant and large enough to matter,
    and passes where the data cannot tell. A cohort is checked only for convergence, the size of its
    bases and the form of its lags and modifiers.

    A failed one also raises a `ModelCheckWarning`, once, when a result is first asked for.

    Returns
    -------
    DataFrame
        One row for each ``check``, with whether it ``passed``, and else the ``advice``: what was
        found, and the remedy.
    """
    failures: dict[str, list[str]] = {}
    for each in all_checks(results.fit.report):
        failures.setdefault(each.name, [])
        if not each.passed:
            failures[each.name].append(each.advice)
    rows = [(name, not advice, " ".join(advice)) for name, advice in failures.items()]
    return pd.DataFrame(rows, columns=["check", "passed", "advice"])
