"""The fit of one model to one set of rows: its settings, its stages, and the value that it gives.

The stages are apart because only the first is needed to compare models.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._common.aliases import Array
from .._design import Design
from .._frame.table import as_table
from .._results.checks import run_checks
from .._results.fitted import Check, Fit, Results
from .._results.uncertainty import Sampling
from .._solver import Guess, Options, Solution
from .fixed_smoothing import FixedSmoothing, by_name, fixed_parameters, uniform_surfaces


class WarmStart(NamedTuple):
    """Parameters from which a search begins, such as those of a fit to nearly the same rows."""

    smoothing: Mapping[str, float] = {}  # lambdas by name; those that a model lacks are ignored
    process: tuple[float, float] | None = None  # its rho and its standard deviation
    theta: float | None = None


@dataclass(frozen=True)
class Settings:
    """All that a fit depends on, besides its design.

    Attributes
    ----------
    options : Options
        How hard the solver searches.
    sampling : Sampling
        The settings of intervals. Robust ones need the sandwich.
    smoothing, theta
        What the user has fixed.
    start : WarmStart
        Where the search for the others begins.
    choose_form : bool
        Whether the first term, an `Ace`, gives way to a `CrossBasis` that has more evidence.
    mix_forms : bool
        Whether intervals count both forms.
    checks : bool
        Whether the winner gets the model checks.
    """

    options: Options
    sampling: Sampling
    smoothing: FixedSmoothing = None
    theta: float | None = None
    start: WarmStart = field(default_factory=WarmStart)
    choose_form: bool = False
    mix_forms: bool = False
    checks: bool = True

    def for_solver(self, design: Design) -> tuple[Array, Options]:
        """Return the design's fixed parameters, and the solver's options."""
        names, given = design.smoothing_names, self.start.smoothing
        start = np.log([given.get(name, np.nan) for name in names]) if given else None
        psi = None if self.start.theta is None else float(np.log(self.start.theta))
        options = replace(self.options, start=Guess(start, self.start.process, psi))
        smoothing = design.fixed_smoothing | by_name(self.smoothing, names)
        return fixed_parameters(names, smoothing, self.theta), options


class FormChoice(NamedTuple):
    """Why the exposure has its form, and the figures behind that."""

    reason: str = "as asked"
    probability: float = np.nan  # of the chosen form
    pvalue: float = np.nan  # of the check of one set of lag weights


@dataclass(frozen=True)
class Estimate:
    """A fitted model, with its rows still at hand.

    Attributes
    ----------
    design, settings
        What was fitted, and how. `solve` of these two gives the same model again.
    solution : Solution
        What the solver found, with the working model on the rows.
    fit : Fit
        What results need, which is all that an estimator keeps.
    smoothing : dict
        Each lambda by name, with those of an `Ace` that answers for the lag weights.
    form : FormChoice
        How its form was chosen.
    """

    design: Design
    settings: Settings
    solution: Solution
    fit: Fit
    smoothing: dict[str, float]
    form: FormChoice = field(default_factory=FormChoice)

    @property
    def warnings(self) -> list[str]:
        """What the user should be told about the data and the terms."""
        return list(dict.fromkeys(self.design.warnings))

    def noting(self, *warnings: str) -> "Estimate":
        """Return a copy with more warnings, which the summary repeats."""
        design = self.design.noting(warnings)
        report = replace(self.fit.report, notes=design.notes)
        return replace(self, design=design, fit=replace(self.fit, report=report))


def solve(design: Design, settings: Settings) -> Estimate:
    """Estimate the coefficients and the smoothing parameters."""
    if uniform := uniform_surfaces(settings.smoothing, design):
        design = design.with_terms(uniform)
    solution = design.solve(*settings.for_solver(design))
    design = design.noting(design.cautions(solution, settings.sampling.robust))
    fit = Fit.of(design, solution, settings.options.seed)
    if settings.theta is not None:  # as it was given, and not by way of its logarithm
        fit = replace(fit, report=replace(fit.report, theta=settings.theta))
    smoothing = dict(zip(design.smoothing_names, solution.smoothing.tolist(), strict=True))
    return Estimate(design, settings, solution, fit, smoothing)


def with_sandwich(estimate: Estimate) -> Estimate:
    """Add the robust covariance, if the settings ask for it and the estimate has none yet."""
    if not estimate.settings.sampling.robust or estimate.solution.sandwich is not None:
        return estimate
    solution = estimate.design.with_sandwich(estimate.solution)
    posterior = replace(estimate.fit.laplace, sandwich=solution.sandwich)
    return replace(estimate, solution=solution, fit=replace(estimate.fit, posterior=posterior))


def with_checks(estimate: Estimate, wanted: Callable[[str], bool] = lambda name: True) -> Estimate:
    """Add the ``wanted`` model checks, by name, that the estimate does not have yet."""
    estimate = with_sandwich(estimate)
    design, fit = estimate.design.noting([]), estimate.fit
    # The checks ask about this fit alone, and read no other table than the design's.
    alone = replace(fit, other_form=None)
    results = Results(alone, estimate.settings.sampling, lambda X: as_table(X, "check"))
    made: Sequence[Check] = fit.report.checks
    checks = run_checks(design, estimate.solution, results, wanted, made)
    report = replace(fit.report, checks=checks, notes=design.notes)
    return replace(estimate, design=design, fit=replace(fit, report=report))
