"""Whether the search reached a maximum. The report says so, and no rows are needed."""

from ..fitted import Check, Report

NAME = "convergence"


def check(report: Report) -> Check:
    if report.converged:
        return Check(NAME, True)
    return Check(
        NAME,
        False,
        f"The fit did not converge in {report.n_iter} iterations. Do not report it. Set "
        f"max_iter={max(200, 5 * report.n_iter)}; if that fails too, drop a term or lower its "
        "n_basis.",
    )
