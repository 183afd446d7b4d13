"""Whether the search reached a maximum. The report says so, and no rows are needed."""

from ..fitted import Check, Report

NAME = "convergence"
# The advice is to allow this many times the iterations used, and at least the default max_iter.
_MORE_ITERATIONS, _DEFAULT_MAX_ITER = 5, 200


def check(report: Report) -> Check:
    if report.converged:
        return Check(NAME, passed=True)
    max_iter = max(_DEFAULT_MAX_ITER, _MORE_ITERATIONS * report.n_iter)
    return Check(
        NAME,
        passed=False,
        advice=f"The fit did not converge in {report.n_iter} iterations. Do not report it. Set "
        f"max_iter={max_iter}; if that fails too, drop a term or lower its "
        "n_basis.",
    )
