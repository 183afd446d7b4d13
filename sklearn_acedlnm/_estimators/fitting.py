"""Hand a model's terms to the solver, and turn its answer into a fitted model."""

import numbers
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._families import Family
from .._frame.limits import MAX_COEFFICIENTS
from .._frame.table import listing
from .._inference.model import Model, Posterior
from .._inference.report import BlockReport, Report
from .._inference.smoothing import curve_share
from .._solver import NumericalFailure, Options, Solution, solve
from .._terms.blocks import Block, CurveBlock, IndexBlock, LagBlock, intercept_block
from .._terms.exposure import ExposureTerm
from .._typing import Array
from .training import Training

COLLINEAR_R2 = 0.9


class Fitting:
    """One fit: the blocks by label, then the solution, the model and the report."""

    def __init__(
        self, training: Training, family: Family, exposures: list[tuple[ExposureTerm, Array]]
    ) -> None:
        self.training, self.family, self.exposures = training, family, exposures
        self.blocks: dict[str, Block] = {"intercept": intercept_block(len(training.used))}
        self.exposure_labels = []
        for term, features in exposures:
            blocks = term.blocks(features)
            self.exposure_labels.append(list(blocks))
            self.blocks.update(blocks)
        self.covariates = training.covariates()
        self.blocks.update((covariate.label, block) for covariate, block in self.covariates)
        # A factor with a single level has nothing to estimate.
        self.blocks = {label: block for label, block in self.blocks.items() if block.size}
        self.smoothing_names = [
            label + suffix
            for label, block in self.blocks.items()
            for suffix in [[], [""], [":exposure", ":lag"]][len(block.penalties)]
        ]
        self._check_size()
        self._check_outcome()
        self._check_exposures()

    def _check_size(self) -> None:
        blocks = self.blocks.values()
        largest = max(block.size for block in blocks if isinstance(block, IndexBlock))
        size = sum(block.size for block in blocks) - largest
        if size > MAX_COEFFICIENTS:
            raise ValueError(
                f"The model has {size:,} coefficients besides its largest factor, past the limit "
                f"of {MAX_COEFFICIENTS:,}. Use fewer basis functions or levels."
            )
        free = sum(int((~b.penalties.any(axis=0)).sum()) - isinstance(b, LagBlock) for b in blocks)
        # scikit-learn's checks fit bare arrays of ten rows; real tables must do better.
        spare = 1 if self.training.table.bare else 10 + 3 * len(self.smoothing_names)
        self.training.require_rows(free + spare)

    def _check_outcome(self) -> None:
        y, family = self.training.outcome.y, self.family
        if np.ptp(y) == 0 and (y[0] == 0 or family.extra == "scale" or family.link_name == "logit"):
            raise ValueError(f"y is {y[0]:g} in every usable row, so there is nothing to explain.")
        if family.name in ("negbin", "poisson") and (y != np.rint(y)).any():
            self.training.warn(
                f"y is not whole numbers, but family={family.name!r} takes it as counts. For "
                'rates, pass the counts with an offset; or use "quasipoisson" or "gamma".'
            )

    def _check_exposures(self) -> None:
        if len(self.exposures) < 2:
            return
        flagged = np.zeros(len(self.exposures), bool)
        training = self.training
        lags = [training.table.matrix(each.lags) for each in training.found]
        for summary in (lambda x: x[:, 0], lambda x: x.mean(axis=1)):
            correlation = np.corrcoef([summary(each)[training.used] for each in lags])
            inflation = np.linalg.inv(correlation + 1e-9 * np.eye(len(lags))).diagonal()
            flagged |= inflation > 1 / (1 - COLLINEAR_R2)
        if flagged.any():
            names = [
                each.exposure for each, flag in zip(training.found, flagged, strict=True) if flag
            ]
            training.warn(
                f"The exposures {listing(names)} are too collinear to separate: the others explain "
                f"over {COLLINEAR_R2:.0%} of the variance of each. Consider dropping one."
            )

    def fixed_parameters(self, smoothing: Any, theta: float | None) -> Array:
        """Return the logs of the parameters that are fixed, and NaN for the others."""
        names = self.smoothing_names
        if smoothing is None:
            smoothing = {}
        elif isinstance(smoothing, numbers.Real):
            smoothing = dict.fromkeys(names, smoothing)
        elif not isinstance(smoothing, Mapping | pd.Series):
            if np.shape(smoothing) != (len(names),):
                raise ValueError(
                    "smoothing must be a number, a dict, or one number for each of "
                    f"{listing(names, 30)}; got {smoothing!r}."
                )
            smoothing = dict(zip(names, smoothing, strict=True))
        for name, value in smoothing.items():
            if name not in names:
                raise ValueError(
                    f"smoothing names {name!r}; the penalties are {listing(names, 30)}."
                )
            if not isinstance(value, numbers.Real) or not 0 < float(value) < np.inf:
                raise ValueError(
                    f"smoothing for {name!r} must be positive and finite; got {value!r}."
                )
        return np.log([*(smoothing.get(name, np.nan) for name in names), theta or np.nan])

    def solver_arguments(
        self, fixed: Array, options: Options, paper: bool, without: Collection[str] = ()
    ) -> dict[str, Any]:
        """Return all that the solver takes but the outcome, leaving out the blocks ``without``."""
        training = self.training
        kept = [label not in without for label, b in self.blocks.items() for _ in b.penalties]
        return {
            "blocks": [block for label, block in self.blocks.items() if label not in without],
            "family": self.family,
            "strata": training.groups if len(training.levels) > 1 else None,
            "fixed": fixed[[*kept, True]],
            "options": options,
            "paper": paper,
        }

    def solve(self, fixed: Array, options: Options, paper: bool) -> Solution:
        try:
            return solve(
                outcome=self.training.outcome, **self.solver_arguments(fixed, options, paper)
            )
        except NumericalFailure:
            hint = 'Use laml="stable".' if paper else "Check y for extreme values."
            if self.training.offset is not None:
                hint += " The offset must be on the link scale: the log of a population."
            raise ValueError(
                f"The likelihood could not be evaluated at any start. {hint}"
            ) from None

    def _auto_shares(self, solution: Solution) -> Array:
        runs, shares = dict(zip(self.blocks.values(), solution.slices, strict=True)), []
        for label, block in self.blocks.items():
            share = float(label.startswith("w("))
            if isinstance(block, CurveBlock):
                share = curve_share(solution.root[:, runs[block.lag]])
            shares += [share] * len(block.penalties)
        return np.array(shares)

    def model(self, solution: Solution, seed: int) -> Model:
        training, outcome = self.training, self.training.outcome
        spans = {
            label: (run.start, run.stop)
            for label, run in zip(self.blocks, solution.slices, strict=True)
        }
        for (term, features), labels in zip(self.exposures, self.exposure_labels, strict=True):
            term.spans = [spans[label] for label in labels]
            term.settle(features, outcome.weight, training.groups, solution.coef)
        for covariate, _ in self.covariates:
            covariate.span = spans.get(covariate.label, (0, 0))
        own = {label for labels in self.exposure_labels for label in labels}
        owners = [label for label, block in self.blocks.items() for _ in block.penalties]
        posterior = Posterior(
            coef=solution.coef,
            root=solution.root,
            penalties=solution.penalties,
            estimated=solution.estimated,
            auto_shares=self._auto_shares(solution),
            of_exposures=np.array([label in own for label in owners], bool),
            psi_shift=solution.psi_shift,
            tail_regression=solution.tail_regression,
            tail_deviation=solution.tail_deviation,
            spheres=[spans[label] for label, b in self.blocks.items() if isinstance(b, LagBlock)],
            seed=seed,
        )
        return Model(
            family_name=self.family.name,
            psi=float(np.log(solution.scale) if self.family.extra == "scale" else solution.psi),
            intercept=spans["intercept"][0],
            exposures=[term for term, _ in self.exposures],
            covariates=[covariate for covariate, _ in self.covariates],
            offset=training.offset,
            mean_offset=float(np.average(outcome.offset, weights=outcome.weight)),
            by=training.by,
            levels=training.levels,
            posterior=posterior,
        )

    def report(self, solution: Solution, psi: float) -> Report:
        training, gaps = self.training, iter(solution.rival_gaps)
        blocks, aliased = [], []
        for (label, block), run in zip(self.blocks.items(), solution.slices, strict=True):
            is_lag = isinstance(block, LagBlock)
            can_grow = len(block.penalties) > 0 and not isinstance(block, IndexBlock)
            edf, gap = float(solution.edf[run].sum()), float(next(gaps)) if is_lag else np.inf
            blocks.append(BlockReport(label, edf, block.size - is_lag, can_grow, gap))
            if solution.aliased[run].any():
                aliased.append(label)
        if aliased:
            training.warn(
                f"The data do not determine {listing(aliased)}: the terms are collinear, or a "
                "level has no events. Fitted means are sound, but not these terms' own effects. "
                "Remove a term or merge levels."
            )
        mu = self.family.mean(solution.eta)
        pearson = (training.outcome.y - mu) / np.sqrt(self.family.variance(mu, psi) + 1e-300)
        rows = np.flatnonzero(training.following >= 0)
        products = pearson[rows] @ pearson[training.following[rows]]
        return Report(
            blocks=blocks[1:],
            left_out=training.left_out,
            autocorrelation=float(products / (pearson[rows] @ pearson[rows] + 1e-300)),
            n_pairs=len(rows),
            notes=training.notes,
            weighted=bool((training.outcome.weight != 1).any()),
            n_hessians=solution.n_hessians,
        )
