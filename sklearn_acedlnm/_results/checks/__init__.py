"""Model checks, made at the end of each fit while its rows are still at hand."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._design import Design
from ..._frame.rows import following
from ..._solver import Solution
from ..._warn import warn
from ...exceptions import ModelCheckWarning
from ..fit import Fit
from ..report import Check, Report
from ..results import Results
from . import lag_form
from .evidence import Evidence

FULL_BASIS = 0.85  # the share of a basis's degrees of freedom at which it begins to bind
AUTOCORRELATION = 0.1
LAG_FORM = lag_form.NAME  # the check by which `LagModel` chooses its form


def run_checks(design: Design, solution: Solution, results: Results) -> list[Check]:
    with np.errstate(all="ignore"):
        forms = list(lag_form.run(Evidence(design, solution, results), 0.01))
    return [_autocorrelation(design, solution, results.fit), *forms]


def all_checks(report: Report) -> Iterator[Check]:
    """Yield the checks that need no rows, and then those that were made with the fit."""
    advice = "The fit did not converge. Do not report it. Raise max_iter=, or simplify the model."
    yield Check("convergence", report.converged, "" if report.converged else advice)
    full = [
        f"The basis of {block.label} may be too small: it uses {block.edf:.1f} of its "
        f"{block.max_df} degrees of freedom. Raise its n_basis."
        for block in report.blocks
        if block.can_grow and block.edf > FULL_BASIS * block.max_df
    ]
    yield Check("basis size", not full, " ".join(full))
    for each in report.checks:
        yield each if each.passed or each.advice else replace(each, advice=lag_form.advice(each))


def autocorrelation_check(correlation: float, n_pairs: int) -> Check:
    if correlation <= max(AUTOCORRELATION, 3 / np.sqrt(max(n_pairs, 1))):
        return Check("autocorrelation", True)
    return Check(
        "autocorrelation",
        False,
        f"The residuals are autocorrelated ({correlation:.2f} at lag 1), so the intervals are too "
        'narrow. Add Autoregressive(time) to terms= and set covariance="robust", or use LagModel.',
    )


def _autocorrelation(design: Design, solution: Solution, fit: Fit) -> Check:
    mu, later = fit.family.mean(solution.eta), following(design.keys)
    pearson = (design.outcome.y - mu) / np.sqrt(fit.family.variance(mu, fit.psi) + 1e-300)
    rows = np.flatnonzero(later >= 0)
    products = pearson[rows] @ pearson[later[rows]]
    return autocorrelation_check(products / (pearson[rows] @ pearson[rows] + 1e-300), len(rows))


def warn_once(fit: Fit) -> None:
    """Raise the failed checks, unless that has been done since the fit was made or loaded."""
    failed = [each.advice for each in all_checks(fit.report) if not each.passed]
    if failed and not vars(fit).get("warned"):
        vars(fit)["warned"] = True
        count = "A model check" if len(failed) == 1 else f"{len(failed)} model checks"
        warn("\n- ".join([f"{count} failed; see check().", *failed]), ModelCheckWarning)


def check(results: Results) -> pd.DataFrame:
    """Return the model checks.

    A failed one also raises a `ModelCheckWarning`, once, when a result is first asked for.

    Returns
    -------
    DataFrame
        Columns ``check``, ``passed`` and ``advice``, which for a failed check names the remedy.
    """
    rows = [(each.name, each.passed, each.advice) for each in all_checks(results.fit.report)]
    return pd.DataFrame(rows, columns=["check", "passed", "advice"])
