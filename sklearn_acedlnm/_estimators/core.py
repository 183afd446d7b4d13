"""Fitting, prediction and scoring, which all four regressors share."""

import numbers
import warnings
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted

from .._docstrings import shared_docs
from .._families import FAMILIES
from .._frame.features import read_after_fit, read_for_fit
from .._frame.limits import check_integer
from .._frame.table import Table, listing
from .._inference.model import Model
from .._solver import Options
from .._state import VersionedState
from .._terms.exposure import Exposure, ExposureTerm
from .._threads import serial_blas
from .._typing import Array
from .fitting import Fitting
from .reading import Reading, read_outcome, read_rows, read_weight
from .training import Training, Wants


class CoreRegressor(VersionedState, RegressorMixin, BaseEstimator, ABC):
    """Validates and delegates. A subclass says only what its exposure term is."""

    _title: ClassVar[str]
    _uses_integrals: ClassVar[bool] = False
    _needs_exposure: ClassVar[bool] = True

    family: str
    terms: Any
    offset: Any
    theta: float | None
    smoothing: Any
    max_iter: int
    tol: float
    verbose: int
    random_state: Any
    n_draws: int
    smoothing_uncertainty: bool | str

    def _store(self, arguments: dict[str, Any]) -> None:
        """Keep each argument of ``__init__`` under its own name."""
        for name, value in arguments.items():
            if name != "self":
                setattr(self, name, value)

    @abstractmethod
    def _exposure_term(
        self, exposure: Exposure, features: Array, training: Training
    ) -> ExposureTerm:
        """Check the subclass's own settings, and return its term for one exposure."""

    def _check_plain(self) -> None:
        """Check that the settings make sense for a table with no exposure."""

    def _search_settings(self) -> tuple[int | None, bool]:
        """Return the number of starts, and whether to use the paper's criterion."""
        return None, False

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
        self._draw_settings()
        self._search_settings()

    def _draw_settings(self) -> tuple[int, bool | str]:
        choice = self.smoothing_uncertainty
        if not isinstance(choice, bool | np.bool_ | str) or choice not in (True, False, "auto"):
            raise ValueError(
                f'smoothing_uncertainty must be True, False or "auto"; got {choice!r}.'
            )
        return check_integer(self.n_draws, "n_draws", 20, 1_000_000), choice

    @shared_docs
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model, leaving out rows with an incomplete history or a missing value.

        Parameters
        ----------
        X : DataFrame or array of shape (n_samples, n_features)
            The output of the transformers. The columns of a bare array that no term names are
            the exposure's features.
        {y}
        {sample_weight}

        Returns
        -------
        self
            The fitted regressor.
        """
        self._check_settings()
        self.__dict__.pop("_model", None)
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        with serial_blas():
            fitting = self._prepare(read_for_fit(self, X), y, sample_weight, self.terms)
            training, family = fitting.training, fitting.family
            solution = fitting.solve(*self._solver_settings(fitting, seed, bool(self.verbose)))
            model = fitting.model(solution, seed)
            self._report = fitting.report(solution, model.psi)

        self._model, rows = model, training.outcome
        self.terms_ = training.terms
        self.exposures_ = [columns.exposure for columns in training.found]
        self.theta_ = float(self.theta or np.exp(model.psi)) if family.extra == "theta" else None
        self.scale_ = float(solution.scale)
        self.loglik_ = float(solution.loglik) if family.has_likelihood else np.nan
        if family.has_likelihood and family.extra == "scale":
            self.loglik_ = float(
                family.log_likelihood(rows.y, solution.eta, rows.weight, model.psi)
            )
        self.edf_ = float(solution.edf.sum())
        self.aic_ = float(-2 * self.loglik_ + 2 * solution.aic_df)
        self.laml_ = float(solution.laml)
        self.smoothing_ = dict(
            zip(fitting.smoothing_names, solution.smoothing.tolist(), strict=True)
        )
        self.converged_, self.n_iter_ = bool(solution.converged), solution.n_iter
        self.n_samples_fit_ = len(training.used)
        if not self.converged_:
            remedy = "Raise max_iter" if self.n_iter_ >= self.max_iter else "Try more n_starts"
            warnings.warn(
                f"{type(self).__name__} did not converge in {self.n_iter_} iterations, so its "
                f"results may be wrong. {remedy}, or simplify the model.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return self

    def _prepare(self, table: Table, y: Any, sample_weight: Any, terms: Any) -> Fitting:
        family, by = FAMILIES[self.family], getattr(self, "by", None)
        wants = Wants(
            type(self).__name__, terms, self.offset, by, self._uses_integrals, self._needs_exposure
        )
        outcome, weight = read_outcome(y, table, family), read_weight(sample_weight, table)
        training = Training(table, outcome, weight, wants)
        training.require_rows(2)
        if not training.found:
            self._check_plain()
        exposures = []
        for columns in training.found:
            exposure, features = training.exposure(columns)
            exposures.append((self._exposure_term(exposure, features, training), features))
        return Fitting(training, family, exposures)

    def _solver_settings(
        self, fitting: Fitting, seed: int, verbose: bool
    ) -> tuple[Array, Options, bool]:
        def report(line: str) -> None:
            print(f"[{type(self).__name__}] {line}", flush=True)

        n_starts, paper = self._search_settings()
        options = Options(int(self.max_iter), self.tol, n_starts, seed, report if verbose else None)
        return fitting.fixed_parameters(self.smoothing, self.theta), options, paper

    def _fitted(self) -> Model:
        check_is_fitted(self)
        return self._model

    def _draws(self, comparison: bool = False) -> Array:
        """Return the draws, for a curve or for a ``comparison`` of two exposures."""
        posterior, (n_draws, uncertainty) = self._fitted().posterior, self._draw_settings()
        widest = comparison and uncertainty == "auto"
        return posterior.draws(n_draws, "comparison" if widest else uncertainty)

    def _read(self, X: Any) -> Reading:
        model = self._fitted()
        return read_rows(read_after_fit(self, X), model)

    def _read_with_outcome(self, X: Any, y: Any) -> tuple[Reading, Array, Array]:
        """Return the reading, y, and which rows have all that a fit would need."""
        reading = self._read(X)
        outcome = read_outcome(y, reading.table, self._model.family)
        usable = reading.complete & ~np.isnan(outcome)
        if not usable.any():
            raise ValueError(
                "No row has a complete exposure history, an outcome and all covariates. If the "
                "rows are a shuffled fold or a short stretch, give the interpolator series=."
            )
        return reading, outcome, usable

    @shared_docs
    def predict(self, X: Any) -> Array:
        """Return the mean outcome of each row.

        Where history is incomplete, the exposure's training mean stands in, with one
        `IncompleteHistoryWarning`. A missing covariate gets its mean effect, with a warning.

        Parameters
        ----------
        {X}

        Returns
        -------
        ndarray of shape (n_samples,)
            The means.
        """
        reading = self._read(X)
        reading.warn_if_filled()
        return self._model.mean(reading.rows)

    @shared_docs
    def complete_rows(self, X: Any) -> Array:
        """Say which rows have a complete history and all their covariates.

        Parameters
        ----------
        {X}

        Returns
        -------
        ndarray of bool, shape (n_samples,)
            True for the rows that `fit` and `score` use, if their outcome is known.
        """
        return self._read(X).complete

    @shared_docs
    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return D², the share of deviance explained, on the complete rows.

        Every count family uses the Poisson deviance, so that scores can be compared.

        Parameters
        ----------
        {X}
        {y}
        {sample_weight}

        Returns
        -------
        float
            One for a perfect fit, and zero for one as good as the mean of y.
        """
        reading, outcome, usable = self._read_with_outcome(X, y)
        outcome, weight = outcome[usable], read_weight(sample_weight, reading.table)[usable]
        mean = np.full(len(outcome), np.average(outcome, weights=weight))
        deviance, null = (
            weight @ self._model.family.comparable_deviance(outcome, mu)
            for mu in (self._model.mean(reading.rows[usable]), mean)
        )
        return float(1 - deviance / null) if null > 0 else float(deviance == 0)

    @shared_docs
    def log_likelihood(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the mean log-likelihood of the complete rows; NaN for a quasi family.

        Parameters
        ----------
        {X}
        {y}
        {sample_weight}

        Returns
        -------
        float
            The mean over rows.
        """
        reading, outcome, usable = self._read_with_outcome(X, y)
        model, weight = self._model, read_weight(sample_weight, reading.table)[usable]
        if not model.family.has_likelihood:
            return np.nan
        eta = model.linear_predictor(reading.rows[usable], model.estimate)[0]
        total = model.family.log_likelihood(outcome[usable], eta, weight, model.psi)
        return float(total / weight.sum())

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.target_tags.positive_only = self.family != "gaussian"
        return tags
