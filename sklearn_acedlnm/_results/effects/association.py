"""The parametric bootstrap test of no association."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..._common.aliases import Array
from ..._common.progress import in_parallel
from ..._common.warn import warn
from ..._design import Design
from ..._saving.state import public
from ..._solver import NumericalFailure, Options, Outcome, Solution, fit_blocks
from ..._terms import autoregressive_path

# A draw of a binomial stratum is mixed about half the time or more. One that this many leave
# unmixed keeps its outcomes.
_MOST_DRAWS = 50
_BOOTSTRAP_STREAM = 3  # keeps these random numbers apart from others that come from the fit's seed
_LEAST_OVERDISPERSION = 1e-6  # a scale that passes one by less than this is Poisson's
_LEAST_MEAN = 1e-12  # as a share of a row's mean: gamma draws can all be zero in a stratum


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


class _NullModel:
    """Draws outcomes from a fit: with a new path of its process, and its strata's own totals."""

    def __init__(self, design: Design, solution: Solution) -> None:
        self.family, self.outcome = design.family, design.outcome
        self.psi = np.log(solution.scale) if self.family.extra == "scale" else solution.psi
        # Free intercepts are in the predictor, and leave the totals of their strata free too.
        self.strata = None if self.family.conditional() is None else design.strata
        self.process = solution.process
        self.eta = solution.eta  # the linear predictor, without the fitted path of the process
        if self.process is not None:
            self.states = np.searchsorted(self.process.keys, design.keys)  # each row's state
            self.eta = self.eta - self.process.mean[self.states]

    def simulate(self, rng: np.random.Generator) -> Array:
        """Return a new outcome for each row."""
        eta, process, weight = self.eta, self.process, self.outcome.weight
        if process is not None:
            eta = eta + autoregressive_path(process.keys, process.rho, process.sd, rng)[self.states]
        mu = self.family.mean(eta)
        if self.strata is None:
            return self.family.simulate(mu, self.psi, weight, rng)

        if self.family.link_name == "logit":
            return self._with_both_outcomes(self.strata, mu, rng)

        # The likelihood is conditional on each stratum's total, so those are kept.
        mu, overdispersion = weight * mu, np.expm1(self.psi)
        if overdispersion > _LEAST_OVERDISPERSION:
            # A gamma mixture gives the quasi-Poisson variance. Only the shares of mu matter.
            mu = rng.gamma(mu / overdispersion) + _LEAST_MEAN * mu
        totals = np.bincount(self.strata, weight * self.outcome.y)
        return _share_out(totals, self.strata, mu, rng) / weight

    def _with_both_outcomes(self, strata: Array, mu: Array, rng: np.random.Generator) -> Array:
        """Draw each binomial stratum until it has a yes and a no, as all that were fitted have."""
        y, waiting = self.outcome.y.copy(), np.ones(len(mu), bool)
        for _ in range(_MOST_DRAWS):
            drawn = self.family.simulate(mu, self.psi, self.outcome.weight, rng)
            mixed = (np.bincount(strata, drawn) > 0) & (np.bincount(strata, 1 - drawn) > 0)
            np.copyto(y, drawn, where=waiting & mixed[strata])
            waiting &= ~mixed[strata]
            if not waiting.any():
                break
        return y


class _Replicate(NamedTuple):
    """The outcome of one simulation."""

    number: int
    statistic: float  # NaN if a fit failed
    converged: bool  # a failure is counted apart, so it is True here


@dataclass
class _NestedModels:
    """The model with and without the exposure, as arguments of `fit_blocks`, for any outcome."""

    full: dict[str, Any]
    null: dict[str, Any]
    outcome: Outcome

    def fit(self, y: Array) -> tuple[Solution, Solution]:
        outcome = replace(self.outcome, y=y)
        return fit_blocks(outcome=outcome, **self.full), fit_blocks(outcome=outcome, **self.null)

    def replicate(self, number: int, null: _NullModel, seed: np.random.SeedSequence) -> _Replicate:
        y = null.simulate(np.random.default_rng(seed))
        if np.ptp(y) == 0:
            return _Replicate(number, np.nan, True)
        try:
            full, reduced = self.fit(y)
        except NumericalFailure:
            return _Replicate(number, np.nan, True)
        return _Replicate(number, full.laml - reduced.laml, full.converged and reduced.converged)


def _share_out(totals: Array, strata: Array, mu: Array, rng: np.random.Generator) -> Array:
    """Return multinomial counts of each stratum's total, in proportion to ``mu``."""
    # Lay the rows' probabilities end to end, so that stratum s covers the interval from s to s + 1.
    order = np.argsort(strata, kind="stable")
    bounds = np.cumsum((mu / np.bincount(strata, mu)[strata])[order])
    # Each event falls at a uniform point of its stratum's interval, and goes to the row there.
    events = np.repeat(np.arange(len(totals)), np.maximum(np.rint(totals), 1).astype(int))
    chosen = np.searchsorted(bounds, events + rng.random(len(events))).clip(max=len(mu) - 1)
    return np.bincount(order[chosen], minlength=len(mu)).astype(float)


def bootstrap_test(
    design: Design,
    dropped: list[str],
    settings: tuple[Array, Options],
    n_boot: int,
    n_jobs: int | None,
    show_progress: bool,
) -> AssociationTestResult:
    """Test the blocks ``dropped``; ``settings`` are the fixed parameters and solver's options."""
    # 1. The statistic is the gain in LAML from those blocks.
    fixed, options = settings
    models = _NestedModels(
        full=design.solver_arguments(fixed, options),
        null=design.solver_arguments(fixed, options, dropped),
        outcome=design.outcome,
    )
    full, reduced = models.fit(design.outcome.y)
    observed = full.laml - reduced.laml

    # 2. Compute it again on outcomes simulated without them. Each simulation has its own seed, so
    #    the result does not depend on how they are shared among workers.
    null = _NullModel(design, reduced)
    seeds = np.random.SeedSequence([options.seed, _BOOTSTRAP_STREAM]).spawn(n_boot)
    jobs = [(number, null, seed) for number, seed in enumerate(seeds)]
    replicates = sorted(in_parallel(models.replicate, jobs, n_jobs, "bootstrap", show_progress))
    statistics = np.array([each.statistic for each in replicates])

    # 3. The p-value is the share that are not smaller, among them the observed one and any NaN.
    n_failed = int(np.isnan(statistics).sum())
    if n_failed:
        warn(f"{n_failed} of {n_boot} bootstrap fits failed; the p-value is conservative.")
    pvalue = (1 + n_boot - (statistics < observed).sum()) / (1 + n_boot)
    return AssociationTestResult(
        statistic=float(observed),
        pvalue=float(pvalue),
        n_failed=n_failed,
        n_unconverged=sum(not each.converged for each in replicates),
        null_distribution=statistics,
    )
