"""The base of the four regressors. Each differs only in the lag term that it presets."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import ClassVar, Literal, NamedTuple, Self

import pandas as pd
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from .._common.aliases import RowValues, TableLike
from .._common.arguments import check_integer, check_positive
from .._common.docstrings import shared_docs
from .._common.threads import serial_blas
from .._common.warn import warn
from .._design import Design, Specification
from .._families import FAMILIES
from .._fitting import Estimate, Settings, fit_model
from .._frame.exposure import Exposure, noted_axis
from .._frame.table import Table, listing, read_after_fit, read_for_fit
from .._results.fitted import Results
from .._solver import Options
from .._terms import Autoregression, LagTerm, Term
from .base import LagEstimator
from .parameters import Terms
from .refits import ExposureRecord

# The seed of a fit is drawn below this, the greatest 32-bit integer.
_SEED_LIMIT = 2**31 - 1


class SearchSettings(NamedTuple):
    """How the lag weights are sought."""

    n_starts: int | None = None  # None screens the default starts
    paper: bool = False  # whether LAML is the published criterion to the letter


class Regressor(LagEstimator):
    """The last step of a pipeline."""

    # What the preset term reads of an exposure, and whether X must hold an exposure.
    _reads: ClassVar[Literal["lags", "integrals"]] = "lags"
    _needs_exposure: ClassVar[bool] = True

    @abstractmethod
    def _preset(self, exposure: Exposure, known: list[str]) -> LagTerm:
        """Return the term of an exposure that no term names, one of those ``known``."""

    def _search_settings(self) -> SearchSettings:
        """Check and return the settings of the search, which only an `Ace` has."""
        return SearchSettings()

    def _checked(self, design: Design) -> Design:
        """Return the design, having checked that the subclass's own settings make sense for it."""
        return design

    def _check_settings(self) -> None:
        if not isinstance(self.family, str) or self.family not in FAMILIES:
            raise ValueError(
                f"family must be one of {listing(list(FAMILIES))}; got {self.family!r}."
            )
        check_positive(self.tol, "tol")
        if self.theta is not None:
            check_positive(self.theta, "theta")
        if self.theta is not None and self.family != "negbin":
            raise ValueError(f'theta belongs to family="negbin", not {self.family!r}. Remove it.')
        check_integer(self.max_iter, "max_iter", 1)
        self._sampling()  # checks the settings that it reads

    @shared_docs
    def fit(self, X: TableLike, y: ArrayLike, sample_weight: RowValues | None = None) -> Self:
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
        self._fit_rows(X, y, sample_weight)
        return self

    def _fit_rows(self, X: TableLike, y: ArrayLike, sample_weight: RowValues | None) -> Estimate:
        """Do what `fit` does, and return the estimate, which unlike the regressor has the rows."""
        self._forget_fit()
        settings = self._settings()
        design = self._design(read_for_fit(self, X), y, sample_weight, self.terms)
        estimate = fit_model(design, settings)
        self._adopt(estimate)
        return estimate

    def _settings(self) -> Settings:
        """Check the parameters, and return those that the design does not hold."""
        self._check_settings()

        def report(line: str) -> None:
            print(f"[{type(self).__name__}] {line}", flush=True)

        options = Options(
            max_iter=int(self.max_iter),
            tol=self.tol,
            n_starts=self._search_settings().n_starts,
            seed=int(check_random_state(self.random_state).randint(_SEED_LIMIT)),
            report=report if self.verbose else None,
        )
        mix_forms = bool(getattr(self, "form_uncertainty", False))
        return Settings(options, self._sampling(), self.smoothing, self.theta, mix_forms=mix_forms)

    def _adopt(self, estimate: Estimate) -> None:
        """Give an estimate's warnings, and keep what it found."""
        design, fit, report = estimate.design, estimate.fit, estimate.fit.report
        for message in estimate.warnings:
            warn(message)

        axis = noted_axis(design.rows.table)
        autoregression = None
        if fit.process is not None:
            process = fit.process.process
            autoregression = Autoregression(*map(float, (process.rho, process.sd, process.edf)))

        self.terms_ = design.terms
        self.lag_terms_ = design.lag_terms
        self.exposures_ = fit.exposures
        self.step_ = None if axis is None else axis.grid.describe()
        self.theta_ = None if report.theta is None else float(report.theta)
        self.scale_ = report.scale
        self.loglik_ = report.loglik
        self.edf_ = report.edf
        self.aic_ = report.aic
        self.laml_ = report.laml
        self.smoothing_ = estimate.smoothing
        self.autoregression_ = autoregression
        self.converged_ = report.converged
        self.n_iter_ = report.n_iter
        self.n_samples_fit_ = report.n_samples
        self._fit = fit  # last, since it marks the regressor as fitted

        if not report.converged:
            remedy = "Raise max_iter" if report.n_iter >= self.max_iter else "Try more n_starts"
            warn(
                f"The fit did not converge in {report.n_iter} iterations, so its results may be "
                f"wrong. {remedy}, or simplify the model.",
                ConvergenceWarning,
            )

    def _forget_fit(self) -> None:
        for name in list(vars(self)):
            if name.endswith("_") or name == "_fit":
                delattr(self, name)

    def _design(
        self,
        table: Table,
        y: RowValues,
        sample_weight: RowValues | None,
        terms: Terms,
        added: Sequence[Term] = (),
    ) -> Design:
        """Return the design of these terms, with this regressor's family and preset.

        ``added`` are those of the terms that the user did not list.
        """
        wanted = Specification(
            owner=type(self).__name__,
            family=FAMILIES[self.family],
            terms=terms,
            offset=self.offset,
            by=getattr(self, "by", None),
            preset=self._preset,
            reads=self._reads,
            needs_exposure=self._needs_exposure,
            raw_scale=self._search_settings().paper,
            added=added,
        )
        with serial_blas():
            return self._checked(Design(table, y, sample_weight, wanted))

    def _results(self) -> Results:
        check_is_fitted(self)
        return Results(self._fit, self._sampling(), partial(read_after_fit, self))

    # What `refits.Refittable` asks for.

    def _last_step(self) -> "Regressor":
        return self

    def _exposure_record(self, X: TableLike, exposure: Exposure) -> ExposureRecord:
        table = read_after_fit(self, X)
        columns = exposure.columns.window + exposure.columns.integrals
        return ExposureRecord(table, columns, noted_axis(table))

    def _with_record(self, X: TableLike, record: pd.DataFrame) -> tuple[Self, TableLike]:
        return self, record

    def _parameters_for(self, exposure: list[LagTerm], others: list[Term]) -> dict[str, object]:
        parameters: dict[str, object] = {"terms": [*exposure, *others], "smoothing": None}
        if hasattr(self, "by"):
            parameters["by"] = None  # the terms have their own
        return parameters

    def __sklearn_is_fitted__(self) -> bool:
        return "_fit" in vars(self)
