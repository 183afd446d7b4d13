"""Fitting, for the four regressors. Each differs only in the lag term that it presets."""

import numbers
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Literal, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from .._arguments import check_integer
from .._design import Design, Specification
from .._docstrings import shared_docs
from .._families import FAMILIES
from .._frame.exposure import Axis, Exposure, noted_axis
from .._frame.table import Table, listing, read_after_fit, read_for_fit
from .._results.checks import run_checks, with_departure
from .._results.fitted import Fit, Results
from .._solver import Options, Solution
from .._terms import Autoregression, LagTerm, Term
from .._threads import serial_blas
from .._typing import Array
from .._warn import warn
from .base import LagEstimator


def for_exposure(
    setting: Any, name: str, exposure: Exposure, known: list[str], default: Any
) -> Any:
    """Return ``setting``, or if it is a dict by exposure, its entry or else ``default``."""
    if not isinstance(setting, Mapping):
        return setting
    entries = {str(key): value for key, value in setting.items()}
    if unknown := sorted(set(entries) - set(known)):
        raise ValueError(
            f"{name} names {listing(unknown)}, but the exposures that no term names are "
            f"{listing(known)}."
        )
    return entries.get(exposure.name, default)


class Regressor(LagEstimator):
    """The last step of a pipeline."""

    _reads: ClassVar[Literal["lags", "integrals"]] = "lags"
    _needs_exposure: ClassVar[bool] = True

    @abstractmethod
    def _preset(self, exposure: Exposure, known: list[str]) -> LagTerm:
        """Return the term of an exposure that no term names, one of those ``known``."""

    def _search_settings(self) -> tuple[int | None, bool]:
        """Return the number of starts, and whether to use the paper's criterion."""
        return None, False

    def _doubts_form(self) -> bool:
        """Say whether intervals allow for the form of an `Ace` being wrong."""
        return False

    def _check_design(self, design: Design) -> None:
        """Check that the subclass's own settings make sense for this design."""

    def _check_settings(self) -> None:
        if not isinstance(self.family, str) or self.family not in FAMILIES:
            raise ValueError(
                f"family must be one of {listing(list(FAMILIES))}; got {self.family!r}."
            )
        for name, value in (("tol", self.tol), ("theta", 1 if self.theta is None else self.theta)):
            if not isinstance(value, numbers.Real) or not 0 < float(value) < np.inf:
                raise ValueError(f"{name} must be a positive number; got {value!r}.")
        if self.theta is not None and self.family != "negbin":
            raise ValueError(f'theta belongs to family="negbin", not {self.family!r}. Remove it.')
        check_integer(self.max_iter, "max_iter", 1)
        self._sampling()
        self._doubts_form()

    @shared_docs
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model, leaving out rows with an incomplete history or a missing value.

        A fit that fails or is interrupted leaves the regressor unfitted, since the steps before
        it may have changed.

        Parameters
        ----------
        X : DataFrame or array of shape (n_samples, n_features)
            The output of the transformers. The columns of a bare array that no term names are
            the exposure's features.
        y : array-like of shape (n_samples,)
            The outcome, matched to the rows by position; NaN where it is missing.
        {sample_weight}

        Returns
        -------
        self
            The fitted regressor.
        """
        self._fit_quietly(X, y, sample_weight, repeat=False)
        self._warn_if_unconverged()
        return self

    def _fit_quietly(
        self, X: Any, y: Any, sample_weight: Any, repeat: bool
    ) -> tuple[Design, Solution]:
        """Fit, saying nothing of convergence; nor of the data, in a ``repeat`` of their fit."""
        for name in [name for name in vars(self) if name.endswith("_") or name == "_fit"]:
            delattr(self, name)
        self._check_settings()
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        with serial_blas():
            table = read_for_fit(self, X)
            design = self._design(table, y, sample_weight, self.terms, repeat)
            settings = self._solver_settings(design, seed, bool(self.verbose))
            solution = design.solve(*settings, self._sampling().robust)
            fit = Fit.of(design, solution, seed)
            checks = run_checks(design, solution, self._results_of(fit))
            if self._doubts_form():
                fit = with_departure(design, solution, self._results_of(fit))
        report = replace(fit.report, checks=checks, theta=self.theta or fit.report.theta)
        process = None if fit.process is None else fit.process.process
        self.__dict__.update(
            terms_=design.terms,
            lag_terms_=design.lag_terms,
            exposures_=fit.exposures,
            step_=None if (axis := noted_axis(table)) is None else axis.grid.describe(),
            theta_=None if report.theta is None else float(report.theta),
            scale_=report.scale,
            loglik_=report.loglik,
            edf_=report.edf,
            aic_=report.aic,
            laml_=report.laml,
            smoothing_=dict(zip(design.smoothing_names, solution.smoothing.tolist(), strict=True)),
            autoregression_=process
            and Autoregression(*map(float, (process.rho, process.sd, process.edf))),
            converged_=report.converged,
            n_iter_=report.n_iter,
            n_samples_fit_=report.n_samples,
            _fit=replace(fit, report=report),
        )
        return design, solution

    def _warn_if_unconverged(self) -> None:
        report = self._results().fit.report
        if not report.converged:
            remedy = "Raise max_iter" if report.n_iter >= self.max_iter else "Try more n_starts"
            warn(
                f"The fit did not converge in {report.n_iter} iterations, so its results may be "
                f"wrong. {remedy}, or simplify the model.",
                ConvergenceWarning,
            )

    def _design(self, table: Table, y: Any, sample_weight: Any, terms: Any, quiet: bool) -> Design:
        wanted = Specification(
            owner=type(self).__name__,
            family=FAMILIES[self.family],
            terms=terms,
            offset=self.offset,
            by=getattr(self, "by", None),
            preset=self._preset,
            reads=self._reads,
            needs_exposure=self._needs_exposure,
            raw_scale=self._search_settings()[1],
        )
        design = Design(table, y, sample_weight, wanted, quiet)
        self._check_design(design)
        return design

    def _solver_settings(self, design: Design, seed: int, verbose: bool) -> tuple[Array, Options]:
        def report(line: str) -> None:
            print(f"[{type(self).__name__}] {line}", flush=True)

        n_starts = self._search_settings()[0]
        options = Options(int(self.max_iter), self.tol, n_starts, seed, report if verbose else None)
        return design.fixed_parameters(self.smoothing, self.theta), options

    def _results_of(self, fit: Fit) -> Results:
        return Results(fit, self._sampling(), partial(read_after_fit, self))

    def _results(self) -> Results:
        check_is_fitted(self)
        return self._results_of(vars(self)["_fit"])

    # What `refits` needs of an estimator.

    def _last_step(self) -> "Regressor":
        return self

    def _exposure_record(self, X: Any, exposure: Exposure) -> tuple[Table, list[str], Axis | None]:
        table = read_after_fit(self, X)
        return table, exposure.columns.window + exposure.columns.integrals, noted_axis(table)

    def _with_record(self, X: Any, record: Any) -> tuple[Self, Any]:
        return self, record

    def _parameters_for(self, exposure: list[LagTerm], others: list[Term]) -> dict[str, Any]:
        unused = {"by": None} if hasattr(self, "by") else {}
        return {"terms": [*exposure, *others], "smoothing": None, **unused}

    def __sklearn_is_fitted__(self) -> bool:
        return "_fit" in vars(self)
