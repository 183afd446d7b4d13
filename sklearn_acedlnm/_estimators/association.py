"""The parametric bootstrap test of no association."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._progress import in_parallel
from .._solver import NumericalFailure, Options, Outcome, Solution, solve
from .._state import public
from .._typing import Array
from .fitting import Fitting


@public
@dataclass(frozen=True, eq=False)
class AssociationTestResult:
    """What ``association_test`` returns.

    Attributes
    ----------
    statistic : float
        The gain in LAML from adding the exposure.
    pvalue : float
        The share of the bootstrap statistics, and the observed one, that are at least as large.
    n_failed : int
        Bootstrap fits that failed. They count as at least as large.
    n_unconverged : int
        Bootstrap fits that did not converge. They count with the LAML that they reached.
    null_distribution : ndarray
        The bootstrap statistics.
    """

    statistic: float
    pvalue: float
    n_failed: int
    n_unconverged: int
    null_distribution: Array = field(repr=False)


@dataclass
class _Pair:
    """The model with and without the exposure, ready for any outcome."""

    full: dict[str, Any]
    null: dict[str, Any]
    outcome: Outcome

    def fit(self, y: Array) -> tuple[Solution, Solution]:
        outcome = Outcome(y, self.outcome.weight, self.outcome.offset)
        return solve(outcome=outcome, **self.full), solve(outcome=outcome, **self.null)

    def replicate(
        self, number: int, mu: Array, psi: float, seed: np.random.SeedSequence
    ) -> tuple[int, float, bool]:
        rng, family, weight = np.random.default_rng(seed), self.full["family"], self.outcome.weight
        y = family.simulate(mu, psi, weight, rng)
        if np.ptp(y) == 0:
            return number, np.nan, True
        try:
            full, null = self.fit(y)
        except NumericalFailure:
            return number, np.nan, True
        return number, full.laml - null.laml, full.converged and null.converged


def bootstrap_test(
    fitting: Fitting,
    tested: int,
    arguments: tuple[Array, Options, bool],
    n_boot: int,
    n_jobs: int | None,
    show_progress: bool,
) -> AssociationTestResult:
    """Test the exposure at position ``tested``; ``arguments`` are the solver's settings."""
    family, options = fitting.family, arguments[1]
    dropped = fitting.exposure_labels[tested]
    pair = _Pair(
        fitting.solver_arguments(*arguments),
        fitting.solver_arguments(*arguments, without=dropped),
        fitting.training.outcome,
    )
    full, null = pair.fit(pair.outcome.y)
    mu, psi = family.mean(null.eta), np.log(null.scale) if family.extra == "scale" else null.psi
    seeds = np.random.SeedSequence([options.seed, 3]).spawn(n_boot)
    jobs = [(number, mu, psi, seed) for number, seed in enumerate(seeds)]
    results = sorted(in_parallel(pair.replicate, jobs, n_jobs, "bootstrap", show_progress))
    _, statistics, converged = np.array(results).T
    observed, n_failed = full.laml - null.laml, int(np.isnan(statistics).sum())
    if n_failed:
        message = f"{n_failed} of {n_boot} bootstrap fits failed; the p-value is conservative."
        warnings.warn(message, UserWarning, stacklevel=3)
    pvalue = (1 + n_boot - (statistics < observed).sum()) / (1 + n_boot)
    return AssociationTestResult(
        float(observed), float(pvalue), n_failed, int((converged == 0).sum()), statistics
    )
