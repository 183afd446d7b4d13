"""A fitted model: all that is saved of it, and its linear predictor."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._common.aliases import Array
from ..._common.warn import warn
from ..._design import Design
from ..._families import FAMILIES
from ..._frame.exposure import Rows, noted_axis
from ..._saving.state import record
from ..._solver import Solution
from ..._terms import (
    AceForm,
    BasisTerm,
    ExposureTerm,
    FittedTerm,
    Linearization,
    ProcessTerm,
    total,
)
from ...exceptions import IncompleteHistoryWarning
from ..uncertainty import Posterior
from .effect_fit import EffectFit
from .report import BlockReport, Report

BATCH_ROWS = 1024  # rows whose Jacobian is held at once


@record("fit")
@dataclass(kw_only=True)
class Fit(EffectFit):
    """A model that was fitted to rows, and so can predict them.

    Attributes
    ----------
    psi : float
        The log of theta or of the scale, where the family has one.
    intercept : int
        The intercept's position among the coefficients.
    offset : str or None
        The offset's column.
    mean_offset : float
        Its mean in training, which stands in where it is missing.
    report : Report
        Counts, measures of fit and checks.
    """

    psi: float
    intercept: int
    offset: str | None
    mean_offset: float
    report: Report

    @classmethod
    def of(cls, design: Design, solution: Solution, seed: int) -> "Fit":
        """Keep what results need of a design and its solution, and none of the rows."""
        family, outcome = design.family, design.outcome
        runs = list(zip(design.blocks.values(), solution.slices, strict=True))
        psi = float(np.log(solution.scale) if family.extra == "scale" else solution.psi)
        penalized = [block for block, _ in runs for _ in block.penalties]  # one for each lambda
        terms = design.solved_terms(solution)
        spheres = [(run.start, run.stop) for block, run in runs if block.is_on_sphere]
        posterior = Posterior(
            coef=solution.coef,
            model=solution.covariance,
            sandwich=solution.sandwich,
            precisions=solution.precisions,
            roles=[block.role for block in penalized],
            estimated=solution.estimated,
            coef_by_psi=solution.coef_by_psi,
            laml=float(solution.laml),
            rivals=solution.rivals,
            spheres=spheres,
            seed=seed,
            curves=[k for k, b in enumerate(penalized) if b.is_in_ace and not b.is_on_sphere],
            calibrated=_calibrated(terms, spheres),
        )
        return cls(
            family_name=family.name,
            psi=psi,
            intercept=solution.slices[0].start,
            requests=list(design.requests),
            terms=terms,
            offset=design.offset,
            mean_offset=float(np.average(outcome.offset, weights=outcome.weight)),
            posterior=posterior,
            report=_report(design, solution, psi),
        )

    @property
    def laplace(self) -> Posterior:
        """The posterior as the solver gave it, with its LAML and its penalties."""
        assert isinstance(self.posterior, Posterior)
        return self.posterior

    @property
    def sole_aces(self) -> list[ExposureTerm]:
        """The `Ace` terms that have an exposure to themselves, and know its values."""
        names = [each.name for term in self.exposure_terms for each in term.exposures]
        return [
            term
            for term in self.exposure_terms
            if isinstance(term.form, AceForm)
            and len(term.exposures) == 1
            and not term.exposure.integrated
            and names.count(term.exposure.name) == 1
        ]

    @property
    def process(self) -> ProcessTerm | None:
        return next((term for term in self.terms if isinstance(term, ProcessTerm)), None)

    def missing(self, rows: Rows) -> dict[str, Array]:
        """Return, for each covariate and the offset, the rows that lack it."""
        missing = {v.name: v.missing(rows) for term in self.terms for v in term.variables}
        if self.offset is not None:
            missing[self.offset] = np.isnan(rows.numbers(self.offset))
        return missing

    def complete(self, rows: Rows) -> Array:
        """Say which rows have all their history and covariates."""
        lacking = np.zeros(len(rows), bool)
        for term in self.exposure_terms:
            lacking |= _lacks_history(term, rows)
        for missing in self.missing(rows).values():
            lacking |= missing
        return ~lacking

    def warn_if_filled(self, rows: Rows, covariates: bool = True) -> None:
        """Warn of rows in which a training mean stands in for history or for a covariate."""
        filled = np.zeros(len(rows), bool)
        for term in self.exposure_terms:
            doubtful = _lacks_history(term, rows)
            if doubtful.any():
                # A term may need fewer lags than its exposure has.
                _, unknown = term.features(rows[doubtful])
                filled[doubtful] |= unknown
        missing = self.missing(rows) if covariates else {}
        for name, modifier in self.modifiers.items():
            if modifier.exposure is not None:  # what it lacks is history
                filled |= missing.pop(name, False)
        if filled.any():
            warn(
                f"{filled.sum()} of {len(rows)} rows lack a complete exposure history, so the "
                "exposure's training mean stands in for what is missing. Supply the earlier rows "
                "or series=, or keep only the rows of complete_rows(X).",
                IncompleteHistoryWarning,
            )
        if counts := [f"{name!r} in {m.sum()} rows" for name, m in missing.items() if m.any()]:
            warn(
                f"Covariates are missing ({', '.join(counts)}), so their mean effect in training "
                "stands in. Fill them in, or keep only the rows of complete_rows(X)."
            )

    def level(self, coef: Array) -> Linearization:
        """Return the intercept."""
        index = np.array([self.intercept])
        return Linearization(coef[index], np.ones((1, 1)), index)

    def centred_intercept(self) -> Linearization:
        """Return the intercept that goes with lag terms centred over the training rows."""
        return total([self.level(self.coef), *(term.mean for term in self.exposure_terms)])

    def predictor(
        self, rows: Rows, coef: Array, derivatives: bool = True, strata: bool = True
    ) -> Linearization:
        """Return the linear predictor, with or without the intercepts of `Strata`."""
        offset = np.zeros(len(rows))
        if self.offset is not None:
            offset = np.nan_to_num(rows.numbers(self.offset), nan=self.mean_offset)
        terms = [term for term in self.terms if strata or term is not self.strata]
        effects = [term.effect(rows, coef, derivatives) for term in terms]
        return total([Linearization.of(offset), self.level(coef), *effects])

    def latent_variance(self, rows: Rows) -> tuple[Array, Array]:
        """Return the two arrays of `FittedTerm.latent_variance`, each summed over the terms."""
        parts = [term.latent_variance(rows) for term in self.terms]
        added, new = np.reshape(parts, (-1, 2, len(rows))).sum(axis=0)
        return added, new

    def mean(self, rows: Rows, eta: Array | None = None) -> Array:
        """Return the mean outcome. Beyond the fitted times, it averages over the process."""
        if eta is None:
            eta = self.predictor(rows, self.coef, derivatives=False).value
        if self.process is not None and self.family.link_name == "log":
            _, new_variance = self.process.latent_variance(rows)
            eta = eta + new_variance / 2  # the mean of a log-normal
        return self.family.mean(eta)

    def batches(self, rows: Rows) -> Iterator[Array]:
        """Yield positions among ``rows``, few enough and of few enough levels for a Jacobian."""
        split = [term for term in self.terms if isinstance(term, BasisTerm) and term.n_levels > 1]
        order = np.lexsort([t.codes(rows) for t in split]) if split else np.arange(len(rows))
        n_rows = BATCH_ROWS if split else 2 * BATCH_ROWS  # without levels, a Jacobian is narrow
        yield from np.array_split(order, math.ceil(len(rows) / n_rows))


def _lacks_history(term: ExposureTerm, rows: Rows) -> Array:
    return np.any([exposure.incomplete(rows) for exposure in term.exposures], axis=0)


def _block_reports(design: Design, solution: Solution) -> list[BlockReport]:
    reports = []
    rival_gaps = iter(solution.rival_gaps)  # one for each block of lag weights
    for (label, block), run in zip(design.blocks.items(), solution.slices, strict=True):
        max_df, rival_gap = block.size, np.inf
        if block.is_on_sphere:
            max_df -= 1  # lag weights have unit length
            rival_gap = float(next(rival_gaps))
        if block.role not in ("intercept", "nuisance"):
            can_grow = len(block.penalties) > 0 and not block.has_levels
            edf = float(solution.edf[run].sum())
            reports.append(BlockReport(label, edf, max_df, can_grow, rival_gap))
    return reports


def _calibrated(
    terms: list[FittedTerm], spheres: list[tuple[int, int]]
) -> list[tuple[Array, float]]:
    """Return `Posterior.calibrated`. Lag weights of unit length do not scale an effect."""
    spans: dict[tuple[str, float], list[tuple[int, int]]] = {}
    for term in terms:
        if not isinstance(term, ExposureTerm):
            continue
        # The columns of a `Mixture` have independent errors, which partly average out.
        errors = [each.calibration_error or 0.0 for each in term.exposures]
        if error := math.hypot(*errors) / len(errors):
            own = [span for span in term.spans.values() if span not in spheres]
            spans.setdefault((term.exposure.name, error), []).extend(own)
    return [
        (np.concatenate([np.arange(*span) for span in own]), error)
        for (_, error), own in spans.items()
    ]


def _report(design: Design, solution: Solution, psi: float) -> Report:
    family, outcome = design.family, design.outcome
    loglik = float(solution.loglik) if family.has_likelihood else np.nan
    if family.has_likelihood and family.extra == "scale":
        # The solver's is at LAML's estimate of the scale, and the fit reports Pearson's.
        loglik = float(family.log_likelihood(outcome.y, solution.eta, outcome.weight, psi))
    poisson_loglik = np.nan
    if not family.has_likelihood:
        poisson = FAMILIES["poisson"]
        poisson_loglik = float(poisson.log_likelihood(outcome.y, solution.eta, outcome.weight, 0.0))
    process_edf = 0.0 if solution.process is None else solution.process.edf
    smoothing = zip(design.smoothing_names, solution.smoothing, solution.estimated, strict=True)
    axis = noted_axis(design.rows.table)
    return Report(
        n_samples=len(design.rows),
        left_out=design.left_out,
        weighted=bool((outcome.weight != 1).any()),
        theta=float(np.exp(psi)) if family.extra == "theta" else None,
        scale=float(solution.scale),
        loglik=loglik,
        aic=float(-2 * loglik + 2 * solution.aic_df),
        laml=float(solution.laml),
        edf=float(solution.edf.sum() + process_edf),
        converged=bool(solution.converged),
        n_iter=int(solution.n_iter),
        n_hessians=int(solution.n_hessians),
        blocks=_block_reports(design, solution),
        notes=design.notes,
        # Nothing moves with the posterior SD of a fixed theta, since it has none.
        theta_is_fixed=family.extra == "theta" and not solution.coef_by_psi.any(),
        fixed_smoothing={name: float(value) for name, value, free in smoothing if not free},
        paper=bool(design.paper),
        n_people=design.n_people,
        poisson_loglik=poisson_loglik,
        n_events=int(outcome.y.sum()) if family.follows_people else None,
        step=None if axis is None else axis.grid.describe(),
        series=[] if axis is None else [str(name) for name in axis.timeline.group],
        exact_burdens=True,
    )
