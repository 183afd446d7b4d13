"""The parametric bootstrap test of no association."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._design import Design
from ..._progress import in_parallel
from ..._solver import NumericalFailure, Options, Outcome, Solution, fit_blocks
from ..._state import public
from ..._terms import ProcessBlock, StrataBlock, autoregressive_path
from ..._typing import Array
from ..._warn import warn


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
        outcome = replace(self.outcome, y=y)
        return fit_blocks(outcome=outcome, **self.full), fit_blocks(outcome=outcome, **self.null)

    def replicate(
        self, number: int, null: "_NullModel", seed: np.random.SeedSequence
    ) -> tuple[int, float, bool]:
        y = null.simulate(np.random.default_rng(seed))
        if np.ptp(y) == 0:
            return number, np.nan, True
        try:
            full, reduced = self.fit(y)
        except NumericalFailure:
            return number, np.nan, True
        return number, full.laml - reduced.laml, full.converged and reduced.converged


class _NullModel:
    """Draws outcomes from a fit: with a new path of its process, and its strata's own totals."""

    def __init__(self, design: Design, solution: Solution) -> None:
        self.family, self.outcome, self.eta = design.family, design.outcome, solution.eta
        self.psi = np.log(solution.scale) if self.family.extra == "scale" else solution.psi
        blocks = design.blocks.values()
        self.strata = next((b.index for b in blocks if isinstance(b, StrataBlock)), None)
        self.process = solution.process
        if self.process is not None:
            keys = next(block.keys for block in blocks if isinstance(block, ProcessBlock))
            self.states = np.searchsorted(self.process.keys, keys)
            self.eta = self.eta - self.process.mean[self.states]

    def simulate(self, rng: np.random.Generator) -> Array:
        eta, process, weight = self.eta, self.process, self.outcome.weight
        if process is not None:
            eta = eta + autoregressive_path(process.keys, process.rho, process.sd, rng)[self.states]
        mu = self.family.mean(eta)
        if self.strata is None:
            return self.family.simulate(mu, self.psi, weight, rng)
        mu, excess = weight * mu, np.expm1(self.psi)
        if excess > 1e-6:  # a gamma mixture gives the quasi-Poisson variance
            mu = rng.gamma(mu / excess) + 1e-12 * mu
        return (
            _share_out(np.bincount(self.strata, weight * self.outcome.y), self.strata, mu, rng)
            / weight
        )


def _share_out(totals: Array, strata: Array, mu: Array, rng: np.random.Generator) -> Array:
    """Return multinomial counts of each stratum's total, in proportion to ``mu``."""
    order = np.argsort(strata, kind="stable")
    bounds = np.cumsum((mu / np.bincount(strata, mu)[strata])[order])  # stratum s ends at s + 1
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
    arguments = design.solver_arguments(*settings), design.solver_arguments(*settings, dropped)
    pair = _Pair(*arguments, design.outcome)
    full, reduced = pair.fit(pair.outcome.y)
    null, seeds = _NullModel(design, reduced), np.random.SeedSequence([settings[1].seed, 3])
    jobs = [(number, null, seed) for number, seed in enumerate(seeds.spawn(n_boot))]
    results = sorted(in_parallel(pair.replicate, jobs, n_jobs, "bootstrap", show_progress))
    _, statistics, converged = np.array(results).T
    observed, n_failed = full.laml - reduced.laml, int(np.isnan(statistics).sum())
    if n_failed:
        warn(f"{n_failed} of {n_boot} bootstrap fits failed; the p-value is conservative.")
    pvalue = (1 + n_boot - (statistics < observed).sum()) / (1 + n_boot)
    return AssociationTestResult(
        float(observed), float(pvalue), n_failed, int((converged == 0).sum()), statistics
    )
